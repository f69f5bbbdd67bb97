//! Groundwater flow through a random medium.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::footprint::Footprint;
use super::problem::{Problem, Variant, refuse_fields};
use super::settings::{Accuracy, Method, Sampling};
use super::simulation::solve;
use super::{Context, Estimate, RunError, grids};
use crate::estimators::pilot::Resources;
use crate::estimators::sampler::{Axis, Sampler};
use crate::invalid::Invalid;
use crate::numerics::rounding::rounded;
use crate::samplers::SamplerSpec;
use crate::samplers::darcy::{COST_UNIT, DarcySampler, DarcySpec};
use crate::stop::Halt;

/// Without its control the outflow is about lognormal. Past this variance of its logarithm, the kurtosis is in the
/// thousands and a standard error cannot be believed.
const MAX_UNCONTROLLED_VARIANCE: f64 = 2.0;

/// The memory that a mode takes on the finest meshes.
const MODE_BYTES: usize = 10_000;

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

impl Field {
    fn spec(&self, method: &Method) -> DarcySpec {
        DarcySpec {
            dimension: self.dimension,
            variance: self.variance,
            correlation_length: self.correlation_length,
            modes: self.modes,
            averaged: method.smoothing == Some(true),
            controlled: method.control_variate == Some(true),
        }
    }
}

impl FlowRequest {
    pub(crate) fn problem(&self) -> Result<Box<dyn Problem + '_>, Invalid> {
        self.accuracy.check_without_greeks()?;
        let (method, mut invalid) = (&self.method, Invalid::default());
        let fields = [("scheme", method.scheme.is_some()), ("base_steps", method.base_steps.is_some())];
        refuse_fields(&mut invalid, fields, "does not apply to a flow");
        grids::check_method(&mut invalid, method, "a flow");
        if method.control_variate == Some(false)
            && DarcySampler::new(&self.field.spec(method)).average_variance() > MAX_UNCONTROLLED_VARIANCE
        {
            invalid.add("/method/control_variate", "is needed: without it, this field's outflow has too heavy a tail");
        }
        invalid.into_result()?;
        Ok(Box::new(FlowProblem(self)))
    }

    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        self.problem().map(|_| Footprint::of_run(MODE_BYTES * self.field.modes as usize))
    }

    pub(crate) fn run(&self, context: &Context) -> Result<Estimate, RunError> {
        Ok(solve(&*self.problem()?, &self.method, &self.accuracy, self.seed.unwrap_or_default(), context)?)
    }
}

struct FlowProblem<'a>(&'a FlowRequest);

impl Problem for FlowProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    /// Averaging log k over the cells brings the levels far closer in 2D. In 1D it loses an order of the bias.
    fn trials(&self) -> Vec<Method> {
        let smoothing = Some(self.0.field.dimension == 2);
        grids::trials(Method { control_variate: Some(true), smoothing, ..Method::default() })
    }

    fn variant(&self, method: &Method, _: Resources) -> Result<Option<Variant>, Halt> {
        let [spec, near] = [&self.0.field, &rounded(&self.0.field)].map(|field| SamplerSpec::Darcy(field.spec(method)));
        Ok(Some(grids::variant(method, spec, near)))
    }

    /// The textbook method.
    fn plain_method(&self) -> Method {
        let (sampling, off) = (Some(Sampling::Pseudo), Some(false));
        Method { sampling, control_variate: off, smoothing: off, ..self.trials().remove(0) }
    }

    fn axes(&self, method: &Method) -> Vec<Axis> {
        DarcySampler::new(&self.0.field.spec(method)).axes()
    }

    fn certain(&self, seed: u64) -> Result<Option<Estimate>, Halt> {
        Ok((self.0.field.variance == 0.0).then(|| grids::certain(self, &self.0.method, 1.0, seed)))
    }
}
