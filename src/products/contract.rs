//! What a contract observes and what it pays.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::exercise::Right;
use super::harmonics::Harmonics;
pub use super::underlyings::Underlyings;
use crate::invalid::{Invalid, Warning};
use crate::market::time::SAME_TIME;
use crate::models::motion::{BridgeLayout, Space, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;
use crate::observers::looks::Watch;
use crate::observers::range::bridge_layout;
use crate::observers::{Observation, Observers, Statistic};

/// What has to be simulated, in years from today.
#[derive(Clone, Debug, PartialEq)]
pub struct Timeline {
    /// The prices at this time are seen too.
    pub horizon: f64,
    /// The times at which the payoff itself reads the paths, if it does so on the way.
    pub events: Vec<f64>,
    /// Those that the payoff needs come first, and then those of each control in turn.
    pub observations: Vec<Observation>,
    /// When each of the payoff's amounts is paid. Its controls are paid with the first.
    pub payments: Vec<f64>,
}

impl Timeline {
    /// One payment on the prices at its own time.
    pub fn at_maturity(maturity: f64) -> Self {
        Self::observing(maturity, vec![], vec![maturity])
    }

    /// Payments on what some observers see, and on the prices at the horizon.
    pub fn observing(horizon: f64, observations: Vec<Observation>, payments: Vec<f64>) -> Self {
        Self { horizon, events: vec![], observations, payments }
    }

    /// Whether only the prices at the horizon matter.
    pub fn is_terminal(&self) -> bool {
        self.observations.is_empty() && self.events.is_empty()
    }

    /// Whether anything is observed continuously.
    pub fn is_continuous(&self) -> bool {
        self.horizon > 0.0 && self.observations.iter().any(|observation| observation.watch.is_continuous())
    }

    /// Whether the path matters only through its averages.
    pub fn averages(&self) -> bool {
        !self.is_terminal() && self.events.is_empty() && self.observations.iter().all(Observation::is_average)
    }

    /// Whether those are all of logarithms.
    pub fn averages_logarithms(&self) -> bool {
        self.averages() && self.observations.iter().all(|each| each.statistic == Statistic::Average(Space::Log))
    }

    /// The times after today that a grid has to hold, in no order.
    pub fn times(&self) -> impl Iterator<Item = f64> {
        let observed = self.observations.iter().flat_map(|observation| observation.watch.times());
        observed
            .chain(&self.events)
            .copied()
            .chain([self.horizon])
            .filter(|&time| time > SAME_TIME && time <= self.horizon)
    }

    /// The first of them.
    pub fn first_date(&self) -> f64 {
        self.times().fold(self.horizon, f64::min)
    }

    /// The most dates of its events, or of any one discrete observation.
    pub fn dates(&self) -> usize {
        let count = |each: &Observation| if let Watch::Dates(dates) = &each.watch { dates.len() } else { 0 };
        self.observations.iter().map(count).fold(self.events.len(), usize::max)
    }

    /// The observations that a payoff with this many controls needs.
    pub fn needed(&self, controls: usize) -> &[Observation] {
        &self.observations[..self.observations.partition_point(|observation| observation.from_control <= controls)]
    }

    /// The random numbers that a step needs for the payoff's extremes, under a process of this many assets.
    pub fn bridge_layout(&self, assets: usize) -> BridgeLayout {
        bridge_layout(
            self.needed(0).iter().filter(|each| each.draws_extremes()).flat_map(Observation::extremes),
            assets,
        )
    }

    /// The place of the control that needs a [`Statistic::BridgedInterval`].
    pub fn bridged_control(&self) -> Option<usize> {
        self.observations.iter().find(|each| each.is_bridged_interval()).map(|each| each.from_control - 1)
    }

    /// The same `years` later. Payments keep their times from the old today.
    pub fn age(&mut self, years: f64) {
        self.horizon -= if self.horizon > 0.0 { years } else { 0.0 };
        self.events.iter_mut().for_each(|time| *time -= years);
        self.observations.iter_mut().for_each(|observation| observation.watch = observation.watch.aged(years));
    }
}

/// A price at which the value has a kink or a jump in the spot, such as a barrier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kink {
    pub price: f64,
    /// Whether a spot that equals it counts as above it.
    pub above_on_tie: bool,
    /// Whether the spot itself is compared with it, so that no time smooths it.
    pub is_sharp: bool,
}

/// A lognormal variable that a payoff is like in its tail, where that is heavier than its prices' own.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    /// Of its logarithm.
    pub deviation: f64,
    /// In the money of the first payment.
    pub mean: f64,
}

/// The facts about a payoff from which its convergence and its error floors follow.
#[derive(Clone, Debug)]
pub struct Profile {
    pub timeline: Timeline,
    /// Whether the payoff jumps as a function of the path.
    pub discontinuous: bool,
    /// Whether it compares prices at its events. No bridge smooths that, and a ramp may.
    pub branches: bool,
    /// Whether the two sides of a comparison may be equal but for rounding, which single precision would decide
    /// otherwise than double.
    pub may_tie: bool,
    pub integrable: Integrable,
    /// The part of its variation that does not come from the assets', such as a fixed payout.
    pub fixed_size: f64,
    /// How far a rare path can move it, if that is further than its sizes suggest.
    pub rare_size: f64,
    /// The lesser of its mean gain and its mean loss.
    pub cancelling: f64,
    /// For each asset, the units of it that the payoff can move with.
    pub holdings: Vec<f64>,
    /// Whether it grows with a price without bound, and so inherits that price's heavy tail.
    pub unbounded: bool,
    pub growth: Option<Growth>,
    pub can_be_negative: bool,
    /// Whether the first control, taken once, removes that growth.
    pub has_parity: bool,
    /// The controls after that one, if they are of this kind. A scheme has to move the logarithm to give them.
    pub harmonics: Option<Harmonics>,
    pub kinks: Vec<Kink>,
    pub asset_deltas: AssetDeltas,
    /// If the result is to list its payments, those with which it may stop.
    pub stops: Option<Vec<usize>>,
    /// The payments that are the same on every path.
    pub certain: Vec<usize>,
    /// If one side may end it early. It is then [`Exercisable`](super::exercise::Exercisable), and has no [`Payoff`].
    pub right: Option<Right>,
    /// The nominal time of its events on one path, as it is and integrated.
    pub nanos: [f64; 2],
    /// What it worked out on the way to these facts, kept for its payoff.
    pub compiled: Option<Arc<dyn Any + Send + Sync>>,
    /// If it is a book, its trades.
    pub members: Arc<[Member]>,
}

/// One trade of a book, and which of the book's payments and controls are its own.
#[derive(Clone, Debug)]
pub struct Member {
    pub profile: Profile,
    pub payments: Range<usize>,
    pub controls: Range<usize>,
    /// The factors on those. The book's controls are paid with its first payment, and the trade's with its own.
    pub quantity: f64,
    pub control_weight: f64,
}

impl Member {
    /// The first [`Payoff::fault`] of some members, after a pointer to its holding.
    pub fn first_fault(faults: impl Iterator<Item = Option<String>>) -> Option<String> {
        faults.enumerate().find_map(|(at, fault)| Some(format!("/holdings/{at}{}", fault?)))
    }
}

/// Where a payoff can integrate one direction of the Brownian motion: see [`Terms::integrates`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Integrable {
    No,
    /// On a grid that holds every date, if the path is lognormal once its variance is known.
    OnEveryDate,
    /// On any grid of such a path.
    OnAnyGrid,
    /// Under a random variance. The noise before the first date that is independent of it moves all the prices that are
    /// observed by one factor, and is left as [`PathState::undrawn`](crate::models::motion::PathState::undrawn).
    BeforeFirstDate,
}

/// How a payoff comes by the delta of each asset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AssetDeltas {
    /// It has one asset, and so none.
    None,
    /// It writes them after its controls.
    Pathwise,
    ByDifferences,
}

impl Profile {
    /// A call or put on one unit of one asset.
    pub fn vanilla(timeline: Timeline, unbounded: bool) -> Self {
        Self {
            timeline,
            discontinuous: false,
            branches: false,
            may_tie: false,
            integrable: Integrable::No,
            fixed_size: 0.0,
            rare_size: 0.0,
            cancelling: 0.0,
            holdings: vec![1.0],
            unbounded,
            growth: None,
            can_be_negative: false,
            has_parity: false,
            harmonics: None,
            kinks: vec![],
            asset_deltas: AssetDeltas::None,
            stops: None,
            certain: vec![],
            right: None,
            nanos: [0.0; 2],
            compiled: None,
            members: [].into(),
        }
    }

    /// See [`Timeline::age`].
    pub fn age(&mut self, years: f64) {
        self.timeline.age(years);
        Arc::make_mut(&mut self.members).iter_mut().for_each(|member| member.profile.age(years));
    }
}

/// Each (asset, time) up to and including today whose price a contract depends on.
pub type Fixings = Vec<(usize, f64)>;

/// A product that is a function of one simulated path. The process that it is given has only its own assets.
pub trait Contract {
    fn underlyings(&self) -> Underlyings<'_>;

    fn profile(&self, process: &Process) -> Profile;

    /// The same under a Greek's process. What the request's own market has settled stays as in `unbumped`.
    fn profile_beside(&self, process: &Process, _unbumped: &Profile) -> Profile {
        self.profile(process)
    }

    /// The undiscounted expectations of the payoff's controls. A later one is left out where it is not known.
    fn control_means(&self, process: &Process, profile: &Profile) -> Vec<f64> {
        vec![process.assets[0].forward(profile.timeline.horizon)]
    }

    /// How far a rare path can take the payoff less these multiples of its controls, as a share of how far it takes the
    /// payoff. `deviation` is how far it moves the log price.
    fn residual_share(&self, _multiples: &[f64], _deviation: f64) -> f64 {
        1.0
    }

    /// The rules between fields. Terms that keep them give their fixings.
    fn check(&self, _process: &Process) -> Result<Fixings, Invalid> {
        Ok(vec![])
    }

    /// Terms that are legal but probably not what was meant.
    fn doubts(&self, _process: &Process, _profile: &Profile) -> Vec<Warning> {
        vec![]
    }
}

/// What a product needs, besides its own terms, to build its [`Payoff`].
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub process: &'a Process,
    pub profile: &'a Profile,
    pub space: Space,
    /// The control variates to write. A contract with a right subtracts its own, if this is not 0.
    pub controls: usize,
    /// Whether the final price, or a mean of logarithms, is left as a Gaussian to integrate.
    pub conditional: bool,
    /// Whether one direction of the Brownian motion is left to integrate.
    pub integrates: bool,
    /// Half the width of a ramp, in standard deviations of what it compares; 0 for a sharp comparison.
    pub ramp_width: f64,
    /// Whether the level's grid lacks some of the contract's times.
    pub skips_dates: bool,
    /// Whether the flags of [`Profile::stops`] are wanted.
    pub stops: bool,
}

/// A product's amounts on a block of paths.
pub trait Payoff<R: Real> {
    fn start(&mut self, _paths: &Paths<R>) {}

    /// Sees the paths after each step, if the timeline has events. `normal` is for [`Observers::update`].
    fn advance(&mut self, _paths: &Paths<R>, _observers: &mut Observers<R>, _stride: &Stride<R>, _normal: &Row<R>) {}

    /// Writes the amount of each payment, then its controls, then any asset deltas or stops, for as many rows as `out`
    /// has.
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]);

    /// What it keeps between steps, on a level that skips no date and integrates nothing.
    fn transfer(&mut self, _state: &mut Transfer<R>) {}

    /// Why the amounts so far are no use.
    fn fault(&self) -> Option<String> {
        None
    }
}

/// (sign × (price − strike))⁺.
#[derive(Clone, Copy)]
pub struct Vanilla<R> {
    pub sign: R,
    pub strike: R,
}

impl<R: Real> Vanilla<R> {
    pub fn new(option: super::OptionKind, strike: f64) -> Self {
        Self { sign: R::of(option.sign()), strike: R::of(strike) }
    }

    #[inline(always)]
    pub fn pays(self, price: R) -> R {
        (self.sign * (price - self.strike)).positive_part()
    }
}
