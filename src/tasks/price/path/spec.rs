//! The sampler's spec for a method, or the reason why that method does not apply.

use std::sync::Arc;

use super::PathProblem;
use crate::contracts::lowered::MAX_OFFERS;
use crate::engine::exercise::Right;
use crate::engine::passes::harmonics::Harmonics;
use crate::engine::smoothing::{Gaussian, Smoothing};
use crate::engine::value::factors::Factors;
use crate::estimators::sampler::Sampler;
use crate::invalid::Invalid;
use crate::samplers::path::exercise::Exercise;
use crate::samplers::path::hierarchy::MAX_STEPS;
use crate::samplers::path::trade::Case;
use crate::samplers::path::{Controls, GreekSpec, PathSampler, PathSpec};
use crate::tasks::settings::{Estimator, Method, Precision, Scheme};

/// The dates of exercise at any time on a grid's level 0, beside those that the model needs.
const FEWEST_GRID_OFFERS: u32 = 8;
/// On given dates an expansion starts with two steps to each, as far as that is within these.
const EXPANDED_STEPS: [u32; 2] = [16, 64];

impl PathProblem<'_> {
    /// The likeliest scheme that goes with the request's method.
    pub(super) fn first_scheme(&self) -> Result<Scheme, Invalid> {
        let (pinned, mut schemes) = (&self.request.method, self.exact.trade().process.schemes());
        if pinned.scheme.is_some_and(|scheme| !schemes.contains(&scheme)) {
            let names = serde_json::json!(schemes).to_string().replace(['[', ']', '"'], "").replace(',', ", ");
            return Err(Invalid::at("/method/scheme", format!("does not apply to this model, which takes {names}")));
        }
        let (profile, traits) = (self.profile(), |scheme| self.exact.trade().traits(scheme));
        // One exact step is the whole of a path that is read once. An integrated average is so smooth that its cost is in
        // the levels' differences, which fall fastest where coarse levels read the exact variance.
        let is_best = |scheme| match profile.integrals.under(&traits(scheme)) {
            Some(Smoothing::Undrawn(Gaussian::BeforeFirstDate)) => scheme == Scheme::Exact,
            _ => profile.timeline.is_terminal() && traits(scheme).exact_on_grid,
        };
        schemes.sort_by_key(|&scheme| self.has_differences() || !is_best(scheme));
        let attempt = |scheme| {
            let method =
                pinned.over(&Method { scheme: Some(scheme), grid: self.likeliest_grid(scheme), ..Method::default() });
            self.spec(&self.exact, &method).map(|_| scheme)
        };
        let mut attempts =
            schemes.into_iter().filter(|&scheme| pinned.scheme.is_none_or(|pinned| pinned == scheme)).map(attempt);
        let first = attempts.next().expect("every model has a scheme");
        first.or_else(|refusal| attempts.find(Result::is_ok).unwrap_or(Err(refusal)))
    }

    /// A contract with a right takes a grid wherever it can have one.
    pub(super) fn likeliest_grid(&self, scheme: Scheme) -> Option<bool> {
        (self.right().is_some() && self.exact.has_grid(scheme)).then_some(true)
    }

    /// A case under a method, without controls.
    pub(super) fn spec(&self, case: &Arc<Case>, method: &Method) -> Result<PathSpec, Invalid> {
        let (pinned, scheme) = (&self.request.method, method.scheme.expect("a trial names its scheme"));
        let traits = case.trade().traits(scheme);
        if self.right().is_some() && !traits.interpolates {
            return Err(Invalid::at(
                "/method/scheme",
                "does not apply: early exercise needs steps that a Brownian motion drives",
            ));
        }
        let (profile, is_scripted) = (&case.trade().profile, case.product.is_scripted());
        let grid = self.grid_effort(case, method)?;
        let integral = profile.integrals.under(&traits).filter(|_| grid.is_none());
        let last_step = integral == Some(Smoothing::Undrawn(Gaussian::LastStep));
        let obstacle = if profile.timeline.is_terminal()
            && profile.timeline.horizon > 0.0
            && integral.is_none()
            && !profile.branches()
        {
            Some("does not apply: this scheme leaves no Gaussian for a payoff on the final price to integrate")
        } else if last_step && traits.exact_on_grid && pinned.base_steps == Some(1) {
            Some("would make the one exact step a closed form and no simulation; raise base_steps")
        } else {
            None
        };
        // A script's author cannot be expected to know what the passes make of it.
        if let (Some(obstacle), Some(true), false) =
            (obstacle, pinned.smoothing, is_scripted || !profile.members().is_empty())
        {
            return Err(Invalid::at("/method/smoothing", obstacle));
        }
        let smoothing = pinned.smoothing.unwrap_or(obstacle.is_none() && method.smoothing.unwrap_or(true));
        let stable_steps = (case.trade().horizon() / case.trade().process.longest_step(scheme)).ceil().max(1.0) as u32;
        let fewest = stable_steps.max(if smoothing && last_step { 2 } else { 1 });
        // Harmonics leave a constant over, which importance sampling would make random.
        let is_controlled =
            method.control_variate == Some(true) && grid.is_none() && method.importance_sampling != Some(true);
        let is_fine = |harmonics: &Harmonics| pinned.base_steps.is_none_or(|steps| steps >= harmonics.fewest_steps());
        let harmonics = case.trade().harmonics(scheme).filter(|_| is_controlled).filter(is_fine);
        let fewest = fewest.max(harmonics.map_or(1, |harmonics| harmonics.fewest_steps()));
        let fewest = fewest.max(grid.map_or(1, |effort| self.steps_for_grid(case, scheme, effort)));
        let greeks = self.has_differences().then(|| GreekSpec {
            measures: self.measures(),
            relative_rmse: self.greek_tolerance(),
            wide: method.precision == Some(Precision::Mixed),
            narrowing: self.narrowing.clone(),
            tilted: None,
        });
        let mut spec = PathSpec {
            case: case.clone(),
            scheme,
            refinement: method.refinement.unwrap_or(2),
            base_steps: pinned.base_steps.unwrap_or(fewest.max(method.base_steps.unwrap_or(1))),
            stable_steps,
            takes_harmonics: harmonics.is_some(),
            antithetic: method.antithetic.unwrap_or(false),
            smoothing,
            extrapolates: method.estimator.is_some_and(Estimator::extrapolates),
            importance: (method.importance_sampling == Some(true)).then_some(1.0),
            controls: Controls::NONE,
            greeks,
            cash_flows: false,
            shows_controls: false,
            adjoint: self.wanted.columns.clone(),
            grid,
            exercise: self.right().map(|_| {
                let factors = Factors::new(&case.trade().process);
                // An adjoint takes many paths, and needs no narrow gap.
                let has_wide_cells = grid.is_some() && factors.is_gaussian && factors.count() == 2;
                let turns = has_wide_cells && profile.is_discontinuous() && self.wanted.columns.is_none();
                Exercise { hedges: method.control_variate != Some(false), turns, ..self.exercise.clone() }
            }),
        };
        let times = case.trade().required_times(scheme);
        if spec.adjoint.is_some() {
            spec = self.for_adjoint(spec, method, &times).ok_or_else(|| Invalid::at("/method", "has no adjoint"))?;
        }
        let hierarchy = spec.hierarchy(&times);
        if (self.right().is_some() || grid.is_some()) && pinned.base_steps.is_some() && hierarchy.resolved() > 0 {
            let (dates, needer) =
                (hierarchy.step_count(hierarchy.resolved()), self.right().map_or("a grid", |_| "early exercise"));
            return Err(Invalid::at(
                "/method/base_steps",
                format!("must be at least {dates}: {needer} needs every date on every level"),
            ));
        }
        if let Some(right) = self.right() {
            if right.offers.is_none() && pinned.estimator.is_some_and(Estimator::extrapolates) {
                return Err(Invalid::at(
                    "/method/estimator",
                    "does not apply: each level of exercise at any time is already extrapolated",
                ));
            } else if right.offers.is_none()
                && grid.is_none()
                && hierarchy.step_count(hierarchy.resolved() + 3) > MAX_OFFERS
            {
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

    /// The spec of the likeliest method, without its control variates or weights.
    pub fn uncontrolled_spec(&self) -> PathSpec {
        let spec = self.spec(&self.exact, &self.first_method()).expect("the constructor found a method");
        PathSpec { importance: None, takes_harmonics: false, ..spec }
    }

    /// The effort of the value function, if the method has one. A book's trades take one only where they run alone.
    fn grid_effort(&self, case: &Case, method: &Method) -> Result<Option<u8>, Invalid> {
        let is_alone = case.trade().profile.members().is_empty();
        let is_dropped =
            self.request.method.grid.is_none() && self.right().is_none() && method.control_variate == Some(false);
        if method.grid != Some(true) || is_dropped || !is_alone || case.trade().horizon() == 0.0 {
            return Ok(None);
        }
        let reason = if !case.has_grid(method.scheme.expect("a trial names its scheme")) {
            "does not apply: a grid takes one or two factors, and a contract that watches its prices only on dates and remembers only comparisons"
        } else if self.right().is_none() && self.request.method.control_variate == Some(false) {
            "does not apply: without early exercise it is a control variate, and control_variate is false"
        } else {
            return Ok(Some(self.effort));
        };
        Err(Invalid::at("/method/grid", reason))
    }

    /// The steps of a value function. A convolution is exact over any step, so it needs only the dates.
    fn steps_for_grid(&self, case: &Case, scheme: Scheme, effort: u8) -> u32 {
        let (trade, dates) = (case.trade(), case.trade().required_times(scheme).len() as u32);
        let is_exact = Factors::new(&trade.process).is_gaussian && trade.traits(scheme).exact_on_grid;
        let fewest = match self.right() {
            Some(Right { offers: None, .. }) => dates + FEWEST_GRID_OFFERS - 1,
            _ if is_exact => dates,
            _ => dates.max((2 * dates).clamp(EXPANDED_STEPS[0], EXPANDED_STEPS[1])),
        };
        fewest << if is_exact { 0 } else { effort }
    }

    /// The spec that a method's pilots run on. It has the same axes as `sampler`, which is the exact one.
    pub(super) fn for_pilots(&self, method: &Method, spec: &PathSpec, sampler: &PathSampler) -> PathSpec {
        if self.right().is_some() || spec.grid.is_some() || spec.adjoint.is_some() || self.wanted.has_numbers() {
            // A policy or a value function suits only the case that it was fitted on, and a number only its own model.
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
    pub(super) fn steps_for_every_date(&self, case: &Arc<Case>, method: &Method) -> Option<u32> {
        let spec = self.spec(case, &Method { base_steps: None, ..method.clone() }).ok()?;
        let hierarchy = spec.hierarchy(&case.trade().required_times(spec.scheme));
        Some(hierarchy.step_count(hierarchy.resolved()) as u32)
    }
}
