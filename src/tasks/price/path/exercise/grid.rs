//! Early exercise by a value function on a grid. One run gives both bounds, and a finer grid is tried while they are too
//! far apart.

use std::time::Instant;

use super::{Bracket, bounded, gap_for_greeks};
use crate::estimators::batch::Span;
use crate::estimators::driver::{Ending, Figure};
use crate::estimators::evidence::HIDDEN_HITS;
use crate::estimators::group::Group;
use crate::estimators::sampler::{Arithmetic, Sampler};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::estimators::stop::{Halt, Stop};
use crate::numerics::lanes::LANES;
use crate::samplers::SamplerSpec;
use crate::samplers::path::exercise::Exercise;
use crate::samplers::path::value::MOST_NODES;
use crate::samplers::path::{PathSampler, PathSpec};
use crate::tasks::estimate::Estimate;
use crate::tasks::price::PriceRequest;
use crate::tasks::price::path::PathProblem;
use crate::tasks::problem::Problem;
use crate::tasks::settings::{Accuracy, Sampling};
use crate::tasks::simulation::Simulation;
use crate::tasks::{Context, Progress};

/// The share of the tolerance that is set aside for half the gap: at least the first, and at most the second.
const GAP_SHARES: [f64; 2] = [0.15, 0.65];
/// A gap that was measured on other paths may prove this many times as wide.
const GAP_MARGIN: f64 = 1.2;
/// The fewest blocks of paths that give a first idea of a grid's gap. A dearer grid has as many steps of paths as nodes.
const PROBE_BLOCKS: usize = 4;
/// The levels of dates from which the bias of exercise at any time can be judged.
const FEWEST_LEVELS: usize = DIFFERENCES_NEEDED as usize + 2;
/// Judging it takes about this many times the paths that the variance of the coarsest alone would.
const CHECKS: f64 = 50.0;
/// A further effort about triples the time of the grids, and takes two thirds off that of the paths.
const DEARER: f64 = 3.0;
/// A martingale is taken to leave this many times the share of the tail that it leaves of the usual moves, and at least the
/// second.
const TAIL_MARGIN: f64 = 4.0;
const LEAST_UNHEDGED: f64 = 1.0 / 256.0;
/// With more, the rounding errors of a table would show in its differences.
const MOST_EFFORT: u8 = 10;
/// This one gives the slopes in a model's parameters to a few percent.
const ROUGH_EFFORT: u8 = 1;
/// The share of the progress that the first run takes, and that each later one takes of what is left.
const RUN_SHARE: f64 = 0.75;

/// What a run is asked for.
#[derive(Clone, Copy)]
struct Attempt {
    effort: u8,
    /// The value that it expects, and the share of the tolerance that half its gap should take.
    value: f64,
    gap_share: f64,
    /// See [`Exercise::unhedged_share`].
    unhedged_share: Option<f64>,
}

struct Solver<'a> {
    asked: &'a PathProblem<'a>,
    seed: u64,
    context: &'a Context,
    start: Instant,
    deadline: Instant,
    /// So far: the runs, and the cost of the main runs, of the pilots and of the grids.
    runs: i32,
    costs: [f64; 3],
}

/// There is no estimate if the contract has too many states for any grid, unless one is pinned.
pub fn solve(asked: &PathProblem, seed: u64, context: &Context, start: Instant) -> Result<Option<Estimate>, Halt> {
    let deadline = asked.request.accuracy.deadline(start);
    let mut solver = Solver { asked, seed, context, start, deadline, runs: 0, costs: [0.0; 3] };
    if asked.request.method.grid.is_none() && asked.wanted.columns.is_none() && !solver.fits(0)? {
        return Ok(None);
    }
    let attempt = solver.probed(0)?;
    let (mut best, mut next) = solver.run(attempt)?;
    while let Some(attempt) = next {
        let estimate;
        (estimate, next) = solver.run(attempt)?;
        let is_better = estimate.converged || estimate.rmse < best.rmse;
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
    fn problem<'b>(&self, request: &'b PriceRequest, effort: u8, narrowing: Vec<f64>) -> PathProblem<'b> {
        PathProblem { effort, narrowing, wanted: self.asked.wanted.clone(), ..self.asked.afresh(request) }
    }

    fn spec(&self, effort: u8) -> Option<PathSpec> {
        let problem = self.problem(self.asked.request, effort, vec![]);
        problem.spec(&problem.exact, &problem.first_method()).ok()
    }

    /// Whether the value functions of this effort fit in memory, on the fewest levels that a run needs.
    fn fits(&self, effort: u8) -> Result<bool, Halt> {
        let Some(sampler) = self.spec(effort).filter(|_| effort <= MOST_EFFORT).map(PathSampler::new) else {
            return Ok(false);
        };
        if sampler.exercises_any_time() {
            return Ok(sampler.grid_nodes().take(FEWEST_LEVELS).sum::<usize>() <= MOST_NODES);
        }
        sampler.has_room(MOST_NODES, &self.context.stop_at(self.deadline).without_deadline())
    }

    fn tolerance(&self, value: f64) -> f64 {
        self.asked.request.accuracy.target(self.asked.value_unit()).tolerance(value)
    }

    /// The share of its tolerance that half a gap takes, with a margin.
    fn gap_share(&self, value: f64, gap: f64) -> f64 {
        GAP_MARGIN * 0.5 * gap / self.tolerance(value).min(gap_for_greeks(self.asked, value))
    }

    /// The first effort from this one on that is not worth raising, or else the last that can be had.
    fn probed(&mut self, effort: u8) -> Result<Attempt, Halt> {
        // The search may take a quarter of the time that is left, since the run needs the last grid again.
        let stop = self.context.stop_at(Instant::now() + self.deadline.saturating_duration_since(Instant::now()) / 4);
        let (mut attempt, mut is_coarse) = self.probe(effort, &stop.without_deadline())?;
        while is_coarse && self.fits(attempt.effort + 1)? {
            (attempt, is_coarse) = match self.probe(attempt.effort + 1, &stop) {
                Err(Halt::OutOfTime) => break,
                finer => finer?,
            };
        }
        Ok(attempt)
    }

    /// Follows a grid on a few paths, which are the same for every seed. It is too coarse if its gap is too wide, or if it
    /// leaves so much variance that the paths would cost far more than it does. Exercise at any time has a gap only in the
    /// limit of its levels, which takes a run to see.
    fn probe(&mut self, effort: u8, stop: &Stop) -> Result<(Attempt, bool), Halt> {
        let mut spec = PathSpec { importance: None, adjoint: None, ..self.spec(effort).expect("the effort fits") };
        let hedges = spec.hedges() && spec.greeks.is_none() && self.asked.wanted.columns.is_none();
        spec.exercise.iter_mut().for_each(|exercise| exercise.hedges = true);
        let (steps, sampler, level) = (spec.base_steps, PathSampler::new(spec), [vec![0]]);
        let function = sampler.value_function(0, 0, stop)?;
        let blocks = 0..PROBE_BLOCKS.max(function.size() / (function.steps() * LANES)) as u64;
        let moments = Span { group: Group::single(vec![0]), sampling: Sampling::Pseudo, seed: 0, blocks }
            .compute(&sampler, stop)?
            .0;
        self.costs[1] += moments[0].count * sampler.cost(&level);
        let [value, dual] = [0, sampler.dual_quantity().expect("a grid gives a dual")].map(|at| moments[at].mean[0]);
        let gap_share = if sampler.exercises_any_time() { 0.0 } else { self.gap_share(value, (dual - value).abs()) };

        let units = self.asked.floored_units(&sampler);
        let targets =
            [self.asked.request.accuracy.target(units[0])].into_iter().chain(self.asked.further_targets(&units));
        let (mut for_variance, mut for_rare_events) = (0.0_f64, 0.0_f64);
        for ((target, own), scale) in targets.take(units.len()).zip(&moments).zip(sampler.scales()) {
            let tolerance = target.tolerance(own.mean[0]);
            for_variance = for_variance.max(own.variance() / (tolerance * tolerance));
            for_rare_events = for_rare_events.max(HIDDEN_HITS * scale / tolerance);
        }
        let (paths, mut grids) = (
            sampler.nanos(&level, Arithmetic::Double, Sampling::Sobol),
            function.nanos * sampler.scenario_count() as f64,
        );
        if sampler.exercises_any_time() {
            let nodes = Vec::from_iter(sampler.grid_nodes().take(FEWEST_LEVELS));
            (for_variance, grids) =
                (for_variance * CHECKS, grids * nodes.iter().sum::<usize>() as f64 / nodes[0] as f64);
        }
        // Where effort adds steps, it also makes each of the paths that rare events need dearer.
        let is_free = self.spec(effort + 1).is_some_and(|finer| finer.base_steps == steps);
        let is_noisy = (is_free || for_variance > for_rare_events) && for_variance * paths > DEARER * grids;
        // Powers of two let like requests share their pilots.
        let left = TAIL_MARGIN * moments[0].variance().sqrt() / sampler.units()[0];
        let unhedged_share = hedges.then(|| libm::exp2(libm::log2(left.clamp(LEAST_UNHEDGED, 1.0)).ceil()));
        Ok((Attempt { effort, value, gap_share, unhedged_share }, gap_share > GAP_SHARES[1] || is_noisy))
    }

    /// The request with the error that each bound may have beside a gap. Biases add up, and a standard error adds in squares.
    /// Errors far below a gap that is too wide would gain nothing.
    fn request(&self, Attempt { value, gap_share, .. }: Attempt) -> PriceRequest {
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
        PriceRequest { accuracy, ..asked.clone() }
    }

    /// Prices both bounds and the Greeks. If the gap was wider than expected, it also gives what to try next: less error
    /// beside that gap, or a finer grid.
    fn run(&mut self, attempt: Attempt) -> Result<(Estimate, Option<Attempt>), Halt> {
        let (request, mut narrowing) = (&self.request(attempt), vec![]);
        loop {
            let exercise = Exercise { unhedged_share: attempt.unhedged_share, ..Exercise::default() };
            let problem = PathProblem { exercise, ..self.problem(request, attempt.effort, narrowing) };
            let priced = Simulation::run(
                &problem,
                &request.method,
                &request.accuracy,
                self.seed,
                &self.next_context(),
                self.deadline,
            )?;
            let SamplerSpec::Path(mut spec) = priced.variant.spec.clone() else {
                unreachable!("the problem is on paths")
            };
            let (figures, sampler) = (&priced.run.figures, PathSampler::new(spec.clone()));
            self.spend(&priced, &sampler);
            let bracket = bracket(figures[0], figures[sampler.dual_quantity().expect("a grid gives a dual")]);
            let (gap, value) = (bracket.bounds[1].value - bracket.bounds[0].value, bracket.middle.value);
            spec.exercise.iter_mut().for_each(|exercise| exercise.gap = gap);
            let (is_converged, is_in_time) = (priced.run.ending == Ending::Converged, Instant::now() < self.deadline);
            let is_met =
                bracket.middle.rmse() <= self.tolerance(value) && gap <= 2.0 * gap_for_greeks(self.asked, value);
            let next = match self.gap_share(value, gap) {
                _ if is_met || !is_converged || !is_in_time => None,
                gap_share if attempt.gap_share < gap_share && gap_share <= GAP_SHARES[1] => {
                    Some(Attempt { gap_share, ..attempt })
                }
                _ if self.fits(attempt.effort + 1)? => Some(self.probed(attempt.effort + 1)?),
                _ => None,
            };
            if let Some(narrower) = problem
                .narrowing_after(figures, &PathSampler::new(spec.clone()))
                .filter(|_| is_converged && next.is_none())
            {
                narrowing = narrower;
                continue;
            }
            // What a policy loses changes by about itself over the distance in which the value bends.
            let mut figures = figures.clone();
            for (figure, unit) in figures.iter_mut().zip(sampler.units()).skip(1).filter(|_| spec.adjoint.is_some()) {
                figure.bias += gap * unit / sampler.units()[0];
            }
            let mut estimate =
                Estimate { tolerance: self.tolerance(value), ..priced.describe(&problem, &request.method, self.start) };
            estimate.cost.training = self.costs[2];
            estimate.cost.set_overheads((self.costs[0] - estimate.cost.sampling).max(0.0), self.costs[1]);
            let ending = if is_in_time { Ending::OutOfLevels } else { Ending::OutOfTime };
            return Ok((bounded(&problem, estimate, bracket, &figures, &SamplerSpec::Path(spec), ending), next));
        }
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
