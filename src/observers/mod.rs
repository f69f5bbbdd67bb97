//! What a path did between the times of its grid: its average, its extreme, and whether it touched a barrier.
//!
//! A contract declares an [`Observation`], and the sampler runs an [`Observer`] for it on each level.

mod average;
mod bridge;
mod extreme;
pub mod looks;
mod safe_interval;
mod survival;

use self::looks::{Looks, Watch};
pub use self::safe_interval::FAR;
pub use self::survival::{Corridor, Touched};
use crate::market::term_structure::TermStructure;
use crate::models::motion::{Position, Space, Stride};
use crate::models::paths::{Paths, Series};
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// A statistic of one series over some times.
#[derive(Clone, Debug, PartialEq)]
pub struct Observation {
    pub of: Series,
    pub statistic: Statistic,
    pub watch: Watch,
    /// It is needed once this many of the contract's controls are in use: 0 if the payoff itself needs it.
    pub from_control: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statistic {
    /// One row: the mean of the price, or of its logarithm.
    Average(Space),
    /// One row: the highest price if `side` is 1, or the lowest if it is −1, including the price `so_far`.
    Extreme { side: f64, so_far: f64 },
    /// Two rows: the chance that the price has stayed inside the corridor, and today's value of 1 paid when it left.
    /// Where a direction is integrated, the rows are those of [`safe_interval`].
    Survival(Corridor),
}

impl Observation {
    pub fn new(of: Series, statistic: Statistic, watch: Watch) -> Self {
        Self { of, statistic, watch, from_control: 0 }
    }

    pub fn is_average(&self) -> bool {
        matches!(self.statistic, Statistic::Average(_))
    }

    /// The power of h in the bias that comes from looking at a grid.
    pub fn weak_order(&self, smoothing: bool) -> f64 {
        match self.statistic {
            _ if !self.watch.is_continuous() => f64::INFINITY,
            Statistic::Average(_) => 2.0,
            _ if smoothing => 1.0,
            _ => 0.5,
        }
    }

    /// Whether it has no bias where the path inside each step really is a Brownian bridge in `space`.
    pub fn is_exact_on_bridges(&self, space: Space) -> bool {
        match self.statistic {
            Statistic::Average(averaged) => averaged == Space::Log && space == Space::Log,
            Statistic::Extreme { .. } => true,
            Statistic::Survival(corridor) => !corridor.pays_at_hit,
        }
    }

    fn observer<'a, R: Real>(&self, setup: ObserverSetup<'a>) -> Box<dyn Observer<R> + 'a> {
        match self.statistic {
            Statistic::Average(space) => Box::new(average::Average::new(space, setup)),
            Statistic::Extreme { side, so_far } => Box::new(extreme::Extreme::new(side, so_far, setup)),
            Statistic::Survival(corridor) if setup.integrates => {
                Box::new(safe_interval::SafeInterval::new(corridor, setup))
            }
            Statistic::Survival(corridor) => Box::new(survival::Survival::new(corridor, setup)),
        }
    }
}

/// What an observer needs, besides its statistic.
#[derive(Clone, Copy)]
pub struct ObserverSetup<'a> {
    /// When it looks on its own level, and on the level whose steps are a stride's pieces.
    pub looks: &'a Looks,
    pub piece_looks: &'a Looks,
    /// What the scheme moves.
    pub space: Space,
    /// Whether it sees Brownian bridges between the grid's times.
    pub smoothing: bool,
    /// Whether one direction of the Brownian motion is left for the payoff to integrate.
    pub integrates: bool,
    /// The forward rate that discounts.
    pub rate: &'a TermStructure,
}

/// Follows one series along a block of paths on one level.
trait Observer<R: Real> {
    fn start(&mut self, position: &Position<R>);

    /// Sees the position after a step. The stride's first channel is the series' own Brownian motion.
    fn observe(&mut self, position: &Position<R>, stride: &Stride<R>);

    /// Brings its rows up to date. `normal` is one more standard normal for the whole path.
    fn update(&mut self, _normal: &Row<R>) {}

    fn rows(&self) -> &[Row<R>];
}

/// The observers of one contract on one level.
pub struct Observers<'a, R>(Vec<(Series, Box<dyn Observer<R> + 'a>)>);

impl<'a, R: Real> Observers<'a, R> {
    pub fn new(observations: &[Observation], setup: impl Fn(usize) -> ObserverSetup<'a>) -> Self {
        Self(observations.iter().enumerate().map(|(at, each)| (each.of, each.observer(setup(at)))).collect())
    }

    pub fn start(&mut self, paths: &Paths<R>) {
        self.0.iter_mut().for_each(|(series, observer)| observer.start(paths.position(*series)));
    }

    #[inline]
    pub fn observe(&mut self, paths: &Paths<R>, stride: &Stride<R>) {
        for (series, observer) in &mut self.0 {
            observer.observe(paths.position(*series), &stride.starting_at(paths.channel(*series)));
        }
    }

    pub fn update(&mut self, normal: &Row<R>) {
        self.0.iter_mut().for_each(|(_, observer)| observer.update(normal));
    }

    /// The rows of the observation at this place, as of the last update.
    #[inline(always)]
    pub fn rows(&self, at: usize) -> &[Row<R>] {
        self.0[at].1.rows()
    }
}
