//! What a contract pays.

mod american;
mod asian;
mod autocallable;
mod barrier;
mod basket;
mod bond;
pub(crate) mod book;
mod compound;
pub(crate) mod contract;
mod digital;
mod double_barrier;
mod european;
pub(crate) mod exercise;
pub(crate) mod harmonics;
mod knock;
pub(crate) mod levels;
mod lookback;
pub(crate) mod monitoring;
pub(crate) mod script;
mod terminal;
mod touch;
pub(crate) mod tranche;
pub(crate) mod underlyings;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::american::American;
pub use self::asian::{Asian, Average};
pub use self::autocallable::{AutocallBarrier, Autocallable};
pub use self::barrier::{Barrier, Direction};
pub use self::basket::Basket;
pub use self::bond::ZeroCouponBond;
pub use self::compound::{Compound, Underlying};
use self::contract::{Contract, Payoff, Terms};
pub use self::digital::Digital;
pub use self::double_barrier::DoubleBarrier;
pub use self::european::European;
use self::exercise::Exercisable;
pub use self::knock::{Knock, PaidAt};
pub use self::lookback::Lookback;
pub use self::script::{Event, Monitor, MonitorKind, Script};
pub use self::touch::Touch;
pub use self::tranche::Tranche;
pub use crate::analytic::OptionKind;
use crate::market::time::SAME_TIME;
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
    Script(Script),
    Autocallable(Autocallable),
    American(American),
    /// Trades that share their paths. Only the engine makes one.
    #[doc(hidden)]
    #[serde(skip)]
    Book(book::Book),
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
            Product::Script($inner) => Some($body),
            Product::Autocallable($inner) => Some($body),
            Product::Book($inner) => Some($body),
            Product::Barrier(terms) => Some(&terms.contract()).map(|$inner| $body),
            Product::DoubleBarrier(terms) => Some(&terms.contract()).map(|$inner| $body),
            Product::Touch(terms) => Some(&terms.contract()).map(|$inner| $body),
            Product::American(_) | Product::Compound(_) | Product::Tranche(_) => None,
        }
    };
}

/// Runs an expression on a product's maturity and its observation times, by reference or by mutable reference as the
/// product is. The arms that follow are for the products whose times are of another shape.
macro_rules! time_fields {
    ($product:expr, ($maturity:ident, $times:ident) => $body:expr, $($others:tt)*) => {
        match $product {
            Product::Asian(Asian { maturity: $maturity, observation_times: $times, .. })
            | Product::Barrier(Barrier { maturity: $maturity, observation_times: $times, .. })
            | Product::DoubleBarrier(DoubleBarrier { maturity: $maturity, observation_times: $times, .. })
            | Product::Touch(Touch { maturity: $maturity, observation_times: $times, .. })
            | Product::American(American { maturity: $maturity, exercise_times: $times, .. })
            | Product::Lookback(Lookback { maturity: $maturity, observation_times: $times, .. }) => $body,
            Product::European(European { maturity: $maturity, .. })
            | Product::Digital(Digital { maturity: $maturity, .. })
            | Product::Basket(Basket { maturity: $maturity, .. })
            | Product::Compound(Compound { maturity: $maturity, .. })
            | Product::ZeroCouponBond(ZeroCouponBond { maturity: $maturity })
            | Product::Tranche(Tranche { maturity: $maturity, .. }) => {
                let $times: Option<&mut Vec<f64>> = None;
                $body
            }
            $($others)*
        }
    };
}

/// The pattern of the products that have a `start`.
macro_rules! with_start {
    ($start:pat) => {
        Product::Barrier(Barrier { start: $start, .. })
            | Product::DoubleBarrier(DoubleBarrier { start: $start, .. })
            | Product::Touch(Touch { start: $start, .. })
            | Product::Lookback(Lookback { start: $start, .. })
    };
}

#[expect(clippy::into_iter_on_ref, reason = "the times are a reference in one arm of the macro, and not in the other")]
impl Product {
    /// Years from today to the last payment.
    pub fn maturity(&self) -> f64 {
        time_fields!(self,
            (maturity, _times) => *maturity,
            Self::Script(script) => script.maturity(),
            Self::Autocallable(note) => note.maturity(),
            Self::Book(book) => book.holdings.iter().map(|each| each.product.maturity()).fold(0.0, f64::max),
        )
    }

    /// Each list of times, after the pointer to it.
    pub(crate) fn schedules(&self) -> Vec<(String, &[f64])> {
        let pointer = if let Self::American(_) = self { "/exercise_times" } else { "/observation_times" };
        time_fields!(self,
            (_maturity, times) => times.into_iter().map(|times| (pointer.into(), &times[..])).collect(),
            Self::Script(script) => script.schedules(),
            Self::Autocallable(note) => note.schedules(),
            Self::Book(book) => book.holdings.iter().flat_map(|each| each.product.schedules()).collect(),
        )
    }

    /// When each of its continuous watches starts, where a `start` says so.
    pub(crate) fn starts(&self) -> Vec<f64> {
        match self {
            with_start!(start) => Vec::from_iter(*start),
            Self::Book(book) => book.holdings.iter().flat_map(|each| each.product.starts()).collect(),
            _ => vec![],
        }
    }

    /// The same product with each of its times replaced.
    pub(crate) fn retimed(&self, retimed: &dyn Fn(f64) -> f64) -> Self {
        let mut product = self.clone();
        let times: Vec<&mut f64> = time_fields!(&mut product,
            (maturity, times) => times.into_iter().flatten().chain([maturity]).collect(),
            Self::Script(script) => script.times_mut(),
            Self::Autocallable(note) => note.times_mut(),
            Self::Book(book) => {
                book.holdings.iter_mut().for_each(|each| each.product = each.product.retimed(retimed));
                vec![]
            }
        );
        times.into_iter().for_each(|time| *time = retimed(*time));
        if let with_start!(Some(start)) = &mut product {
            // A watch that is under way stays so.
            *start = retimed(*start).min(if *start > SAME_TIME { f64::INFINITY } else { 0.0 });
        }
        product
    }

    /// # Panics
    /// If the product is no function of one path. A request's model and product are paired before anything asks.
    pub(crate) fn with_contract<T>(&self, ask: impl FnOnce(&dyn Contract) -> T) -> T {
        if let Self::American(option) = self {
            return ask(option);
        }
        on_paths!(self, contract => ask(contract)).expect("the product is a function of one path")
    }

    pub(crate) fn payoff<'a, R: Real>(&self, terms: &Terms<'a>) -> Box<dyn Payoff<R> + 'a> {
        on_paths!(self, contract => contract.payoff(terms)).expect("the product is a function of one path")
    }

    /// In place of the payoff, for a product whose profile has a right.
    pub(crate) fn exercisable<'a, R: Real>(&self, terms: &Terms<'a>) -> Box<dyn Exercisable<R> + 'a> {
        if let Self::American(option) = self { option.exercisable(terms) } else { script::exercisable(terms) }
    }

    /// What the product has become by today: a barrier that has knocked in is a European option, and a note that has
    /// begun has its references.
    pub(crate) fn as_of_today(&self, process: &Process) -> Self {
        let knocked_in = match self {
            Self::Barrier(terms) => terms.contract().knocked_in(process),
            Self::DoubleBarrier(terms) => terms.contract().knocked_in(process),
            Self::Script(script) => return Self::Script(script.struck(process)),
            Self::Autocallable(note) => return Self::Autocallable(note.struck(process)),
            _ => None,
        };
        knocked_in.map_or_else(|| self.clone(), Self::European)
    }
}

pub(crate) fn one() -> f64 {
    1.0
}
