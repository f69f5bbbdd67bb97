//! Groundwater flow through a random medium.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::settings::{Accuracy, Method};

/// The expected outflow of −∇·(k∇p) = 0, with p = 1 on the left of the unit interval or square and 0 on the right.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FlowRequest {
    pub field: Field,
    #[serde(default)]
    pub accuracy: Accuracy,
    #[serde(default)]
    pub method: Method,
    /// Drawn at random, and returned, if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 9_007_199_254_740_991_u64)]
    pub seed: Option<u64>,
}

/// The Gaussian field log k, with covariance σ² exp(−‖x − y‖₁/λ).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Field {
    #[schema(minimum = 1, maximum = 2)]
    pub dimension: u32,
    /// σ².
    #[schema(minimum = 0, maximum = 16)]
    pub variance: f64,
    /// λ, as a fraction of the domain's side.
    #[schema(minimum = 0.001, maximum = 1000)]
    pub correlation_length: f64,
    /// How many of the largest Karhunen-Loève eigenvalues are kept.
    #[schema(minimum = 1, maximum = 20_000)]
    pub modes: u32,
}

impl FlowRequest {
    pub(crate) fn problem(&self) -> Result<Box<dyn super::problem::Problem + '_>, crate::invalid::Invalid> {
        Err(crate::invalid::Invalid::at("", "not implemented"))
    }

    pub(crate) fn check(&self) -> Result<(), crate::invalid::Invalid> {
        Ok(())
    }

    pub(crate) fn run(&self, _context: &super::Context) -> Result<super::Estimate, super::RunError> {
        Err(super::RunError::Failed("not implemented".into()))
    }
}
