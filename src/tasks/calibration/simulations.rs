//! Quotes that are priced by simulation.
//!
//! Each keeps one rough plan and one set of random numbers for a whole descent, which makes its price a smooth and
//! cheap function of the model. An accurate run at the start of the descent corrects that function by a constant.
//! Nearly all of the rough plan's error is the same at nearby parameters, and goes with it. Where a formula is nearly
//! right, it takes the rough plan's place, and under early exercise the value on a grid does.

use super::descent::Pricer;
use super::formulas::approximately;
use super::parameters::with_rate;
use super::target::{Priced, Target};
use crate::contracts::Product;
use crate::estimators::driver::Driver;
use crate::invalid::Invalid;
use crate::market::date::Date;
use crate::models::Model;
use crate::numerics::streams::derive_key;
use crate::samplers::SamplerSpec;
use crate::samplers::path::{PathSampler, PathSpec};
use crate::stop::{Halt, Stop};
use crate::tasks::Context;
use crate::tasks::footprint::Footprint;
use crate::tasks::price::Valuation;
use crate::tasks::problem::Problem;
use crate::tasks::settings::{Accuracy, Estimator, Method};
use crate::tasks::simulation::Simulation;

/// The most quotes that one request may need simulated.
pub const MAX_QUOTES: usize = 500;
/// The relative error of the plans that are repeated.
pub const ROUGH_ACCURACY: f64 = 0.025;

fn request(model: Model, product: &Product, relative_rmse: f64) -> Valuation {
    // A model's first scheme applies whatever its parameters.
    let scheme = Some(model.parameters().process(&[0]).schemes()[0]);
    Valuation {
        model: model.into(),
        product: product.clone(),
        valuation_date: None,
        greeks: vec![],
        accuracy: Accuracy { relative_rmse: Some(relative_rmse), ..Accuracy::default() },
        method: Method { scheme, ..Method::default() },
    }
}

/// Early exercise refuses some schemes, and repeats no plan that would need one kept.
fn with_any_scheme(model: Model, product: &Product, relative_rmse: f64) -> Valuation {
    Valuation { method: Method::default(), ..request(model, product, relative_rmse) }
}

/// Whether some paths jump as the parameters move. A descent can stop in the dips that they make in a repeated plan.
fn is_jagged(model: &Model) -> bool {
    let process = model.parameters().process(&[0]);
    !process.traits(process.schemes()[0], 0.0).differentiable
}

/// Whether the product can be priced under the model, with pointers as seen from a quote.
pub fn check(model: Model, product: &Product, today: Option<Date>) -> Result<Footprint, Invalid> {
    let free = Valuation { valuation_date: today, ..with_any_scheme(model.clone(), product, 1.0) };
    let checked = free.check().and_then(|footprint| match free.exercises_on_grid() {
        Some(true) => Ok(footprint),
        Some(false) => Err(Invalid::at(
            "/product",
            "has early exercise that no grid can hold under this model, and a fit needs one",
        )),
        None => Valuation { valuation_date: today, ..request(model, product, 1.0) }.check(),
    });
    checked.map_err(|mut invalid| {
        for error in invalid.errors.iter_mut().filter(|error| !error.pointer.starts_with("/product")) {
            error.detail = format!("cannot be simulated: {} {}", error.pointer, error.detail);
            error.pointer = "/product".into();
        }
        invalid
    })
}

/// A cheap price that is a smooth function of the model.
enum Surrogate {
    Formula(Product),
    Grid(Box<PathSampler>),
    Replay(Box<(PathSpec, Simulation)>),
}

struct Plan {
    /// The quote's position.
    at: usize,
    rate: Option<f64>,
    rough: Surrogate,
    /// The accurate price less the rough one, with the error of the accurate price.
    correction: Priced,
}

pub struct Simulations {
    plans: Vec<Plan>,
    context: Context,
}

/// Parameters under which a simulation overflows are simply not the ones to fit.
fn unless_failed<T>(result: Result<T, Halt>) -> Result<Option<T>, Halt> {
    if matches!(result, Err(Halt::Failed(_))) { Ok(None) } else { result.map(Some) }
}

impl Simulations {
    /// Prices the quotes that have no formula to the relative error `accuracy`, or as well as time allows, and keeps
    /// their plans. `None` if the model cannot be simulated.
    pub fn plan(
        model: &Model,
        targets: &[Target],
        accuracy: f64,
        seed: u64,
        context: &Context,
        stop: &Stop,
    ) -> Result<Option<(Self, Vec<Priced>)>, Halt> {
        let context = context.clone().with_progress(|_| ());
        let (mut plans, mut prices) = (Vec::new(), vec![Priced::default(); targets.len()]);
        for (at, target) in targets.iter().enumerate().filter(|(_, target)| target.with_formula().is_none()) {
            stop.check()?;
            let (rate, seed) = (target.quote.rate, derive_key(seed, at as u64));
            let free = with_any_scheme(with_rate(model, rate), &target.product, accuracy);
            if let Some(grid) = free.rough_grid() {
                let Some(rough_price) = stop.enforce(|| Ok::<_, Halt>(grid.value_under(Model::clone(&free.model))))?
                else {
                    return Ok(None);
                };
                let Some(fine) = unless_failed(free.exercised(seed, &context))? else { return Ok(None) };
                prices[at] = Priced { price: fine.value, rmse: Some(fine.rmse) };
                let correction = Priced { price: fine.value - rough_price, ..prices[at] };
                plans.push(Plan { at, rate, rough: Surrogate::Grid(grid.into()), correction });
                continue;
            }
            let asking = |accuracy| request(with_rate(model, rate), &target.product, accuracy);
            let mut rough_request = asking(accuracy.max(ROUGH_ACCURACY));
            let refines = accuracy < ROUGH_ACCURACY;
            if refines && is_jagged(model) {
                // One jump among the few samples of a fine level makes a deep dip.
                rough_request.method.estimator = Some(Estimator::Mc);
            }
            let Ok(problem) = rough_request.problem() else { return Ok(None) };
            if let Some(certain) = problem.certain(seed)? {
                prices[at].price = certain.value;
                continue;
            }
            let run = |problem: &dyn Problem, request: &Valuation| {
                unless_failed(Simulation::run(
                    problem,
                    &request.method,
                    &request.accuracy,
                    seed,
                    &context,
                    context.deadline(),
                ))
            };
            let (rough, rough_price, figure) = match approximately(&rough_request.model, &target.product) {
                Some(price) => (Surrogate::Formula(target.product.clone()), price, None),
                None => {
                    let Some(rough) = run(&*problem, &rough_request)? else { return Ok(None) };
                    let SamplerSpec::Path(spec) = rough.variant.spec.clone() else { return Ok(None) };
                    let figure = rough.run.figures[0];
                    (Surrogate::Replay((spec, rough).into()), figure.value, (!refines).then_some(figure))
                }
            };
            let figure = match figure {
                Some(figure) => figure,
                None => {
                    let fine_request = asking(accuracy);
                    let Ok(problem) = fine_request.problem() else { return Ok(None) };
                    let Some(fine) = run(&*problem, &fine_request)? else { return Ok(None) };
                    fine.run.figures[0]
                }
            };
            prices[at] = Priced { price: figure.value, rmse: Some(figure.rmse()) };
            let correction = Priced { price: figure.value - rough_price, ..prices[at] };
            plans.push(Plan { at, rate, rough, correction });
        }
        Ok(Some((Self { plans, context }, prices)))
    }

    fn rough_price(&self, rough: &Surrogate, model: Model, stop: &Stop) -> Result<Option<f64>, Halt> {
        let (spec, Simulation { run, variant, seed, .. }) = match rough {
            Surrogate::Formula(product) => return stop.check().map(|()| approximately(&model, product)),
            Surrogate::Grid(_) if model.parameters().check().is_err() => return Ok(None),
            Surrogate::Grid(grid) => return stop.enforce(|| Ok(grid.value_under(model))),
            Surrogate::Replay(replay) => &**replay,
        };
        if request(model.clone(), &spec.case.product, 1.0).problem().is_err() {
            return Ok(None);
        }
        let source = SamplerSpec::Path(spec.under(model)).build();
        let replay = Driver::replay(self.context.resources(stop), source, run, variant.sampling(), *seed);
        Ok(unless_failed(replay)?.map(|replay| replay.figures[0].value))
    }
}

impl Pricer for Simulations {
    /// Wide enough to average over the paths that cross a barrier or a digital's strike, or that jump.
    fn step(&self) -> f64 {
        if self
            .plans
            .iter()
            .any(|plan| matches!(&plan.rough, Surrogate::Replay(replay) if is_jagged(&replay.0.case.model)))
        {
            3e-2
        } else {
            5e-3
        }
    }

    fn price(&self, model: &Model, out: &mut [Priced], stop: &Stop) -> Result<bool, Halt> {
        for Plan { at, rate, rough, correction } in &self.plans {
            let Some(price) = self.rough_price(rough, with_rate(model, *rate), stop)? else { return Ok(false) };
            out[*at] = Priced { price: price + correction.price, ..*correction };
        }
        Ok(true)
    }
}
