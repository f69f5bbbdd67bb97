//! The risk of a portfolio, over a horizon or over given scenarios.

mod check;
mod historical;
mod measure;
mod quantile;
mod stages;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::footprint::Footprint;
use super::price::book::Trade;
use super::price::scenarios::Scenario;
use super::settings::{Accuracy, Method};
use super::{Context, Estimate, RunError};
use crate::contracts::Product;
use crate::invalid::Invalid;
use crate::market::date::Date;
use crate::market::time::Maturity;
use crate::models::Model;

/// A measure of the loss: today's value of the portfolio minus its value at the horizon or in a scenario, undiscounted. What a
/// position pays before the horizon counts towards that value, with interest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RiskRequest {
    pub model: Model,
    /// What is held, unless `trades` says.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(min_items = 1, max_items = 100_000)]
    pub portfolio: Vec<Position>,
    /// What is held, as a book has it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(min_items = 1, max_items = 100_000)]
    pub trades: Vec<Trade>,
    /// When the loss is measured, which is after today. Give this or `scenarios`.
    #[serde(default, skip_serializing_if = "is_today")]
    #[schema(value_type = Option<Maturity>)]
    pub horizon: f64,
    /// Equally likely outcomes, such as each past day's moves. The error is then that of their valuations alone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(min_items = 1, max_items = 10_000)]
    pub scenarios: Vec<Scenario>,
    /// Today, which is required if any time is given as a date. A date is days / 365 years from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valuation_date: Option<Date>,
    /// Every price's drift a year up to the horizon; that of the pricing measure if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = -100, maximum = 100)]
    pub horizon_drift: Option<f64>,
    pub measure: Measure,
    #[serde(default)]
    pub accuracy: Accuracy,
    #[serde(default)]
    pub method: Method,
    /// Drawn at random, and returned, if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 9_007_199_254_740_991_u64)]
    pub seed: Option<u64>,
}

fn is_today(time: &f64) -> bool {
    *time == 0.0
}

impl RiskRequest {
    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        if self.scenarios.is_empty() { self.check_nested() } else { self.check_historical() }
    }

    pub(crate) fn run(&self, context: &Context) -> Result<Estimate, RunError> {
        if self.scenarios.is_empty() { self.run_nested(context) } else { self.run_historical(context) }
    }
}

/// A holding of one contract.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Position {
    /// Units held; negative for a short position.
    #[schema(minimum = -1e12, maximum = 1e12)]
    pub quantity: f64,
    pub product: Product,
}

/// What to measure of the loss.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Measure {
    ExpectedShortfall(ExpectedShortfall),
    ValueAtRisk(ValueAtRisk),
    LossProbability(LossProbability),
}

/// The mean of the losses beyond the value at risk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ExpectedShortfall {
    /// 0.975 averages the worst 2.5% of losses.
    #[schema(exclusive_minimum = 0, exclusive_maximum = 1)]
    pub confidence: f64,
}

/// A quantile of the loss.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ValueAtRisk {
    /// 0.99 gives the loss that is exceeded 1% of the time.
    #[schema(exclusive_minimum = 0, exclusive_maximum = 1)]
    pub confidence: f64,
}

/// The chance that the loss exceeds a threshold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LossProbability {
    /// In the portfolio's currency.
    #[schema(minimum = -1e30, maximum = 1e30)]
    pub threshold: f64,
}
