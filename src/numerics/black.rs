//! The time value in Black's formula (1976) and its inverse, which closed forms, surfaces and calibrations share.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// At this deviation the time value is its bound to the last bit, for any ratio of forward and strike.
const MAX_DEVIATION: f64 = 100.0;
/// Newton's error is about the square of its last step, so a relative step this small leaves only rounding.
const LAST_STEP: f64 = 1e-9;
/// Reached only where rounding hides the answer.
const MAX_STEPS: usize = 100;

/// The price of whichever option is out of the money, undiscounted. It is symmetric in the forward and the strike.
pub fn time_value(forward: f64, strike: f64, total_variance: f64) -> f64 {
    let (low, high) = (forward.min(strike), forward.max(strike));
    if low <= 0.0 || total_variance <= 0.0 {
        return 0.0;
    }
    let deviation = total_variance.sqrt();
    let d = libm::log(low / high) / deviation;
    (low * cdf(d + 0.5 * deviation) - high * cdf(d - 0.5 * deviation)).max(0.0)
}

/// The deviation σ√T that gives this time value. It is infinite if none is enough.
///
/// The logarithm of the value is concave in the deviation, so Newton's method on it rises to the answer from any lower
/// bound. It uses `libm` alone, since the bits of the system's `exp` and `ln` depend on the CPU.
pub fn implied_deviation(forward: f64, strike: f64, value: f64) -> f64 {
    let (low, high) = (forward.min(strike), forward.max(strike));
    if value >= low || value.is_nan() {
        return f64::INFINITY;
    } else if value <= 0.0 {
        return 0.0;
    }
    // In units of `scale` the vega at s is exp(−x²/2s² − s²/8)/√2π, so the value is below both s/√2π and exp(−x²/2s²).
    let (x, scale) = (libm::log(high / low), low.sqrt() * high.sqrt());
    let mut deviation = (TAU.sqrt() * value / scale).max(x / (-2.0 * libm::log(value / scale)).sqrt());
    let (mut below, mut above) = (0.0, MAX_DEVIATION);
    for _ in 0..MAX_STEPS {
        let (found, d) = (time_value(low, high, deviation * deviation), 0.5 * deviation - x / deviation);
        let vega = low * libm::exp(-0.5 * d * d) / TAU.sqrt();
        let next = deviation + libm::log(value / found) * found / vega;
        if (next - deviation).abs() <= LAST_STEP * deviation {
            return next;
        }
        // Where the value underflows or is lost to rounding, bisection takes over.
        (below, above) = if found < value { (deviation, above) } else { (below, deviation) };
        deviation = if below < next && next < above { next } else { 0.5 * (below + above) };
    }
    deviation
}

/// Φ, with full relative accuracy in the lower tail.
fn cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x * FRAC_1_SQRT_2)
}

#[cfg(test)]
mod tests {
    use implied_vol::{DefaultSpecialFn, ImpliedBlackVolatility};

    use super::*;

    /// Jäckel's "Let's be rational" is exact to rounding. Near its bound, a value's last bit moves the deviation more.
    #[test]
    fn the_implied_deviation_is_jaeckels() {
        for strike in [1e-6, 1.0, 50.0, 90.0, 99.99, 100.0, 100.000_001, 101.0, 130.0, 1e3, 1e8_f64] {
            for share in [1e-290, 1e-100, 1e-30, 1e-16, 1e-12, 1e-8, 1e-4, 0.01, 0.1, 0.5, 0.9, 0.999_999] {
                let value = share * strike.min(100.0);
                let terms = ImpliedBlackVolatility::builder().forward(100.0).strike(strike).expiry(1.0);
                let solver = terms.option_price(value).is_call(strike >= 100.0).build().unwrap();
                let expected = solver.calculate::<DefaultSpecialFn>().unwrap();
                let found = implied_deviation(100.0, strike, value);
                let allowed = 1e-14 + 1e-14 * expected / (1.0 - share);
                assert!((found - expected).abs() < allowed, "{strike} {share}: {found:e}, not {expected:e}");
            }
        }
    }

    #[test]
    fn a_value_outside_its_bounds_has_the_nearest_deviation() {
        let deviations = [-1.0, 0.0, 90.0, 95.0].map(|value| implied_deviation(100.0, 90.0, value));
        assert_eq!(deviations, [0.0, 0.0, f64::INFINITY, f64::INFINITY]);
    }
}
