//! The cost model of nested simulation: time steps, and nominal nanoseconds on one core.

use super::portfolio::Resolved;
use super::{Control, NestedSpec, PATHS_OF_A_DRAW};
use crate::engine::smoothing::Smoothing;

/// One random variable of an inner path and of an outer one, with its increment.
const INNER_DRAW: f64 = 1.3;
const OUTER_DRAW: f64 = 3.0;
/// Restarting a path and paying it off.
const RESTART: f64 = 2.0;
/// One path of a claim that is drawn.
const CLAIM: f64 = 3.5;
/// Building a position that is drawn, shared among the lanes.
const SET_UP: f64 = 100.0;

/// Some work on a level that cuts refined steps into parts: `fixed` + `refined` × parts.
#[derive(Clone, Copy, Default)]
pub(super) struct Work {
    fixed: f64,
    refined: f64,
}

impl Work {
    fn add(&mut self, amount: f64, is_refined: bool) {
        *if is_refined { &mut self.refined } else { &mut self.fixed } += amount;
    }

    pub fn with(self, parts: usize) -> f64 {
        self.fixed + self.refined * parts as f64
    }
}

/// The work of one level.
#[derive(Default)]
pub(super) struct Costs {
    /// Of a scenario, and of one inner sample: in steps and in nanoseconds.
    pub outer: [Work; 2],
    pub inner: [Work; 2],
    /// Of one sample of the quiet positions, which the others' leave out.
    pub quiet: [Work; 2],
    /// The most rows of increments that are held at once.
    pub rows: Work,
}

impl Costs {
    pub fn new(spec: &NestedSpec, portfolio: &Resolved) -> Self {
        let mut costs = Self::default();
        let add = |[steps, nanos]: &mut [Work; 2], count: f64, each: f64, is_refined: bool| {
            steps.add(count, is_refined);
            nanos.add(count * each, is_refined);
        };
        let (origins, mirrors) = (1.0 + f64::from(spec.control == Control::Frozen), 1.0 + f64::from(spec.antithetic));
        let (early, timing) = (&portfolio.outer_steps, portfolio.traits.timing);
        let (early_steps, drawing) = (early.count() as f64, OUTER_DRAW * timing.draws as f64 + timing.drive[0]);
        add(&mut costs.outer, early_steps, drawing + timing.step, early.is_refined);
        for (work, of_formulas) in costs.outer.iter_mut().zip(portfolio.formulas.work()) {
            work.add(if spec.pricing_measure { 0.0 } else { of_formulas }, false);
        }
        costs.outer[1].add(RESTART * portfolio.market.pricing.assets.len() as f64, false);
        costs.rows.add(early_steps * timing.draws as f64, early.is_refined);
        add(&mut costs.inner, f64::from(portfolio.drawn_claims.is_some()) * origins * mirrors, CLAIM, false);

        let mut longest = Work::default();
        for (at, position) in portfolio.simulated.iter().enumerate() {
            let (late, timing) = (&position.inner_steps, position.traits.timing);
            let (late_steps, following) = (late.count() as f64, early_steps * position.step_nanos());
            let (origins, mirrors) = if position.grids.is_some() { (1.0, 1.0) } else { (origins, mirrors) };
            let mut paths = origins * if late_steps > 0.0 { mirrors } else { 1.0 };
            if let Some(subsample) = &portfolio.subsample {
                let chance = 1.0 / subsample.weight(at);
                paths *= chance * PATHS_OF_A_DRAW as f64;
                add(&mut costs.inner, chance * origins * early_steps, position.step_nanos(), early.is_refined);
                costs.inner[1].add(chance * SET_UP, false);
            } else {
                costs.outer[1].add(following, early.is_refined && position.has_levels);
                costs.outer[1].add(RESTART, false);
            }
            let drawing = (INNER_DRAW * timing.draws as f64 / mirrors + timing.drive[0]) / origins;
            let inner = if spec.is_quiet(at) { &mut costs.quiet } else { &mut costs.inner };
            add(inner, paths * late_steps, position.step_nanos() + drawing, late.is_refined);
            inner[1].add(paths * (RESTART + position.profile.nanos(Smoothing::Nothing)), false);
            let rows = if late.is_refined { &mut longest.refined } else { &mut longest.fixed };
            *rows = rows.max(late_steps * timing.draws as f64);
        }
        costs.rows.add(longest.fixed, false);
        costs.rows.add(longest.refined, true);
        costs
    }
}
