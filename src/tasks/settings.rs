//! How accurate an estimate must be, and how it is computed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use crate::estimators::batch::Sampling;
pub use crate::estimators::group::Precision;
pub use crate::estimators::rule::Estimator;
pub use crate::models::Scheme;

/// The largest seed: every JSON reader keeps integers up to 2⁵³ − 1 exactly.
pub const MAX_SEED: u64 = (1 << 53) - 1;

/// The error to reach, and the most work to spend on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Accuracy {
    /// The root mean square error, bias included, in the unit of the value.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0)]
    pub rmse: Option<f64>,
    /// The same as a fraction of the value; 0.001 if neither is given. A value near zero counts as one hundredth
    /// of the payoff's typical size.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 1)]
    pub relative_rmse: Option<f64>,
    /// The error of each Greek as a fraction of it, with a like floor; 0.01 if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 1)]
    pub greeks_relative_rmse: Option<f64>,
    /// Seconds after which the best estimate so far is returned; 60 if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 86_400)]
    pub max_seconds: Option<f64>,
    /// The most that the main run may cost, in the unit of `cost.sampling`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0)]
    pub max_cost: Option<f64>,
}

/// How to compute. In a request, whatever is left out is chosen for speed. In a result, the choices made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Method {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimator: Option<Estimator>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sampling: Option<Sampling>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
    /// M, the factor by which each level refines the one before.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 2, maximum = 10)]
    pub refinement: Option<u32>,
    /// Time steps on the coarsest level.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 200_000)]
    pub base_steps: Option<u32>,
    /// Whether a sample is the mean of a path and its mirror image.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub antithetic: Option<bool>,
    /// Whether fitted multiples of payoffs with known values are subtracted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub control_variate: Option<bool>,
    /// If false, the payoff sees only the grid values. If true, it sees Brownian bridges between them, and a
    /// payoff on the final price is a conditional expectation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smoothing: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub precision: Option<Precision>,
}
