//! Merton's model: a Poisson mixture of Black prices.

use super::black;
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
