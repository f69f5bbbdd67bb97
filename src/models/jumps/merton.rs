//! Normal jumps at Poisson times.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::models::numbers::{ANY, Field, POSITIVE, Role, Walk};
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

pub fn numbers([intensity, mean, volatility]: [&mut f64; 3], walk: &mut Walk) {
    let count = Field::new(Role::Jumps(2.0 * intensity.max(0.1)), POSITIVE);
    let size = Role::Jumps(libm::hypot(*mean, *volatility).max(0.01));
    walk.number("intensity", intensity, count.fitted("jump_intensity", [0.0, 100.0], Some(0.05), [0.1, 5.0]));
    walk.number("mean", mean, Field::new(size, ANY).fitted("jump_mean", [-2.0, 2.0], None, [-0.4, 0.2]));
    let spread = Field::new(size, POSITIVE).fitted("jump_volatility", [0.0, 2.0], Some(0.05), [0.03, 0.5]);
    walk.number("volatility", volatility, spread);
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
