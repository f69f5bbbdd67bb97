//! A request as the estimators see it: a family of samplers to choose among.

use super::estimate::Estimate;
use super::settings::{Estimator, Method, Precision, Sampling};
use crate::estimators::driver::Figure;
use crate::estimators::pilot::{PilotWork, Resources};
use crate::estimators::sampler::Axis;
use crate::estimators::schedule::Target;
use crate::invalid::{Invalid, Warning};
use crate::samplers::SamplerSpec;
use crate::stop::Halt;

/// One way to sample a problem.
#[derive(Clone, Debug)]
pub struct Variant {
    /// Every field that applies. The estimator may still be `auto`.
    pub method: Method,
    pub spec: SamplerSpec,
    /// The same with the model rounded. It must have the same axes, and every quantity that has a target.
    pub pilot_spec: SamplerSpec,
    /// The natural size of each quantity, of which the floors of relative tolerances are fractions.
    pub units: Vec<f64>,
    /// What `base_steps` would be if each level were the coarsest; empty if that field does not apply.
    pub steps_by_level: Vec<u32>,
    /// The variance of the payoff without its control variates.
    pub plain_variance: Option<f64>,
    /// Pilots that were run to build it.
    pub pilot_work: PilotWork,
}

impl Variant {
    /// A variant with one quantity and no set-up.
    pub fn new(method: Method, spec: SamplerSpec, pilot_spec: SamplerSpec, unit: f64) -> Self {
        Self {
            method,
            spec,
            pilot_spec,
            units: vec![unit],
            steps_by_level: vec![],
            plain_variance: None,
            pilot_work: PilotWork::default(),
        }
    }

    pub fn sampling(&self) -> Sampling {
        self.method.sampling.unwrap_or(Sampling::Pseudo)
    }

    pub fn precision(&self) -> Precision {
        self.method.precision.unwrap_or(Precision::Double)
    }

    pub fn estimator(&self) -> Estimator {
        self.method.estimator.unwrap_or(Estimator::Auto)
    }
}

/// A validated request. Its constructor refuses any `method` that it cannot obey.
pub trait Problem {
    fn cost_unit(&self) -> &'static str;

    /// The methods to try, likeliest first. The first is complete. Each later one holds only the fields to change in
    /// the best so far. The request's own fields override them all.
    fn trials(&self) -> Vec<Method>;

    /// The first method again, now that its pilot has shown the tolerance to be this share of the value.
    fn informed(&self, method: &Method, _share: f64) -> Method {
        method.clone()
    }

    /// The variant for a method, or `None` if its fields do not go together. The first trial always has one.
    fn variant(&self, method: &Method, resources: Resources) -> Result<Option<Variant>, Halt>;

    /// The method that a convergence test studies, unless the request says otherwise.
    fn plain_method(&self) -> Method {
        Method { sampling: Some(Sampling::Pseudo), ..Method::default() }.over(&self.trials()[0])
    }

    /// The axes of a method's sampler, for validation: this must be quick, and run no pilot.
    fn axes(&self, method: &Method) -> Vec<Axis>;

    /// The accuracy wanted of the quantities after the first.
    fn further_targets(&self, _units: &[f64]) -> Vec<Target> {
        vec![]
    }

    /// The estimate with what the figures of the quantities after the first add to it.
    fn completed(&self, estimate: Estimate, _figures: &[Figure], _spec: &SamplerSpec) -> Estimate {
        estimate
    }

    /// The problem with shorter steps for the finite differences whose errors these figures show to be too large.
    fn narrowed(&self, _figures: &[Figure], _spec: &SamplerSpec) -> Option<Box<dyn Problem + '_>> {
        None
    }

    /// The result, if nothing is left to simulate.
    fn certain(&self, _seed: u64) -> Result<Option<Estimate>, Halt> {
        Ok(None)
    }

    fn warnings(&self) -> Vec<Warning> {
        vec![]
    }
}

/// Refuses each field of `/method` that is given although it does not apply.
pub fn refuse_fields<'a>(invalid: &mut Invalid, fields: impl IntoIterator<Item = (&'a str, bool)>, reason: &str) {
    for (field, _) in fields.into_iter().filter(|&(_, given)| given) {
        invalid.add(format!("/method/{field}"), reason);
    }
}
