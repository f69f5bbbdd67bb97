//! What a contract pays.

pub(crate) mod asian;
mod averager;
pub(crate) mod barrier;
pub(crate) mod basket;
pub(crate) mod bond;
pub(crate) mod compound;
pub(crate) mod contract;
pub(crate) mod digital;
pub(crate) mod european;
mod integrated_knock;
pub(crate) mod lookback;
mod terminal;
pub(crate) mod tranche;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::asian::{Asian, Average};
pub use self::barrier::{Barrier, Direction, Knock};
pub use self::basket::Basket;
pub use self::bond::ZeroCouponBond;
pub use self::compound::{Compound, Underlying};
use self::contract::{Contract, Payoff, Terms};
pub use self::digital::Digital;
pub use self::european::European;
pub use self::lookback::Lookback;
pub use self::tranche::Tranche;
use crate::numerics::real::Real;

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

/// Runs an expression on the product inside, as `Some`, for each product that is a function of one path. This is
/// where they are listed.
macro_rules! on_paths {
    ($product:expr, $inner:ident => $body:expr) => {
        match $product {
            Product::European($inner) => Some($body),
            Product::Digital($inner) => Some($body),
            Product::Asian($inner) => Some($body),
            Product::Barrier($inner) => Some($body),
            Product::Lookback($inner) => Some($body),
            Product::Basket($inner) => Some($body),
            Product::ZeroCouponBond($inner) => Some($body),
            Product::Compound(_) | Product::Tranche(_) => None,
        }
    };
}

impl Product {
    /// Years from today to payment.
    pub fn maturity(&self) -> f64 {
        match self {
            Self::Compound(compound) => compound.maturity,
            Self::Tranche(tranche) => tranche.maturity,
            _ => on_paths!(self, product => product.maturity).unwrap_or_default(),
        }
    }

    pub(crate) fn contract(&self) -> Option<&dyn Contract> {
        on_paths!(self, product => product)
    }

    pub(crate) fn payoff<R: Real>(&self, terms: &Terms) -> Option<Box<dyn Payoff<R>>> {
        on_paths!(self, product => product.payoff(terms))
    }

    /// What the product has become by today: a barrier that has knocked in is a European option.
    pub(crate) fn as_of_today(&self, spot: f64) -> Self {
        match self {
            Self::Barrier(barrier) if barrier.knock == Knock::In && barrier.is_touched(spot) => {
                Self::European(barrier.underlying())
            }
            _ => self.clone(),
        }
    }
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
