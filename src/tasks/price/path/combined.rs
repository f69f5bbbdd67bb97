//! One trade under several markets, as one run on shared random numbers. Its quantities are sums of their values.

use super::{Combination, PathProblem};
use crate::estimators::pilot::Resources;
use crate::estimators::sampler::Axis;
use crate::estimators::schedule::Target;
use crate::samplers::SamplerSpec;
use crate::samplers::combined::Weights;
use crate::samplers::path::trade::Case;
use crate::samplers::path::{COST_UNIT, Controls, PathSpec};
use crate::stop::Halt;
use crate::tasks::price::Valuation;
use crate::tasks::problem::{Problem, Variant};
use crate::tasks::settings::Method;
use crate::tasks::{Context, Estimate, RunError, simulation};

/// The first problem's method and control multiples serve them all, so that they differ in nothing but their markets.
struct CombinedProblem<'a> {
    lead: PathProblem<'a>,
    others: Vec<PathProblem<'a>>,
    sums: &'a [Weights],
}

/// Each of the combination's products [can run beside](PathProblem::can_lead) the first.
pub fn solve(lead: PathProblem, combination: &Combination, seed: u64, context: &Context) -> Result<Estimate, RunError> {
    let request = lead.request;
    let valuations = Vec::from_iter(combination.others.iter().cloned().map(|(model, product)| Valuation {
        model,
        product,
        ..request.clone()
    }));
    let others = context.each(valuations.len(), |at| Ok(PathProblem::of_checked(&valuations[at])?))?;
    let problem = CombinedProblem { lead, others, sums: &combination.sums };
    Ok(simulation::solve(&problem, &request.method, &request.accuracy, seed, context)?)
}

impl PathProblem<'_> {
    /// Whether another problem can take this one's method and random numbers. A contract with a right would gain little by
    /// that, since its hedge leaves little noise and each policy's gap is its own. A heavy tail is judged for a whole run.
    pub fn can_lead(&self, other: &PathProblem) -> bool {
        let is_plain = |own: &PathProblem| own.right().is_none() && own.trade().horizon() > 0.0 && !own.is_heavy();
        is_plain(self) && is_plain(other) && other.beside(&self.first_method()).is_some()
    }

    fn beside(&self, method: &Method) -> Option<PathSpec> {
        let has_scheme = self.trade().process.schemes().contains(&method.scheme?);
        has_scheme.then(|| self.spec(&self.exact, method).ok())?
    }

    /// Any multiples leave the mean as it is. Those of `lead` serve if the controls are laid out as its are.
    fn controls_beside(&self, lead: &PathSpec) -> Controls {
        let layout = |case: &Case| {
            let profile = &case.trade().profile;
            (case.control_means().len(), profile.timeline.bridged_control(), profile.harmonics().is_some())
        };
        match &lead.controls {
            Controls::Subtracted(controls) if !controls.is_empty() && layout(&self.exact) == layout(&lead.case) => {
                Controls::subtracted(controls.iter().map(|control| control.multiple), self.exact.control_means())
            }
            _ => Controls::NONE,
        }
    }
}

impl Problem for CombinedProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    /// Each trial pilots every market, so only the changes that can gain many times over are worth one.
    fn trials(&self) -> Vec<Method> {
        let may_gain = |change: &Method| change.importance_sampling.is_some() || change.control_variate.is_some();
        self.lead.trials().into_iter().filter(may_gain).collect()
    }

    fn informed(&self, method: &Method, share: f64) -> Method {
        self.lead.informed(method, share)
    }

    fn variant(&self, method: &Method, resources: Resources) -> Result<Option<Variant>, Halt> {
        let Some(others) = self.others.iter().map(|other| other.beside(method)).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let Some(variant) = self.lead.variant(method, resources)? else { return Ok(None) };
        let SamplerSpec::Path(lead) = &variant.spec else { unreachable!("the problem is on paths") };
        let controlled = |(spec, problem): (PathSpec, &PathProblem)| {
            SamplerSpec::Path(PathSpec { controls: problem.controls_beside(lead), shows_controls: true, ..spec })
        };
        let specs = [variant.spec.clone()].into_iter().chain(others.into_iter().zip(&self.others).map(controlled));
        let spec = SamplerSpec::Combined(specs.collect(), self.sums.into());
        let unit = |sum: &Weights| variant.units[0] * sum.iter().map(|own| own.1.abs()).fold(0.0, f64::max);
        let units = self.sums.iter().map(unit).collect();
        Ok(Some(Variant { pilot_spec: spec.clone(), spec, units, plain_variance: None, ..variant }))
    }

    fn axes(&self, method: &Method) -> Vec<Axis> {
        self.lead.axes(method)
    }

    fn further_targets(&self, units: &[f64]) -> Vec<Target> {
        match &self.lead.wanted.allowed {
            Some(allowed) => allowed.iter().map(|&absolute| Target { absolute, relative: 0.0 }).collect(),
            None => units[1..].iter().map(|&unit| self.lead.request.accuracy.target(unit)).collect(),
        }
    }
}
