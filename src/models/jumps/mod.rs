//! Jumps in the logarithm of a price, on top of any diffusion.

pub(super) mod merton;
mod mixture;
mod nig;
mod step;
mod variance_gamma;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::merton::MertonJumps;
pub use self::mixture::WeightedNormal;
pub use self::nig::NigJumps;
pub(super) use self::step::Jumping;
pub use self::variance_gamma::VarianceGammaJumps;
use super::motion::Layout;
use super::numbers::Walk;
use super::traits::{Timing, Traits};
use crate::invalid::Invalid;

/// Added to the logarithm of the price, independently of all else. The drift keeps the forward.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Jumps {
    Merton(MertonJumps),
    VarianceGamma(VarianceGammaJumps),
    Nig(NigJumps),
}

impl Jumps {
    /// ln E exp(a year's jumps): the growth that they bring, and that the drift gives up.
    pub(crate) fn compensator(&self) -> f64 {
        match *self {
            Self::Merton(MertonJumps { intensity, mean, volatility }) => {
                intensity * libm::expm1(mean + 0.5 * volatility * volatility)
            }
            Self::VarianceGamma(VarianceGammaJumps { sigma, nu, theta }) => {
                -libm::log1p(-nu * (theta + 0.5 * sigma * sigma)) / nu
            }
            Self::Nig(law) => law.delta * (1.0 + 2.0 * law.beta) / (law.gamma(0.0) + law.gamma(1.0)),
        }
    }

    /// The mean a year that they add to the logarithm, net of the compensator.
    pub(crate) fn drift(&self) -> f64 {
        let mean = match *self {
            Self::Merton(MertonJumps { intensity, mean, .. }) => intensity * mean,
            Self::VarianceGamma(law) => law.theta,
            Self::Nig(law) => law.delta * law.beta / law.gamma(0.0),
        };
        mean - self.compensator()
    }

    /// The variance a year that they add to the logarithm.
    pub(crate) fn variance(&self) -> f64 {
        match *self {
            Self::Merton(MertonJumps { intensity, mean, volatility }) => {
                intensity * (mean * mean + volatility * volatility)
            }
            Self::VarianceGamma(VarianceGammaJumps { sigma, nu, theta }) => sigma * sigma + theta * theta * nu,
            Self::Nig(law) => law.delta * law.alpha * law.alpha / law.gamma(0.0).powi(3),
        }
    }

    /// For a law whose density of jumps falls exponentially, the lengths over which it does so, down and up.
    fn tails(&self) -> [f64; 2] {
        match self {
            Self::Merton(_) => [0.0; 2],
            Self::VarianceGamma(law) => law.tails(),
            Self::Nig(law) => [law.alpha + law.beta, law.alpha - law.beta].map(|rate| 1.0 / rate.max(0.0)),
        }
    }

    /// Whether this power of the price has a finite mean.
    pub(crate) fn has_moment(&self, power: f64) -> bool {
        let [down, up] = self.tails();
        (-power * down).max(power * up) < 1.0
    }

    /// How far one of them can take the price, as a fraction of it.
    pub(crate) fn size(&self) -> f64 {
        let in_logarithms = match (self, self.tails()) {
            (Self::Merton(law), _) => f64::from(law.intensity > 0.0) * (law.mean.abs() + law.volatility),
            (_, [down, up]) => 2.0 * down.max(up),
        };
        libm::expm1(in_logarithms).min(10.0)
    }

    /// Years beyond which a step's count of jumps is slow to draw.
    pub(super) fn longest_step(&self) -> f64 {
        if let Self::Merton(law) = self { 10.0 / law.intensity } else { f64::INFINITY }
    }

    /// The first normal sizes the jumps, and the other numbers draw their clock.
    fn layout(&self) -> Layout {
        let (other_normals, words) = match self {
            Self::Merton(_) => (1, 1),
            Self::VarianceGamma(_) => (2, 2),
            Self::Nig(_) => (2, 1),
        };
        Layout { brownians: 0, other_normals, words, channels: 1 }
    }

    /// What becomes of a diffusion's scheme.
    pub(super) fn traits(&self, between: Traits) -> Traits {
        // No bridge follows infinitely many jumps, and their extremes converge slowly (Giles and Xia 2017).
        let (extreme_order, drive) = match self {
            Self::Merton(_) => (1.0, [0.8, 0.6, 0.8]),
            Self::VarianceGamma(_) => (0.75, [6.0, 4.0, 6.0]),
            Self::Nig(_) => (0.75, [2.5, 1.0, 2.5]),
        };
        let draws = self.layout().normals() + self.layout().words;
        Traits {
            // Only a diffusion that is proportional to the price does not care when in a step the jumps come.
            exact_on_grid: between.exact_on_grid && between.proportional,
            exact_between: false,
            extreme_order,
            variance_order: between.variance_order.min(1.5),
            differentiable: false,
            differentiable_in_time: false,
            timing: between.timing.plus(Timing { draws, drive, step: 0.2 }),
            ..between
        }
    }

    pub(super) fn numbers(&mut self, walk: &mut Walk) {
        match self {
            Self::Merton(MertonJumps { intensity, mean, volatility }) => {
                merton::numbers([intensity, mean, volatility], walk)
            }
            Self::VarianceGamma(law) => law.numbers(walk),
            Self::Nig(law) => law.numbers(walk),
        }
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        match self {
            Self::Nig(law) if law.beta <= -law.alpha => Err(Invalid::at("/beta", "must be above −alpha")),
            Self::Nig(_) if !self.has_moment(1.0) => {
                Err(Invalid::at("/beta", "must be below alpha − 1, or the price has no finite forward"))
            }
            Self::VarianceGamma(_) if !self.has_moment(1.0) || !self.compensator().is_finite() => {
                Err(Invalid::at("", "give the price no finite forward: nu × (theta + sigma²/2) must be below 1"))
            }
            _ => Ok(()),
        }
    }
}
