//! How accurate an estimate must be, and how it is computed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::engine::passes::Pass;
pub use crate::estimators::batch::Sampling;
pub use crate::estimators::group::Precision;
pub use crate::estimators::rule::Estimator;
use crate::estimators::schedule::Target;
use crate::invalid::Invalid;
pub use crate::models::Scheme;

/// The largest seed: every JSON reader keeps integers up to 2⁵³ − 1 exactly.
pub const MAX_SEED: u64 = (1 << 53) - 1;

pub(crate) const DEFAULT_SECONDS: f64 = 60.0;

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
    /// The error of each Greek or sensitivity as a fraction of it, with a like floor; 0.01 if left out. In a curve or a
    /// table it is a fraction of the largest entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 1)]
    pub greeks_relative_rmse: Option<f64>,
    /// Seconds after which the best estimate so far is returned; 60 if left out. A job that has none a second and a tenth of
    /// that time later fails with `out_of_time`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 86_400)]
    pub max_seconds: Option<f64>,
    /// The most that the main run may cost, in the unit of `cost.sampling`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0)]
    pub max_cost: Option<f64>,
}

/// A relative tolerance treats a value as at least this fraction of its natural size.
pub(crate) const RELATIVE_FLOOR: f64 = 0.01;

impl Accuracy {
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        if self.rmse.is_some() && self.relative_rmse.is_some() {
            return Err(Invalid::at("/accuracy/relative_rmse", "cannot be given together with rmse"));
        }
        Ok(())
    }

    /// The same, for a request that has no Greeks.
    pub(crate) fn check_without_greeks(&self) -> Result<(), Invalid> {
        if self.greeks_relative_rmse.is_some() {
            return Err(Invalid::at(
                "/accuracy/greeks_relative_rmse",
                "applies only to a price with greeks or sensitivities",
            ));
        }
        self.check()
    }

    /// The target for a value whose natural size is `unit`.
    pub(crate) fn target(&self, unit: f64) -> Target {
        let relative = self.relative_rmse.unwrap_or(1e-3);
        match self.rmse {
            Some(absolute) => Target { absolute, relative: 0.0 },
            None => Target { absolute: relative * RELATIVE_FLOOR * unit, relative },
        }
    }

    /// The same with this many times the error allowed in the value.
    pub(crate) fn times(&self, factor: f64) -> Self {
        let relative_rmse = self.rmse.is_none().then(|| factor * self.target(0.0).relative);
        Self { rmse: self.rmse.map(|rmse| factor * rmse), relative_rmse, ..self.clone() }
    }

    /// The same with what is left of `max_cost` once this has been spent.
    pub(crate) fn after(&self, spent: f64) -> Self {
        Self { max_cost: self.max_cost.map(|most| (most - spent).max(1.0)), ..self.clone() }
    }

    pub(crate) fn seconds(&self) -> f64 {
        self.max_seconds.unwrap_or(DEFAULT_SECONDS)
    }

    pub(crate) fn greek_tolerance(&self) -> f64 {
        self.greeks_relative_rmse.unwrap_or(0.01)
    }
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
    /// Whether paths are drawn with wider moves and more jumps, and weighted back. A result leaves it out if they were not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub importance_sampling: Option<bool>,
    /// Whether paths follow a value function that is rolled back on a grid. Early exercise takes its policy and both bounds
    /// from it, or else from a regression. For any other contract it is a control variate. A result leaves it out if they did not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grid: Option<bool>,
    /// Rewritings of the contract to leave out, for checking one of them. The price stays the same, and takes longer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 100)]
    pub passes_off: Vec<Pass>,
}

impl Method {
    /// These fields, and where they are left out, those of `others`.
    pub(crate) fn over(&self, others: &Self) -> Self {
        Self {
            sampling: self.sampling.or(others.sampling),
            scheme: self.scheme.or(others.scheme),
            refinement: self.refinement.or(others.refinement),
            base_steps: self.base_steps.or(others.base_steps),
            antithetic: self.antithetic.or(others.antithetic),
            control_variate: self.control_variate.or(others.control_variate),
            smoothing: self.smoothing.or(others.smoothing),
            precision: self.precision.or(others.precision),
            importance_sampling: self.importance_sampling.or(others.importance_sampling),
            grid: self.grid.or(others.grid),
            passes_off: if self.passes_off.is_empty() { &others.passes_off } else { &self.passes_off }.clone(),
            estimator: self.pinned_estimator().or(others.estimator),
        }
    }

    pub(crate) fn pinned_estimator(&self) -> Option<Estimator> {
        self.estimator.filter(|&estimator| estimator != Estimator::Auto)
    }
}
