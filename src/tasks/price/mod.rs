//! Pricing one contract.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::settings::{Accuracy, Method};
use crate::models::Model;
use crate::products::Product;

/// A contract to price under a model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PriceRequest {
    pub model: Model,
    pub product: Product,
    /// The sensitivities to compute in the same run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5)]
    pub greeks: Vec<Greek>,
    #[serde(default)]
    pub accuracy: Accuracy,
    #[serde(default)]
    pub method: Method,
    /// Drawn at random, and returned, if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 9_007_199_254_740_991_u64)]
    pub seed: Option<u64>,
}

/// A sensitivity of the price.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Greek {
    Delta,
    Gamma,
    Vega,
    Rho,
    Theta,
}

impl PriceRequest {
    pub(crate) fn check(&self) -> Result<(), crate::invalid::Invalid> {
        Ok(())
    }

    pub(crate) fn run(&self, _context: &super::Context) -> Result<super::Estimate, super::RunError> {
        Err(super::RunError::Failed("not implemented".into()))
    }
}
