//! A price by simulated paths: which methods apply, and which are worth trying.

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
use crate::products::contract::{Profile, Reading, Watch};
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
        let problem = Self { request, model, rounded, product, profile };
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
        let spec = PathSpec {
            model: self.rounded.clone(),
            product: self.product.clone(),
            scheme,
            refinement: method.refinement.unwrap_or(2),
            base_steps: pinned.base_steps.unwrap_or(fewest.max(method.base_steps.unwrap_or(1))),
            stable_steps,
            antithetic: method.antithetic.unwrap_or(false),
            smoothing,
            controls: Controls::Subtracted(vec![]),
            greeks,
        };
        let ladder = spec.ladder();
        if ladder.step_count(ladder.resolved() + 2) > MAX_STEPS {
            let field = if pinned.refinement.is_some() { "/method/refinement" } else { "/product/maturity" };
            return Err(Invalid::at(field, format!("judging the bias would take a path of over {MAX_STEPS} steps")));
        }
        Ok(spec)
    }

    fn greek_tolerance(&self) -> f64 {
        self.request.accuracy.greeks_relative_rmse.unwrap_or(0.01)
    }

    /// The exact step of a square-root process is fast only when it comes from the table.
    fn precision(&self, scheme: Scheme) -> Precision {
        let tabulated = scheme == Scheme::Exact && process(&self.model).schemes().contains(&Scheme::Qe);
        if tabulated && self.request.greeks.is_empty() { Precision::Mixed } else { Precision::Double }
    }

    /// The request's method, completed by the likeliest choices.
    fn first_method(&self) -> Method {
        let pinned = &self.request.method;
        let scheme = self.first_scheme().expect("the constructor found a scheme");
        // Levels whose variance falls slowly are best far apart.
        let slow = pinned.sampling == Some(Sampling::Pseudo)
            && (scheme == Scheme::Euler || (pinned.smoothing == Some(false) && self.profile.reading != Reading::Final));
        let mut method = pinned.over(&Method {
            estimator: Some(Estimator::Auto),
            sampling: Some(Sampling::Sobol),
            scheme: Some(scheme),
            refinement: Some(if slow { 6 } else { 2 }),
            base_steps: None,
            antithetic: Some(false),
            control_variate: Some(true),
            smoothing: Some(true),
            precision: Some(self.precision(scheme)),
        });
        if self.spec(&method).is_err() {
            method.refinement = Some(2);
        }
        method
    }

    /// Whether level 0 is already free of bias, so that there are no levels to space.
    fn is_single_level(&self, method: &Method) -> bool {
        self.axes(method).iter().all(|axis| axis.exact && axis.first_resolved == 0)
    }
}

impl Problem for PathProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    fn trials(&self) -> Vec<Method> {
        let first = self.first_method();
        let (none, single_level) = (Method::default, self.is_single_level(&first));
        let refinements = |factors: &[u32]| -> Vec<Method> {
            let factors = if single_level { &[] } else { factors };
            factors.iter().map(|&factor| Method { refinement: Some(factor), ..none() }).collect()
        };
        let schemes = process(&self.model).schemes();
        // Only a square-root process has no one best scheme. Its exact step cannot couple the extremes of bridges.
        let bridged = self.profile.timeline.watch == Watch::Always
            && matches!(self.profile.reading, Reading::Extreme | Reading::Survival);
        let couples =
            |scheme| scheme != Scheme::Euler && (!bridged || process(&self.model).traits(scheme).interpolates);
        let rivals = schemes[1..].iter().filter(|&&scheme| schemes.contains(&Scheme::Qe) && couples(scheme));
        let rivals = rivals
            .map(|&scheme| Method { scheme: Some(scheme), precision: Some(self.precision(scheme)), ..none() })
            .collect();
        // Smoothing is what makes continuous observation and Greeks converge, and is otherwise only a cost.
        let rough = (self.profile.timeline.watch != Watch::Always && self.request.greeks.is_empty())
            .then(|| Method { smoothing: Some(false), ..none() });
        let mixed = Method { precision: Some(Precision::Mixed), ..none() };
        let pseudo = Method { sampling: Some(Sampling::Pseudo), ..none() };
        // A named estimator is usually wanted for its own levels and costs, which a correction to each would blur.
        let mixed = (first.estimator == Some(Estimator::Auto) && self.request.greeks.is_empty()).then_some(mixed);
        let groups = [
            vec![first.clone()],
            refinements(&[4]),
            mixed.into_iter().collect(),
            rivals,
            rough.into_iter().collect(),
            vec![Method { antithetic: Some(true), ..none() }],
            refinements(&[8]),
            vec![Method { control_variate: Some(false), ..none() }],
            refinements(&[3, 10, 5, 2, 7, 6, 9]),
            if single_level {
                vec![]
            } else {
                vec![Method { base_steps: Some(2), ..none() }, Method { base_steps: Some(3), ..none() }]
            },
            vec![pseudo, Method { precision: Some(Precision::Double), ..none() }],
        ];
        groups.concat()
    }

    fn variant(&self, method: &Method, workshop: Workshop) -> Result<Option<Variant>, Halt> {
        let Ok(mut spec) = self.spec(method) else { return Ok(None) };
        let mut method = Method { smoothing: Some(spec.smoothing), ..method.clone() };
        let (mut pilot_work, mut plain_variance) = (PilotWork::default(), None);
        let sizes = spec.sizes();
        if method.control_variate == Some(true) && sizes.heavy_tailed && self.profile.has_parity {
            // No fit can see so heavy a tail, but parity removes it exactly.
            spec.controls = Controls::Subtracted(vec![1.0]);
        } else if method.control_variate == Some(true) && sizes.random {
            let source = SamplerSpec::PathControls(PathSpec { greeks: None, ..spec.clone() }).build();
            let mut pilot =
                Pilot::new(workshop, source, method.sampling.unwrap_or(Sampling::Pseudo), Precision::Double, 1.0);
            let fit = controls::fit(&mut pilot)?;
            (spec.controls, plain_variance, pilot_work) =
                (Controls::Subtracted(fit.multiples), Some(fit.plain_variance), pilot.work);
        }
        method.base_steps = self.request.method.base_steps.or(method.base_steps);
        let ladder = spec.ladder();
        Ok(Some(Variant {
            method,
            units: PathSampler::new(PathSpec { controls: Controls::Subtracted(vec![]), ..spec.clone() })
                .units()
                .to_vec(),
            steps_by_level: (0..=ladder.max_level()).map(|level| ladder.step_count(level) as u32).collect(),
            plain_variance,
            pilot_work,
            spec: SamplerSpec::Path(PathSpec { model: self.model.clone(), ..spec.clone() }),
            pilot_spec: SamplerSpec::Path(spec),
        }))
    }

    /// An exact scheme would leave a convergence test nothing to show.
    fn plain_method(&self) -> Method {
        let pinned = &self.request.method;
        let plain = Method {
            sampling: Some(Sampling::Pseudo),
            refinement: Some(2),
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
        let truncations =
            PathSampler::new(PathSpec { controls: Controls::Subtracted(vec![]), ..spec.clone() }).truncations;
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
