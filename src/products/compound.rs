//! Options on options.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;

/// A European option on the value of another European option.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Compound {
    /// Call or put.
    pub option: OptionKind,
    /// What is paid or received for the underlying option.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// The option that is bought or sold.
    pub underlying: Underlying,
}

/// The European option inside a compound one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Underlying {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today, no fewer than the compound option's.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
}
