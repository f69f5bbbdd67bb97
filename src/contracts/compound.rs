//! Options on options.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::script::Script;
use super::today::Today;
use super::underlyings::Underlyings;
use crate::invalid::Invalid;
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

impl Compound {
    /// The same contract as a right to walk away from the exchange, after which the underlying option is held or owed.
    pub(crate) fn script(&self) -> Script {
        let (Underlying { option, strike, maturity }, side) = (&self.underlying, self.option.sign());
        let exchange = format!("exercise 0; pay {}", -side * self.strike);
        let payoff = format!("pay {side} * max({} * (spot - {strike}), 0)", option.sign());
        Script::of_lines(&self.asset, [(self.maturity, exchange), (*maturity, payoff)])
    }
}

dated!(Compound);

impl Contract for Compound {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn check(&self, _: &Today) -> Result<(), Invalid> {
        if self.underlying.maturity >= self.maturity {
            return Ok(());
        }
        Err(Invalid::at("/underlying/maturity", "is counted from today, and cannot be before the compound option's"))
    }
}
