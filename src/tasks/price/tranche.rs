//! A tranche under the Zakai equation: which methods apply, and which are worth trying.

use super::Valuation;
use crate::contracts::Tranche;
use crate::estimators::pilot::Resources;
use crate::estimators::sampler::{Axis, Sampler};
use crate::invalid::Invalid;
use crate::models::Zakai;
use crate::numerics::rounding::rounded;
use crate::samplers::SamplerSpec;
use crate::samplers::zakai::{COST_UNIT, GridFactors, MAX_GRID_FACTOR, MAX_STEPS, ZakaiSampler, ZakaiSpec};
use crate::stop::Halt;
use crate::tasks::Estimate;
use crate::tasks::grids;
use crate::tasks::problem::{Problem, Variant, refuse_fields};
use crate::tasks::settings::{Method, Scheme};

/// Above this correlation, long steps on a fine grid leave ripples that a kinked payoff turns into bias. The mixed
/// differences then rise before they fall, and a multi-index run would misjudge what lies beyond its boundary.
const MAX_MULTI_INDEX_CORRELATION: f64 = 0.7;

fn allows_multi_index(model: &Zakai, tranche: &Tranche) -> bool {
    model.correlation <= MAX_MULTI_INDEX_CORRELATION || !tranche.is_kinked()
}

pub struct TrancheProblem<'a> {
    pinned: &'a Method,
    model: &'a Zakai,
    tranche: &'a Tranche,
}

impl<'a> TrancheProblem<'a> {
    pub fn new(request: &'a Valuation, model: &'a Zakai, tranche: &'a Tranche) -> Result<Self, Invalid> {
        let (pinned, mut invalid) = (&request.method, Invalid::default());
        if tranche.detachment <= tranche.attachment {
            invalid.add("/product/detachment", "must be above the attachment");
        }
        let GridFactors { correlation, drift, start } = GridFactors::of(model, tranche);
        for (factor, field, limit) in [
            (correlation, "correlation", "must be at most 0.99"),
            (drift, "drift", "times √maturity must be between -7 and 7 at an absorbing barrier"),
            (start, "distance_to_default", "must be at least 0.1 √maturity for this tranche at an absorbing barrier"),
        ] {
            if factor > MAX_GRID_FACTOR {
                invalid.add(format!("/model/{field}"), format!("{limit}, or the grid needed is too fine"));
            }
        }
        if !request.greeks.is_empty() {
            invalid.add("/greeks", "are not computed for a tranche");
        }
        if pinned.scheme.is_some_and(|scheme| scheme != Scheme::Milstein) {
            invalid.add("/method/scheme", "does not apply to this model, which takes milstein");
        }
        if grids::is_multi_index(pinned) && !allows_multi_index(model, tranche) {
            let detail =
                format!("cannot judge this tranche's bias above a correlation of {MAX_MULTI_INDEX_CORRELATION}");
            invalid.add("/method/estimator", format!("{detail}; use a single-index estimator"));
        }
        // Two finer levels are needed to judge the bias.
        if pinned.base_steps.is_some_and(|steps| u64::from(steps) > MAX_STEPS / 16) {
            invalid.add("/method/base_steps", format!("must be at most {} for a tranche", MAX_STEPS / 16));
        }
        let switches = [("control_variate", pinned.control_variate), ("smoothing", pinned.smoothing)];
        refuse_fields(&mut invalid, switches.map(|(name, on)| (name, on == Some(true))), "does not apply to a tranche");
        grids::check_method(&mut invalid, pinned, "a tranche");
        invalid.into_result().map(|()| Self { pinned, model, tranche })
    }

    fn spec(&self, model: Zakai, method: &Method) -> ZakaiSpec {
        ZakaiSpec {
            model,
            tranche: self.tranche.clone(),
            base_steps: method.base_steps.expect("a trial names its base steps"),
            multi_index: grids::is_multi_index(method),
        }
    }
}

impl Problem for TrancheProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    fn trials(&self) -> Vec<Method> {
        let base_steps = Some(GridFactors::of(&rounded(self.model), self.tranche).base_steps());
        let own = Method { scheme: Some(Scheme::Milstein), base_steps, ..Method::default() };
        if allows_multi_index(self.model, self.tranche) { grids::two_axis_trials(own) } else { grids::trials(own) }
    }

    fn variant(&self, method: &Method, _: Resources) -> Result<Option<Variant>, Halt> {
        let [spec, near] = [self.model.clone(), rounded(self.model)].map(|model| self.spec(model, method));
        let variant = grids::variant(method, SamplerSpec::Zakai(spec), SamplerSpec::Zakai(near));
        Ok(Some(Variant { units: vec![self.tranche.greatest_loss()], ..variant }))
    }

    fn axes(&self, method: &Method) -> Vec<Axis> {
        ZakaiSampler::new(&self.spec(self.model.clone(), method)).axes()
    }

    fn certain(&self, seed: u64) -> Result<Option<Estimate>, Halt> {
        let is_safe = self.tranche.maturity == 0.0 || self.tranche.greatest_loss() == 0.0;
        Ok(is_safe.then(|| grids::certain(self, self.pinned, 0.0, seed)))
    }
}
