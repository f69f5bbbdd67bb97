//! The sampler for a function of a conditional expectation: a compound option, or the risk of a portfolio.
//!
//! An outer sample is a scenario at the horizon. Its inner samples estimate X, the portfolio's value in a frozen
//! market minus its value in the scenario. Level l has M^l times the inner samples of level 0, and where paths need
//! time steps, about M^(l/2) times the steps, so that the two biases fall together.

pub mod book;
mod inner;
mod kernel;
pub mod market;
mod outer;

use serde::{Deserialize, Serialize};

use self::book::{Book, Kind, Stratum};
use self::kernel::NestedKernel;
use self::market::Market;
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::models::{Model, Scheme};
use crate::products::Product;

pub const COST_UNIT: &str = "one time step of one inner or outer path";

const MAX_INNER_SAMPLES: usize = 1 << 24;
/// The most time steps in one inner sample, between which a run cannot be stopped.
pub const MAX_INNER_STEPS: usize = 1 << 17;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NestedSpec {
    pub model: Model,
    /// Quantities and products.
    pub portfolio: Vec<(f64, Product)>,
    pub horizon: f64,
    /// The spot's drift up to the horizon.
    pub horizon_growth: f64,
    /// Multiplies the value in the scenario.
    pub horizon_discount: f64,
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
    /// Under the pricing measure, and before any choice of method.
    pub fn new(model: Model, portfolio: Vec<(f64, Product)>, horizon: f64, outcome: Outcome, control: Control) -> Self {
        let horizon_growth = Market::new(&model).map_or(0.0, |market| market.growth());
        Self {
            model,
            portfolio,
            horizon,
            horizon_growth,
            horizon_discount: 1.0,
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
    /// For a single European option, the gain of its delta hedge. The frozen market's value counts as zero.
    Hedge,
}

/// What the positions observe continuously.
#[derive(Clone, Copy)]
struct Watched {
    integrals: bool,
    extremes: bool,
    both_extremes: bool,
}

pub struct NestedSampler {
    spec: NestedSpec,
    market: Market,
    pub book: Book,
    watched: Watched,
}

impl NestedSampler {
    pub fn new(spec: NestedSpec) -> Self {
        let market = Market::new(&spec.model).expect("a nested sampler's model was checked");
        let book = Book::new(&market, &spec.portfolio, spec.horizon);
        let continuous = || book.strata.iter().filter(|stratum| stratum.continuous);
        let watches =
            |side: f64| continuous().flat_map(|stratum| &stratum.holdings).any(|holding| holding.side == side);
        let watched = Watched {
            integrals: watches(0.0),
            extremes: watches(1.0) || watches(-1.0),
            both_extremes: watches(1.0) && watches(-1.0),
        };
        Self { spec, market, book, watched }
    }

    /// Whether some position sees a path between its grid values.
    pub fn is_smoothed(&self) -> bool {
        self.watched.integrals || self.watched.extremes
    }

    fn factors(&self) -> usize {
        1 + usize::from(self.market.stochastic)
    }

    /// Whether time steps leave a bias.
    fn is_stepped(&self) -> bool {
        self.market.stochastic || self.watched.integrals
    }

    /// The levels whose paths differ.
    fn views<'a>(&self, levels: &'a [u8]) -> &'a [u8] {
        if self.is_stepped() { levels } else { &levels[..1] }
    }

    pub fn inner_samples(&self, level: u8) -> usize {
        let growth = if self.spec.outcome == Outcome::Mean { 1 } else { self.spec.refinement as usize };
        self.spec.base_samples as usize * growth.pow(level.into())
    }

    /// Adaptive sampling starts from the geometric mean of level 0's samples and the level's own.
    fn fewest_inner_samples(&self, level: u8) -> usize {
        (self.inner_samples(0) * self.inner_samples(level)).isqrt()
    }

    fn step_ratio(&self) -> usize {
        (self.spec.refinement as usize).isqrt().max(2)
    }

    /// Steps over `years` on a level, when level 0 has `density` of them in the longest step that is stable.
    fn steps(&self, years: f64, density: f64, fewest: f64, level: u8) -> usize {
        let stable = if self.market.stochastic {
            years / self.market.asset.law().longest_step(Scheme::Qe).min(1.0)
        } else {
            0.0
        };
        (density * stable).max(fewest).ceil().max(1.0) as usize * self.step_ratio().pow(level.into())
    }

    fn inner_steps(&self, stratum: &Stratum, level: u8) -> usize {
        let averages = stratum.continuous && stratum.kind != Kind::Barrier;
        if averages || self.market.stochastic {
            self.steps(stratum.longest_interval, 2.0, if averages { 2.0 } else { 1.0 }, level)
        } else {
            1
        }
    }

    /// The years between today, the early dates and the horizon.
    fn outer_intervals(&self) -> impl Iterator<Item = f64> {
        let ends = self.book.early_dates.iter().chain([&self.spec.horizon]);
        ends.clone().zip(std::iter::once(&0.0).chain(ends)).map(|(end, start)| (end - start).max(0.0))
    }

    /// One outer path serves many inner ones, so it can afford short steps.
    fn outer_steps(&self, years: f64, level: u8) -> usize {
        // A step's highest and lowest points are drawn independently, which only very short steps make harmless.
        let over_horizon = if self.watched.both_extremes {
            32.0
        } else if self.is_stepped() {
            4.0
        } else {
            0.0
        };
        self.steps(
            years,
            16.0,
            over_horizon * years / self.spec.horizon.max(f64::MIN_POSITIVE),
            if self.is_stepped() { level } else { 0 },
        )
    }

    pub fn steps_per_inner_sample(&self, views: &[u8]) -> usize {
        let paths = (1 + usize::from(self.spec.control == Control::Frozen)) * (1 + usize::from(self.spec.antithetic));
        let steps = |&level: &u8| {
            self.book.strata.iter().map(|stratum| stratum.intervals * self.inner_steps(stratum, level)).sum::<usize>()
        };
        paths * views.iter().map(steps).sum::<usize>()
    }
}

impl Sampler for NestedSampler {
    fn axes(&self) -> Vec<Axis> {
        let linear = self.spec.outcome == Outcome::Mean;
        let fits = |level: &u8| {
            self.inner_samples(*level) <= MAX_INNER_SAMPLES && self.steps_per_inner_sample(&[*level]) <= MAX_INNER_STEPS
        };
        let max_level = (0..24).take_while(fits).last().unwrap_or(0);
        let swamped = |&level: &u8| !linear && self.inner_samples(level) < self.spec.resolving_samples as usize;
        let kinked = matches!(self.spec.outcome, Outcome::Excess { .. });
        vec![Axis {
            refinement: if linear { self.step_ratio() as f64 } else { self.spec.refinement.into() },
            weak_order: if linear { 1.5 } else { 1.0 },
            variance_order: if kinked && !self.is_stepped() {
                1.5
            } else if kinked || linear {
                1.0
            } else {
                0.5
            },
            has_expansion: kinked && !self.is_stepped(),
            first_resolved: (0..max_level.saturating_sub(DIFFERENCES_NEEDED)).take_while(swamped).count() as u8,
            exact: linear && !self.is_stepped(),
            max_level,
        }]
    }

    fn scales(&self) -> Vec<f64> {
        let size = self.book.typical_move + self.book.largest_jump;
        let random = f64::from(
            self.market.log_variance(1.0) > 0.0 || self.book.strata.iter().any(|stratum| stratum.holdings.len() > 1),
        );
        match self.spec.outcome {
            Outcome::Mean => vec![random * size],
            Outcome::Excess { scale, .. } => vec![random * size * scale],
            Outcome::Tail { scale, reach, .. } => vec![random * scale, random * scale / (2.0 * reach)],
        }
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        let levels: Vec<u8> = resolutions.iter().map(|index| index[0]).collect();
        let (views, most) = (self.views(&levels), self.inner_samples(levels[0]));
        // Adaptive sampling is costed at its usual length, which the few undecided scenarios add about half to.
        let adaptive = matches!(self.spec.outcome, Outcome::Tail { .. });
        let samples = if adaptive { most.min(2 * self.fewest_inner_samples(levels[0])) } else { most };
        let outer = self
            .outer_intervals()
            .map(|years| views.iter().map(|&level| self.outer_steps(years, level)).sum::<usize>());
        samples as f64 * self.steps_per_inner_sample(views) as f64 + outer.sum::<usize>() as f64
    }

    fn nanos(&self, resolutions: &[Index], _: Arithmetic, _: Sampling) -> f64 {
        let step = if self.market.stochastic { 7.0 } else { 3.5 };
        self.cost(resolutions) * step * if self.spec.antithetic { 0.8 } else { 1.0 }
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        Box::new(NestedKernel::new(self, resolutions.iter().map(|index| index[0]).collect()))
    }
}
