//! What a path did between the times of its grid: its average, its extreme, and whether it touched a barrier.
//!
//! A contract declares an [`Observation`], and a walker runs an [`Observer`] for it on each level.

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
use self::direction::Direction;
use self::looks::Looks;
use self::range::{Ranges, Side};
use self::watched::follow_extreme;
use super::smoothing::{Gaussian, Smoothing};
use crate::graph::input::{Observation, Series, Statistic, Watched};
use crate::models::motion::{PathState, Space, Step, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

impl Observation {
    /// The power of h in the bias that comes from looking at a grid.
    pub fn weak_order(&self, smoothing: bool, extreme_order: f64) -> f64 {
        match self.statistic {
            _ if !self.watch.is_continuous() => f64::INFINITY,
            Statistic::Average | Statistic::LogAverage => 2.0,
            _ if smoothing => extreme_order,
            _ => 0.5,
        }
    }

    /// Whether it has no bias where the path inside each step really is a Brownian bridge in `space`.
    pub fn is_exact_on_bridges(&self, space: Space) -> bool {
        match self.statistic {
            _ if matches!(self.of, Watched::Extreme { .. }) => false,
            Statistic::Average => false,
            Statistic::LogAverage => space == Space::Log,
            Statistic::Extreme(_) | Statistic::BridgedSurvival { .. } => true,
            Statistic::Survival(corridor) => !corridor.pays_at_hit,
        }
    }

    /// The observer's rows are what the graph reads, with a Gaussian's deviation after its mean, and with the value of a
    /// payment at the touch after the chance of survival. Along a direction a survival has the ends of its interval.
    fn observer<'a, R: Real>(&self, setup: ObserverSetup<'a>) -> Box<dyn Observer<R> + 'a> {
        match (self.statistic, setup.smoothing) {
            (Statistic::Average, _) => Box::new(average::Average::new(Space::Price, setup)),
            (
                Statistic::LogAverage,
                Smoothing::Undrawn(gaussian @ (Gaussian::GivenVariance | Gaussian::Projection)),
            ) => Box::new(conditional_average::ConditionalAverage::new(gaussian == Gaussian::Projection, setup)),
            (Statistic::LogAverage, _) => Box::new(average::Average::new(Space::Log, setup)),
            (Statistic::Extreme(side), _) => Box::new(extreme::Extreme::new(side, setup)),
            (Statistic::Survival(corridor), Smoothing::Direction) => {
                Box::new(safe_interval::SafeInterval::new(corridor, setup))
            }
            (Statistic::Survival(corridor), _) => Box::new(survival::Survival::new(corridor, setup)),
            (Statistic::BridgedSurvival { distance, drift }, _) => {
                Box::new(bridged_interval::BridgedInterval::new(distance, drift))
            }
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
    pub bridges: bool,
    pub smoothing: Smoothing,
    /// See [`Setup::undrawn_until`](crate::models::motion::Setup::undrawn_until).
    pub undrawn_until: f64,
    pub process: &'a Process,
}

impl ObserverSetup<'_> {
    /// Whether the observer looks at the Brownian bridge inside a step.
    #[inline(always)]
    fn sees_bridge(&self, step: &Step) -> bool {
        self.bridges && self.looks.of(step).spacing.is_some()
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
    fn observe(&mut self, _state: &PathState<R>, _stride: &Stride<R>) {}

    /// The same in its place, where a direction is integrated.
    fn follow(&mut self, _direction: &Direction<R>, _state: &PathState<R>, _stride: &Stride<R>) {}

    /// Brings its rows up to date. `normal` is one more standard normal for the whole path.
    fn update(&mut self, _normal: &Row<R>) {}

    /// Whether it is shown what happens inside the steps to come, and so must not work that out itself.
    fn follow_range(&mut self, _follows: bool) {}

    /// No path is restarted where anything is integrated.
    fn transfer(&mut self, _saved: &mut Transfer<R>) {}

    fn rows(&self) -> &[Row<R>];
}

struct Follower<'a, R: Real> {
    observation: &'a Observation,
    setup: ObserverSetup<'a>,
    /// The extremes that it is shown.
    sides: Vec<Side>,
    /// The assets' [common weights](Process::common_weights), if it needs them.
    common: Vec<f64>,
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
    pub direction: Option<Direction<'a, R>>,
    ranges: Ranges<R>,
    samples_touches: bool,
}

impl<'a, R: Real> Observers<'a, R> {
    pub fn new(
        observations: &'a [Observation],
        direction: Option<Direction<'a, R>>,
        setup: impl Fn(usize) -> ObserverSetup<'a>,
    ) -> Self {
        let follower = |(at, observation): (usize, &'a Observation)| {
            // The worst and the best have no increments of their own for a coarse bridge to follow.
            let setup = setup(at);
            let setup =
                ObserverSetup { piece_looks: setup.piece_looks.filter(|_| observation.of.asset().is_some()), ..setup };
            let needs_common =
                observation.of.asset().is_none() && matches!(observation.statistic, Statistic::Survival(_));
            let common = needs_common.then(|| setup.process.common_weights()).flatten().unwrap_or_default();
            Follower { observation, setup, common, sides: vec![], extreme: None, observer: observation.observer(setup) }
        };
        let followers = observations.iter().enumerate().map(follower).collect();
        let mut observers = Self { followers, direction, ranges: Ranges::default(), samples_touches: false };
        observers.sample_touches(false);
        observers
    }

    pub fn start(&mut self, paths: &Paths<R>) {
        self.direction.iter_mut().for_each(Direction::start);
        for Follower { observation, extreme, observer, .. } in &mut self.followers {
            observer.start(caught_up(&observation.of, extreme, paths));
        }
        self.ranges.restart(paths);
    }

    #[inline]
    pub fn observe(&mut self, paths: &Paths<R>, stride: &Stride<R>) {
        self.direction.iter_mut().for_each(|direction| direction.advance(paths, stride));
        for Follower { observation, setup, sides, common, extreme, observer } in &mut self.followers {
            let may_sleep = matches!(observation.statistic, Statistic::Extreme(_) | Statistic::Survival(_));
            if !setup.looks.awake.contains(&stride.step.period) && may_sleep && self.direction.is_none() {
                continue;
            }
            let state = caught_up(&observation.of, extreme, paths);
            for &side in sides.iter().filter(|_| setup.sees_bridge(stride.step)) {
                match (&observation.of, observation.statistic) {
                    (Watched::Asset(series), _) => {
                        observer.see_peak(
                            side,
                            self.ranges.peak(series.asset(), side, paths, stride),
                            state,
                            stride.step,
                        );
                    }
                    (Watched::Extreme { side: rank, references }, Statistic::Survival(corridor))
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
            match &self.direction {
                Some(direction) => observer.follow(direction, state, stride),
                None => observer.observe(state, &stride.starting_at(channel)),
            }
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
            if follows && setup.bridges && setup.looks.inside {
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
