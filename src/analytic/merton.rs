//! Merton's model: a Poisson mixture of Black prices, and its cumulant function.

use super::Period;
use super::black;
use super::complex::{self, Complex};
use super::fourier::Law;
use crate::models::MertonJumps;

/// With more jumps than this to expect, the Poisson weights lose too many digits.
const MAX_MEAN_JUMPS: f64 = 3e5;

/// ln E[jump].
fn log_growth(jumps: &MertonJumps) -> f64 {
    jumps.mean + 0.5 * jumps.volatility * jumps.volatility
}

/// `diffusion` is the variance of the log price without its jumps.
pub fn time_value(jumps: &MertonJumps, diffusion: f64, forward: f64, maturity: f64, strike: f64) -> Option<f64> {
    // Given n jumps, the strike is weighted by Poisson(λT) and the forward by Poisson(λT E[jump]).
    let mean = jumps.intensity * maturity;
    let tilted = mean * libm::exp(log_growth(jumps));
    let poisson =
        |mean: f64, n: f64| libm::exp(if n > 0.0 { n * libm::log(mean) - mean - libm::lgamma(n + 1.0) } else { -mean });
    // A put's terms are bounded by the strike's weights, and a call's by the forward's.
    let is_put = strike < forward;
    let centre = if is_put { mean } else { tilted };
    if centre > MAX_MEAN_JUMPS {
        return None;
    }
    let mut sum = 0.0;
    for n in ((centre - 12.0 * centre.sqrt()) as u32..).map(f64::from) {
        let (asset, cash) = (forward * poisson(tilted, n), strike * poisson(mean, n));
        let (received, paid) = if is_put { (cash, asset) } else { (asset, cash) };
        let variance = diffusion + n * jumps.volatility * jumps.volatility;
        sum += (received - paid).max(0.0) + black::time_value(received, paid, variance);
        if n > centre && received <= 1e-15 * sum {
            break;
        }
    }
    Some(sum)
}

/// A weighted sum of the log returns of the price over its forward.
pub struct LogMean<'a> {
    pub volatility: f64,
    pub jumps: &'a MertonJumps,
    pub periods: &'a [Period],
}

impl Law for LogMean<'_> {
    fn cumulant(&self, z: Complex) -> Complex {
        let MertonJumps { intensity: jump_intensity, mean: jump_mean, volatility: jump_volatility } = *self.jumps;
        let (volatility, compensator) = (self.volatility, libm::expm1(log_growth(self.jumps)));
        let exponent = |period: &Period| {
            let u = z * period.weight;
            let mut rate = u * (u - 1.0) * (0.5 * volatility * volatility);
            if jump_intensity > 0.0 {
                let jump = complex::exp(u * (u * (0.5 * jump_volatility * jump_volatility) + jump_mean));
                rate += (jump - 1.0 - u * compensator) * jump_intensity;
            }
            rate * period.length
        };
        self.periods.iter().map(exponent).sum()
    }

    fn has_moment(&self, _: f64) -> bool {
        true
    }

    fn max_halvings(&self) -> u32 {
        Period::max_halvings(self.periods)
    }

    fn is_certain(&self) -> bool {
        (self.volatility * self.volatility + self.jumps.variance()) * Period::variance_time(self.periods) < 1e-22
    }

    /// Jumps of nearly one size make the function nearly periodic. Only the diffusion is sure to damp it.
    fn last_revival(&self) -> Option<f64> {
        Some(7.5 / (self.volatility * Period::variance_time(self.periods).sqrt()))
    }
}
