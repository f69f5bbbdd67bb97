//! How prices move. Each model of a request resolves to a [`Process`](process::Process), which is what is simulated.

pub(crate) mod adjoint;
pub(crate) mod asset;
mod backward;
mod black_scholes;
mod cash_dividends;
mod cir;
mod correlation;
pub(crate) mod diffusion;
mod flat_heston;
mod heston;
mod igbm;
mod jumps;
pub(crate) mod law;
pub(crate) mod local;
mod lognormal;
mod market;
mod merton;
pub(crate) mod motion;
mod multi_black_scholes;
pub(crate) mod numbers;
pub(crate) mod numeraire;
pub(crate) mod parameters;
pub(crate) mod paths;
pub(crate) mod process;
mod reverting;
pub(crate) mod shared;
pub(crate) mod square_root;
mod stepper;
pub(crate) mod traits;
pub(crate) mod zakai;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::black_scholes::BlackScholes;
pub use self::cir::{Cir, CirShortRate};
pub use self::flat_heston::Heston;
pub use self::heston::HestonVolatility;
pub(crate) use self::heston::StochasticVariance;
pub use self::igbm::Igbm;
pub(crate) use self::jumps::WeightedNormal;
pub use self::jumps::{Jumps, MertonJumps, NigJumps, VarianceGammaJumps};
pub use self::local::LocalVolatility;
pub use self::market::{Asset, Market, Quanto, TermVolatility, Volatility, VolatilityModel};
pub use self::merton::Merton;
pub use self::multi_black_scholes::MultiBlackScholes;
use self::numbers::{Entry, Named, Walk};
use self::parameters::{Input, Parameters};
pub use self::zakai::Zakai;
pub use crate::market::curve::{Curve, CurveKnots};
pub use crate::market::dividends::Dividend;
pub use crate::market::history::History;
pub use crate::market::surface::{Slice, Surface, SurfaceFit};

/// Makes `Model` of some types that implement `Parameters`.
macro_rules! models {
    ($($name:ident),*) => {
        /// The law of the underlying.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
        #[serde(tag = "type", rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum Model {
            $($name($name)),*
        }

        impl Model {
            pub(crate) fn parameters(&self) -> &dyn Parameters {
                match self {
                    $(Self::$name(model) => model),*
                }
            }

            /// Shows `visit` each number in turn, which it may change.
            pub(crate) fn visit(&mut self, mut visit: impl FnMut(Entry)) {
                match self {
                    $(Self::$name(model) => model.numbers(&mut Walk::new(&mut visit))),*
                }
            }
        }
    };
}

models!(BlackScholes, Igbm, Cir, Heston, Merton, MultiBlackScholes, CirShortRate, Zakai, Market);

// The hidden methods are open for this crate's tests.
impl Model {
    #[doc(hidden)]
    pub fn numbers(&self) -> Vec<Named> {
        let mut all = Vec::new();
        self.clone().visit(|Entry { number, field, table, within, .. }| {
            all.push(Named {
                number,
                pointer: format!("{table}{within}"),
                table: table.to_string(),
                label: field.label,
            });
        });
        all
    }

    /// The model with one of its numbers higher by `amount`. A correlation moves with its mirror image.
    #[doc(hidden)]
    pub fn moved(&self, index: usize, amount: f64) -> Self {
        let mut moved = self.clone();
        moved.visit(|entry| *entry.value += if entry.number.index == index { amount } else { 0.0 });
        moved
    }

    pub(crate) fn bumped(&self, input: Input, amount: f64) -> Self {
        let mut bumped = self.clone();
        bumped.visit(|entry| input.bump(entry, amount));
        bumped
    }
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
