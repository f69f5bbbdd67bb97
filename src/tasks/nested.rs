//! A nested simulation as a problem: which methods apply, and which are worth trying.

use std::sync::{Arc, OnceLock};

use super::problem::{Problem, Variant, refuse_fields};
use super::settings::{Estimator, Method, Precision, Sampling, Scheme};
use crate::estimators::pilot::Resources;
use crate::estimators::sampler::{Axis, Sampler};
use crate::estimators::schedule::Target;
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::numerics::rounding::{round, rounded};
use crate::samplers::SamplerSpec;
use crate::samplers::nested::{COST_UNIT, Control, NestedSampler, NestedSpec, Outcome, Portfolio};
use crate::samplers::path::restart;
use crate::stop::Halt;

#[derive(Clone)]
pub struct NestedProblem {
    /// Its `control` is the one used unless the method turns control variates off.
    pub spec: NestedSpec,
    /// The natural size of the value.
    pub unit: f64,
    /// The accuracy wanted of an outcome's second quantity: a tail's density, or an excess's chance.
    pub density_target: Target,
    pub warnings: Vec<Warning>,
    /// What the pilots see. Validation has no need of it.
    near: Arc<OnceLock<Arc<Portfolio>>>,
}

impl NestedProblem {
    /// The unit starts as the portfolio's typical move.
    pub fn new(spec: NestedSpec, pinned: &Method) -> Result<Self, Invalid> {
        let problem = Self {
            unit: spec.portfolio.resolved().typical_move.max(1e-30),
            density_target: Target { absolute: 0.1, relative: 0.1 },
            warnings: spec.portfolio.model.doubts(),
            near: Arc::default(),
            spec,
        };
        let mut invalid = Invalid::default();
        let other_scheme = pinned.scheme.is_some_and(|scheme| scheme != problem.scheme());
        refuse_fields(
            &mut invalid,
            [("scheme", other_scheme)],
            &format!("nested simulation under this model takes {}", serde_json::json!(problem.scheme())),
        );
        refuse_fields(
            &mut invalid,
            [("precision", pinned.precision == Some(Precision::Mixed))],
            "nested simulation is in double precision only",
        );
        let of_paths = [
            ("grid", pinned.grid == Some(true)),
            ("importance_sampling", pinned.importance_sampling == Some(true)),
            ("passes_off", !pinned.passes_off.is_empty()),
        ];
        refuse_fields(&mut invalid, of_paths, "does not apply to nested simulation");
        let other_smoothing = pinned.smoothing.is_some_and(|smoothing| smoothing != problem.is_smoothed());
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

    /// See [`NestedSpec::pricing_measure`].
    pub fn under_pricing_measure(&self) -> Self {
        let spec = NestedSpec { outcome: Outcome::Mean, pricing_measure: true, ..self.spec.clone() };
        Self { spec, ..self.clone() }
    }

    pub fn has_inner_noise(&self) -> bool {
        self.spec.portfolio.resolved().has_inner_noise()
    }

    /// Against the frozen market a sample is a noisy delta, and a mirrored path cancels much of that noise.
    fn prefers_pairs(&self) -> bool {
        self.spec.control == Control::Frozen && self.spec.portfolio.resolved().has_plain_noise()
    }

    /// A marking's first inner samples are chosen to suit the accuracy, so the finer levels only have to show that they do.
    fn likeliest_refinement(&self) -> u32 {
        if self.spec.marking.is_some() { 2 } else { 4 }
    }

    fn scheme(&self) -> Scheme {
        restart::scheme(&self.spec.portfolio.resolved().market.pricing)
    }

    fn is_smoothed(&self) -> bool {
        self.spec.portfolio.resolved().is_smoothed()
    }

    /// Rounding would undo a hedge, and without inner noise pilots cost little. A marking or a policy suits only its own model.
    fn rounds_pilots(&self) -> bool {
        let portfolio = self.spec.portfolio.resolved();
        self.has_inner_noise()
            && !portfolio.is_marked
            && !portfolio.has_rights()
            && !self.spec.portfolio.model.is_later()
    }

    /// With its model rounded, so that a spot that ticks finds its pilots in the cache. Rounding would move a market's
    /// dates and could spoil a correlation.
    fn for_pilots(&self) -> &Arc<Portfolio> {
        self.near.get_or_init(|| {
            let exact = &self.spec.portfolio;
            if matches!(*exact.model, Model::Market(_) | Model::MultiBlackScholes(_)) || !self.rounds_pilots() {
                return exact.clone();
            }
            let (model, drift) = (rounded(&*exact.model).into(), exact.drift.map(round));
            Portfolio::new(model, exact.positions.clone(), exact.horizon, drift, exact.uses_formulas).into()
        })
    }

    pub fn spec_for(&self, method: &Method) -> NestedSpec {
        // An indicator of a very noisy mean says little, and adaptive sampling needs a first estimate of the noise.
        let base_samples = match self.spec.outcome {
            _ if self.spec.marking.is_some() => self.spec.base_samples,
            Outcome::Tail { .. } => 8,
            _ => 2,
        };
        NestedSpec {
            control: if method.control_variate == Some(false) { Control::None } else { self.spec.control },
            antithetic: method.antithetic.unwrap_or(self.prefers_pairs()),
            refinement: method.refinement.unwrap_or(self.likeliest_refinement()),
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
        let draws_paths = self.spec.portfolio.resolved().draws_paths();
        let first = Method {
            estimator: Some(Estimator::Auto),
            sampling: Some(if draws_paths { Sampling::Pseudo } else { Sampling::Sobol }),
            scheme: Some(self.scheme()),
            refinement: Some(self.likeliest_refinement()),
            base_steps: None,
            antithetic: Some(self.prefers_pairs()),
            control_variate: Some(self.spec.control != Control::None),
            smoothing: Some(self.is_smoothed()),
            precision: Some(Precision::Double),
            ..Method::default()
        };
        if !self.has_inner_noise() || self.spec.marking.is_some() {
            return vec![first];
        }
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

    fn variant(&self, method: &Method, _: Resources) -> Result<Option<Variant>, Halt> {
        let spec = self.spec_for(method);
        let sampler = NestedSampler::new(spec.clone());
        let max_level = sampler.axes()[0].max_level;
        if max_level < DIFFERENCES_NEEDED {
            return Ok(None);
        }
        let outcome = if self.rounds_pilots() { rounded(&spec.outcome) } else { spec.outcome };
        let near = NestedSpec { portfolio: self.for_pilots().clone(), outcome, ..spec.clone() };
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
        self.warnings.clone()
    }
}
