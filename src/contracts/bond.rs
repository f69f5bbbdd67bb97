//! The zero-coupon bond.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, dated};
use super::lowered::Lowered;
use super::underlyings::Underlyings;
use crate::invalid::Invalid;
use crate::market::time::Maturity;

/// Pays 1 at maturity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ZeroCouponBond {
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
}

dated!(ZeroCouponBond);

impl Contract for ZeroCouponBond {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::Any
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let one = out.graph.constant(1.0);
        out.pay(self.maturity, one);
        Ok(())
    }
}
