//! Options on options.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::underlyings::Underlyings;
use crate::market::time::Maturity;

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
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// The option that is bought or sold.
    pub underlying: Underlying,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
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
    /// Counted from today, and not before the compound option's.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
}

dated!(Compound);

impl Contract for Compound {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }
}
