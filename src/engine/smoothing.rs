//! The ways in which a level's payoff is made smooth, and which of them a payoff and a scheme allow together.
//!
//! Each is the one graph, rewritten: with a Gaussian [integrated](super::passes::integrate) out of it, or with
//! [ramps](super::passes::ramps) for its comparisons. What happens inside a step is the observers' part.

use crate::models::motion::Space;
use crate::models::traits::{Conditioning, Traits};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Smoothing {
    Nothing,
    /// The payoff is its expectation over a Gaussian that the paths leave out.
    Undrawn(Gaussian),
    /// The paths are whole, and the payoff is its expectation over one direction of them, given the rest.
    Direction,
    /// With this half-width, in standard deviations of what is compared. A rounded ramp has a continuous slope.
    Ramps {
        width: f64,
        is_rounded: bool,
    },
}

/// A Gaussian that moves the logarithm of all that a payoff reads by the same amount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gaussian {
    /// The last step's Brownian increment. Under a scheme on the price it moves that, and not its logarithm.
    LastStep,
    /// All the noise that is independent of a random variance.
    GivenVariance,
    /// That noise up to the first date.
    BeforeFirstDate,
    /// Under a known volatility, the projection of an average of logarithms on the Brownian motion's end.
    Projection,
}

/// All that a payoff reads of its one asset, if it has a closed form over a Gaussian in that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    FinalLogPrice,
    /// The same, with a closed form over a Gaussian price too.
    FinalPrice,
    LogAverage,
    DatedAverage,
}

/// The grids on which a payoff can take its expectation over a direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Along {
    AnyGrid,
    /// It has a barrier that an observer watches.
    EveryDate,
}

/// The closed forms that the passes have found for a payoff.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Integrals {
    pub undrawn: Option<Reading>,
    pub direction: Option<Along>,
}

impl Integrals {
    /// The one that a scheme allows. A Gaussian that is never drawn comes first, since it saves its random numbers too.
    pub fn under(&self, traits: &Traits) -> Option<Smoothing> {
        let gaussian = |reading| match (reading, traits.conditioning) {
            (Reading::DatedAverage, Conditioning::WholePath) => Some(Gaussian::BeforeFirstDate),
            (_, Conditioning::WholePath) => Some(Gaussian::GivenVariance),
            (Reading::FinalPrice, Conditioning::LastStep) => Some(Gaussian::LastStep),
            (Reading::FinalLogPrice, Conditioning::LastStep) if traits.space == Space::Log => Some(Gaussian::LastStep),
            (Reading::LogAverage, _) if traits.is_lognormal() => Some(Gaussian::Projection),
            _ => None,
        };
        let direction = self.direction.filter(|_| traits.is_conditionally_lognormal()).map(|_| Smoothing::Direction);
        self.undrawn.and_then(gaussian).map(Smoothing::Undrawn).or(direction)
    }

    pub fn needs_every_date(&self) -> bool {
        self.direction == Some(Along::EveryDate)
    }
}
