//! Options on a weighted sum of assets.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;

/// A European option on Σ wᵢ Sᵢ.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Basket {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, which may be negative for a spread.
    #[schema(minimum = -1e12, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// Units held of each asset, of either sign.
    #[schema(min_items = 1, max_items = 250)]
    pub weights: Vec<f64>,
}
