//! What a path did between the times of its grid: its average, its extreme, and whether it touched a barrier.
//!
//! A contract declares an [`Observation`], and the sampler runs an [`Observer`] for it on each level.

mod average;
mod bridge;
mod bridged_interval;
mod conditional_average;
pub mod direction;
mod extreme;
pub mod looks;
pub mod range;
mod safe_interval;
mod survival;
mod watched;

pub use self::bridge::CONTINUITY_CORRECTION;
pub use self::bridged_interval::BridgedBarrier;
use self::looks::{Looks, Watch};
use self::range::{Ranges, Side};
pub use self::safe_interval::FAR;
pub use self::survival::{Arch, Corridor, Touched};
pub use self::watched::Watched;
use self::watched::follow_extreme;
use crate::market::term_structure::TermStructure;
use crate::models::motion::{PathState, Space, Step, Stride};
use crate::models::paths::{Paths, Series};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// A statistic of one series over some times.
#[derive(Clone, Debug, PartialEq)]
pub struct Observation {
    pub of: Watched,
    pub statistic: Statistic,
    pub watch: Watch,
    /// It is needed once this many of the contract's controls are in use: 0 if the payoff itself needs it.
    pub from_control: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statistic {
    /// One row: the mean of the price, or of its logarithm. If that is left as a Gaussian, its deviation follows.
    Average(Space),
    /// One row: the highest price if `side` is 1, or the lowest if it is −1, including the price `so_far`.
    Extreme { side: f64, so_far: f64 },
    /// Two rows: the chance that the price has stayed inside the corridor, and today's value of 1 paid when it left.
    /// Where a direction is integrated, the rows are those of [`safe_interval`].
    Survival(Corridor),
    /// The rows of [`bridged_interval`]. Only a control needs it, and only where a direction is integrated.
    BridgedInterval(BridgedBarrier),
}

impl Observation {
    pub fn new(of: impl Into<Watched>, statistic: Statistic, watch: Watch) -> Self {
        Self { of: of.into(), statistic, watch, from_control: 0 }
    }

    /// The share of its weight that a continuous average has gathered by `time`, and 1 for anything else.
    pub fn share_seen(&self, time: f64) -> f64 {
        match self.watch {
            Watch::Between([from, until]) if self.is_average() && time < until => (time - from) / (until - from),
            _ => 1.0,
        }
    }

    pub fn is_average(&self) -> bool {
        matches!(self.statistic, Statistic::Average(_))
    }

    pub fn is_bridged_interval(&self) -> bool {
        matches!(self.statistic, Statistic::BridgedInterval(_))
    }

    /// Whether its steps take random numbers for their bridges' extremes.
    pub fn draws_extremes(&self) -> bool {
        match self.statistic {
            Statistic::Survival(_) => self.of.asset().is_none(),
            other => matches!(other, Statistic::Extreme { .. }),
        }
    }

    /// The ends of the price's range that it depends on, each with [`Watched::asset`].
    pub fn extremes(&self) -> Vec<(Option<usize>, Side)> {
        let sides = match self.statistic {
            Statistic::Average(_) | Statistic::BridgedInterval(_) => vec![],
            Statistic::Extreme { side, .. } => vec![Side::of(side)],
            Statistic::Survival(corridor) => corridor.barriers().map(|(_, safe_side)| Side::of(-safe_side)).collect(),
        };
        sides.into_iter().map(|side| (self.of.asset(), side)).collect()
    }

    /// The power of h in the bias that comes from looking at a grid.
    pub fn weak_order(&self, smoothing: bool, extreme_order: f64) -> f64 {
        match self.statistic {
            _ if !self.watch.is_continuous() => f64::INFINITY,
            Statistic::Average(_) => 2.0,
            _ if smoothing => extreme_order,
            _ => 0.5,
        }
    }

    /// Whether it has no bias where the path inside each step really is a Brownian bridge in `space`.
    pub fn is_exact_on_bridges(&self, space: Space) -> bool {
        match self.statistic {
            _ if matches!(self.of, Watched::Extreme { .. }) => false,
            Statistic::Average(averaged) => averaged == Space::Log && space == Space::Log,
            Statistic::Extreme { .. } | Statistic::BridgedInterval(_) => true,
            Statistic::Survival(corridor) => !corridor.pays_at_hit,
        }
    }

    fn observer<'a, R: Real>(&self, setup: ObserverSetup<'a>) -> Box<dyn Observer<R> + 'a> {
        match self.statistic {
            Statistic::Average(_) if setup.conditional => Box::new(conditional_average::ConditionalAverage::new(setup)),
            Statistic::Average(space) => Box::new(average::Average::new(space, setup)),
            Statistic::Extreme { side, so_far } => Box::new(extreme::Extreme::new(side, so_far, setup)),
            Statistic::Survival(corridor) if setup.integrates => {
                Box::new(safe_interval::SafeInterval::new(corridor, setup))
            }
            Statistic::Survival(corridor) => Box::new(survival::Survival::new(corridor, setup)),
            Statistic::BridgedInterval(barrier) => Box::new(bridged_interval::BridgedInterval::new(barrier)),
        }
    }
}

/// What an observer needs, besides its statistic.
#[derive(Clone, Copy)]
pub struct ObserverSetup<'a> {
    /// When it looks on its own level.
    pub looks: &'a Looks,
    /// The same on the level whose steps are a stride's pieces, if an average is to follow those.
    pub piece_looks: Option<&'a Looks>,
    /// What the scheme moves.
    pub space: Space,
    /// Whether it sees Brownian bridges between the grid's times.
    pub smoothing: bool,
    /// Whether one direction of the Brownian motion is left for the payoff to integrate.
    pub integrates: bool,
    /// Whether an average of logarithms is left as a Gaussian: in that direction, or else in the undrawn noise.
    pub conditional: bool,
    /// See [`Setup::undrawn_until`](crate::models::motion::Setup::undrawn_until).
    pub undrawn_until: f64,
    /// The forward rate that discounts.
    pub rate: &'a TermStructure,
}

impl ObserverSetup<'_> {
    /// Whether the observer looks at the Brownian bridge inside a step.
    #[inline(always)]
    fn sees_bridge(&self, step: &Step) -> bool {
        self.smoothing && self.looks.of(step).spacing.is_some()
    }
}

/// Follows one series along a block of paths on one level.
trait Observer<R: Real> {
    fn start(&mut self, state: &PathState<R>);

    /// Sees an extreme of a step's bridge, times its sign, before it observes that step.
    fn see_peak(&mut self, _side: Side, _peak: &Row<R>, _state: &PathState<R>, _step: &Step) {}

    /// Sees the chance that a step's bridges touch no barrier, in place of their extremes.
    fn see_survival(&mut self, _chance: &Row<R>, _step: &Step) {}

    /// Sees the state after a step. The stride's first channel is the series' own Brownian motion.
    fn observe(&mut self, state: &PathState<R>, stride: &Stride<R>);

    /// Brings its rows up to date. `normal` is one more standard normal for the whole path.
    fn update(&mut self, _normal: &Row<R>) {}

    /// Whether it is shown what happens inside the steps to come, and so must not work that out itself.
    fn follow_range(&mut self, _follows: bool) {}

    fn transfer(&mut self, saved: &mut Transfer<R>);

    fn rows(&self) -> &[Row<R>];
}

struct Follower<'a, R: Real> {
    observation: &'a Observation,
    setup: ObserverSetup<'a>,
    /// The extremes that it is shown.
    sides: Vec<Side>,
    /// Where it stands, if it is no one asset.
    extreme: Option<Box<PathState<R>>>,
    observer: Box<dyn Observer<R> + 'a>,
}

/// The state that an observer of `watched` is to see.
#[inline(always)]
fn caught_up<'a, R: Real>(
    watched: &Watched,
    extreme: &'a mut Option<Box<PathState<R>>>,
    paths: &'a Paths<R>,
) -> &'a PathState<R> {
    match watched {
        Watched::Asset(series) => paths.state(*series),
        Watched::Extreme { side, references, .. } => {
            let extreme = extreme.get_or_insert_default();
            follow_extreme(extreme, paths, *side, references);
            extreme
        }
    }
}

/// The observers of one contract on one level.
pub struct Observers<'a, R: Real> {
    followers: Vec<Follower<'a, R>>,
    ranges: Ranges<R>,
    samples_touches: bool,
}

impl<'a, R: Real> Observers<'a, R> {
    pub fn new(observations: &'a [Observation], setup: impl Fn(usize) -> ObserverSetup<'a>) -> Self {
        let follower = |(at, observation): (usize, &'a Observation)| {
            // The worst and the best have no increments of their own for a coarse bridge to follow.
            let setup = setup(at);
            let setup =
                ObserverSetup { piece_looks: setup.piece_looks.filter(|_| observation.of.asset().is_some()), ..setup };
            Follower { observation, setup, sides: vec![], extreme: None, observer: observation.observer(setup) }
        };
        let followers = observations.iter().enumerate().map(follower).collect();
        let mut observers = Self { followers, ranges: Ranges::default(), samples_touches: false };
        observers.sample_touches(false);
        observers
    }

    pub fn start(&mut self, paths: &Paths<R>) {
        for Follower { observation, extreme, observer, .. } in &mut self.followers {
            observer.start(caught_up(&observation.of, extreme, paths));
        }
        self.ranges.restart(paths);
    }

    #[inline]
    pub fn observe(&mut self, paths: &Paths<R>, stride: &Stride<R>) {
        for Follower { observation, setup, sides, extreme, observer } in &mut self.followers {
            let state = caught_up(&observation.of, extreme, paths);
            for &side in sides.iter().filter(|_| setup.sees_bridge(stride.step)) {
                match (&observation.of, observation.statistic) {
                    (Watched::Asset(Series::Price(at) | Series::WithoutDividends(at)), _) => {
                        observer.see_peak(side, self.ranges.peak(*at, side, paths, stride), state, stride.step);
                    }
                    (Watched::Extreme { side: rank, references, common }, Statistic::Survival(corridor))
                        if !self.samples_touches =>
                    {
                        let barrier = corridor.lower.or(corridor.upper).expect("it has one barrier");
                        let chance =
                            self.ranges.chance_short_of(barrier, side, (*rank, references, common), paths, stride);
                        observer.see_survival(&chance, stride.step);
                    }
                    (Watched::Extreme { side: rank, references, .. }, _) => {
                        let peak = self.ranges.peak_of_all(*rank, references, side, paths, stride);
                        observer.see_peak(side, &peak, state, stride.step);
                    }
                }
            }
            let channel = observation.of.asset().map_or(0, |at| paths.channel(Series::Price(at)));
            observer.observe(state, &stride.starting_at(channel));
        }
        self.ranges.restart(paths);
    }

    pub fn update(&mut self, normal: &Row<R>) {
        self.followers.iter_mut().for_each(|follower| follower.observer.update(normal));
    }

    /// Whether the steps to come find each touch of a barrier from the extremes that they draw, and do not give its
    /// chance. It is first turned on before the paths start.
    pub fn sample_touches(&mut self, samples: bool) {
        self.samples_touches = samples;
        for Follower { observation, setup, sides, observer, .. } in &mut self.followers {
            let follows = samples || observation.draws_extremes();
            observer.follow_range(follows);
            sides.clear();
            if follows && setup.smoothing && setup.looks.inside {
                sides.extend(observation.extremes().into_iter().map(|(_, side)| side));
            }
            if !sides.is_empty() {
                self.ranges.hold(&observation.of);
            }
        }
    }

    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        self.followers.iter_mut().for_each(|follower| follower.observer.transfer(saved));
        self.ranges.transfer(saved);
    }

    /// The rows of the observation at this place, as of the last update.
    #[inline(always)]
    pub fn rows(&self, at: usize) -> &[Row<R>] {
        self.followers[at].observer.rows()
    }
}
