//! Products and scripts. Each lowers itself to a graph of observations, payments and rights, and none knows a model.

mod american;
mod asian;
mod autocallable;
mod barrier;
mod basket;
mod bond;
pub mod book;
mod compound;
pub mod contract;
mod digital;
mod double_barrier;
mod european;
pub mod knock;
mod later;
pub mod levels;
mod lookback;
pub mod lowered;
mod monitoring;
pub mod script;
pub mod today;
mod touch;
mod tranche;
mod underlyings;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::american::American;
pub use self::asian::{Asian, Average};
pub use self::autocallable::{AutocallBarrier, Autocallable, KnockIn};
pub use self::barrier::{Barrier, Direction};
pub use self::basket::Basket;
pub use self::bond::ZeroCouponBond;
pub use self::compound::{Compound, Underlying};
use self::contract::Contract;
pub use self::digital::Digital;
pub use self::double_barrier::DoubleBarrier;
pub use self::european::European;
use self::knock::Knocks;
pub use self::knock::{Knock, PaidAt};
pub use self::lookback::Lookback;
pub use self::script::{Event, Monitor, MonitorKind, Script};
use self::today::Today;
pub use self::touch::Touch;
pub use self::tranche::Tranche;
pub use crate::market::option::OptionKind;

/// Declares [`Product`], with a variant for each type that implements [`Contract`].
macro_rules! products {
    ($($name:ident),*) => {
        /// A contract.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
        #[serde(tag = "type", rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum Product {
            $($name($name),)*
            /// Trades that share their paths. Only the service makes one.
            #[doc(hidden)]
            #[serde(skip)]
            Book(book::Book),
        }

        impl Product {
            pub(crate) fn contract(&self) -> &dyn Contract {
                match self {
                    $(Self::$name(terms) => terms,)*
                    Self::Book(book) => book,
                }
            }

            /// The same product with each of its times replaced.
            pub(crate) fn retimed(&self, retimed: &dyn Fn(f64) -> f64) -> Self {
                let mut product = self.clone();
                let contract: &mut dyn Contract = match &mut product {
                    $(Self::$name(terms) => terms,)*
                    Self::Book(book) => book,
                };
                contract.retime(retimed);
                product
            }
        }
    };
}

products! {
    European, Digital, Asian, Barrier, Lookback, Basket, Compound, ZeroCouponBond, Tranche, DoubleBarrier, Touch, Script,
    Autocallable, American
}

impl Product {
    /// Years from today to the last payment.
    pub fn maturity(&self) -> f64 {
        self.contract().maturity()
    }

    /// Whether all that it looks at and pays is before today.
    pub(crate) fn has_expired(&self) -> bool {
        let is_past = |(_, times): &(String, &[f64])| times.last().is_none_or(|&last| last < 0.0);
        self.maturity() < 0.0 || self.is_scripted() && self.contract().schedules().iter().all(is_past)
    }

    /// Whether it is written as statements on dates, whose payments a result lists.
    pub(crate) fn is_scripted(&self) -> bool {
        matches!(self, Self::Script(_) | Self::Autocallable(_))
    }

    /// What the product has become by today: a barrier that has knocked in is a European option, and a note that has
    /// begun has its references. A Greek's or a pilot's market then cannot undo that.
    pub(crate) fn as_of(&self, today: &Today) -> Self {
        let knocked_in = match self {
            Self::Barrier(barrier) => barrier.terms().knocked_in(&today.assets[0]),
            Self::DoubleBarrier(barrier) => barrier.terms().knocked_in(&today.assets[0]),
            Self::Script(script) => return Self::Script(script.struck(today)),
            Self::Autocallable(note) => return Self::Autocallable(note.struck(today)),
            _ => None,
        };
        knocked_in.map_or_else(|| self.clone(), Self::European)
    }
}

pub fn one() -> f64 {
    1.0
}
