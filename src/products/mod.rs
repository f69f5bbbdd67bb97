//! What a contract pays.

mod asian;
mod barrier;
mod basket;
mod bond;
mod compound;
pub(crate) mod contract;
mod digital;
mod double_barrier;
mod european;
mod knock;
mod lookback;
pub(crate) mod monitoring;
mod terminal;
mod touch;
pub(crate) mod tranche;
pub(crate) mod underlyings;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::asian::{Asian, Average};
pub use self::barrier::{Barrier, Direction, Knock, PaidAt};
pub use self::basket::Basket;
pub use self::bond::ZeroCouponBond;
pub use self::compound::{Compound, Underlying};
use self::contract::{Contract, Payoff, Terms};
pub use self::digital::Digital;
pub use self::double_barrier::DoubleBarrier;
pub use self::european::European;
pub use self::lookback::Lookback;
pub use self::touch::Touch;
pub use self::tranche::Tranche;
use crate::models::process::Process;
use crate::numerics::real::Real;

/// A contract.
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
    DoubleBarrier(DoubleBarrier),
    Touch(Touch),
}

/// Runs an expression on the [`Contract`] of each product that is a function of one path, as `Some`. This is where
/// they are listed.
macro_rules! on_paths {
    ($product:expr, $inner:ident => $body:expr) => {
        match $product {
            Product::European($inner) => Some($body),
            Product::Digital($inner) => Some($body),
            Product::Asian($inner) => Some($body),
            Product::Lookback($inner) => Some($body),
            Product::Basket($inner) => Some($body),
            Product::ZeroCouponBond($inner) => Some($body),
            Product::Barrier(terms) => Some(&terms.contract()).map(|$inner| $body),
            Product::DoubleBarrier(terms) => Some(&terms.contract()).map(|$inner| $body),
            Product::Touch(terms) => Some(&terms.contract()).map(|$inner| $body),
            Product::Compound(_) | Product::Tranche(_) => None,
        }
    };
}

/// A product's maturity and observation times, by reference or by mutable reference as the product is.
macro_rules! time_fields {
    ($product:expr) => {
        match $product {
            Product::Asian(Asian { maturity, observation_times, .. })
            | Product::Barrier(Barrier { maturity, observation_times, .. })
            | Product::DoubleBarrier(DoubleBarrier { maturity, observation_times, .. })
            | Product::Touch(Touch { maturity, observation_times, .. })
            | Product::Lookback(Lookback { maturity, observation_times, .. }) => (maturity, Some(observation_times)),
            Product::European(European { maturity, .. })
            | Product::Digital(Digital { maturity, .. })
            | Product::Basket(Basket { maturity, .. })
            | Product::Compound(Compound { maturity, .. })
            | Product::ZeroCouponBond(ZeroCouponBond { maturity })
            | Product::Tranche(Tranche { maturity, .. }) => (maturity, None),
        }
    };
}

impl Product {
    /// Years from today to the last payment.
    pub fn maturity(&self) -> f64 {
        *time_fields!(self).0
    }

    /// Each list of times, after the pointer to it.
    pub(crate) fn schedules(&self) -> Vec<(String, &[f64])> {
        let observations = time_fields!(self).1.and_then(Option::as_deref);
        Vec::from_iter(observations.map(|times| ("/observation_times".to_owned(), times)))
    }

    /// The same product with each of its times replaced.
    pub(crate) fn retimed(&self, retimed: &dyn Fn(f64) -> f64) -> Self {
        let mut product = self.clone();
        let (maturity, observations) = time_fields!(&mut product);
        observations.into_iter().flatten().flatten().chain([maturity]).for_each(|time| *time = retimed(*time));
        product
    }

    /// # Panics
    /// If the product is no function of one path. A request's model and product are paired before anything asks.
    pub(crate) fn with_contract<T>(&self, ask: impl FnOnce(&dyn Contract) -> T) -> T {
        on_paths!(self, contract => ask(contract)).expect("the product is a function of one path")
    }

    pub(crate) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        on_paths!(self, contract => contract.payoff(terms)).expect("the product is a function of one path")
    }

    /// What the product has become by today: a barrier that has knocked in is a European option.
    pub(crate) fn as_of_today(&self, process: &Process) -> Self {
        let knocked_in = match self {
            Self::Barrier(terms) => terms.contract().knocked_in(process),
            Self::DoubleBarrier(terms) => terms.contract().knocked_in(process),
            _ => None,
        };
        knocked_in.map_or_else(|| self.clone(), Self::European)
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
