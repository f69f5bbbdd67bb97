//! Options on the highest or lowest price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;

/// With a strike, pays (f × maximum − K)⁺ or (K − f × minimum)⁺. Without, (S − f × minimum)⁺ or (f × maximum − S)⁺.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Lookback {
    /// Call or put.
    pub option: OptionKind,
    /// The fixed strike. Leave it out for a floating one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: Option<f64>,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// f, which multiplies the extreme price.
    #[serde(default = "super::one")]
    #[schema(minimum = 1e-6, maximum = 1e6, default = 1)]
    pub extremum_factor: f64,
    /// The extreme price seen so far; the spot if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub running_extremum: Option<f64>,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// Increasing years from today, after today and up to the maturity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 100_000)]
    pub observation_times: Option<Vec<f64>>,
}
