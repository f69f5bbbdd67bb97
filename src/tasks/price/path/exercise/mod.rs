//! A price with early exercise, between two bounds. They come from a value function on a [`grid`] where the model and the
//! contract have one, and otherwise from a [`regression`].

mod gap;
mod grid;
mod regression;

use std::sync::Arc;
use std::time::Instant;

pub use self::grid::rough_grid;
use super::PathProblem;
use crate::engine::exercise::Right;
use crate::estimators::driver::{Ending, Figure};
use crate::invalid::Warning;
use crate::samplers::SamplerSpec;
use crate::samplers::path::exercise::Policy;
use crate::samplers::path::value::MOST_NODES;
use crate::samplers::path::{PathSampler, PathSpec};
use crate::stop::Halt;
use crate::tasks::Context;
use crate::tasks::estimate::{Bounds, Estimate};
use crate::tasks::price::Valuation;
use crate::tasks::problem::Problem;
use crate::tasks::settings::{Method, RELATIVE_FLOOR};
use crate::tasks::simulation::{GAP_TOO_WIDE, shortfall_warning};

/// With Greeks, the tolerance for the gap is at most this share of theirs, times the value.
const GREEK_SHARE: f64 = 0.1;

/// The lower and the upper bound, and the value half way between them.
struct Bracket {
    bounds: [Figure; 2],
    middle: Figure,
}

/// A grid that cannot close the gap gives way to a regression, unless it is pinned or an adjoint needs it.
pub fn solve(asked: &PathProblem, seed: u64, context: &Context) -> Result<Estimate, Halt> {
    let (start, pinned) = (Instant::now(), &asked.request.method);
    let on_grid = if asked.exercises_on_grid() { grid::solve(asked, seed, context, start)? } else { None };
    let request = &without_grid(asked);
    let is_too_wide = |estimate: &Estimate| estimate.warnings.iter().any(|warning| warning.code == GAP_TOO_WIDE);
    let (on_grid, problem) = match (on_grid, regressed(asked, request)) {
        (Some(estimate), Ok(problem)) if is_too_wide(&estimate) && pinned.grid.is_none() => (Some(estimate), problem),
        (Some(estimate), _) => return Ok(estimate),
        (None, problem) => (None, problem?),
    };
    let by_regression = || regression::solve(&problem, seed, context, start);
    let mut best = match &on_grid {
        None => by_regression()?,
        Some(estimate) => match context.improving(by_regression)? {
            Some(other) => other,
            None => return Ok(estimate.clone()),
        },
    };
    best.method.grid = pinned.grid.filter(|&grid| !grid);
    if let Some(mut other) = on_grid {
        if other.rmse < best.rmse && !best.converged {
            std::mem::swap(&mut best, &mut other);
        }
        best.cost.training += other.cost.training;
        best.cost.set_overheads(
            best.cost.checks + other.cost.sampling + other.cost.checks,
            best.cost.pilot + other.cost.pilot,
        );
        best.cost.seconds = start.elapsed().as_secs_f64();
    }
    Ok(best)
}

/// A sampler for a first idea of a contract with a right: on the coarsest grid that holds it, or else under the least regression.
pub fn sketch_spec(asked: &PathProblem, context: &Context) -> Result<PathSpec, Halt> {
    let spec = asked.spec(&asked.exact, &asked.first_method()).expect("the constructor found a method");
    let is_any_time = asked.right().is_some_and(|right| right.offers.is_none());
    if spec.grid.is_some() && (is_any_time || PathSampler::new(spec.clone()).has_room(MOST_NODES)) {
        return Ok(spec);
    }
    let request = &without_grid(asked);
    regression::least_spec(&regressed(asked, request)?, context)
}

/// A policy by regression for a contract with a right on given dates, and the most that it loses today. That is within about the
/// request's tolerance if the time and the memory allow.
pub fn policy(asked: &PathProblem, seed: u64, context: &Context) -> Result<(Arc<Policy>, f64), Halt> {
    let request = &without_grid(asked);
    regression::policy(&regressed(asked, request)?, seed, context)
}

fn without_grid(asked: &PathProblem) -> Valuation {
    Valuation { method: Method { grid: Some(false), ..asked.request.method.clone() }, ..asked.request.clone() }
}

/// The same problem for a request [without a grid](without_grid).
fn regressed<'a>(asked: &PathProblem, request: &'a Valuation) -> Result<PathProblem<'a>, Halt> {
    let problem = PathProblem { wanted: asked.wanted.clone(), ..asked.afresh(request) };
    let scheme = problem.first_scheme();
    scheme.map(|_| problem).map_err(|_| Halt::Failed("/product: has too many dates for a grid or a regression".into()))
}

/// The tolerance for the gap that any Greeks or sensitivities need.
fn gap_for_greeks(problem: &PathProblem, value: f64) -> f64 {
    let typical = problem.exact.sizes().typical;
    let needed = GREEK_SHARE * problem.greek_tolerance() * value.abs().clamp(RELATIVE_FLOOR * typical, typical);
    if problem.has_differences() || problem.wanted.columns.is_some() { needed } else { f64::INFINITY }
}

/// The estimate of a run of the policy, with its bounds and its other figures. `ending` says why there is no better policy.
fn bounded(
    problem: &PathProblem,
    mut estimate: Estimate,
    Bracket { bounds, middle }: Bracket,
    figures: &[Figure],
    spec: &SamplerSpec,
    ending: Ending,
) -> Estimate {
    let least = problem.right().map_or(f64::NEG_INFINITY, Right::least_value);
    let floored = |figure: Figure| Figure { value: figure.value.max(least), ..figure };
    let [lower, upper] = bounds.map(|bound| floored(bound).into());
    if estimate.converged && middle.rmse() > estimate.tolerance {
        let message =
            "no better exercise policy fits in the memory allowed; bias includes half the gap between the bounds";
        estimate.converged = false;
        estimate.warnings.push(match shortfall_warning(ending) {
            Some(warning) if ending != Ending::OutOfLevels => warning,
            _ => Warning::new(GAP_TOO_WIDE, message),
        });
    }
    let figures = [&[floored(middle)], &figures[1..]].concat();
    problem.completed(Estimate { bounds: Some(Bounds { lower, upper }), ..estimate }, &figures, spec)
}
