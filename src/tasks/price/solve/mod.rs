//! Finding the number of a product or a model that gives a price.
//!
//! Newton's method runs on rough prices, with slopes from shared random numbers, and bisection guards it. One price at the full
//! accuracy then gives the last step, and its error over the slope is the solution's.

mod search;
mod unknown;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::search::Search;
use self::unknown::Unknown;
use super::Valuation;
use crate::invalid::Invalid;
use crate::tasks::{Context, Estimate, RunError};

/// A number to find, so that the price comes to a given value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Solve {
    /// A JSON pointer to one number of `product` or `model`, such as `/product/coupon`. That number is the first guess.
    pub pointer: String,
    /// The price that is wanted.
    #[schema(minimum = -1e30, maximum = 1e30)]
    pub value: f64,
    /// The least and the greatest that the number may be.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 2, max_items = 2)]
    pub between: Option<Vec<f64>>,
}

impl Solve {
    /// The request has passed its own check.
    pub(super) fn check(&self, request: &Valuation) -> Result<(), Invalid> {
        Unknown::new(request, &self.pointer, self.between.as_deref()).map(drop)
    }

    /// The price at the solution, and the request as it is there.
    pub(super) fn run(
        &self,
        request: &Valuation,
        seed: u64,
        context: &Context,
    ) -> Result<(Estimate, Valuation), RunError> {
        Search::new(Unknown::new(request, &self.pointer, self.between.as_deref())?, self.value, seed, context).run()
    }
}
