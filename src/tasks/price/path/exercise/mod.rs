//! A price with early exercise, between two bounds. They come from a value function on a [`grid`] where the model and the
//! contract have one, and otherwise from a [`regression`].

mod gap;
mod grid;
mod regression;

use std::time::Instant;

pub use self::grid::rough_grid;
use super::PathProblem;
use crate::engine::exercise::Right;
use crate::estimators::driver::{Ending, Figure};
use crate::invalid::Warning;
use crate::samplers::SamplerSpec;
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
    let request = &Valuation { method: Method { grid: Some(false), ..pinned.clone() }, ..asked.request.clone() };
    let problem = PathProblem { wanted: asked.wanted.clone(), ..asked.afresh(request) };
    let is_too_wide = |estimate: &Estimate| estimate.warnings.iter().any(|warning| warning.code == GAP_TOO_WIDE);
    let on_grid = match (on_grid, problem.first_scheme()) {
        (Some(estimate), Ok(_)) if is_too_wide(&estimate) && pinned.grid.is_none() => Some(estimate),
        (Some(estimate), _) => return Ok(estimate),
        (None, Ok(_)) => None,
        (None, Err(_)) => return Err(Halt::Failed("/product: has too many dates for a grid or a regression".into())),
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
