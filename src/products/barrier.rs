//! Options that a barrier switches on or off.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;

/// A European option that is knocked in or out when the price is seen at or beyond a barrier.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Barrier {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// The barrier, in the asset's currency.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub barrier: f64,
    /// Whether a high price (`up`) or a low one (`down`) touches the barrier.
    pub direction: Direction,
    /// What touching the barrier does.
    pub knock: Knock,
    /// Paid at maturity in place of an option that was knocked out, or never knocked in.
    #[serde(default)]
    #[schema(minimum = 0, maximum = 1e12, default = 0)]
    pub rebate: f64,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// Increasing years from today, after today and up to the maturity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 100_000)]
    pub observation_times: Option<Vec<f64>>,
}

/// The move that touches a barrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Direction {
    Up,
    Down,
}

/// Whether touching a barrier starts the option or ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Knock {
    In,
    Out,
}
