//! Black's formula.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(super) use crate::numerics::black::time_value;

/// The right to buy or to sell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OptionKind {
    Call,
    Put,
}

impl OptionKind {
    /// +1 for a call and −1 for a put, so that either pays (sign × (S − K))⁺.
    pub(crate) fn sign(self) -> f64 {
        if self == Self::Call { 1.0 } else { -1.0 }
    }
}

/// The undiscounted price of an option on a lognormal variable, whose logarithm has variance `total_variance`.
pub fn black(option: OptionKind, forward: f64, strike: f64, total_variance: f64) -> f64 {
    intrinsic(option, forward, strike) + time_value(forward, strike, total_variance)
}

pub fn intrinsic(option: OptionKind, forward: f64, strike: f64) -> f64 {
    (option.sign() * (forward - strike)).max(0.0)
}
