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
pub(crate) mod parameters;
pub(crate) mod paths;
pub(crate) mod process;
mod reverting;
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
pub use self::igbm::Igbm;
pub use self::jumps::{Jumps, MertonJumps, NigJumps, VarianceGammaJumps};
pub use self::local::LocalVolatility;
pub use self::market::{Asset, Market, Quanto, TermVolatility, Volatility, VolatilityModel};
pub use self::merton::Merton;
pub use self::multi_black_scholes::MultiBlackScholes;
use self::parameters::{Input, Parameters};
pub use self::zakai::Zakai;
pub use crate::market::curve::{Curve, CurveKnots};
pub use crate::market::dividends::Dividend;
pub use crate::market::history::History;
pub use crate::market::surface::{Slice, Surface, SurfaceFit};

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
    Market(Market),
}

/// Runs an expression on the model inside, as `Some`, for each model that has paths. This is where they are listed.
macro_rules! with_paths {
    ($model:expr, $inner:ident => $body:expr) => {
        match $model {
            Model::BlackScholes($inner) => Some($body),
            Model::Igbm($inner) => Some($body),
            Model::Cir($inner) => Some($body),
            Model::Heston($inner) => Some($body),
            Model::Merton($inner) => Some($body),
            Model::MultiBlackScholes($inner) => Some($body),
            Model::CirShortRate($inner) => Some($body),
            Model::Market($inner) => Some($body),
            Model::Zakai(_) => None,
        }
    };
}

impl Model {
    /// # Panics
    /// If the model has no paths. A request's model and product are paired before anything asks.
    pub(crate) fn parameters(&self) -> &dyn Parameters {
        with_paths!(self, model => model as &dyn Parameters).expect("the model has paths")
    }

    pub(crate) fn bumped(&self, input: Input, amount: f64) -> Self {
        let mut bumped = self.clone();
        with_paths!(&mut bumped, model => model.bump(input, amount));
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
