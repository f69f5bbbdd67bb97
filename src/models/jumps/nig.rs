//! A Brownian motion on an inverse Gaussian clock.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::numerics::lanes::{Row, lanes};
use crate::numerics::real::Real;

/// The normal inverse Gaussian process (Barndorff-Nielsen 1997): β G + W(G), where G is the time that a Brownian
/// motion with drift √(α² − β²) takes to reach δ t.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NigJumps {
    /// α, the steepness of the tails.
    #[schema(exclusive_minimum = 0, maximum = 1e6)]
    pub alpha: f64,
    /// β, their asymmetry. It lies between −α and α − 1.
    #[schema(minimum = -1e6, maximum = 1e6)]
    pub beta: f64,
    /// δ, the scale a year.
    #[schema(minimum = 1e-9, maximum = 1e4)]
    pub delta: f64,
}

impl NigJumps {
    /// √(α² − (β + `power`)²).
    pub(crate) fn gamma(&self, power: f64) -> f64 {
        ((self.alpha - self.beta - power) * (self.alpha + self.beta + power)).sqrt()
    }

    /// The clock's advance in `years` (Michael, Schucany and Haas 1976).
    #[inline(always)]
    pub(super) fn clock<R: Real>(&self, years: f64, z: &Row<R>, words: &[Row<u64>]) -> Row<R> {
        let (reach, speed) = (self.delta * years, self.gamma(0.0));
        let ([mean, spread], u) = ([reach / speed, 0.5 / (reach * speed)].map(R::of), R::uniforms(&words[0]));
        lanes!(i => {
            // The two roots are the mean times this and over it.
            let w = spread * z[i] * z[i];
            let ratio = R::ONE + w + w.root() * (w + R::of(2.0)).root();
            mean * if u[i] * (R::ONE + ratio) < R::ONE { ratio } else { R::ONE / ratio }
        })
    }
}
