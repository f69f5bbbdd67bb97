//! What the problems on grids share: the Zakai equation, the cosine expansion and Darcy flow.

use super::estimate::{Cost, Estimate};
use super::problem::{Problem, Variant, refuse_fields};
use super::settings::{Estimator, Method, Precision, Sampling};
use crate::estimators::driver::Figure;
use crate::invalid::Invalid;
use crate::samplers::SamplerSpec;

/// Refuses the choices that only paths offer.
pub fn check_method(invalid: &mut Invalid, method: &Method, subject: &str) {
    let fields = [
        ("antithetic", method.antithetic == Some(true)),
        ("precision", method.precision == Some(Precision::Mixed)),
        ("grid", method.grid == Some(true)),
        ("importance_sampling", method.importance_sampling == Some(true)),
        ("passes_off", !method.passes_off.is_empty()),
    ];
    refuse_fields(invalid, fields, &format!("does not apply to {subject}"));
    if method.refinement.is_some_and(|factor| factor != 2) {
        invalid.add("/method/refinement", format!("must be 2 for {subject}"));
    }
}

/// Completes a problem's own choices into a first trial, and adds pseudo-random sampling as a second.
pub fn trials(own: Method) -> Vec<Method> {
    let first = Method {
        estimator: Some(Estimator::Auto),
        sampling: Some(Sampling::Sobol),
        refinement: Some(2),
        precision: Some(Precision::Double),
        ..own
    };
    vec![first, Method { sampling: Some(Sampling::Pseudo), ..Method::default() }]
}

/// The same for a sampler with two directions, which are refined together first and then apart.
pub fn two_axis_trials(own: Method) -> Vec<Method> {
    let mut trials = trials(own);
    trials.insert(1, Method { estimator: Some(Estimator::Wmimc), ..Method::default() });
    trials
}

pub fn is_multi_index(method: &Method) -> bool {
    method.estimator.is_some_and(Estimator::is_multi_index)
}

/// A variant whose pilot sees `rounded`, unless rounding has changed the levels. Its unit is its samples' spread.
pub fn variant(method: &Method, spec: SamplerSpec, rounded: SamplerSpec) -> Variant {
    let [exact, near] = [&spec, &rounded].map(|spec| spec.build().sampler);
    let (pilot_spec, pilot) = if exact.axes() == near.axes() { (rounded, near) } else { (spec.clone(), exact) };
    Variant::new(method.clone(), spec, pilot_spec, pilot.scales()[0])
}

/// The result of a problem that needs no sample.
pub fn certain(problem: &dyn Problem, pinned: &Method, value: f64, seed: u64) -> Estimate {
    let mut method = pinned.over(&problem.trials()[0]);
    method.estimator = method.pinned_estimator().or(Some(Estimator::Mc));
    let figure = Figure { value, standard_error: 0.0, bias: 0.0 };
    Estimate { warnings: problem.warnings(), ..Estimate::of(figure, method, seed, Cost::nothing(problem.cost_unit())) }
}
