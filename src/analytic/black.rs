//! Black's formula.

pub use crate::market::option::OptionKind;
pub(super) use crate::numerics::black::time_value;

/// The undiscounted price of an option on a lognormal variable, whose logarithm has variance `total_variance`.
pub fn black(option: OptionKind, forward: f64, strike: f64, total_variance: f64) -> f64 {
    intrinsic(option, forward, strike) + time_value(forward, strike, total_variance)
}

pub fn intrinsic(option: OptionKind, forward: f64, strike: f64) -> f64 {
    (option.sign() * (forward - strike)).max(0.0)
}
