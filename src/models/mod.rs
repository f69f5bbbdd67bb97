//! How prices move.

pub(crate) mod black_scholes;
pub(crate) mod cir;
pub(crate) mod heston;
pub(crate) mod igbm;
pub(crate) mod merton;
pub(crate) mod multi_black_scholes;
pub(crate) mod zakai;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::black_scholes::BlackScholes;
pub use self::cir::{Cir, CirShortRate};
pub use self::heston::Heston;
pub use self::igbm::Igbm;
pub use self::merton::Merton;
pub use self::multi_black_scholes::MultiBlackScholes;
pub use self::zakai::Zakai;

/// The law of the underlying.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Model {
    BlackScholes(BlackScholes),
    Igbm(Igbm),
    Cir(Cir),
    Heston(Heston),
    Merton(Merton),
    MultiBlackScholes(MultiBlackScholes),
    CirShortRate(CirShortRate),
    Zakai(Zakai),
}

/// How a model is discretised. `qe` is Andersen's quadratic-exponential step for a square-root process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scheme {
    Euler,
    Milstein,
    Exact,
    Qe,
    Cos,
}
