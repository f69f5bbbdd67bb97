//! The derivatives by a script's parameters. A parameter can change the script's graph, so each point of a difference is a
//! world of its own.

use std::collections::{BTreeMap, BTreeSet};

use super::Valuation;
use super::comparison::{Comparison, Held, World};
use super::sensitivities::pointers::{MAX_SENSITIVITIES, is_into_product};
use crate::contracts::Product;
use crate::estimators::driver::Figure;
use crate::invalid::{Invalid, Warning, excerpt, nearest_name, pointer_part};
use crate::samplers::path::greeks::{NUMBER_FLOOR, TRUNCATION_SHARE};
use crate::tasks::estimate::{Estimate, Quantity};
use crate::tasks::settings::{Accuracy, RELATIVE_FLOOR};
use crate::tasks::simulation::TRUNCATION_TOO_LARGE;
use crate::tasks::{Context, RunError};

/// The first step, as a share of the parameter, or of 1 if that is 0. Each further try takes a third of the one before.
const FIRST_STEP: f64 = 0.03;
const TRIES: i32 = 6;

pub struct Parameter<'a> {
    held: &'a Held<'a>,
    name: &'a str,
    value: f64,
}

/// The parameters that a request's `sensitivities` mean, by their pointers.
pub fn resolve<'a>(held: &'a [Held], pointers: &[String]) -> Result<BTreeMap<String, Parameter<'a>>, Invalid> {
    let mut all = BTreeMap::new();
    for held in held.iter().filter(|_| pointers.iter().any(|pointer| is_into_product(pointer))) {
        let Product::Script(script) = held.product else { continue };
        for (name, &value) in &script.parameters {
            all.insert(
                format!("{}/product/parameters/{}", held.pointer, pointer_part(name)),
                Parameter { held, name, value },
            );
        }
    }
    let (mut invalid, mut wanted) = (Invalid::default(), BTreeSet::new());
    for (at, pointer) in pointers.iter().enumerate().filter(|(_, pointer)| is_into_product(pointer)) {
        // '0' is the character after '/'.
        let found = all.range(format!("{pointer}/")..format!("{pointer}0")).chain(all.get_key_value(pointer));
        if found.map(|(own, _)| wanted.insert(own.clone())).count() == 0 {
            let hint = match all.len() {
                0 => "there is none".into(),
                _ => nearest_name(pointer, all.keys().take(10).map(String::as_str)),
            };
            let detail =
                format!("{:?} must point into the model, or to a script's `parameters`; {hint}", excerpt(pointer));
            invalid.add(format!("/sensitivities/{at}"), detail);
        }
    }
    all.retain(|pointer, _| wanted.contains(pointer));
    if all.len() > MAX_SENSITIVITIES {
        invalid.add(
            "/sensitivities",
            format!("point to {} parameters, and may point to at most {MAX_SENSITIVITIES}", all.len()),
        );
    }
    invalid.into_result().map(|()| all)
}

pub fn add_to(
    estimate: &mut Estimate,
    parameters: &BTreeMap<String, Parameter>,
    request: &Valuation,
    context: &Context,
) -> Result<(), RunError> {
    for (done, (pointer, parameter)) in parameters.iter().enumerate() {
        let progress = [done, done + 1].map(|count| count as f64 / parameters.len() as f64);
        let context = context.within(progress).for_share(1.0 / (parameters.len() - done) as f64);
        let figure = parameter.derivative(estimate, request, &context)?;
        estimate.sensitivities.get_or_insert_default().insert(pointer.clone(), figure.into());
    }
    Ok(())
}

impl Parameter<'_> {
    /// A centred difference. Its truncation error is what it would gain from one more point on each side. That overlooks a kink near the
    /// centre, where the difference averages two slopes, and a quarter of the fourth difference is then its distance from either.
    fn derivative(&self, estimate: &mut Estimate, request: &Valuation, context: &Context) -> Result<Figure, RunError> {
        let (scale, relative) =
            (if self.value == 0.0 { 1.0 } else { self.value.abs() }, request.accuracy.greek_tolerance());
        for tried in 1.. {
            let step = FIRST_STEP * scale * 3_f64.powi(1 - tried);
            let weights = |all: &[f64]| Vec::from_iter(all.iter().map(|weight| weight / step).enumerate());
            // A sum's unit is the payoff's size times its largest weight.
            let tolerance = |sum: &Quantity| {
                relative * sum.figure.value.abs().max(RELATIVE_FLOOR * NUMBER_FLOOR * sum.unit * 2.0 * step / scale)
            };
            let request = &Valuation { accuracy: request.accuracy.after(estimate.cost.of_runs()), ..request.clone() };
            let comparison = Comparison {
                request,
                held: std::slice::from_ref(self.held),
                worlds: &[-1.0, 1.0, -2.0, 2.0, 0.0].map(|steps| self.moved_by(steps * step, request)),
                sums: &[
                    weights(&[-0.5, 0.5]),
                    weights(&[-1.0 / 6.0, 1.0 / 6.0, 1.0 / 12.0, -1.0 / 12.0]),
                    weights(&[-1.0, -1.0, 0.25, 0.25, 1.5]),
                ],
                tolerances: &|sums| [0.6, TRUNCATION_SHARE, 1.0].map(|share| share * tolerance(&sums[0])).into(),
                aim: Accuracy { rmse: None, relative_rmse: Some(relative), ..request.accuracy.clone() },
                seed: !estimate.seed,
            };
            let mut compared = comparison.run(context)?;
            let [own, check, kink] = [0, 1, 2].map(|at| compared.sums[at].figure);
            let of_kink = (kink.value.abs() - 2.0 * kink.rmse()).max(0.0);
            let figure = Figure { bias: own.bias + libm::hypot(check.value, check.rmse()) + of_kink, ..own };
            let is_met = figure.rmse() <= tolerance(&compared.sums[0]);
            if is_met || !compared.converged || tried == TRIES {
                let message =
                    "the difference in a parameter has too large an error at every step; its bias includes that error";
                compared
                    .warnings
                    .extend((compared.converged && !is_met).then(|| Warning::new(TRUNCATION_TOO_LARGE, message)));
                estimate.add_runs(compared.converged && is_met, compared.warnings, compared.cost);
                return Ok(figure);
            }
            estimate.add_runs(true, vec![], compared.cost);
        }
        unreachable!("the last try returns")
    }

    fn moved_by(&self, amount: f64, request: &Valuation) -> World {
        let mut product = self.held.product.clone();
        if let Product::Script(script) = &mut product {
            script.parameters.insert(self.name.into(), self.value + amount);
        }
        let (pointer, name) = ("/sensitivities".into(), format!("a step in {:?}", excerpt(self.name)));
        World { model: request.model.clone(), products: vec![Some(product)], pointer, name }
    }
}
