//! A Brownian motion on an inverse Gaussian clock.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::models::numbers::{Field, POSITIVE, Role, Walk};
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
    /// The ranges keep the forward finite.
    pub(super) fn numbers(&mut self, walk: &mut Walk) {
        let Self { alpha, beta, delta } = *self;
        let field = Field::new(Role::Jumps(alpha - beta.abs()), [(beta + 1.0).max(-beta), f64::INFINITY]);
        walk.number("alpha", &mut self.alpha, field.fitted("jump_alpha", [0.6, 500.0], Some(1.0), [6.0, 30.0]));
        let field = Field { range: [-alpha, alpha - 1.0], ..field };
        walk.number("beta", &mut self.beta, field.fitted("jump_beta", [-500.0, 500.0], None, [-5.0, 1.0]));
        let field = Field::new(Role::Jumps(delta), POSITIVE);
        walk.number("delta", &mut self.delta, field.fitted("jump_delta", [1e-4, 100.0], Some(0.01), [0.1, 1.5]));
    }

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
