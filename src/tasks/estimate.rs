//! The result of a price, risk or flow.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::settings::Method;
use crate::estimators::bias::Lean;
use crate::estimators::driver::Figure;
pub use crate::estimators::rates::Rates;
use crate::invalid::Warning;
use crate::market::date::Date;
use crate::market::surface::SurfaceFit;
use crate::samplers::path::greeks::Greek;

/// A value, its error, and where the cost went.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Estimate {
    pub value: f64,
    pub standard_error: f64,
    /// The estimated size of the discretisation error.
    pub bias: f64,
    /// The root of `standard_error`² + `bias`².
    pub rmse: f64,
    /// The `rmse` that the run aimed at. Under a relative accuracy it follows from the value, or from that value's floor.
    #[serde(default)]
    #[schema(required = false)]
    pub tolerance: f64,
    pub confidence_interval: ConfidenceInterval,
    /// Whether the value, every trade, every sensitivity and every scenario reached the accuracy asked for.
    pub converged: bool,
    pub warnings: Vec<Warning>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub greeks: Option<Greeks>,
    /// By the JSON pointer of each number that was asked for, per unit of that number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensitivities: Option<BTreeMap<String, Sensitivity>>,
    /// For a book, in the request's order. The values add up to the book's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trades: Option<Vec<TradeValue>>,
    /// In the request's order. In a risk, only those that bear on the measure are held to its accuracy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scenarios: Option<Vec<ScenarioChange>>,
    /// The number that `solve` found. The rest of the result is the price's with that number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub solution: Option<Sensitivity>,
    /// For a risk over a horizon, a sketch of the loss's distribution. It comes from the first guess, and no accuracy binds it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub loss_quantiles: Vec<LossQuantile>,
    /// With early exercise. The value is half way between them, and its `bias` covers the rest of the way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bounds: Option<Bounds>,
    /// For a script or an autocallable, what is paid on each date from today on. The values add up to the price.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cash_flows: Option<Vec<CashFlow>>,
    /// For each asset that the product observes and that has a quoted surface.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub surface_fits: Vec<SurfaceFit>,
    /// Each of the product's lists of times.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub schedules: Vec<ResolvedSchedule>,
    /// For a book, that of its dearest run.
    pub method: Method,
    /// The same request and seed give the same bits on this `engine_version`, unless time ran out.
    pub seed: u64,
    pub engine_version: String,
    pub levels: Vec<Level>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rates: Option<Rates>,
    pub cost: Cost,
    pub pilot_cache: CacheUse,
    /// Those that have a target, the value first. They are kept only while this is a part of a larger result.
    #[serde(skip)]
    pub(crate) quantities: Vec<Quantity>,
}

/// A figure, and the size that its relative tolerance takes a floor from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Quantity {
    pub figure: Figure,
    pub unit: f64,
    /// The rest of its bias has no known sign.
    pub lean: Lean,
}

impl Quantity {
    pub const ZERO: Self =
        Self { figure: Figure { value: 0.0, standard_error: 0.0, bias: 0.0 }, unit: 0.0, lean: Lean::NONE };

    pub fn times(self, factor: f64) -> Self {
        let (Figure { value, standard_error, bias }, size) = (self.figure, factor.abs());
        Self {
            figure: Figure { value: factor * value, standard_error: size * standard_error, bias: size * bias },
            unit: size * self.unit,
            lean: Lean { signed: factor * self.lean.signed, noise: size * self.lean.noise },
        }
    }
}

/// The value of one trade of a book, quantity included.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct TradeValue {
    pub id: String,
    pub value: f64,
    pub standard_error: f64,
    pub bias: f64,
    pub rmse: f64,
    /// Trades with the same number shared their paths. One whose quantity is 0 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<u32>,
    /// Its share of the book's Greeks. The accuracy binds only their totals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub greeks: Option<Greeks>,
}

/// What a scenario adds to the value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ScenarioChange {
    pub id: String,
    pub change: Sensitivity,
    /// For a book, in the request's order. The changes add up to the book's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trades: Option<Vec<TradeChange>>,
}

/// What a scenario adds to the value of one trade, quantity included.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct TradeChange {
    pub id: String,
    pub change: Sensitivity,
}

/// The loss that is not exceeded with some probability.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct LossQuantile {
    pub probability: f64,
    pub loss: f64,
}

/// Estimates of two numbers between which the true value lies.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Bounds {
    pub lower: Sensitivity,
    pub upper: Sensitivity,
}

/// What a contract pays on one date.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct CashFlow {
    /// When it is paid, in years from today.
    pub time: f64,
    /// The nearest day to that, if the request has a `valuation_date`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub date: Option<Date>,
    /// Its expectation, discounted to today.
    pub value: f64,
    pub standard_error: f64,
    /// The chance that a `stop` or an exercise ends the contract with this payment. What is left over runs to the last date.
    pub stop_probability: f64,
}

/// The times that a schedule resolved to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ResolvedSchedule {
    /// A JSON pointer to the schedule in the request.
    pub pointer: String,
    /// In years from today.
    pub times: Vec<f64>,
    /// The nearest day to each, if the request has a `valuation_date`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dates: Option<Vec<Date>>,
}

/// An interval that holds the true value with probability `level`, allowing for bias.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ConfidenceInterval {
    pub level: f64,
    pub lower: f64,
    pub upper: f64,
}

/// The sensitivities that were asked for, each per unit of its input.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Greeks {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delta: Option<Sensitivity>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gamma: Option<Sensitivity>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vega: Option<Sensitivity>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rho: Option<Sensitivity>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub theta: Option<Sensitivity>,
    /// For a book, or a basket or a script on several assets, the delta of each of the model's assets. `delta` is their sum.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asset_deltas: Option<Vec<Sensitivity>>,
    /// For a book, the vega of each asset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asset_vegas: Option<Vec<Sensitivity>>,
    /// For a book, the second derivative by each two spots, by rows. `gamma` is their sum.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asset_gammas: Option<Vec<Vec<Sensitivity>>>,
}

impl Greeks {
    /// From the sensitivity at each place among these names.
    pub(crate) fn named(names: &[Greek], at: impl Fn(usize) -> Sensitivity) -> Self {
        let [delta, gamma, vega, rho, theta] = [Greek::Delta, Greek::Gamma, Greek::Vega, Greek::Rho, Greek::Theta]
            .map(|greek| names.iter().position(|&name| name == greek).map(&at));
        Self { delta, gamma, vega, rho, theta, ..Self::default() }
    }
}

/// One figure beside the value, such as a sensitivity, a bound or a change, and its errors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Sensitivity {
    pub value: f64,
    pub standard_error: f64,
    pub bias: f64,
    pub rmse: f64,
    /// Among `sensitivities`, the name of the asset that the number belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
    /// The time of its knot, slice or dividend, and the nearest day to that if the request has a `valuation_date`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub date: Option<Date>,
    /// The strike of its quote, or the spot of its entry in a table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strike: Option<f64>,
}

impl From<Figure> for Sensitivity {
    fn from(figure: Figure) -> Self {
        let Figure { value, standard_error, bias } = figure;
        Self { value, standard_error, bias, rmse: figure.rmse(), asset: None, time: None, date: None, strike: None }
    }
}

/// One group of resolutions, evaluated on the same random numbers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Level {
    /// The finest resolution of the group. Mixed precision adds a last entry: 0 for the bulk, 1 for the correction.
    pub index: Vec<u32>,
    /// In a book, the run that it belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<u32>,
    pub samples: u64,
    /// The weight of each of the group's resolutions, finest first.
    pub weights: Vec<f64>,
    /// The mean of the weighted sum. The rows' means add up to the value, or with early exercise to the policy's.
    pub mean: f64,
    /// The variance of one sample of the weighted sum.
    pub variance: f64,
    /// The cost of all the samples.
    pub cost: f64,
}

/// The work done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Cost {
    /// What one unit of cost is.
    pub unit: String,
    /// The sum over `levels`.
    pub sampling: f64,
    /// Samples of the main run that measured the bias or the bounds or were set aside, and carry no weight in the value.
    pub checks: f64,
    /// Pilot samples computed for this request. Those read from the cache cost nothing.
    pub pilot: f64,
    /// The nodes of the grids, or the steps of the paths, that exercise policies were found on.
    #[serde(default)]
    #[schema(required = false)]
    pub training: f64,
    /// All the work for `sensitivities`, `scenarios` and the search of `solve`, for a book's Greeks, and for those that an
    /// adjoint finds.
    #[serde(default)]
    #[schema(required = false)]
    pub sensitivities: f64,
    /// The sum of those five.
    #[serde(default)]
    #[schema(required = false)]
    pub total: f64,
    /// The predicted cost of plain Monte Carlo at this accuracy.
    pub single_level: f64,
    /// `single_level` over `total`.
    pub saving: f64,
    pub seconds: f64,
}

impl Cost {
    pub(crate) fn set_overheads(&mut self, checks: f64, pilot: f64) {
        (self.checks, self.pilot, self.total) =
            (checks, pilot, self.sampling + checks + pilot + self.training + self.sensitivities);
        self.saving = if self.total > 0.0 { self.single_level / self.total } else { 1.0 };
    }

    /// What counts against `max_cost`.
    pub(crate) fn of_runs(&self) -> f64 {
        self.sampling + self.checks + self.sensitivities
    }

    /// For a value that needed no sample.
    pub(crate) fn nothing(unit: &str) -> Self {
        Self { unit: unit.into(), saving: 1.0, ..Self::default() }
    }
}

/// Whether the pilot statistics came from the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CacheUse {
    Hit,
    Miss,
    Unused,
}
