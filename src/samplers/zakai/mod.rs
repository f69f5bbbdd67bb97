//! A tranche's loss under the Zakai equation, by finite differences. Levels halve h and quarter k.
//!
//! The scheme follows Giles and Reisinger (2012), and its two axes Reisinger and Wang (2018).

mod solver;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use self::solver::{ComplexRow, Equation, Grid, Solver};
use crate::contracts::Tranche;
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::models::Zakai;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::normal::cdf;
use crate::numerics::real::Real;
use crate::stop::{Halt, heed};

pub const COST_UNIT: &str = "one grid node in one time step";
/// The largest of the [`GridFactors`]. The cost of the coarsest grid grows as its cube.
pub const MAX_GRID_FACTOR: f64 = 7.1;
pub const MAX_STEPS: u64 = 1 << 18;
const MAX_NODES: usize = 8192;
/// The grid reaches this many standard deviations each way, and so loses less than 2e-10 of the mass.
const REACH: f64 = 6.5;
/// About a millisecond of work.
const NODE_STEPS_BETWEEN_CHECKS: u64 = 1 << 14;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ZakaiSpec {
    pub model: Zakai,
    pub tranche: Tranche,
    pub base_steps: u32,
    /// Whether space and time are two axes, or one that refines both.
    pub multi_index: bool,
}

/// How many times finer than usual the coarsest grid has to be, for each of three reasons. A grid that misses one of
/// these features converges erratically, and its bias cannot be judged.
pub struct GridFactors {
    /// The density's width is √(1 − ρ).
    pub correlation: f64,
    /// A drift makes a layer of width 1/μ at a barrier.
    pub drift: f64,
    /// From near a barrier, the spread of the loss is settled in a time x₀². Its mean needs no such care.
    pub start: f64,
}

impl GridFactors {
    pub fn of(model: &Zakai, tranche: &Tranche) -> Self {
        let root_time = if model.absorbing { tranche.maturity.sqrt() } else { 0.0 };
        let spread_matters = model.correlation > 0.0 && tranche.is_kinked();
        Self {
            correlation: (0.5 / (1.0 - model.correlation)).sqrt(),
            drift: model.drift.abs() * root_time,
            start: if spread_matters { 0.7 * root_time / model.distance_to_default } else { 0.0 },
        }
    }

    /// 1/h on the coarsest grid.
    fn nodes_per_unit(&self) -> f64 {
        2.0 * self.correlation.max(self.drift).max(self.start).max(1.0)
    }

    /// The steps that make k = h² on the coarsest grid, or more: a path's error is of order k/(1 − ρ)^1.5.
    pub fn base_steps(&self) -> u32 {
        let for_paths = 4.0 * self.correlation * self.correlation * self.correlation;
        for_paths.max(self.nodes_per_unit() * self.nodes_per_unit()).round() as u32
    }
}

pub struct ZakaiSampler {
    spec: ZakaiSpec,
    equation: Equation,
    coarsest: Grid,
}

impl ZakaiSampler {
    pub fn new(spec: &ZakaiSpec) -> Self {
        let (model, root_time) = (&spec.model, spec.tranche.maturity.sqrt());
        let (start, drift) = (model.distance_to_default / root_time, model.drift * root_time);
        // Without a barrier the drift only moves the density, so the start takes it over.
        let (start, drift) = if model.absorbing { (start, drift) } else { (start + drift, 0.0) };
        // From any farther the grid misses zero just the same.
        let start = start.clamp(-100.0, 100.0);
        let density = GridFactors::of(model, &spec.tranche).nodes_per_unit();
        let lower = ((start + drift.min(0.0) - REACH) * density).floor() as i64;
        let coarsest = Grid {
            spacing: 1.0 / density,
            lower: if model.absorbing { lower.max(0) } else { lower },
            upper: ((start + drift.max(0.0) + REACH) * density).ceil() as i64,
            steps: spec.base_steps.into(),
        };
        Self { spec: spec.clone(), equation: Equation { start, drift, correlation: model.correlation }, coarsest }
    }

    fn grid(&self, index: &[u8]) -> Grid {
        self.coarsest.refined(index[0], index[index.len() - 1])
    }

    /// The tranche's loss. The true lost fraction lies in [0, 1], so a floor or cap that only a grid's error could
    /// reach is left off: it would spoil the regular convergence.
    #[inline(always)]
    fn payoff(&self, lost: &Row<f64>) -> Row<f64> {
        let Tranche { attachment, detachment, recovery, .. } = self.spec.tranche;
        let floor = if attachment > 0.0 { 0.0 } else { f64::NEG_INFINITY };
        let cap = if self.spec.tranche.can_be_wiped_out() { 1.0 } else { f64::INFINITY };
        lanes!(i => (((1.0 - recovery) * lost[i] - attachment) / (detachment - attachment)).at_least(floor).at_most(cap))
    }
}

impl Sampler for ZakaiSampler {
    fn axes(&self) -> Vec<Axis> {
        let space = Axis {
            refinement: 2.0,
            weak_order: 2.0,
            variance_order: 4.0,
            // The solution is not smooth at an absorbing barrier, and a narrow density is slow to show its leading term.
            has_expansion: !self.spec.model.absorbing && self.equation.correlation <= 0.5,
            first_resolved: 0,
            exact: false,
            max_level: (MAX_NODES / (self.coarsest.nodes() + 1)).ilog2() as u8,
        };
        let time_levels = ((MAX_STEPS / self.coarsest.steps).ilog2() / 2) as u8;
        if self.spec.multi_index {
            let time = Axis { refinement: 4.0, weak_order: 1.0, variance_order: 2.0, max_level: time_levels, ..space };
            vec![space, time]
        } else {
            vec![Axis { max_level: space.max_level.min(time_levels), ..space }]
        }
    }

    fn scales(&self) -> Vec<f64> {
        let (Equation { start, drift, correlation }, tranche) = (self.equation, &self.spec.tranche);
        // More than the pool loses if the market falls by six standard deviations.
        let lost = 2.0 * cdf((6.0 * correlation.sqrt() - start - drift.min(0.0)) / (1.0 - correlation).sqrt());
        let reach = tranche.greatest_loss().min(lost.max(1e-9) / (tranche.detachment - tranche.attachment));
        vec![if correlation > 0.0 { reach } else { 0.0 }]
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        resolutions.iter().map(|index| self.grid(index)).map(|grid| grid.nodes() as f64 * grid.steps as f64).sum()
    }

    fn nanos(&self, resolutions: &[Index], _: Arithmetic, _: Sampling) -> f64 {
        self.cost(resolutions) * 0.8
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        let solvers: Vec<_> = resolutions.iter().map(|index| Solver::new(self.equation, self.grid(index))).collect();
        let scratch = vec![ComplexRow::default(); solvers[0].grid.nodes()];
        Box::new(ZakaiKernel { sampler: self, increments: vec![Row::default(); solvers.len()], solvers, scratch })
    }
}

struct ZakaiKernel<'a> {
    sampler: &'a ZakaiSampler,
    solvers: Vec<Solver>,
    /// For each solver, the market's move since its last step.
    increments: Vec<Row<f64>>,
    scratch: Vec<ComplexRow>,
}

impl Kernel for ZakaiKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let finest = self.solvers[0].grid;
        let steps_between_checks = (NODE_STEPS_BETWEEN_CHECKS / finest.nodes() as u64).max(1);
        self.solvers.iter_mut().for_each(Solver::reset);
        // The end of the market's path decides nearly everything, so it is drawn first and the rest is a bridge.
        let (mut to_go, mut normal) = (Row::<f64>::default(), Row::<f64>::default());
        noise.normals(&mut to_go);
        for step in 1..=finest.steps {
            if step % steps_between_checks == 0 {
                heed();
            }
            let share = 1.0 / (finest.steps - step + 1) as f64;
            let deviation = ((1.0 - share) / finest.steps as f64).sqrt();
            if step < finest.steps {
                noise.normals(&mut normal);
            }
            vectorised! {
                let moved: Row<f64> = lanes!(i => normal[i].mul_add(deviation, to_go[i] * share));
                to_go = lanes!(i => to_go[i] - moved[i]);
                for (solver, increment) in self.solvers.iter_mut().zip(&mut self.increments) {
                    *increment = lanes!(i => increment[i] + moved[i]);
                    if step % (finest.steps / solver.grid.steps) == 0 {
                        solver.step(&std::mem::take(increment), &mut self.scratch);
                    }
                }
            }
        }
        vectorised! {
            for (out, solver) in out.iter_mut().zip(&self.solvers) {
                *out = self.sampler.payoff(&solver.lost_fraction());
            }
        }
        Ok(())
    }
}
