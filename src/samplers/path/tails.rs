//! What a run's samples miss of a price's upper tail, from the model's known moments.
//!
//! With Mₚ = E (S/F)ᵖ, Markov's inequality puts the largest of n samples under about (n Mₚ)^(1/p) for every p. At the p
//! where that is least, the tail falls as a power −p. A sample variance cannot show any of this.

use crate::analytic;
use crate::models::process::Process;

/// The size of run at which a tail is judged.
const NOMINAL_SAMPLES: f64 = 3e5;
const POWERS: [f64; 16] = [1.01, 1.03, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 6.0, 9.0, 16.0, 30.0, 100.0];
/// A second moment over e to this power would take more samples than any run has.
const LARGEST_LOG_VARIANCE: f64 = 18.0;

/// Of the heaviest-tailed asset, in multiples of its forward.
#[derive(Clone, Copy, Debug)]
pub struct Tail {
    power: f64,
    largest: f64,
    pub has_variance: bool,
}

impl Tail {
    pub fn new(process: &Process, time: f64) -> Self {
        Self::of(|power| {
            process.assets.iter().map(|asset| analytic::log_moment(asset, power, time)).fold(0.0, f64::max)
        })
    }

    /// Of a variable whose logarithm is normal with this standard deviation.
    pub fn lognormal(deviation: f64) -> Self {
        Self::of(|power| 0.5 * power * (power - 1.0) * deviation * deviation)
    }

    /// The one that falls more slowly.
    pub fn heavier(self, other: Self) -> Self {
        Self {
            has_variance: self.has_variance && other.has_variance,
            ..if other.power < self.power { other } else { self }
        }
    }

    fn of(log_moment: impl Fn(f64) -> f64) -> Self {
        let bounds = POWERS.map(|power| (power, (log_moment(power) + libm::log(NOMINAL_SAMPLES)) / power));
        // The first moment is 1, whatever the others are.
        let least = |best: (f64, f64), next: (f64, f64)| if next.1 < best.1 { next } else { best };
        let (power, log_largest) = bounds.into_iter().fold((1.0, libm::log(NOMINAL_SAMPLES)), least);
        Self { power, largest: libm::exp(log_largest), has_variance: log_moment(2.0) < LARGEST_LOG_VARIANCE }
    }

    /// Whether the fourth moment is as good as infinite, so that no regression on the price can be trusted.
    pub fn is_heavy(&self) -> bool {
        self.power < 4.0
    }

    /// How far a sample beyond the largest lies past it, on average.
    pub fn missed_hit(&self) -> f64 {
        self.largest / (self.power - 1.0).max(1e-3)
    }

    /// The share of the forward that lies beyond the largest sample.
    pub fn missed_share(&self) -> f64 {
        ((self.largest + self.missed_hit()) / NOMINAL_SAMPLES).min(1.0)
    }
}
