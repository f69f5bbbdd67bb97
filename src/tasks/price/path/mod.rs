//! A price by simulated paths: which methods apply, and the sampler for each.

mod trials;

use std::sync::OnceLock;

use super::{Greek, PriceRequest};
use crate::estimators::batch::Span;
use crate::estimators::driver::Figure;
use crate::estimators::group::Group;
use crate::estimators::pilot::{Pilot, PilotWork, Workshop};
use crate::estimators::sampler::{Axis, Sampler};
use crate::estimators::schedule::Target;
use crate::estimators::stop::{Halt, Stop};
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::models::process::{Conditioning, Input, Process, WILD_RATE, percentages};
use crate::products::Product;
use crate::products::contract::{Profile, Reading};
use crate::samplers::SamplerSpec;
use crate::samplers::path::greeks::TRUNCATION_SHARE;
use crate::samplers::path::ladder::MAX_STEPS;
use crate::samplers::path::{COST_UNIT, Controls, GreekSpec, PathSampler, PathSpec, controls};
use crate::tasks::estimate::{Cost, Estimate, Greeks, Sensitivity};
use crate::tasks::problem::{Problem, Variant};
use crate::tasks::rounding::rounded;
use crate::tasks::settings::{Estimator, Method, Precision, RELATIVE_FLOOR, Sampling, Scheme};

/// A contract shorter than this, 30 ms, has steps too short to compute with.
const SHORTEST_MATURITY: f64 = 1e-9;
/// Growth or discounting by more than e to this power overflows the moments.
const LARGEST_EXPONENT: f64 = 50.0;

pub struct PathProblem<'a> {
    request: &'a PriceRequest,
    model: Model,
    /// The model that the pilot sees.
    rounded: Model,
    product: Product,
    profile: Profile,
    /// The means of the controls, under the rounded model and under the exact one.
    control_means: OnceLock<[Vec<f64>; 2]>,
}

pub(crate) fn process(model: &Model) -> &dyn Process {
    model.process().expect("the pairing of model and product was checked")
}

/// The rules between the fields of a model with paths and a product on them. Faults are under `/model` and `/product`.
pub(crate) fn check_contract(model: &Model, product: &Product) -> Result<(), Invalid> {
    let (process, maturity) = (process(model), product.maturity());
    let mut invalid = Invalid::default();
    invalid.nest("/model", process.check(maturity));
    if invalid.errors.is_empty() {
        invalid.nest("/product", product.contract().map_or(Ok(()), |contract| contract.check(process)));
        if maturity > 0.0 && maturity < SHORTEST_MATURITY {
            invalid.add("/product/maturity", format!("must be 0 or at least {SHORTEST_MATURITY:e} years"));
        } else if (process.input(Input::Rate) * maturity).abs() > LARGEST_EXPONENT {
            invalid
                .add("/model/rate", format!("compounds to over e^{LARGEST_EXPONENT} by the maturity; 0.05 means 5%"));
        } else if process.forwards().iter().any(|forward| forward.growth * maturity > LARGEST_EXPONENT) {
            invalid.add("/model", format!("the yield grows the price over e^{LARGEST_EXPONENT} times by the maturity"));
        }
    }
    invalid.into_result()
}

impl<'a> PathProblem<'a> {
    pub fn new(request: &'a PriceRequest) -> Result<Self, Invalid> {
        let model = request.model.simulated();
        check_contract(&model, &request.product)?;
        let spot = process(&model).input(Input::Spot);
        let product = request.product.as_of_today(spot);
        let contract =
            product.contract().ok_or_else(|| Invalid::at("/product/type", "is not a function of one path"))?;
        let profile = contract.profile(process(&model));

        let near = rounded(&model);
        let side = |spot: f64| profile.kink.map(|kink| spot.partial_cmp(&kink));
        let behaviour = |model| {
            process(model)
                .schemes()
                .into_iter()
                .map(|scheme| (scheme, process(model).traits(scheme)))
                .collect::<Vec<_>>()
        };
        let alike = side(spot) == side(process(&near).input(Input::Spot)) && behaviour(&near) == behaviour(&model);
        let rounded = if alike && check_contract(&near, &product).is_ok() { near } else { model.clone() };
        let problem = Self { request, model, rounded, product, profile, control_means: OnceLock::new() };
        problem.check_greeks()?;
        problem.first_scheme()?;
        Ok(problem)
    }

    fn check_greeks(&self) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        for (at, &greek) in self.request.greeks.iter().enumerate() {
            let detail = match greek {
                _ if self.request.greeks[..at].contains(&greek) => "is listed twice",
                Greek::Rho if matches!(self.request.model, Model::CirShortRate(_)) => {
                    "does not apply: the short rate's Greek is delta"
                }
                Greek::Theta if self.product.maturity() == 0.0 => "does not exist at maturity",
                _ => continue,
            };
            invalid.add(format!("/greeks/{at}"), detail);
        }
        invalid.into_result()
    }

    /// The likeliest scheme that goes with the request's method.
    fn first_scheme(&self) -> Result<Scheme, Invalid> {
        let (pinned, schemes) = (&self.request.method, process(&self.model).schemes());
        if pinned.scheme.is_some_and(|scheme| !schemes.contains(&scheme)) {
            let names = serde_json::json!(schemes).to_string().replace(['[', ']', '"'], "").replace(',', ", ");
            return Err(Invalid::at("/method/scheme", format!("does not apply to this model, which takes {names}")));
        }
        let attempt = |scheme| self.spec(&Method { scheme: Some(scheme), ..pinned.clone() }).map(|_| scheme);
        let mut attempts =
            schemes.into_iter().filter(|&scheme| pinned.scheme.is_none_or(|pinned| pinned == scheme)).map(attempt);
        let first = attempts.next().expect("every model has a scheme");
        first.or_else(|refusal| attempts.find(Result::is_ok).unwrap_or(Err(refusal)))
    }

    /// The rounded problem under a method, without controls.
    fn spec(&self, method: &Method) -> Result<PathSpec, Invalid> {
        let (pinned, scheme) = (&self.request.method, method.scheme.expect("a trial names its scheme"));
        let traits = process(&self.rounded).traits(scheme);
        let on_final_price = self.profile.reading == Reading::Final;
        let last_step = on_final_price && traits.conditioning == Conditioning::LastStep;
        let obstacle = if on_final_price && traits.conditioning == Conditioning::Nothing {
            Some("does not apply: this scheme leaves no Gaussian for a payoff on the final price to integrate")
        } else if last_step && traits.exact_on_grid && pinned.base_steps == Some(1) {
            Some("would make the one exact step a closed form and no simulation; raise base_steps")
        } else {
            None
        };
        if let (Some(obstacle), Some(true)) = (obstacle, pinned.smoothing) {
            return Err(Invalid::at("/method/smoothing", obstacle));
        }
        let smoothing = obstacle.is_none() && method.smoothing.unwrap_or(true);
        let stable_steps =
            (self.profile.timeline.horizon / process(&self.rounded).longest_step(scheme)).ceil().max(1.0) as u32;
        let fewest = stable_steps.max(if smoothing && last_step { 2 } else { 1 });
        let greeks = (!self.request.greeks.is_empty()).then(|| GreekSpec {
            names: self.request.greeks.clone(),
            relative_rmse: self.greek_tolerance(),
            wide: method.precision == Some(Precision::Mixed),
        });
        let mut spec = PathSpec {
            model: self.rounded.clone(),
            product: self.product.clone(),
            scheme,
            refinement: method.refinement.unwrap_or(2),
            base_steps: pinned.base_steps.unwrap_or(fewest.max(method.base_steps.unwrap_or(1))),
            stable_steps,
            antithetic: method.antithetic.unwrap_or(false),
            smoothing,
            controls: Controls::NONE,
            greeks,
        };
        if pinned.base_steps.or(method.base_steps).is_none() {
            spec.base_steps = spec.evenest_base_steps();
        }
        let ladder = spec.ladder();
        if ladder.step_count(ladder.resolved() + 2) > MAX_STEPS {
            let field = if pinned.refinement.is_some() { "/method/refinement" } else { "/product/maturity" };
            return Err(Invalid::at(field, format!("judging the bias would take a path of over {MAX_STEPS} steps")));
        }
        Ok(spec)
    }

    /// No method alters them, so any spec of the rounded problem serves.
    fn control_means(&self, spec: &PathSpec) -> &[Vec<f64>; 2] {
        self.control_means.get_or_init(|| {
            [spec.control_means(), PathSpec { model: self.model.clone(), ..spec.clone() }.control_means()]
        })
    }

    /// A Greek often passes through zero while it still matters, so its floor is lower than a price's, as far as its
    /// finite difference is accurate enough for that.
    fn floored_units(&self, sampler: &PathSampler) -> Vec<f64> {
        let mut units = sampler.units().to_vec();
        for (unit, truncation) in units[1..].iter_mut().zip(&sampler.truncations) {
            let least = truncation / (TRUNCATION_SHARE * self.greek_tolerance() * RELATIVE_FLOOR);
            *unit = least.max(0.1 * *unit).min(*unit);
        }
        units
    }

    fn greek_tolerance(&self) -> f64 {
        self.request.accuracy.greeks_relative_rmse.unwrap_or(0.01)
    }
}

impl Problem for PathProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    fn trials(&self) -> Vec<Method> {
        self.methods_to_try()
    }

    fn variant(&self, method: &Method, workshop: Workshop) -> Result<Option<Variant>, Halt> {
        let Ok(spec) = self.spec(method) else { return Ok(None) };
        let mut method = Method { smoothing: Some(spec.smoothing), ..method.clone() };
        let (mut multiples, mut pilot_work, mut plain_variance) = (vec![], PilotWork::default(), None);
        let sizes = spec.sizes();
        if method.control_variate == Some(true) && sizes.heavy_tailed && self.profile.has_parity {
            // No fit can see so heavy a tail, but parity removes it exactly.
            multiples = vec![1.0];
        } else if method.control_variate == Some(true) && sizes.random {
            let controls = Controls::Exposed(self.control_means(&spec)[0].len());
            let source = SamplerSpec::PathControls(PathSpec { controls, greeks: None, ..spec.clone() }).build();
            let mut pilot =
                Pilot::new(workshop, source, method.sampling.unwrap_or(Sampling::Pseudo), Precision::Double, 1.0);
            let fit = controls::fit(&mut pilot)?;
            (multiples, plain_variance, pilot_work) = (fit.multiples, Some(fit.plain_variance), pilot.work);
        }
        let [rounded_controls, controls] = [0, 1].map(|model| {
            let means = if multiples.is_empty() { &[] } else { &self.control_means(&spec)[model][..] };
            Controls::subtracted(multiples.iter().copied(), means)
        });
        method.base_steps = self.request.method.base_steps.or(method.base_steps);
        let ladder = spec.ladder();
        Ok(Some(Variant {
            method,
            units: self.floored_units(&PathSampler::new(spec.clone())),
            steps_by_level: (0..=ladder.max_level()).map(|level| ladder.step_count(level) as u32).collect(),
            plain_variance,
            pilot_work,
            spec: SamplerSpec::Path(PathSpec { model: self.model.clone(), controls, ..spec.clone() }),
            pilot_spec: SamplerSpec::Path(PathSpec { controls: rounded_controls, ..spec }),
        }))
    }

    /// An exact scheme would leave a convergence test nothing to show.
    fn plain_method(&self) -> Method {
        let pinned = &self.request.method;
        let plain = Method {
            sampling: Some(Sampling::Pseudo),
            refinement: Some(2),
            base_steps: None,
            control_variate: Some(false),
            precision: Some(Precision::Double),
            ..self.first_method()
        };
        if self.is_single_level(&pinned.over(&plain)) {
            Method { scheme: Some(Scheme::Milstein), ..plain }
        } else {
            plain
        }
    }

    fn axes(&self, method: &Method) -> Vec<Axis> {
        self.spec(method).map_or(vec![], |spec| PathSampler::new(PathSpec { greeks: None, ..spec }).axes())
    }

    fn further_targets(&self, units: &[f64]) -> Vec<Target> {
        let relative = self.greek_tolerance() * (1.0 - TRUNCATION_SHARE);
        units[1..].iter().map(|unit| Target { absolute: relative * RELATIVE_FLOOR * unit, relative }).collect()
    }

    fn greeks(&self, figures: &[Figure], spec: &SamplerSpec) -> Option<Greeks> {
        let SamplerSpec::Path(spec @ PathSpec { greeks: Some(GreekSpec { names, .. }), .. }) = spec else {
            return None;
        };
        let truncations = PathSampler::new(spec.clone()).truncations;
        let sensitivity = |quantity: usize| {
            let truncation = truncations.get(quantity - 1).unwrap_or(&0.0);
            let figure = Figure { bias: figures[quantity].bias + truncation, ..figures[quantity] };
            Sensitivity {
                value: figure.value,
                standard_error: figure.standard_error,
                bias: figure.bias,
                rmse: figure.rmse(),
            }
        };
        let named = |greek| names.iter().position(|&name| name == greek).map(|at| sensitivity(1 + at));
        let assets: Vec<_> = (1 + names.len()..figures.len()).map(sensitivity).collect();
        Some(Greeks {
            delta: named(Greek::Delta),
            gamma: named(Greek::Gamma),
            vega: named(Greek::Vega),
            rho: named(Greek::Rho),
            theta: named(Greek::Theta),
            asset_deltas: Some(assets).filter(|assets| !assets.is_empty()),
        })
    }

    /// With no time left to simulate, every path is the empty one, and one block of them is the answer.
    fn certain(&self, seed: u64) -> Result<Option<Estimate>, Halt> {
        let mut method = self.first_method();
        let (Ok(spec), 0.0) = (self.spec(&method), self.profile.timeline.horizon) else { return Ok(None) };
        method.estimator = method.pinned_estimator().or(Some(Estimator::Mc));
        let spec = SamplerSpec::Path(PathSpec { model: self.model.clone(), ..spec });
        let block = Span { group: Group::single(vec![0]), sampling: Sampling::Pseudo, seed, blocks: 0..1 };
        let tally = block.compute(&*spec.build().sampler, &Stop::default())?;
        let figures: Vec<_> =
            tally.0.iter().map(|moments| Figure { value: moments.mean[0], standard_error: 0.0, bias: 0.0 }).collect();
        let cost = Cost::nothing(COST_UNIT);
        let greeks = self.greeks(&figures, &spec);
        Ok(Some(Estimate { greeks, warnings: self.warnings(), ..Estimate::of(figures[0], method, seed, cost) }))
    }

    fn warnings(&self) -> Vec<Warning> {
        match &self.request.model {
            Model::CirShortRate(model) => percentages([
                ("initial_rate", model.initial_rate, WILD_RATE),
                ("long_run_mean", model.long_run_mean, WILD_RATE),
            ]),
            _ => process(&self.model).doubts(),
        }
    }
}
