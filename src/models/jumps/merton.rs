//! Normal jumps at Poisson times.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::numerics::lanes::{Row, lanes};
use crate::numerics::real::Real;

/// Normal jumps in the logarithm at Poisson times (Merton 1976).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MertonJumps {
    /// The mean number of jumps a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub intensity: f64,
    /// The mean of the logarithm of a jump.
    #[schema(minimum = -5, maximum = 5)]
    pub mean: f64,
    /// The standard deviation of the logarithm of a jump.
    #[schema(minimum = 0, maximum = 5)]
    pub volatility: f64,
}

/// Poisson counts by inversion.
#[inline(always)]
pub(super) fn poisson<R: Real>(mean: f64, words: &Row<u64>) -> Row<R> {
    let u = R::uniforms(words);
    // Counts nine standard deviations below the mean never come, and their chances would underflow.
    let mut jumps = (mean - 9.0 * mean.sqrt()).floor().max(0.0);
    let log_ways = if jumps > 0.0 { jumps * libm::log(mean) - libm::lgamma(jumps + 1.0) } else { 0.0 };
    let (mut count, mut chance) = (Row::splat(R::of(jumps)), libm::exp(log_ways - mean));
    let mut cdf = chance;
    while jumps < mean || chance > 1e-17 {
        let (threshold, mut any_above) = (R::of(cdf), false);
        for lane in 0..u.width() {
            any_above |= u[lane] > threshold;
        }
        if !any_above {
            break;
        }
        count = lanes!(i => count[i] + (u[i] - threshold).indicator());
        jumps += 1.0;
        chance *= mean / jumps;
        cdf += chance;
    }
    count
}
