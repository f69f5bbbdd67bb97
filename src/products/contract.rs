//! What the path sampler needs to know of a product.

use crate::invalid::Invalid;
use crate::models::Model;
use crate::models::motion::{Position, Space, Stride};
use crate::models::process::Process;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// Dates closer than this, 30 ms, cannot be told apart on a fine grid.
const SMALLEST_GAP: f64 = 1e-9;

/// −ζ(½)/√(2π). Looking every δ years is like looking always at a barrier this many times σ√δ further away
/// (Broadie, Glasserman and Kou).
pub const CONTINUITY_CORRECTION: f64 = 0.582_597_157_939_010_6;

/// When a product looks at the price.
#[derive(Clone, Debug, PartialEq)]
pub enum Watch {
    AtEnd,
    Always,
    Dates(Vec<f64>),
}

impl Watch {
    pub fn new(maturity: f64, count: Option<u32>, times: &Option<Vec<f64>>) -> Self {
        match (count, times) {
            (Some(count), _) => {
                Self::Dates((1..=count).map(|at| maturity * (f64::from(at) / f64::from(count))).collect())
            }
            (_, Some(times)) => Self::Dates(times.clone()),
            _ => Self::Always,
        }
    }

    pub fn check(maturity: f64, count: Option<u32>, times: &Option<Vec<f64>>) -> Result<(), Invalid> {
        let Some(times) = times else { return Ok(()) };
        if count.is_some() {
            return Err(Invalid::at("/observation_times", "cannot be given together with observation_count"));
        }
        let mut before = 0.0;
        for (at, &time) in times.iter().enumerate() {
            let detail = match () {
                _ if time > maturity + 0.5 * SMALLEST_GAP => format!("is after the maturity, {maturity}"),
                _ if time - before >= SMALLEST_GAP => {
                    before = time;
                    continue;
                }
                _ if at == 0 => "must be after today, which is 0".into(),
                _ => format!("must be later than the time before it, {before}"),
            };
            return Err(Invalid::at(format!("/observation_times/{at}"), detail));
        }
        Ok(())
    }
}

/// The part of time that has to be simulated, in years.
#[derive(Clone, Debug, PartialEq)]
pub struct Timeline {
    pub horizon: f64,
    pub watch: Watch,
}

impl Timeline {
    /// How many discrete observations there are.
    pub fn dates(&self) -> usize {
        if let Watch::Dates(dates) = &self.watch { dates.len() } else { 0 }
    }
}

/// What a payoff makes of the prices that it sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    Final,
    Average { geometric: bool },
    Extreme,
    Survival,
}

/// The facts about a payoff from which its convergence and its error floors follow.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub timeline: Timeline,
    pub reading: Reading,
    /// Whether the payoff jumps as a function of the path.
    pub discontinuous: bool,
    /// The part of its variation that does not come from the asset's, such as a fixed payout.
    pub fixed_size: f64,
    /// Units of the asset that it can move with.
    pub exposure: f64,
    /// Whether it grows with the price without bound, and so inherits the price's heavy tail.
    pub unbounded: bool,
    /// Whether the first control, taken once, removes that growth.
    pub has_parity: bool,
    /// A price at which the value has a kink in the spot, such as a barrier.
    pub kink: Option<f64>,
}

impl Profile {
    /// A call or put on one unit of the asset.
    pub fn vanilla(timeline: Timeline, reading: Reading, unbounded: bool) -> Self {
        Self {
            timeline,
            reading,
            discontinuous: false,
            fixed_size: 0.0,
            exposure: 1.0,
            unbounded,
            has_parity: false,
            kink: None,
        }
    }
}

/// A product that is a function of one simulated path.
pub trait Contract {
    fn profile(&self, process: &dyn Process) -> Profile;

    /// The undiscounted expectations of the payoff's controls. A later one is left out where it is not known.
    fn control_means(&self, model: &Model, process: &dyn Process, timeline: &Timeline) -> Vec<f64> {
        let _ = model;
        vec![process.forwards()[0].at(timeline.horizon)]
    }

    /// The rules between fields.
    fn check(&self, _process: &dyn Process) -> Result<(), Invalid> {
        Ok(())
    }
}

/// What a product needs, besides its own terms, to build its [`Payoff`].
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub timeline: &'a Timeline,
    pub spot: f64,
    pub space: Space,
    pub smoothing: bool,
    pub controls: usize,
    /// Whether the payoff must be continuous in the inputs, and may rely on this level holding every date and on the
    /// log price being a constant multiple of the Brownian motion plus terms that are independent of it.
    pub integrates: bool,
}

/// A product's view of a block of paths on one level.
pub trait Payoff<R: Real> {
    fn start(&mut self, _position: &Position<R>) {}

    /// Sees the position after a step.
    fn observe(&mut self, _position: &Position<R>, _stride: &Stride<R>) {}

    /// Writes the undiscounted payoff, then its controls, then any asset deltas, for as many rows as `out` has.
    ///
    /// `normal` is one more standard normal for the path, which a smoothed average uses.
    fn settle(&mut self, position: &Position<R>, normal: &Row<R>, out: &mut [Row<R>]);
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
