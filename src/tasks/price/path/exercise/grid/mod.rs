//! Early exercise by a value function on a grid. One run gives both bounds, and a finer grid is tried while they are too
//! far apart.

mod effort;

use std::time::Instant;

use super::{Bracket, bounded, gap_for_greeks};
use crate::estimators::driver::{Ending, Figure};
use crate::samplers::SamplerSpec;
use crate::samplers::path::PathSampler;
use crate::samplers::path::exercise::Exercise;
use crate::stop::Halt;
use crate::tasks::estimate::Estimate;
use crate::tasks::price::Valuation;
use crate::tasks::price::path::PathProblem;
use crate::tasks::settings::Accuracy;
use crate::tasks::simulation::{LIMITS_OF_METHOD, Simulation, shortfall_warning};
use crate::tasks::{Context, Progress};

/// The share of the tolerance that is set aside for half the gap: at least the first, and at most the second.
const GAP_SHARES: [f64; 2] = [0.15, 0.65];
/// A gap that was measured on other paths may prove this many times as wide.
const GAP_MARGIN: f64 = 1.2;
/// This effort gives the slopes in a model's parameters closely enough to steer a fit.
const ROUGH_EFFORT: u8 = 1;
/// The share of the progress that the first run takes, and that each later one takes of what is left.
const RUN_SHARE: f64 = 0.75;

/// What a run is asked for.
#[derive(Clone)]
struct Attempt {
    effort: u8,
    /// The value that it expects, and the share of the tolerance that half its gap should take.
    value: f64,
    gap_share: f64,
    /// See [`Exercise::unhedged_share`].
    unhedged_share: Option<f64>,
    /// See [`GreekSpec::narrowing`](crate::samplers::path::GreekSpec::narrowing).
    narrowing: Vec<f64>,
}

struct Solver<'a> {
    asked: &'a PathProblem<'a>,
    seed: u64,
    context: &'a Context,
    start: Instant,
    /// So far: the runs, and the cost of the main runs, of the pilots and of the grids.
    runs: i32,
    costs: [f64; 3],
}

/// There is no estimate if the contract has too many states for any grid, unless one is pinned.
pub fn solve(asked: &PathProblem, seed: u64, context: &Context, start: Instant) -> Result<Option<Estimate>, Halt> {
    let mut solver = Solver { asked, seed, context, start, runs: 0, costs: [0.0; 3] };
    if asked.request.method.grid.is_none() && asked.wanted.columns.is_none() && !solver.fits(0) {
        return Ok(None);
    }
    let attempt = solver.choose(0)?;
    let (mut best, mut next) = solver.run(attempt)?;
    while let Some(attempt) = next {
        let Some((estimate, later)) = context.improving(|| solver.run(attempt))? else {
            best.converged = false;
            best.warnings.retain(|warning| !LIMITS_OF_METHOD.contains(&&*warning.code));
            best.warnings.extend(shortfall_warning(Ending::OutOfTime));
            break;
        };
        next = later;
        // A run that was cut short may be worse than the one before, but says why there was no other.
        let is_better = estimate.converged || next.is_some() || estimate.rmse < best.rmse;
        best = if is_better { estimate } else { Estimate { cost: estimate.cost, warnings: estimate.warnings, ..best } };
    }
    Ok(Some(best))
}

/// A sampler whose grids are quick to roll back again under [nearby models](PathSampler::value_under).
pub fn rough_grid(asked: &PathProblem) -> Option<PathSampler> {
    let problem = PathProblem { effort: ROUGH_EFFORT, ..asked.afresh(asked.request) };
    problem
        .spec(&problem.exact, &problem.first_method())
        .ok()
        .filter(|_| asked.exercises_on_grid())
        .map(PathSampler::new)
}

impl Solver<'_> {
    fn problem<'b>(&self, request: &'b Valuation, effort: u8) -> PathProblem<'b> {
        PathProblem { effort, wanted: self.asked.wanted.clone(), ..self.asked.afresh(request) }
    }

    fn tolerance(&self, value: f64) -> f64 {
        self.asked.request.accuracy.target(self.asked.value_unit()).tolerance(value)
    }

    /// The share of its tolerance that half a gap takes, with a margin.
    fn gap_share(&self, value: f64, gap: f64) -> f64 {
        GAP_MARGIN * 0.5 * gap / self.tolerance(value).min(gap_for_greeks(self.asked, value))
    }

    /// The request with the error that each bound may have beside a gap. Biases add up, and a standard error adds in squares.
    /// Errors far below a gap that is too wide would gain nothing.
    fn request(&self, &Attempt { value, gap_share, .. }: &Attempt) -> Valuation {
        let (asked, taken) = (self.asked.request, gap_share.clamp(GAP_SHARES[0], GAP_SHARES[1]));
        let is_exact = self.asked.is_single_level(&self.asked.first_method());
        let share = if is_exact { (1.0 - taken * taken).sqrt() } else { 1.0 - taken }.max(0.3 * gap_share);
        let Accuracy { rmse, relative_rmse, max_cost, .. } = asked.accuracy;
        // Only bounds that are measured as closely can show the gap that Greeks need.
        let rmse = Some(gap_for_greeks(self.asked, value)).filter(|&needed| needed < self.tolerance(value)).or(rmse);
        let accuracy = Accuracy {
            rmse: rmse.map(|rmse| share * rmse),
            relative_rmse: rmse.is_none().then(|| share * relative_rmse.unwrap_or(1e-3)),
            max_cost: max_cost.map(|most| (most - self.costs[0]).max(1.0)),
            ..asked.accuracy
        };
        Valuation { accuracy, ..asked.clone() }
    }

    /// Prices both bounds and the Greeks, and gives what to try next if that was not enough.
    fn run(&mut self, attempt: Attempt) -> Result<(Estimate, Option<Attempt>), Halt> {
        let (request, context) = (&self.request(&attempt), self.next_context());
        let exercise = Exercise { unhedged_share: attempt.unhedged_share, ..Exercise::default() };
        let problem =
            PathProblem { exercise, narrowing: attempt.narrowing.clone(), ..self.problem(request, attempt.effort) };
        let priced =
            Simulation::run(&problem, &request.method, &request.accuracy, self.seed, &context, context.deadline())?;
        let SamplerSpec::Path(mut spec) = priced.variant.spec.clone() else { unreachable!("the problem is on paths") };
        let mut figures = priced.run.figures.clone();
        // The dual bound comes after the quantities that have units of their own.
        let bracket = bracket(figures[0], figures[priced.variant.units.len()]);
        let (gap, value) = (bracket.bounds[1].value - bracket.bounds[0].value, bracket.middle.value);
        spec.exercise.iter_mut().for_each(|exercise| exercise.gap = gap);
        let sampler = PathSampler::new(spec.clone());
        self.spend(&priced, &sampler);
        // What a policy loses changes by about itself over the distance in which the value bends.
        for (figure, unit) in figures.iter_mut().zip(sampler.units()).skip(1).filter(|_| spec.adjoint.is_some()) {
            figure.bias += gap * unit / sampler.units()[0];
        }

        let is_met = bracket.middle.rmse() <= self.tolerance(value) && gap <= 2.0 * gap_for_greeks(self.asked, value);
        let next = match self.gap_share(value, gap) {
            _ if priced.run.ending != Ending::Converged || context.is_late() => None,
            _ if is_met && !problem.needs_better_policies(&figures, &sampler) => {
                problem.narrowing_after(&figures, &sampler).map(|narrowing| Attempt { narrowing, ..attempt })
            }
            // A gap that is wider than expected may still leave room for smaller errors beside it.
            gap_share if !is_met && attempt.gap_share < gap_share && gap_share <= GAP_SHARES[1] => {
                Some(Attempt { gap_share, ..attempt })
            }
            _ => {
                let finer = || self.fits(attempt.effort + 1).then(|| self.choose(attempt.effort + 1)).transpose();
                context.improving(finer)?.flatten().map(|finer| Attempt { narrowing: attempt.narrowing, ..finer })
            }
        };

        let mut estimate =
            Estimate { tolerance: self.tolerance(value), ..priced.describe(&problem, &request.method, self.start) };
        estimate.cost.training = self.costs[2];
        estimate.cost.set_overheads((self.costs[0] - estimate.cost.sampling).max(0.0), self.costs[1]);
        let ending = if context.is_late() { Ending::OutOfTime } else { Ending::OutOfLevels };
        Ok((bounded(&problem, estimate, bracket, &figures, &SamplerSpec::Path(spec), ending), next))
    }

    /// The context for one more run, whose figures are not yet the price's.
    fn next_context(&mut self) -> Context {
        let (listener, left) = (self.context.on_progress.clone(), (1.0 - RUN_SHARE).powi(self.runs));
        self.runs += 1;
        self.context.clone().with_progress(move |own| {
            listener(Progress { fraction: 1.0 - left * (1.0 - RUN_SHARE * own.fraction), ..Progress::default() });
        })
    }

    /// A node of a grid counts as a step of a path.
    fn spend(&mut self, priced: &Simulation, sampler: &PathSampler) {
        let levels =
            if sampler.exercises_any_time() { usize::from(priced.run.design.shape.finest()[0]) + 2 } else { 1 };
        let costs = [
            priced.run.spent.cost,
            priced.pilot_work.computed.cost,
            sampler.grid_nodes().take(levels).sum::<usize>() as f64,
        ];
        self.costs.iter_mut().zip(costs).for_each(|(total, cost)| *total += cost);
    }
}

/// The true value lies between the two bounds' own means, so the middle misses it by at most half the gap and the larger
/// of their errors. Levels and their extrapolation can leave the estimates the wrong way round.
fn bracket(policy: Figure, dual: Figure) -> Bracket {
    let middle = Figure {
        value: policy.value.midpoint(dual.value),
        standard_error: policy.standard_error.max(dual.standard_error),
        bias: policy.bias.max(dual.bias) + 0.5 * (dual.value - policy.value).abs(),
    };
    Bracket { bounds: if policy.value <= dual.value { [policy, dual] } else { [dual, policy] }, middle }
}
