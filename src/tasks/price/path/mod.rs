//! A price by simulated paths: which methods apply, and the sampler for each.

pub(super) mod combined;
pub(super) mod exercise;
mod nearby;
mod parts;
mod results;
mod spec;
mod trials;

use std::sync::{Arc, OnceLock};

pub use self::parts::{Combination, Wanted};
use super::check::check_product;
use super::{Greek, Valuation, levels};
use crate::contracts::Product;
use crate::engine::compile::{Compiler, today};
use crate::engine::exercise::Right;
use crate::engine::passes::{Passes, importance};
use crate::engine::profile::Profile;
use crate::estimators::batch::Span;
use crate::estimators::driver::Figure;
use crate::estimators::group::Group;
use crate::estimators::pilot::{Pilot, PilotWork, Resources};
use crate::estimators::sampler::{Axis, Sampler};
use crate::estimators::schedule::Target;
use crate::invalid::{Invalid, Warning};
use crate::models::numeraire::Numeraire;
use crate::samplers::SamplerSpec;
use crate::samplers::path::exercise::Exercise;
use crate::samplers::path::greeks::{Measure, NUMBER_FLOOR, TRUNCATION_SHARE};
use crate::samplers::path::trade::Case;
use crate::samplers::path::{COST_UNIT, Controls, PathSampler, PathSpec, controls};
use crate::stop::{Halt, Stop};
use crate::tasks::estimate::{Cost, Estimate};
use crate::tasks::problem::{Problem, Variant};
use crate::tasks::settings::{Estimator, Method, Precision, RELATIVE_FLOOR, Sampling, Scheme};

/// A relative tolerance treats a value as at least this share of what cancels within it. A swap at par then takes about
/// as long as one that is a fifth of its standard deviation from par.
const CANCELLING_FLOOR: f64 = 0.5;
/// The most nodes of a value function that is only tried as a control.
const MOST_TRIED_NODES: usize = 1 << 20;

pub struct PathProblem<'a> {
    request: &'a Valuation,
    exact: Arc<Case>,
    /// What the pilots see. Validation has no need of it.
    near: OnceLock<Arc<Case>>,
    /// See [`GreekSpec::narrowing`](crate::samplers::path::GreekSpec::narrowing).
    narrowing: Vec<f64>,
    /// The policies of a contract with a right, once they are fitted.
    exercise: Exercise,
    /// That of any value function on a grid.
    effort: u8,
    wanted: Wanted,
}

impl<'a> PathProblem<'a> {
    /// The request's model has passed its check.
    pub fn of_checked(request: &'a Valuation) -> Result<Self, Invalid> {
        Self::wanting(request, Wanted::default())
    }

    pub fn wanting(request: &'a Valuation, wanted: Wanted) -> Result<Self, Invalid> {
        let passes = Passes::all_but(&request.method.passes_off);
        let product = match &request.product {
            // Its trades have been checked one by one.
            book @ Product::Book(_) => book.clone(),
            product => {
                let process = check_product(&request.model, product, request.valuation_date)?;
                if passes != Passes::default() {
                    // The graph may then be larger.
                    Compiler::new(&process, passes).check(product).map_err(|faults| faults.under("/product"))?;
                }
                product.as_of(&today(&process))
            }
        };
        let exact = Case::new(request.model.clone(), product, passes).into();
        let (near, narrowing, exercise, effort) = Default::default();
        let problem = Self { request, exact, near, narrowing, exercise, effort, wanted };
        problem.check_greeks()?;
        problem.first_scheme()?;
        Ok(problem)
    }

    /// The same case for another request, with nothing fitted and nothing further wanted.
    fn afresh<'b>(&self, request: &'b Valuation) -> PathProblem<'b> {
        let (near, narrowing, exercise, effort, wanted) = Default::default();
        PathProblem { request, exact: self.exact.clone(), near, narrowing, exercise, effort, wanted }
    }

    /// Whether it takes finite differences, for Greeks or for numbers of the model.
    fn has_differences(&self) -> bool {
        !self.request.greeks.is_empty() || !self.wanted.measures.is_empty()
    }

    /// The derivatives that follow the value, but for an adjoint's numbers.
    fn measures(&self) -> Vec<Measure> {
        let by_asset = self.request.greeks.contains(&Greek::Delta) && !self.wanted.is_part && self.has_asset_deltas();
        let deltas =
            self.exact.trade().process.assets.iter().filter(|_| by_asset).map(|asset| Measure::Delta(asset.place));
        let named = self.request.greeks.iter().copied().map(Measure::Greek);
        named.chain(self.wanted.measures.iter().copied()).chain(deltas).collect()
    }

    /// For each of some quantities after the value, the share of its tolerance that is not set aside for truncation.
    fn sampled_shares(&self) -> impl Iterator<Item = f64> {
        let columns = self.wanted.columns.as_deref().unwrap_or_default();
        let of_measure =
            |measure: Measure| if measure.columns(columns).is_empty() { 1.0 - TRUNCATION_SHARE } else { 1.0 };
        self.measures().into_iter().map(of_measure).chain(std::iter::repeat(1.0))
    }

    /// Whether a delta comes with one for each asset.
    pub fn has_asset_deltas(&self) -> bool {
        let product = &self.exact.product;
        matches!(product, Product::Basket(_)) || product.is_scripted() && self.exact.trade().process.names.len() > 1
    }

    fn profile(&self) -> &Profile {
        &self.exact.trade().profile
    }

    pub fn right(&self) -> Option<&Right> {
        self.profile().right.as_ref()
    }

    /// Whether it has a right whose bounds come from a value function on a grid.
    pub fn exercises_on_grid(&self) -> bool {
        self.right().is_some() && self.exact.trade().horizon() > 0.0 && self.first_method().grid == Some(true)
    }

    fn check_greeks(&self) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        for (at, &greek) in self.request.greeks.iter().enumerate() {
            let detail = match greek {
                _ if self.request.greeks[..at].contains(&greek) => "is listed twice",
                Greek::Rho if self.exact.trade().process.numeraire != Numeraire::Curve => {
                    "does not apply: the short rate's Greek is delta"
                }
                Greek::Theta if self.exact.product.maturity() == 0.0 => "does not exist at maturity",
                _ => continue,
            };
            invalid.add(format!("/greeks/{at}"), detail);
        }
        invalid.into_result()
    }

    fn value_unit(&self) -> f64 {
        floored(self.exact.sizes().typical, self.exact.sizes().cancelling)
    }

    /// The size of each quantity that its relative tolerance takes a floor from.
    fn floored_units(&self, sampler: &PathSampler) -> Vec<f64> {
        let mut units = sampler.units().to_vec();
        units[0] = self.value_unit();
        units[1..].iter_mut().zip(&sampler.truncations).for_each(|(unit, truncation)| *unit = truncation.floor_unit);
        if self.has_differences() {
            return units;
        } else if self.wanted.columns.is_some() {
            units[1..].iter_mut().for_each(|unit| *unit *= NUMBER_FLOOR);
        } else {
            let of_trades =
                self.exact.sizes().members.iter().map(|[typical, cancelling]| floored(*typical, *cancelling));
            units[1..].iter_mut().zip(of_trades).for_each(|(unit, floor)| *unit = floor);
        }
        units
    }

    fn greek_tolerance(&self) -> f64 {
        self.request.accuracy.greek_tolerance()
    }

    /// The place of the control that is the contract under a continuous barrier. It doubles a step's time, so it is left
    /// out where it is worth less than the tolerance: the allowance for unseen events then sets the number of samples.
    fn bridged_control(&self) -> Option<usize> {
        let (trade, place) = (self.exact.trade(), self.profile().timeline.bridged_control()?);
        let value = self.exact.control_means().get(place)? * trade.process.discount(trade.horizon());
        (value > self.request.accuracy.target(self.exact.sizes().typical).absolute).then_some(place)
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
            _ if method.control_variate != Some(true) || self.right().is_some() || pilot_spec.grid.is_some() => vec![],
            Product::Book(book) => book.multiples().collect(),
            _ => {
                let is_heavy = self.exact.sizes().tail.is_heavy();
                let parity = f64::from(self.profile().magnitude.unbounded && self.profile().has_parity());
                let bridged = self.bridged_control().filter(|_| is_alone && controls::can_bridge(pilot_spec));
                let count = controls::count(pilot_spec, is_heavy, is_alone, bridged.is_some());
                if count > 0 {
                    let spec = PathSpec { controls: Controls::Exposed(count), greeks: None, ..pilot_spec.clone() };
                    let (has_harmonics, spec) = (spec.harmonics().is_some(), SamplerSpec::PathControls(spec));
                    // Harmonics are too many for Sobol scrambles to fit.
                    let mut pilot = single_pilot(spec, method.sampling.filter(|_| !has_harmonics), resources);
                    let fit = if has_harmonics {
                        controls::fit_harmonics(&mut pilot, parity)?
                    } else {
                        controls::fit(&mut pilot, count)?
                    };
                    let plain_variance =
                        Some(fit.plain_variance).filter(|_| pilot_spec.importance.is_none() && !is_heavy);
                    return Ok((fit.multiples, pilot.work, plain_variance));
                }
                // No fit can see a heavy tail, and a control would bring it to a payoff that has none. Parity removes
                // it exactly, and a continuous barrier has the payoff's own.
                let taken_once = if parity > 0.0 { Some(0) } else { bridged }.filter(|_| is_heavy);
                taken_once.map_or(vec![], |place| (0..=place).map(|at| f64::from(at == place)).collect())
            }
        };
        Ok((multiples, PilotWork::default(), None))
    }
}

fn floored(unit: f64, cancelling: f64) -> f64 {
    unit.max(CANCELLING_FLOOR * cancelling / RELATIVE_FLOOR)
}

fn single_pilot<'a>(spec: SamplerSpec, sampling: Option<Sampling>, resources: Resources<'a>) -> Pilot<'a> {
    Pilot::new(resources, spec.build(), sampling.unwrap_or(Sampling::Pseudo), Precision::Double, 1.0)
}

impl Problem for PathProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    fn trials(&self) -> Vec<Method> {
        self.methods_to_try()
    }

    fn informed(&self, method: &Method, share: f64) -> Method {
        Method { refinement: self.refinement_for(method, share), ..Method::default() }.over(method)
    }

    fn variant(&self, method: &Method, resources: Resources) -> Result<Option<Variant>, Halt> {
        let Ok(mut spec) = self.spec(&self.exact, method) else { return Ok(None) };
        let sampler = PathSampler::new(spec.clone());
        let is_trial = spec.grid.is_some() && self.right().is_none() && self.request.method.grid.is_none();
        if is_trial && !sampler.has_room(MOST_TRIED_NODES) {
            return Ok(None);
        }
        let (pilot_spec, hierarchy) = (self.for_pilots(method, &spec, &sampler), sampler.hierarchy());
        if self.profile().harmonics().is_some() {
            spec.case = Case::beside(self.exact.model.clone(), self.exact.product.clone(), &pilot_spec.case).into();
        }
        let is_lognormal = self.exact.trade().traits(spec.scheme).is_lognormal();
        if method.control_variate == Some(true) && !is_lognormal && self.profile().timeline.averages() {
            // A Fourier integral over many dates takes as long as a short job's paths.
            let cases = [&spec.case, &pilot_spec.case];
            resources.executor.share(cases.len(), &|at| _ = cases[at].control_means());
        }
        let mut method = Method { smoothing: Some(spec.smoothing), ..method.clone() };
        let (multiples, mut pilot_work, plain_variance) =
            self.fitted_controls(&method, &pilot_spec, true, resources)?;
        let controlled = |spec: PathSpec| {
            let means = if multiples.is_empty() { &[] } else { spec.case.control_means() };
            PathSpec { controls: Controls::subtracted(multiples.iter().copied(), means), ..spec }
        };
        let (mut spec, mut pilot_spec) = (controlled(spec), controlled(pilot_spec));
        if sampler.suits_tilts() {
            let plain = SamplerSpec::Path(PathSpec { greeks: None, importance: None, ..pilot_spec.clone() });
            let (mut pilot, group) =
                (single_pilot(plain, method.sampling, resources), Group::single(vec![hierarchy.resolved()]));
            pilot.study([group.clone()])?;
            let value = pilot.evidence.moments(&group, 0).mean[0];
            [&mut spec, &mut pilot_spec]
                .into_iter()
                .flat_map(|spec| &mut spec.greeks)
                .for_each(|greeks| greeks.tilted = Some(value));
            pilot_work = pilot_work.plus(pilot.work);
        }
        if spec.importance.is_some() {
            let mut pilot = single_pilot(
                SamplerSpec::Path(PathSpec { greeks: None, ..pilot_spec.clone() }),
                method.sampling,
                resources,
            );
            let sharpens = self.profile().is_discontinuous() && !pilot.evidence.axes[0].exact;
            let is_blunt = |&level: &u8| sharpens && hierarchy.step_count(level) < importance::SHARP_STEPS;
            let sharp = (0..hierarchy.max_level()).take_while(is_blunt).count() as u8;
            let share = importance::hit_share(&mut pilot, sharp)?.or(spec.importance);
            (spec.importance, pilot_spec.importance, pilot_work) = (share, share, pilot_work.plus(pilot.work));
        }
        method.base_steps = self.request.method.base_steps.or(method.base_steps);
        Ok(Some(Variant {
            method,
            units: self.floored_units(&sampler),
            steps_by_level: (0..=hierarchy.max_level()).map(|level| hierarchy.step_count(level) as u32).collect(),
            plain_variance,
            pilot_work,
            spec: SamplerSpec::Path(PathSpec {
                cash_flows: !self.wanted.is_part && self.exact.product.is_scripted(),
                shows_controls: true,
                ..spec
            }),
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
        let (relative, is_of_trades) =
            (self.greek_tolerance(), !self.has_differences() && self.wanted.columns.is_none());
        let target = |(at, (&unit, share)): (usize, (&f64, f64))| match &self.wanted.allowed {
            Some(allowed) => Target { absolute: share * allowed[at], relative: 0.0 },
            None if is_of_trades => self.request.accuracy.target(unit),
            None => Target { absolute: share * relative * RELATIVE_FLOOR * unit, relative: share * relative },
        };
        units[1..]
            .iter()
            .zip(self.sampled_shares())
            .enumerate()
            .map(target)
            .chain(self.exercises_on_grid().then(|| self.request.accuracy.target(units[0])))
            .collect()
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
        let spec = SamplerSpec::Path(PathSpec { cash_flows: self.exact.product.is_scripted(), ..spec });
        let block = Span { group: Group::single(vec![0]), sampling: Sampling::Pseudo, seed, blocks: 0..1 };
        let tally = block.compute(&*spec.build().sampler, &Stop::in_force())?;
        let figures: Vec<_> =
            tally.0.iter().map(|moments| Figure { value: moments.mean[0], standard_error: 0.0, bias: 0.0 }).collect();
        let cost = Cost::nothing(COST_UNIT);
        let estimate = Estimate { warnings: self.warnings(), ..Estimate::of(figures[0], method, seed, cost) };
        Ok(Some(self.completed(estimate, &figures, &spec)))
    }

    fn warnings(&self) -> Vec<Warning> {
        let of_product = Vec::from_iter(self.profile().programs().into_iter().flat_map(|own| own.warnings.clone()));
        let of_levels = levels::doubts(&self.request.product, &self.exact.trade().process);
        [self.request.model.doubts(), of_product, of_levels].concat()
    }
}
