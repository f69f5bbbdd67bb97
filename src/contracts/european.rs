//! Calls and puts on the final price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::lowered::Lowered;
use super::underlyings::Underlyings;
use crate::invalid::Invalid;
use crate::market::time::Maturity;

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
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
}

dated!(European);

impl Contract for European {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let price = out.price_at(self.maturity);
        let amount = out.graph.vanilla(self.option.sign(), price, self.strike);
        out.pay(self.maturity, amount);
        Ok(())
    }
}
