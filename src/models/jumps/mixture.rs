//! The law of the jumps over some time, as a mixture of normals: one for each reading of their clock.

use std::f64::consts::TAU;

use super::Jumps;

/// Readings that add less than this to an expectation are left out.
const NEGLIGIBLE: f64 = 1e-13;
/// A continuous clock whose drift is more standard deviations than this would need too many readings.
const MOST_DRIFT: f64 = 40.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WeightedNormal {
    pub chance: f64,
    pub mean: f64,
    pub variance: f64,
}

impl Jumps {
    /// The mean and the standard deviation of what a unit of the clock adds to the logarithm.
    pub(super) fn per_tick(&self) -> [f64; 2] {
        match *self {
            Self::Merton(law) => [law.mean, law.volatility],
            Self::VarianceGamma(law) => [law.theta, law.sigma],
            Self::Nig(law) => [law.beta, 1.0],
        }
    }

    /// The clock's mean advance in `years`, and the length over which its tail falls by a factor of e.
    fn clock_scales(&self, years: f64) -> [f64; 2] {
        match *self {
            Self::Merton(law) => [law.intensity * years, 0.0],
            Self::VarianceGamma(law) => [years, law.nu],
            Self::Nig(law) => [law.delta * years / law.gamma(0.0), 2.0 / law.gamma(0.0).powi(2)],
        }
    }

    /// The drift of the normal at the furthest reading that matters, in its own standard deviations.
    fn greatest_drift(&self, years: f64) -> f64 {
        let ([mean, tail], [drift, volatility]) = (self.clock_scales(years), self.per_tick());
        drift.abs() * (2.0 * mean + 25.0 * tail).sqrt() / volatility.max(f64::MIN_POSITIVE)
    }

    /// Whether [`Self::mixture`] serves for up to this long.
    pub(crate) fn has_mixture(&self, years: f64) -> bool {
        matches!(self, Self::Merton(_)) || self.greatest_drift(years) <= MOST_DRIFT
    }

    /// The jumps of `years`, without their compensator. A continuous clock is read by the trapezoid rule in its logarithm,
    /// whose error falls exponentially with the step (Trefethen and Weideman 2014) and is about 10⁻¹¹ at this one.
    pub(crate) fn mixture(&self, years: f64) -> Vec<WeightedNormal> {
        let ([mean, tail], [drift, volatility]) = (self.clock_scales(years), self.per_tick());
        let step = 1.0 / (6.25 + (2.0 * mean / tail + self.greatest_drift(years).powi(2)) / 0.64).sqrt();
        let reading = |at: i32| {
            let clock = mean * libm::exp(f64::from(at) * step);
            match *self {
                Self::Merton(_) => {
                    let count = mean.floor() + f64::from(at);
                    let chance = libm::exp(count * libm::log(mean) - mean - libm::lgamma(count + 1.0));
                    (count, if count > 0.0 { chance } else { 0.0 })
                }
                Self::VarianceGamma(_) => {
                    let (shape, scaled) = (mean / tail, clock / tail);
                    (clock, step * libm::exp(shape * libm::log(scaled) - scaled - libm::lgamma(shape)))
                }
                Self::Nig(law) => {
                    let (reach, miss) = (law.delta * years, law.gamma(0.0) * (mean - clock));
                    (clock, step * reach / (TAU * clock).sqrt() * libm::exp(-0.5 * miss * miss / clock))
                }
            }
        };
        // A short reading is nearly a clock that has stood still, and that takes all the chance that is left.
        let below = (i32::MIN..=0).rev().map(reading).take_while(|(clock, chance)| chance * clock.sqrt() > NEGLIGIBLE);
        let mut readings =
            Vec::from_iter(below.chain((1..).map(reading).take_while(|(_, chance)| *chance > NEGLIGIBLE)));
        readings.push((0.0, 1.0 - readings.iter().map(|(_, chance)| chance).sum::<f64>()));
        let normal =
            |(clock, chance)| WeightedNormal { chance, mean: drift * clock, variance: volatility * volatility * clock };
        readings.into_iter().map(normal).collect()
    }
}
