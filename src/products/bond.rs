//! The zero-coupon bond.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Pays 1 at maturity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ZeroCouponBond {
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
}
