//! What a contract pays.

pub(crate) mod asian;
pub(crate) mod barrier;
pub(crate) mod basket;
pub(crate) mod bond;
pub(crate) mod compound;
pub(crate) mod digital;
pub(crate) mod european;
pub(crate) mod lookback;
pub(crate) mod tranche;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::asian::{Asian, Average};
pub use self::barrier::{Barrier, Direction, Knock};
pub use self::basket::Basket;
pub use self::bond::ZeroCouponBond;
pub use self::compound::{Compound, Underlying};
pub use self::digital::Digital;
pub use self::european::European;
pub use self::lookback::Lookback;
pub use self::tranche::Tranche;

/// A contract. It pays at its maturity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Product {
    European(European),
    Digital(Digital),
    Asian(Asian),
    Barrier(Barrier),
    Lookback(Lookback),
    Basket(Basket),
    Compound(Compound),
    ZeroCouponBond(ZeroCouponBond),
    Tranche(Tranche),
}

/// The right to buy or to sell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OptionKind {
    Call,
    Put,
}

impl OptionKind {
    /// +1 for a call and −1 for a put, so that either pays (sign × (S − K))⁺.
    pub(crate) fn sign(self) -> f64 {
        if self == Self::Call { 1.0 } else { -1.0 }
    }
}

fn one() -> f64 {
    1.0
}
