//! Options on an average price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;

/// Pays (A − K)⁺ for a call, or (K − A)⁺ for a put, where A is the average price.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Asian {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// The kind of mean; arithmetic if left out.
    #[serde(default)]
    pub average: Average,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// Increasing years from today, after today and up to the maturity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 100_000)]
    pub observation_times: Option<Vec<f64>>,
    /// Prices already observed. Each weighs as much as a future observation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 100_000)]
    pub past_fixings: Vec<f64>,
}

/// How prices are averaged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Average {
    #[default]
    Arithmetic,
    Geometric,
}
