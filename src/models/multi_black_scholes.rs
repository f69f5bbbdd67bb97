//! Correlated geometric Brownian motions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Several Black-Scholes assets with correlated Brownian motions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MultiBlackScholes {
    /// Today's price of each asset.
    #[schema(min_items = 1, max_items = 250)]
    pub spots: Vec<f64>,
    /// The continuously compounded interest rate a year; 0.05 means 5%.
    #[schema(minimum = -100, maximum = 100)]
    pub rate: f64,
    /// The continuously compounded yield of each asset; all 0 if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub dividend_yields: Option<Vec<f64>>,
    /// The volatility a year of each asset.
    #[schema(min_items = 1, max_items = 250)]
    pub volatilities: Vec<f64>,
    /// The correlation matrix, by rows. It may be singular.
    #[schema(min_items = 1, max_items = 250)]
    pub correlation: Vec<Vec<f64>>,
}
