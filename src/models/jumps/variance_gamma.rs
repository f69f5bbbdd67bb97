//! A Brownian motion on a gamma clock.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Gamma};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::models::numbers::{Field, Role, Walk};
use crate::numerics::lanes::{LANES, Row, lanes};
use crate::numerics::real::Real;

/// θ G + σ W(G), where the clock G is a gamma process with mean t and variance ν t (Madan, Carr and Chang 1998).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct VarianceGammaJumps {
    /// σ, the volatility on that clock.
    #[schema(minimum = 0, maximum = 5)]
    pub sigma: f64,
    /// ν, the clock's variance a year.
    #[schema(minimum = 1e-6, maximum = 100)]
    pub nu: f64,
    /// θ, the drift on that clock.
    #[schema(minimum = -50, maximum = 50)]
    pub theta: f64,
}

impl VarianceGammaJumps {
    /// The ranges keep the forward finite.
    pub(super) fn numbers(&mut self, walk: &mut Walk) {
        let Self { sigma, nu, theta } = *self;
        let size = libm::hypot(sigma, theta * nu.sqrt()).max(0.01);
        let field = Field::new(Role::Jumps(size), [0.0, (2.0 * (1.0 / nu - theta)).sqrt()]);
        walk.number("sigma", &mut self.sigma, field.fitted("jump_sigma", [1e-4, 5.0], Some(0.01), [0.08, 0.5]));
        let field = Field::new(Role::Jumps(2.0 * nu), [0.0, 1.0 / (theta + 0.5 * sigma * sigma).max(0.0)]);
        walk.number("nu", &mut self.nu, field.fitted("jump_nu", [1e-4, 20.0], Some(0.01), [0.03, 1.0]));
        let field = Field::new(Role::Jumps(size / nu.sqrt()), [f64::NEG_INFINITY, 1.0 / nu - 0.5 * sigma * sigma]);
        walk.number("theta", &mut self.theta, field.fitted("jump_theta", [-5.0, 5.0], None, [-0.5, 0.1]));
    }

    /// The mean sizes of the tails of the jumps down and up: 1 − θνp − σ²νp²/2 = (1 + down × p)(1 − up × p).
    pub(crate) fn tails(&self) -> [f64; 2] {
        let tilt = 0.5 * self.theta * self.nu;
        let middle = (tilt * tilt + 0.5 * self.sigma * self.sigma * self.nu).sqrt();
        [middle - tilt, middle + tilt]
    }

    /// The clock's advance in `years`, by Marsaglia and Tsang's method (2000) for a shape that is one greater, times
    /// U^(1/shape). It rejects under 5% of the lanes, and those draw again by themselves.
    #[inline(always)]
    pub(super) fn clock<R: Real>(&self, years: f64, z: &Row<R>, words: &[Row<u64>]) -> Row<R> {
        let shape = years / self.nu;
        let [d, c, power, scale] =
            [shape + 2.0 / 3.0, 1.0 / (9.0 * shape + 6.0).sqrt(), 1.0 / shape, self.nu].map(R::of);
        let (boost, acceptance) = (R::uniforms(&words[0]), R::uniforms(&words[1]));
        let mut gamma: Row<R> = lanes!(i => {
            let root = z[i].fma(c, R::ONE);
            (root * root * root).at_least(R::TINY)
        });
        let margin: Row<R> = lanes!(i => d.fma(R::ONE - gamma[i] + gamma[i].logarithm(), R::HALF * z[i] * z[i]) - acceptance[i].logarithm());
        for lane in (0..margin.width()).filter(|&lane| margin[lane] <= R::ZERO) {
            gamma[lane] = R::of(redrawn(shape + 1.0, words[1][lane % LANES].wrapping_add((lane / LANES) as u64))) / d;
        }
        lanes!(i => scale * d * gamma[i] * (power * boost[i].logarithm()).exponential())
    }
}

#[cold]
fn redrawn(shape: f64, seed: u64) -> f64 {
    Gamma::new(shape, 1.0).map_or(shape, |gamma| gamma.sample(&mut Xoshiro256PlusPlus::seed_from_u64(seed)))
}
