//! Cash-or-nothing options.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::lowered::Lowered;
use super::underlyings::Underlyings;
use crate::graph::operations::Binary;
use crate::invalid::Invalid;
use crate::market::time::Maturity;

/// Pays a fixed sum if the final price is above the strike (a call) or below it (a put).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Digital {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// The sum paid.
    #[serde(default = "super::one")]
    #[schema(minimum = 0, maximum = 1e12, default = 1)]
    pub payout: f64,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
}

dated!(Digital);

impl Contract for Digital {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let price = out.price_at(self.maturity);
        let pays = out.graph.beyond(self.option.sign(), price, self.strike);
        let amount = out.graph.with_constant(Binary::Multiply, pays, self.payout);
        out.pay(self.maturity, amount);
        Ok(())
    }
}
