//! The convergence test (Giles 2015), and what each estimator would cost.

mod study;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::estimate::{CacheUse, Level, Rates};
use super::flow::FlowRequest;
use super::price::PriceRequest;
use super::risk::RiskRequest;
use super::settings::{Estimator, Method};
use crate::invalid::Warning;

/// A convergence test of the request in exactly one of `price`, `risk` and `flow`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PilotRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<PriceRequest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk: Option<RiskRequest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flow: Option<FlowRequest>,
    /// The finest level to test, on every axis.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 24)]
    pub max_level: Option<u32>,
    /// Samples on each level, rounded up to whole blocks of 64.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 2, maximum = 1_000_000_000)]
    pub samples: Option<u64>,
    /// Root mean square errors to plan for; the request's own accuracy if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 32)]
    pub tolerances: Option<Vec<f64>>,
}

/// The result of a convergence test.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct PilotReport {
    pub levels: Vec<PilotLevel>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rates: Option<Rates>,
    pub plans: Vec<PilotPlan>,
    pub warnings: Vec<Warning>,
    /// The method that was tested.
    pub method: Method,
    /// What one unit of cost is.
    pub cost_unit: String,
    pub engine_version: String,
    pub pilot_cache: CacheUse,
}

/// Statistics of one level's difference: fine minus coarse, or the alternating sum over corners.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct PilotLevel {
    pub index: Vec<u32>,
    pub samples: u64,
    pub mean: f64,
    pub variance: f64,
    pub kurtosis: f64,
    /// Between the finest output and the next; 0 on the coarsest level.
    pub correlation: f64,
    /// The largest gap between two groups' means of one resolution, over three standard errors. Above 1 is suspect.
    pub consistency: f64,
    pub cost_per_sample: f64,
    /// The mean of the finest output alone.
    pub finest_mean: f64,
    /// Of the group's outputs, finest first.
    pub covariance: Vec<Vec<f64>>,
}

/// What an estimator would do at one tolerance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct PilotPlan {
    pub estimator: Estimator,
    pub rmse: f64,
    /// The predicted sampling cost.
    pub cost: f64,
    pub levels: Vec<Level>,
}
