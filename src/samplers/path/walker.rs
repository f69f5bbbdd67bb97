//! One scenario's block of paths on one level, with what its contract sees and pays.

use super::PathSampler;
use super::adjoint::Adjoint;
use super::greeks::Bump;
use super::grid::Grid;
use super::harmonic_fit::WithGaussian;
use super::hierarchy::Nesting;
use super::importance::LEAST_JUMPS;
use super::policy::holder::{Holder, Role};
use super::scenario::Scenario;
use super::trade::Trade;
use crate::estimators::stop::Halt;
use crate::market::time::SAME_TIME;
use crate::models::motion::{Setup, Stride};
use crate::models::paths::Paths;
use crate::models::traits::Conditioning;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;
use crate::observers::{ObserverSetup, Observers};
use crate::products::contract::{Integrable, Payoff, Terms};

pub struct Walker<'a, R: Real, P: ?Sized = dyn Payoff<R> + 'a> {
    pub grid: &'a Grid,
    /// Where its steps lie among those of its group's finest level.
    pub nesting: Nesting,
    pub next_step: usize,
    pub paths: Paths<'a, R>,
    observers: Observers<'a, R>,
    pub payoff: Box<P>,
    has_events: bool,
    conditional: bool,
    interpolates: bool,
}

impl<'a, R: Real> Walker<'a, R> {
    /// `levels` are its own and its group's finest.
    pub fn new(sampler: &'a PathSampler, scenario: usize, levels: [u8; 2], by_inversion: bool) -> Self {
        let (product, own) = (&sampler.spec.case.product, &sampler.scenarios[scenario]);
        Self::with_payoff(sampler, own, levels, by_inversion, |terms, paths| match &sampler.spec.exercise {
            Some(exercise) => {
                let role = Role::Pays { policy: exercise.policy(scenario, levels[0]), hedges: exercise.hedges };
                Box::new(Holder::new(product, terms, paths, &own.discounts, role))
            }
            None => match &sampler.spec.adjoint {
                Some(columns) => Box::new(Adjoint::new(
                    terms,
                    sampler.spec.scheme,
                    &own.level(levels[0]).grid,
                    sampler.coefficients(),
                    columns,
                )),
                None if sampler.shows_gaussian => {
                    let is_terminal = terms.profile.timeline.is_terminal();
                    Box::new(WithGaussian { payoff: product.payoff(terms), is_terminal })
                }
                None => product.payoff(terms),
            },
        })
    }
}

impl<'a, R: Real, P: ?Sized + Payoff<R>> Walker<'a, R, P> {
    pub fn with_payoff(
        sampler: &'a PathSampler,
        scenario: &'a Scenario,
        [level, finest]: [u8; 2],
        by_inversion: bool,
        payoff: impl FnOnce(&Terms<'a>, &Paths<'a, R>) -> Box<P>,
    ) -> Self {
        let (spec, Trade { process, profile }) = (&sampler.spec, &scenario.trade);
        let (space, smoothing) = (sampler.traits.space, spec.smoothing);
        let conditional = sampler.conditioning() != Conditioning::Nothing;
        let skips_dates = level < scenario.hierarchy.resolved();
        // Windows that lie apart may share a step that skips dates, and the pieces would give them another joint law.
        let interpolates = sampler.traits.interpolates && !(skips_dates && profile.timeline.needed(0).len() > 1);
        let integrates = sampler.integrates() && (!skips_dates || profile.integrable != Integrable::OnEveryDate);
        let leaves_start = integrates && profile.integrable == Integrable::BeforeFirstDate;
        let undrawn_until = if leaves_start { profile.timeline.first_date() } else { 0.0 };
        let (own, pieces) = (scenario.level(level), scenario.level(if interpolates { finest } else { level }));
        let correlated = process.assets.len() > 1;
        let least_intensity = spec
            .importance
            .map_or(0.0, |_| LEAST_JUMPS / (profile.timeline.horizon.max(SAME_TIME) * process.assets.len() as f64));
        let setup = Setup {
            scheme: spec.scheme,
            conditional,
            integrates: integrates && !leaves_start,
            undrawn_until,
            hedges: profile.right.is_some(),
            smoothing,
            by_inversion,
            correlated,
            least_intensity,
        };
        let averages_follow = sampler.averages_follow_pieces();
        let observer = |at: usize| {
            let (looks, piece_looks) = (&own.looks[at], averages_follow.then(|| &pieces.looks[at]));
            let conditional = (conditional || integrates) && profile.timeline.averages_logarithms();
            ObserverSetup {
                looks,
                piece_looks,
                space,
                smoothing,
                integrates,
                conditional,
                undrawn_until,
                rate: &process.rate,
            }
        };
        let terms = Terms {
            process,
            profile,
            space,
            controls: spec.exercise.as_ref().map_or(scenario.controls, |exercise| exercise.has_controls.into()),
            conditional,
            integrates,
            ramp_width: sampler.ramp_width(level),
            skips_dates,
            stops: spec.cash_flows && scenario.bump == Bump::Nothing,
        };
        let paths = Paths::new(process, sampler.factors_in(scenario), &setup, space, &own.grid.times);
        Self {
            grid: &own.grid,
            nesting: scenario.hierarchy.nesting(level, finest),
            next_step: 0,
            observers: Observers::new(profile.timeline.needed(scenario.controls), observer),
            payoff: payoff(&terms, &paths),
            paths,
            has_events: !profile.timeline.events.is_empty(),
            conditional,
            interpolates,
        }
    }

    pub fn start(&mut self) {
        self.next_step = 0;
        self.paths.start();
        self.observers.start(&self.paths);
        self.payoff.start(&self.paths);
    }

    /// Takes its next step, which is the stride's. `normal` is one more standard normal for the whole path.
    #[inline]
    pub fn advance(&mut self, stride: Stride<R>, normal: &Row<R>) {
        self.next_step += 1;
        self.paths.advance(&stride, self.conditional && self.next_step == self.grid.count());
        let pieces = if self.interpolates { stride.pieces } else { std::slice::from_ref(stride.step) };
        self.observers.observe(&self.paths, &Stride { pieces, ..stride });
        if self.has_events {
            self.payoff.advance(&self.paths, &mut self.observers, &stride, normal);
        }
    }

    /// All but the payoff's own state.
    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next_step);
        self.paths.transfer(saved);
        self.observers.transfer(saved);
    }

    /// Writes the payoff's outputs.
    pub fn settle(&mut self, normal: &Row<R>, out: &mut [Row<R>]) -> Result<(), Halt> {
        self.observers.update(normal);
        self.payoff.settle(&self.paths, &self.observers, out);
        self.payoff.fault().map_or(Ok(()), |reason| Err(Halt::Failed(reason)))
    }
}
