//! Calls and puts on the final price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;

/// Pays (S − K)⁺ for a call, or (K − S)⁺ for a put.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct European {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
}
