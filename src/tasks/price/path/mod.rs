//! A price by simulated paths: which methods apply, and the sampler for each.

pub(super) mod exercise;
mod nearby;
mod parts;
mod results;
mod trials;

use std::sync::{Arc, OnceLock};

pub use self::parts::Wanted;
use super::check::check_product;
use super::{Greek, PriceRequest};
use crate::estimators::batch::Span;
use crate::estimators::driver::Figure;
use crate::estimators::group::Group;
use crate::estimators::pilot::{Pilot, PilotWork, Resources};
use crate::estimators::sampler::{Axis, Sampler};
use crate::estimators::schedule::Target;
use crate::estimators::stop::{Halt, Stop};
use crate::invalid::{Invalid, Warning};
use crate::models::motion::Space;
use crate::models::traits::Conditioning;
use crate::products::Product;
use crate::products::contract::Profile;
use crate::products::exercise::{MAX_OFFERS, Right};
use crate::samplers::SamplerSpec;
use crate::samplers::path::exercise::Exercise;
use crate::samplers::path::greeks::{NUMBER_FLOOR, TRUNCATION_SHARE};
use crate::samplers::path::hierarchy::MAX_STEPS;
use crate::samplers::path::trade::Case;
use crate::samplers::path::{COST_UNIT, Controls, GreekSpec, PathSampler, PathSpec, controls, importance};
use crate::tasks::estimate::{Cost, Estimate};
use crate::tasks::problem::{Problem, Variant};
use crate::tasks::settings::{Estimator, Method, Precision, RELATIVE_FLOOR, Sampling, Scheme};

/// A relative tolerance treats a value as at least this share of what cancels within it. A swap at par then takes about
/// as long as one that is a fifth of its standard deviation from par.
const CANCELLING_FLOOR: f64 = 0.5;

pub struct PathProblem<'a> {
    request: &'a PriceRequest,
    exact: Arc<Case>,
    /// What the pilots see. Validation has no need of it.
    near: OnceLock<Arc<Case>>,
    /// See [`GreekSpec::narrowing`].
    narrowing: Vec<f64>,
    /// The policies of a contract with a right, once they are fitted.
    exercise: Exercise,
    wanted: Wanted,
}

impl<'a> PathProblem<'a> {
    /// The request's model has passed its check.
    pub fn of_checked(request: &'a PriceRequest) -> Result<Self, Invalid> {
        Self::wanting(request, Wanted::default())
    }

    pub fn wanting(request: &'a PriceRequest, wanted: Wanted) -> Result<Self, Invalid> {
        let product = match &request.product {
            // Its trades have been checked one by one.
            book @ Product::Book(_) => book.clone(),
            product => product.as_of_today(&check_product(&request.model, product, request.valuation_date)?),
        };
        let exact = Case::new(request.model.clone(), product).into();
        let problem =
            Self { request, exact, near: OnceLock::new(), narrowing: vec![], exercise: Exercise::default(), wanted };
        problem.check_greeks()?;
        problem.first_scheme()?;
        Ok(problem)
    }

    /// The same case for another request, with nothing fitted and nothing further wanted.
    fn afresh<'b>(&self, request: &'b PriceRequest) -> PathProblem<'b> {
        let (near, narrowing, exercise, wanted) = Default::default();
        PathProblem { request, exact: self.exact.clone(), near, narrowing, exercise, wanted }
    }

    /// Whether it takes finite differences, for Greeks or for numbers of the model.
    fn has_differences(&self) -> bool {
        !self.request.greeks.is_empty() || !self.wanted.numbers.is_empty()
    }

    fn profile(&self) -> &Profile {
        &self.exact.trade().profile
    }

    pub fn right(&self) -> Option<&Right> {
        self.profile().right.as_ref()
    }

    fn check_greeks(&self) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        for (at, &greek) in self.request.greeks.iter().enumerate() {
            let detail = match greek {
                _ if self.request.greeks[..at].contains(&greek) => "is listed twice",
                Greek::Rho if self.exact.trade().process.is_short_rate => {
                    "does not apply: the short rate's Greek is delta"
                }
                Greek::Theta if self.exact.product.maturity() == 0.0 => "does not exist at maturity",
                _ => continue,
            };
            invalid.add(format!("/greeks/{at}"), detail);
        }
        invalid.into_result()
    }

    /// The likeliest scheme that goes with the request's method.
    fn first_scheme(&self) -> Result<Scheme, Invalid> {
        let (pinned, schemes) = (&self.request.method, self.exact.trade().process.schemes());
        if pinned.scheme.is_some_and(|scheme| !schemes.contains(&scheme)) {
            let names = serde_json::json!(schemes).to_string().replace(['[', ']', '"'], "").replace(',', ", ");
            return Err(Invalid::at("/method/scheme", format!("does not apply to this model, which takes {names}")));
        }
        let attempt =
            |scheme| self.spec(&self.exact, &Method { scheme: Some(scheme), ..pinned.clone() }).map(|_| scheme);
        let mut attempts =
            schemes.into_iter().filter(|&scheme| pinned.scheme.is_none_or(|pinned| pinned == scheme)).map(attempt);
        let first = attempts.next().expect("every model has a scheme");
        first.or_else(|refusal| attempts.find(Result::is_ok).unwrap_or(Err(refusal)))
    }

    /// A case under a method, without controls.
    fn spec(&self, case: &Arc<Case>, method: &Method) -> Result<PathSpec, Invalid> {
        let (pinned, scheme) = (&self.request.method, method.scheme.expect("a trial names its scheme"));
        let traits = case.trade().traits(scheme);
        if self.right().is_some() && !traits.interpolates {
            return Err(Invalid::at(
                "/method/scheme",
                "does not apply: early exercise needs steps that a Brownian motion drives",
            ));
        }
        let on_final_price = case.trade().profile.timeline.is_terminal();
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
        let stable_steps = (case.trade().horizon() / case.trade().process.longest_step(scheme)).ceil().max(1.0) as u32;
        let fewest = stable_steps.max(if smoothing && last_step { 2 } else { 1 });
        let harmonics = case
            .trade()
            .profile
            .harmonics
            .filter(|_| method.control_variate == Some(true) && traits.space == Space::Log);
        let fewest = fewest.max(harmonics.map_or(1, |harmonics| harmonics.fewest_steps));
        let greeks = self.has_differences().then(|| GreekSpec {
            names: self.request.greeks.clone(),
            numbers: self.wanted.numbers.clone(),
            by_asset: self.request.greeks.contains(&Greek::Delta) && !self.wanted.is_part,
            relative_rmse: self.greek_tolerance(),
            wide: method.precision == Some(Precision::Mixed),
            narrowing: self.narrowing.clone(),
        });
        let mut spec = PathSpec {
            case: case.clone(),
            scheme,
            refinement: method.refinement.unwrap_or(2),
            base_steps: pinned.base_steps.unwrap_or(fewest.max(method.base_steps.unwrap_or(1))),
            stable_steps,
            antithetic: method.antithetic.unwrap_or(false),
            smoothing,
            extrapolates: method.estimator.is_some_and(Estimator::extrapolates),
            importance: (method.importance_sampling == Some(true)).then_some(1.0),
            controls: Controls::NONE,
            greeks,
            cash_flows: false,
            adjoint: self.wanted.columns.clone(),
            exercise: self.right().map(|_| Exercise {
                has_controls: pinned.control_variate != Some(false),
                hedges: method.control_variate != Some(false),
                ..self.exercise.clone()
            }),
        };
        let times = case.trade().required_times(scheme);
        if pinned.base_steps.or(method.base_steps).is_none() {
            spec.base_steps = spec.evenest_base_steps(&times);
        }
        if spec.adjoint.is_some() {
            spec = self.for_adjoint(spec, method, &times).ok_or_else(|| Invalid::at("/method", "has no adjoint"))?;
        }
        let hierarchy = spec.hierarchy(&times);
        if let Some(right) = self.right() {
            if pinned.base_steps.is_some() && hierarchy.resolved() > 0 {
                let dates = hierarchy.step_count(hierarchy.resolved());
                return Err(Invalid::at(
                    "/method/base_steps",
                    format!("must be at least {dates}: early exercise needs every date on every level"),
                ));
            } else if right.offers.is_none() && pinned.estimator.is_some_and(Estimator::extrapolates) {
                return Err(Invalid::at(
                    "/method/estimator",
                    "does not apply: each level of exercise at any time is already extrapolated",
                ));
            } else if right.offers.is_none() && hierarchy.step_count(hierarchy.resolved() + 3) > MAX_OFFERS {
                let field =
                    if pinned.base_steps.or(pinned.refinement).is_some() { "/method" } else { "/product/maturity" };
                return Err(Invalid::at(
                    field,
                    format!("judging the bias would take over {MAX_OFFERS} dates of exercise"),
                ));
            }
        }
        if hierarchy.step_count(hierarchy.resolved() + 2) > MAX_STEPS {
            let field = if pinned.refinement.is_some() { "/method/refinement" } else { "/product/maturity" };
            return Err(Invalid::at(field, format!("judging the bias would take a path of over {MAX_STEPS} steps")));
        }
        Ok(spec)
    }

    /// The spec that a method's pilots run on. It has the same axes as `sampler`, which is the exact one.
    fn for_pilots(&self, method: &Method, spec: &PathSpec, sampler: &PathSampler) -> PathSpec {
        if self.right().is_some() || spec.adjoint.is_some() || !self.wanted.numbers.is_empty() {
            // A policy suits only the case that it was fitted on, and a number only its own model.
            return spec.clone();
        }
        let is_dated = self.request.valuation_date.is_some();
        let near =
            self.near.get_or_init(|| self.exact.for_pilots(is_dated).map_or_else(|| self.exact.clone(), Arc::new));
        // One step for each date is one for each of the pilot's own.
        let holds_all =
            method.base_steps.is_some() && method.base_steps == self.steps_for_every_date(&self.exact, method);
        let base_steps = if holds_all { self.steps_for_every_date(near, method) } else { Some(spec.base_steps) };
        let has_same_axes = |near: &PathSpec| PathSampler::new(near.clone()).axes() == sampler.axes();
        let near_spec = self.spec(near, &Method { base_steps, ..method.clone() }).ok().filter(has_same_axes);
        near_spec.unwrap_or_else(|| spec.clone())
    }

    /// The steps of the first level that holds every time that a case requires.
    fn steps_for_every_date(&self, case: &Arc<Case>, method: &Method) -> Option<u32> {
        let spec = self.spec(case, &Method { base_steps: None, ..method.clone() }).ok()?;
        let hierarchy = spec.hierarchy(&case.trade().required_times(spec.scheme));
        Some(hierarchy.step_count(hierarchy.resolved()) as u32)
    }

    /// The size of each quantity that its relative tolerance takes a floor from.
    fn floored_units(&self, sampler: &PathSampler) -> Vec<f64> {
        let mut units = sampler.units().to_vec();
        let floored = |unit: f64, cancelling: f64| unit.max(CANCELLING_FLOOR * cancelling / RELATIVE_FLOOR);
        units[0] = floored(units[0], self.exact.sizes().cancelling);
        units[1..].iter_mut().zip(&sampler.truncations).for_each(|(unit, truncation)| *unit = truncation.floor_unit);
        if self.wanted.columns.is_some() {
            units[1..].iter_mut().for_each(|unit| *unit *= NUMBER_FLOOR);
        } else if !self.has_differences() {
            let of_trades =
                self.exact.sizes().members.iter().map(|[typical, cancelling]| floored(*typical, *cancelling));
            units[1..].iter_mut().zip(of_trades).for_each(|(unit, floor)| *unit = floor);
        }
        units
    }

    fn greek_tolerance(&self) -> f64 {
        self.request.accuracy.greek_tolerance()
    }

    /// The multiples of the control variates, the work of fitting them, and the payoff's variance without them.
    fn fitted_controls(
        &self,
        method: &Method,
        pilot_spec: &PathSpec,
        is_alone: bool,
        resources: Resources,
    ) -> Result<(Vec<f64>, PilotWork, Option<f64>), Halt> {
        let multiples = match &self.exact.product {
            _ if method.control_variate != Some(true) || self.right().is_some() => vec![],
            Product::Book(book) => book.multiples().collect(),
            // No fit can see a heavy tail, and a control would bring it to a payoff that has none. Parity removes it
            // exactly.
            _ => {
                let is_heavy = self.exact.sizes().tail.is_heavy();
                let parity = is_heavy.then(|| f64::from(self.profile().unbounded && self.profile().has_parity));
                let controls = Controls::Exposed(controls::count(pilot_spec, is_heavy, is_alone));
                if controls.count() > 0 {
                    let spec = PathSpec { controls, greeks: None, ..pilot_spec.clone() };
                    let mut pilot = single_pilot(SamplerSpec::PathControls(spec.clone()), method, resources);
                    let fit = controls::fit(&mut pilot, &spec, parity)?;
                    let plain_variance = Some(fit.plain_variance).filter(|_| spec.importance.is_none() && !is_heavy);
                    return Ok((fit.multiples, pilot.work, plain_variance));
                }
                Vec::from_iter(parity.filter(|&multiple| multiple > 0.0))
            }
        };
        Ok((multiples, PilotWork::default(), None))
    }
}

fn single_pilot<'a>(spec: SamplerSpec, method: &Method, resources: Resources<'a>) -> Pilot<'a> {
    Pilot::new(resources, spec.build(), method.sampling.unwrap_or(Sampling::Pseudo), Precision::Double, 1.0)
}

impl Problem for PathProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    fn trials(&self) -> Vec<Method> {
        self.methods_to_try()
    }

    fn variant(&self, method: &Method, resources: Resources) -> Result<Option<Variant>, Halt> {
        let Ok(spec) = self.spec(&self.exact, method) else { return Ok(None) };
        let sampler = PathSampler::new(spec.clone());
        let pilot_spec = self.for_pilots(method, &spec, &sampler);
        let mut method = Method { smoothing: Some(spec.smoothing), ..method.clone() };
        let (multiples, mut pilot_work, plain_variance) =
            self.fitted_controls(&method, &pilot_spec, true, resources)?;
        let controlled = |spec: PathSpec| {
            let means = if multiples.is_empty() { &[] } else { spec.case.control_means() };
            PathSpec { controls: Controls::subtracted(multiples.iter().copied(), means), ..spec }
        };
        let (mut spec, mut pilot_spec) = (controlled(spec), controlled(pilot_spec));
        if spec.importance.is_some() {
            let mut pilot =
                single_pilot(SamplerSpec::Path(PathSpec { greeks: None, ..pilot_spec.clone() }), &method, resources);
            let share = importance::hit_share(&mut pilot)?.or(spec.importance);
            (spec.importance, pilot_spec.importance, pilot_work) = (share, share, pilot_work.plus(pilot.work));
        }
        method.base_steps = self.request.method.base_steps.or(method.base_steps);
        let hierarchy = sampler.hierarchy();
        Ok(Some(Variant {
            method,
            units: self.floored_units(&sampler),
            steps_by_level: (0..=hierarchy.max_level()).map(|level| hierarchy.step_count(level) as u32).collect(),
            plain_variance,
            pilot_work,
            spec: SamplerSpec::Path(PathSpec { cash_flows: !self.wanted.is_part, ..spec }),
            pilot_spec: SamplerSpec::Path(pilot_spec),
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
        self.spec(&self.exact, method).map_or(vec![], |spec| PathSampler::new(PathSpec { greeks: None, ..spec }).axes())
    }

    fn further_targets(&self, units: &[f64]) -> Vec<Target> {
        let share = if self.has_differences() { 1.0 - TRUNCATION_SHARE } else { 1.0 };
        let (relative, is_of_trades) =
            (share * self.greek_tolerance(), !self.has_differences() && self.wanted.columns.is_none());
        let target = |(at, &unit): (usize, &f64)| match &self.wanted.allowed {
            Some(allowed) => Target { absolute: share * allowed[at], relative: 0.0 },
            None if is_of_trades => self.request.accuracy.target(unit),
            None => Target { absolute: relative * RELATIVE_FLOOR * unit, relative },
        };
        units[1..].iter().enumerate().map(target).collect()
    }

    fn completed(&self, estimate: Estimate, figures: &[Figure], spec: &SamplerSpec) -> Estimate {
        let SamplerSpec::Path(spec) = spec else { return estimate };
        self.with_quantities(estimate, figures, &PathSampler::new(spec.clone()))
    }

    fn narrowed(&self, figures: &[Figure], spec: &SamplerSpec) -> Option<Box<dyn Problem + '_>> {
        let SamplerSpec::Path(spec @ PathSpec { greeks: Some(_), .. }) = spec else { return None };
        let narrowing = self.narrowing_after(figures, &PathSampler::new(spec.clone()))?;
        Some(Box::new(PathProblem {
            narrowing,
            exact: self.exact.clone(),
            near: self.near.clone(),
            exercise: self.exercise.clone(),
            wanted: self.wanted.clone(),
            ..*self
        }))
    }

    /// With no time left to simulate, every path is the empty one, and one block of them is the answer.
    fn certain(&self, seed: u64) -> Result<Option<Estimate>, Halt> {
        let mut method = self.first_method();
        let (Ok(spec), 0.0) = (self.spec(&self.exact, &method), self.exact.trade().horizon()) else { return Ok(None) };
        method.estimator = method.pinned_estimator().or(Some(Estimator::Mc));
        let spec = SamplerSpec::Path(PathSpec { cash_flows: true, ..spec });
        let block = Span { group: Group::single(vec![0]), sampling: Sampling::Pseudo, seed, blocks: 0..1 };
        let tally = block.compute(&*spec.build().sampler, &Stop::default())?;
        let figures: Vec<_> =
            tally.0.iter().map(|moments| Figure { value: moments.mean[0], standard_error: 0.0, bias: 0.0 }).collect();
        let cost = Cost::nothing(COST_UNIT);
        let estimate = Estimate { warnings: self.warnings(), ..Estimate::of(figures[0], method, seed, cost) };
        Ok(Some(self.completed(estimate, &figures, &spec)))
    }

    fn warnings(&self) -> Vec<Warning> {
        let of_product = self.exact.product.with_contract(|contract| contract.doubts(&self.exact.trade().process));
        [self.request.model.parameters().doubts(), of_product].concat()
    }
}
