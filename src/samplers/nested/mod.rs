//! The sampler for a function of a conditional expectation: a compound option, or the risk of a portfolio (Gordy and
//! Juneja 2010; on levels, Giles 2015, §9, and Giles and Haji-Ali 2019).
//!
//! An outer sample is a scenario at the horizon. Its inner samples estimate X, the fall in the portfolio's value: from
//! today's for positions that have a formula, from nothing for those that follow a value function, and for the rest from their value in a
//! frozen market. Each level has M times the inner samples of the one before, and where paths need time steps, about √M times the
//! steps. Under a [`Marking`] level 0 has no inner samples, and the same steps as level 1.

mod claims;
mod correction;
mod cost;
mod exposure;
mod formulas;
mod grids;
mod inner;
mod kernel;
mod marking;
mod outer;
mod portfolio;
mod position;
mod regression;
mod revaluation;
mod subsample;

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use self::correction::{CorrectionKernel, Roulette};
use self::cost::Costs;
use self::kernel::{BlockMeans, NestedKernel};
pub use self::marking::Marking;
use self::marking::QUIETNESS;
pub use self::portfolio::Portfolio;
use self::portfolio::Resolved;
pub use self::position::Grids;
use self::position::{Simulated, weak_order};
use super::path::exercise::Policy;
use super::path::restart::Timetable;
use super::path::value::MOST_NODES;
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
    /// Inner samples on the first level that has any.
    pub base_samples: u32,
    /// With fewer inner samples than this, noise swamps the loss and the levels say nothing of the bias.
    pub resolving_samples: u32,
    pub marking: Option<Arc<Marking>>,
    /// For each position with a right and no grid, its place and its policy, in order.
    pub policies: Vec<(usize, Arc<Policy>)>,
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
            marking: None,
            policies: vec![],
        }
    }

    fn is_quiet(&self, position: usize) -> bool {
        self.marking.as_ref().is_some_and(|marking| marking.is_quiet[position])
    }

    fn policy(&self, place: usize) -> Option<&Policy> {
        self.policies.binary_search_by_key(&place, |own| own.0).ok().map(|at| &*self.policies[at].1)
    }
}

/// The function of X whose expectation is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    /// X itself, which needs no more inner samples on finer levels.
    Mean,
    /// `offset` + `scale` (`sign` (X − `threshold`))⁺. Under a [`Marking`] a second quantity is `scale` where that is positive.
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
        let is_refined = |position: &Simulated| {
            position.refines_policy() || position.inner_steps.is_refined && position.inner_steps.count() > 0
        };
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

    /// The inner samples of the [quiet](Marking::is_quiet) positions on a level.
    fn quiet_samples(&self, level: u8) -> usize {
        (self.inner_samples(0) / QUIETNESS).max(1) * (self.inner_samples(level) / self.inner_samples(0))
    }

    /// That of a group of these levels.
    fn roulette(&self, marking: &Marking, levels: &[u8]) -> Roulette {
        Roulette::new(self.spec.outcome, marking, self.inner_samples(levels[levels.len() - 1]))
    }

    /// The first level with inner samples, which is also the last with the first steps.
    fn first_nested(&self) -> u8 {
        self.spec.marking.is_some().into()
    }

    /// Whether the noise of an inner mean leaves a bias.
    fn refines_samples(&self) -> bool {
        self.has_inner_noise && self.spec.outcome != Outcome::Mean
    }

    pub fn inner_samples(&self, level: u8) -> usize {
        let growth = if self.refines_samples() { self.spec.refinement as usize } else { 1 };
        if self.has_inner_noise {
            self.spec.base_samples as usize * growth.pow(level.saturating_sub(self.first_nested()).into())
        } else {
            1
        }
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
        self.step_ratio().pow(level.saturating_sub(self.first_nested()).into())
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
        let [samples, quiet_samples] = self.spec.marking.as_ref().map_or([samples, 0.0], |marking| {
            let roulette = self.roulette(marking, levels);
            let share =
                marking.losses.iter().map(|&loss| roulette.chance(loss)).sum::<f64>() / marking.losses.len() as f64;
            // A row of paths costs the same however few of its lanes are needed.
            [most, self.quiet_samples(levels[0])]
                .map(|count| f64::from(levels[0] > 0) * (share * count as f64).max(1.0))
        });
        let walked = self.distinct(&levels[..levels.partition_point(|&level| level >= self.first_nested()).max(1)]);
        [0, 1].map(|unit| {
            let Costs { outer, inner, quiet, .. } = &self.costs;
            let work = |parts| {
                outer[unit].with(parts) + samples * inner[unit].with(parts) + quiet_samples * quiet[unit].with(parts)
            };
            walked.iter().map(|&level| work(self.parts(level))).sum::<f64>().max(1.0)
        })
    }

    /// Whether the value functions of exercise at any time fit in memory on a level. Their nodes grow about as the square of the steps.
    fn has_room(&self, level: u8) -> bool {
        let any_time = self.portfolio().simulated.iter().filter(|each| each.is_any_time()).flat_map(|each| &each.grids);
        let nodes = any_time.map(|grids| grids.nodes).sum::<usize>() as f64 * (self.parts(level) as f64).powi(2);
        level <= self.first_nested() + DIFFERENCES_NEEDED || nodes <= MOST_NODES as f64
    }

    /// The value functions that every run needs, each as the work of rolling it back.
    pub fn first_functions(&self) -> Vec<impl Fn() + Sync> {
        let portfolio = self.portfolio();
        let with_grids = portfolio.simulated.iter().filter_map(|position| Some((position, position.grids.as_ref()?)));
        let levels = |position: &Simulated| 0..=if position.refines_policy() { DIFFERENCES_NEEDED } else { 0 };
        let all = with_grids.flat_map(|(position, grids)| {
            levels(position).map(move |level| {
                let parts = self.parts(self.first_nested() + level);
                move || drop(grids.function(position, &portfolio.outer_steps, parts, false))
            })
        });
        all.collect()
    }

    /// A kernel with one scenario in each lane, even where the lanes are not independent.
    pub fn scenario_kernel(&self, levels: Vec<u8>) -> Box<dyn Kernel + '_> {
        match &self.spec.marking {
            Some(marking) => Box::new(CorrectionKernel::new(self, marking, &levels)),
            None => Box::new(NestedKernel::new(self, levels)),
        }
    }
}

fn levels(resolutions: &[Index]) -> Vec<u8> {
    resolutions.iter().map(|index| index[0]).collect()
}

impl Sampler for NestedSampler {
    fn axes(&self) -> Vec<Axis> {
        let fits = |&level: &u8| {
            self.inner_samples(level) <= MAX_INNER_SAMPLES
                && self.costs.rows.with(self.parts(level)) <= MAX_DRAWS
                && self.has_room(level)
        };
        let max_level = (0..MAX_LEVELS as u8).take_while(fits).last().unwrap_or(0);
        let (step_ratio, is_indicator) = (self.step_ratio() as f64, matches!(self.spec.outcome, Outcome::Tail { .. }));
        let of_steps = Axis {
            refinement: step_ratio,
            weak_order: self.step_order.unwrap_or(2.0),
            variance_order: if is_indicator { 0.5 } else { 1.0 },
            has_expansion: false,
            first_resolved: self.first_nested(),
            exact: self.step_order.is_none(),
            max_level,
        };
        if !self.refines_samples() {
            return vec![of_steps];
        }
        let (refinement, is_regular) = (f64::from(self.spec.refinement), !is_indicator && of_steps.exact);
        let swamped = |&level: &u8| {
            level < self.first_nested() || self.inner_samples(level) < self.spec.resolving_samples as usize
        };
        vec![Axis {
            refinement,
            // The bias of inner noise is of order 1, and that of the steps may be slower to fall.
            weak_order: self
                .step_order
                .map_or(1.0, |order| order * libm::log2(step_ratio) / libm::log2(refinement))
                .min(1.0),
            variance_order: if is_regular { 1.5 } else { of_steps.variance_order },
            has_expansion: is_regular && self.spec.marking.is_none(),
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
            Outcome::Excess { scale, .. } if self.spec.marking.is_some() => vec![share * size * scale, share * scale],
            Outcome::Excess { scale, .. } => vec![share * size * scale],
            Outcome::Tail { scale, reach, .. } => vec![share * scale, share * scale / (2.0 * reach)],
        }
    }

    /// A marked block takes few rows of inner paths, and a surface's charts take as long to make as several do.
    fn fewest_blocks(&self) -> f64 {
        if self.spec.marking.is_some() { 8.0 } else { 1.0 }
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        self.scenarios_in_sample() * self.scenario_work(&levels(resolutions))[0]
    }

    fn nanos(&self, resolutions: &[Index], _: Arithmetic, _: Sampling) -> f64 {
        self.scenarios_in_sample() * self.scenario_work(&levels(resolutions))[1]
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        let kernel = self.scenario_kernel(levels(resolutions));
        if self.portfolio().draws_paths() { Box::new(BlockMeans(kernel)) } else { kernel }
    }
}
