//! The sampler for a function of a conditional expectation: a compound option, or the risk of a portfolio (Gordy and
//! Juneja 2010; on levels, Giles 2015, §9, and Giles and Haji-Ali 2019).
//!
//! An outer sample is a scenario at the horizon. Its inner samples estimate X, the fall in the portfolio's value: from
//! today's for positions that have a formula, and for the rest from their value in a frozen market. Level l has M^l
//! times the inner samples of level 0, and where paths need time steps, about M^(l/2) times the steps.

mod claims;
mod cost;
mod exposure;
mod formulas;
mod inner;
mod kernel;
mod outer;
mod portfolio;
mod position;
mod revaluation;
mod subsample;

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use self::cost::Costs;
use self::kernel::{BlockMeans, NestedKernel};
pub use self::portfolio::Portfolio;
use self::portfolio::Resolved;
use self::position::{Simulated, weak_order};
use super::path::restart::Timetable;
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::numerics::lanes::LANES;

pub const COST_UNIT: &str = "one time step of one inner or outer path";

const MAX_LEVELS: usize = 18;
const MAX_INNER_SAMPLES: usize = 1 << 24;
/// The most random variables of one scenario and one position's inner path, which are all held at once.
const MAX_DRAWS: f64 = (1 << 17) as f64;
/// The inner paths of a position that is drawn, which share the work of taking it to the horizon.
const PATHS_OF_A_DRAW: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NestedSpec {
    pub portfolio: Arc<Portfolio>,
    /// If true, the scenarios have no drift of their own, their values are discounted to today, and the positions that
    /// have a formula are left out. The mean of X is then the frozen market's value minus today's.
    pub pricing_measure: bool,
    pub outcome: Outcome,
    pub control: Control,
    pub antithetic: bool,
    pub refinement: u32,
    /// Inner samples on level 0.
    pub base_samples: u32,
    /// With fewer inner samples than this, noise swamps the loss and the levels say nothing of the bias.
    pub resolving_samples: u32,
}

impl NestedSpec {
    /// Before any choice of method.
    pub fn new(portfolio: Portfolio, outcome: Outcome, control: Control) -> Self {
        Self {
            portfolio: portfolio.into(),
            pricing_measure: false,
            outcome,
            control,
            antithetic: false,
            refinement: 4,
            base_samples: 2,
            resolving_samples: 1,
        }
    }
}

/// The function of X whose expectation is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    /// X itself, which needs no more inner samples on finer levels.
    Mean,
    /// `offset` + `scale` (`sign` (X − `threshold`))⁺.
    Excess { sign: f64, threshold: f64, scale: f64, offset: f64 },
    /// `offset` + `scale` if X > `threshold`. A second quantity is `scale` times X's density within `reach` of it.
    Tail { threshold: f64, reach: f64, scale: f64, offset: f64 },
}

/// What is subtracted from an inner sample to cut its variance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Control {
    /// Nothing: the frozen market's value counts as zero.
    None,
    /// The same path from the frozen market, and each drawn position's rough delta.
    Frozen,
    /// For a European option, the gain of its delta hedge. The frozen market's value counts as zero.
    Hedge,
}

/// The grids of one level: the market's, and those of the positions that are in every inner sample.
struct Timetables {
    market: Timetable,
    positions: Vec<Timetable>,
}

pub struct NestedSampler {
    spec: NestedSpec,
    /// Multiplies the value in a scenario.
    horizon_discount: f64,
    has_inner_noise: bool,
    /// If time steps leave a bias, the power of h in it.
    step_order: Option<f64>,
    costs: Costs,
    timetables: [OnceLock<Timetables>; MAX_LEVELS],
}

impl NestedSampler {
    pub fn new(spec: NestedSpec) -> Self {
        let portfolio = spec.portfolio.resolved();
        let is_refined = |position: &Simulated| position.inner_steps.is_refined && position.inner_steps.count() > 0;
        let is_stepped = portfolio.outer_steps.is_refined || portfolio.simulated.iter().any(is_refined);
        let order = portfolio
            .simulated
            .iter()
            .map(Simulated::weak_order)
            .fold(weak_order(&portfolio.traits, portfolio.bridges), f64::min);
        let discounted_from = if spec.pricing_measure { spec.portfolio.horizon } else { 0.0 };
        Self {
            horizon_discount: portfolio.market.pricing.discount(discounted_from),
            has_inner_noise: portfolio.has_inner_noise(),
            step_order: is_stepped.then_some(order),
            costs: Costs::new(&spec, portfolio),
            timetables: Default::default(),
            spec,
        }
    }

    fn portfolio(&self) -> &Resolved {
        self.spec.portfolio.resolved()
    }

    /// The levels whose paths differ.
    fn distinct<'a>(&self, levels: &'a [u8]) -> &'a [u8] {
        if self.step_order.is_some() { levels } else { &levels[..1] }
    }

    /// Whether the noise of an inner mean leaves a bias.
    fn refines_samples(&self) -> bool {
        self.has_inner_noise && self.spec.outcome != Outcome::Mean
    }

    pub fn inner_samples(&self, level: u8) -> usize {
        let growth = if self.refines_samples() { self.spec.refinement as usize } else { 1 };
        if self.has_inner_noise { self.spec.base_samples as usize * growth.pow(level.into()) } else { 1 }
    }

    /// Adaptive sampling starts from the geometric mean of level 0's samples and the level's own.
    fn fewest_inner_samples(&self, level: u8) -> usize {
        (self.inner_samples(0) * self.inner_samples(level)).isqrt()
    }

    fn step_ratio(&self) -> usize {
        (self.spec.refinement as usize).isqrt().max(2)
    }

    /// What a level cuts each refined step of level 0 into.
    fn parts(&self, level: u8) -> usize {
        self.step_ratio().pow(level.into())
    }

    fn timetables(&self, level: u8) -> &Timetables {
        self.timetables[usize::from(level)].get_or_init(|| {
            let (portfolio, parts) = (self.portfolio(), self.parts(level));
            let in_every_sample = portfolio.simulated.iter().filter(|_| !portfolio.draws_paths());
            Timetables {
                market: Timetable::new(
                    portfolio.outer_steps.ends(parts),
                    std::iter::empty(),
                    &portfolio.formulas.observations,
                ),
                positions: in_every_sample.map(|position| position.timetable(&portfolio.outer_steps, parts)).collect(),
            }
        })
    }

    /// Scenarios that share their draws of positions are not independent, so a whole block of them is one sample.
    fn scenarios_in_sample(&self) -> f64 {
        if self.portfolio().draws_paths() { LANES as f64 } else { 1.0 }
    }

    /// The steps and the nominal nanoseconds of one scenario on these levels.
    pub fn scenario_work(&self, levels: &[u8]) -> [f64; 2] {
        // Adaptive sampling is costed at its usual length, which the few undecided scenarios add about half to.
        let (most, adaptive) = (self.inner_samples(levels[0]), matches!(self.spec.outcome, Outcome::Tail { .. }));
        let samples = if adaptive { most.min(2 * self.fewest_inner_samples(levels[0])) } else { most } as f64;
        [0, 1].map(|unit| {
            let work = |parts| self.costs.outer[unit].with(parts) + samples * self.costs.inner[unit].with(parts);
            self.distinct(levels).iter().map(|&level| work(self.parts(level))).sum::<f64>().max(1.0)
        })
    }

    /// A kernel with one scenario in each lane, even where the lanes are not independent.
    pub fn scenario_kernel(&self, levels: Vec<u8>) -> impl Kernel + '_ {
        NestedKernel::new(self, levels)
    }
}

fn levels(resolutions: &[Index]) -> Vec<u8> {
    resolutions.iter().map(|index| index[0]).collect()
}

impl Sampler for NestedSampler {
    fn axes(&self) -> Vec<Axis> {
        let fits = |&level: &u8| {
            self.inner_samples(level) <= MAX_INNER_SAMPLES && self.costs.rows.with(self.parts(level)) <= MAX_DRAWS
        };
        let max_level = (0..MAX_LEVELS as u8).take_while(fits).last().unwrap_or(0);
        let (step_ratio, is_indicator) = (self.step_ratio() as f64, matches!(self.spec.outcome, Outcome::Tail { .. }));
        let of_steps = Axis {
            refinement: step_ratio,
            weak_order: self.step_order.unwrap_or(2.0),
            variance_order: if is_indicator { 0.5 } else { 1.0 },
            has_expansion: false,
            first_resolved: 0,
            exact: self.step_order.is_none(),
            max_level,
        };
        if !self.refines_samples() {
            return vec![of_steps];
        }
        let (refinement, is_regular) = (f64::from(self.spec.refinement), !is_indicator && of_steps.exact);
        let swamped = |&level: &u8| self.inner_samples(level) < self.spec.resolving_samples as usize;
        vec![Axis {
            refinement,
            // The bias of inner noise is of order 1, and that of the steps may be slower to fall.
            weak_order: self
                .step_order
                .map_or(1.0, |order| order * libm::log2(step_ratio) / libm::log2(refinement))
                .min(1.0),
            variance_order: if is_regular { 1.5 } else { of_steps.variance_order },
            has_expansion: is_regular,
            first_resolved: (0..max_level.saturating_sub(DIFFERENCES_NEEDED)).take_while(swamped).count() as u8,
            exact: false,
            max_level,
        }]
    }

    fn scales(&self) -> Vec<f64> {
        let portfolio = self.portfolio();
        let moved = if self.spec.pricing_measure { portfolio.simulated_move } else { portfolio.typical_move };
        let random = f64::from(self.spec.portfolio.is_random());
        let (size, share) = (moved + portfolio.largest_jump, random / self.scenarios_in_sample());
        match self.spec.outcome {
            Outcome::Mean => vec![share * size],
            Outcome::Excess { scale, .. } => vec![share * size * scale],
            Outcome::Tail { scale, reach, .. } => vec![share * scale, share * scale / (2.0 * reach)],
        }
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        self.scenarios_in_sample() * self.scenario_work(&levels(resolutions))[0]
    }

    fn nanos(&self, resolutions: &[Index], _: Arithmetic, _: Sampling) -> f64 {
        self.scenarios_in_sample() * self.scenario_work(&levels(resolutions))[1]
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        let kernel = NestedKernel::new(self, levels(resolutions));
        if self.portfolio().draws_paths() { Box::new(BlockMeans(kernel)) } else { Box::new(kernel) }
    }
}
