//! The time value in Black's formula (1976), which closed forms and the fit of a surface share.

use std::f64::consts::FRAC_1_SQRT_2;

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

/// Φ, with full relative accuracy in the lower tail.
fn cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x * FRAC_1_SQRT_2)
}
