//! The kind of an option, which contracts and closed forms both name.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The right to buy or to sell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OptionKind {
    Call,
    Put,
}

impl OptionKind {
    pub(crate) fn of_sign(sign: f64) -> Self {
        if sign > 0.0 { Self::Call } else { Self::Put }
    }

    /// +1 for a call and −1 for a put, so that either pays (sign × (S − K))⁺.
    pub(crate) fn sign(self) -> f64 {
        if self == Self::Call { 1.0 } else { -1.0 }
    }
}
