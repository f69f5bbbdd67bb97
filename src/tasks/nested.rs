//! A nested simulation as a problem: which methods apply, and which are worth trying.

use super::problem::{Problem, Variant, refuse_fields};
use super::settings::{Estimator, Method, Precision, Sampling, Scheme};
use crate::estimators::pilot::Workshop;
use crate::estimators::sampler::{Axis, Sampler};
use crate::estimators::schedule::Target;
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::estimators::stop::Halt;
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::numerics::rounding::{round, rounded};
use crate::samplers::SamplerSpec;
use crate::samplers::nested::market::Market;
use crate::samplers::nested::{COST_UNIT, Control, NestedSampler, NestedSpec, Outcome};

#[derive(Clone)]
pub struct NestedProblem {
    /// Its `control` is the one used unless the method turns control variates off.
    pub spec: NestedSpec,
    /// The natural size of the value.
    pub unit: f64,
    /// The accuracy wanted of a tail's density.
    pub density_target: Target,
    /// About the request's own model.
    pub doubts: Vec<Warning>,
    smoothed: bool,
}

pub fn check_model(model: &Model) -> Result<(), Invalid> {
    match model {
        Model::BlackScholes(_) | Model::Heston(_) => Ok(()),
        _ => Err(Invalid::at("/model/type", "nested simulation takes the black_scholes or the heston model")),
    }
}

impl NestedProblem {
    /// The unit starts as the book's typical move.
    pub fn new(spec: NestedSpec, pinned: &Method) -> Result<Self, Invalid> {
        let sampler = NestedSampler::new(spec.clone());
        let density_target = Target { absolute: 0.1, relative: 0.1 };
        let doubts = spec.model.parameters().doubts();
        let problem = Self {
            spec,
            doubts,
            unit: sampler.book.typical_move.max(1e-30),
            density_target,
            smoothed: sampler.is_smoothed(),
        };
        let mut invalid = Invalid::default();
        let other_scheme = pinned.scheme.is_some_and(|scheme| scheme != problem.scheme());
        refuse_fields(
            &mut invalid,
            [("scheme", other_scheme)],
            "nested simulation takes exact under black_scholes, and qe under heston",
        );
        refuse_fields(
            &mut invalid,
            [("precision", pinned.precision == Some(Precision::Mixed))],
            "nested simulation is in double precision only",
        );
        let importance = [("importance_sampling", pinned.importance_sampling == Some(true))];
        refuse_fields(&mut invalid, importance, "does not apply to nested simulation");
        let other_smoothing = pinned.smoothing.is_some_and(|smoothing| smoothing != problem.smoothed);
        refuse_fields(
            &mut invalid,
            [("smoothing", other_smoothing)],
            "nested simulation smooths exactly when some position is observed continuously",
        );
        if problem.axes(&pinned.over(&problem.trials()[0]))[0].max_level < DIFFERENCES_NEEDED {
            let pointer = if pinned.base_steps.is_some() { "/method/base_steps" } else { "" };
            invalid.add(pointer, "the levels needed to judge the bias would have too many inner samples or time steps");
        }
        invalid.into_result().map(|()| problem)
    }

    pub fn with_outcome(&self, outcome: Outcome) -> Self {
        Self { spec: NestedSpec { outcome, ..self.spec.clone() }, ..self.clone() }
    }

    /// The mean of X under the pricing measure, with the scenario's value discounted to today.
    pub fn under_pricing_measure(&self) -> Self {
        let mut problem = self.with_outcome(Outcome::Mean);
        if let Some(market) = Market::new(&self.spec.model) {
            problem.spec.horizon_growth = market.growth();
            problem.spec.horizon_discount = libm::exp(-market.model.rate * self.spec.horizon);
        }
        problem
    }

    /// Against the frozen market a sample is a noisy delta, and a mirrored path cancels much of that noise.
    fn prefers_pairs(&self) -> bool {
        self.spec.control == Control::Frozen
    }

    fn scheme(&self) -> Scheme {
        if matches!(self.spec.model, Model::Heston(_)) { Scheme::Qe } else { Scheme::Exact }
    }

    pub fn spec_for(&self, method: &Method) -> NestedSpec {
        // An indicator of a very noisy mean says little, and adaptive sampling needs a first estimate of the noise.
        let base_samples = if matches!(self.spec.outcome, Outcome::Tail { .. }) { 8 } else { 2 };
        NestedSpec {
            control: if method.control_variate == Some(false) { Control::None } else { self.spec.control },
            antithetic: method.antithetic.unwrap_or(self.prefers_pairs()),
            refinement: method.refinement.unwrap_or(4),
            base_samples: method.base_steps.unwrap_or(base_samples),
            ..self.spec.clone()
        }
    }
}

impl Problem for NestedProblem {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    fn trials(&self) -> Vec<Method> {
        let first = Method {
            estimator: Some(Estimator::Auto),
            sampling: Some(Sampling::Sobol),
            scheme: Some(self.scheme()),
            refinement: Some(4),
            base_steps: None,
            antithetic: Some(self.prefers_pairs()),
            control_variate: Some(self.spec.control != Control::None),
            smoothing: Some(self.smoothed),
            precision: Some(Precision::Double),
            importance_sampling: None,
        };
        let none = Method::default;
        let refined = |factor| Method { refinement: Some(factor), ..none() };
        vec![
            first,
            Method { antithetic: Some(!self.prefers_pairs()), ..none() },
            Method { sampling: Some(Sampling::Pseudo), ..none() },
            refined(8),
            refined(2),
        ]
    }

    fn variant(&self, method: &Method, _: Workshop) -> Result<Option<Variant>, Halt> {
        let spec = self.spec_for(method);
        let sampler = NestedSampler::new(spec.clone());
        let max_level = sampler.axes()[0].max_level;
        if max_level < DIFFERENCES_NEEDED {
            return Ok(None);
        }
        let near = NestedSpec {
            model: rounded(&spec.model),
            horizon_growth: round(spec.horizon_growth),
            outcome: rounded(&spec.outcome),
            ..spec.clone()
        };
        // Rounding can move a step count, and with it the finest level.
        let near = if NestedSampler::new(near.clone()).axes() == sampler.axes() { near } else { spec.clone() };
        let mut variant = Variant::new(method.clone(), SamplerSpec::Nested(spec), SamplerSpec::Nested(near), self.unit);
        variant.units.resize(sampler.scales().len(), 1.0);
        variant.steps_by_level = (0..=max_level).map(|level| sampler.inner_samples(level) as u32).collect();
        Ok(Some(variant))
    }

    fn plain_method(&self) -> Method {
        Method { sampling: Some(Sampling::Pseudo), ..self.trials().remove(0) }
    }

    fn axes(&self, method: &Method) -> Vec<Axis> {
        NestedSampler::new(self.spec_for(method)).axes()
    }

    fn further_targets(&self, units: &[f64]) -> Vec<Target> {
        vec![self.density_target; units.len() - 1]
    }

    fn warnings(&self) -> Vec<Warning> {
        self.doubts.clone()
    }
}
