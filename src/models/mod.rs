//! How prices move.

pub(crate) mod black_scholes;
pub(crate) mod cir;
mod diffusion;
pub(crate) mod heston;
pub(crate) mod igbm;
pub(crate) mod merton;
pub(crate) mod motion;
pub(crate) mod multi_black_scholes;
pub(crate) mod process;
pub(crate) mod square_root;
pub(crate) mod zakai;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::black_scholes::BlackScholes;
pub use self::cir::{Cir, CirShortRate};
pub use self::heston::Heston;
pub use self::igbm::Igbm;
pub use self::merton::Merton;
use self::motion::{Dynamics, Setup};
pub use self::multi_black_scholes::MultiBlackScholes;
use self::process::{Input, Process};
pub use self::zakai::Zakai;
use crate::numerics::real::Real;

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
            Model::CirShortRate(_) | Model::Zakai(_) => None,
        }
    };
}

impl Model {
    /// The model whose paths are simulated. A short rate moves as a CIR asset does.
    pub(crate) fn simulated(&self) -> Self {
        if let Self::CirShortRate(rate) = self { Self::Cir(rate.as_asset()) } else { self.clone() }
    }

    pub(crate) fn process(&self) -> Option<&dyn Process> {
        with_paths!(self, model => model)
    }

    pub(crate) fn dynamics<R: Real>(&self, setup: &Setup) -> Option<Box<dyn Dynamics<R>>> {
        with_paths!(self, model => model.dynamics(setup))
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
