//! Options on a weighted sum of assets.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::lowered::{Lowered, Price};
use super::today::Today;
use super::underlyings::Underlyings;
use crate::graph::operations::Binary;
use crate::invalid::Invalid;
use crate::market::time::Maturity;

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
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// Units held of each asset, of either sign.
    #[schema(min_items = 1, max_items = 250)]
    pub weights: Vec<f64>,
}

dated!(Basket);

impl Contract for Basket {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::All
    }

    fn check(&self, today: &Today) -> Result<(), Invalid> {
        let assets = today.assets.len();
        if self.weights.len() != assets {
            return Err(Invalid::at("/weights", format!("must have {assets} entries, one for each asset")));
        }
        match self.weights.iter().position(|weight| weight.abs() > 1e12) {
            Some(at) => Err(Invalid::at(format!("/weights/{at}"), "must be between -1e12 and 1e12")),
            None => Ok(()),
        }
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        out.move_to(self.maturity);
        let mut sum = out.graph.constant(0.0);
        for (place, &weight) in self.weights.iter().enumerate() {
            let price = out.price(Price::Asset(place));
            let holding = out.graph.with_constant(Binary::Multiply, price, weight);
            sum = out.graph.binary(Binary::Add, sum, holding);
        }
        let amount = out.graph.vanilla(self.option.sign(), sum, self.strike);
        out.pay(self.maturity, amount);
        Ok(())
    }
}
