//! Early exercise by a value function on a grid. One run gives both bounds, and a finer grid is tried while they are too
//! far apart.

use std::time::Instant;

use super::{Bracket, bounded, gap_for_greeks};
use crate::estimators::batch::Span;
use crate::estimators::driver::{Ending, Figure};
use crate::estimators::group::Group;
use crate::estimators::sampler::Sampler;
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::estimators::stop::{Halt, Stop};
use crate::numerics::lanes::LANES;
use crate::samplers::SamplerSpec;
use crate::samplers::path::value::MOST_NODES;
use crate::samplers::path::{PathSampler, PathSpec};
use crate::tasks::estimate::Estimate;
use crate::tasks::price::PriceRequest;
use crate::tasks::price::path::PathProblem;
use crate::tasks::settings::{Accuracy, Sampling};
use crate::tasks::simulation::Simulation;
use crate::tasks::{Context, Progress};

/// The share of the tolerance that is set aside for half the gap: at least the first, and at most the second.
const GAP_SHARES: [f64; 2] = [0.2, 0.65];
/// A gap that was measured on other paths may prove this many times as wide.
const GAP_MARGIN: f64 = 1.2;
/// The fewest blocks of paths that give a first idea of a grid's gap. A dearer grid has as many steps of paths as nodes.
const PROBE_BLOCKS: usize = 4;
/// With more, the rounding errors of a table would show in its differences.
const MOST_EFFORT: u8 = 10;
/// The share of the progress that the first run takes, and that each later one takes of what is left.
const RUN_SHARE: f64 = 0.75;

/// What a run is asked for.
#[derive(Clone, Copy)]
struct Attempt {
    effort: u8,
    /// The share of the tolerance that half its gap is expected to take.
    gap_share: f64,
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
    if !solver.fits(0) && asked.request.method.grid.is_none() {
        return Ok(None);
    }
    // A difference magnifies what the martingale leaves, and nodes are cheaper than paths.
    let first = crate::engine::value::meshing::knob("GREEK", 1.0) as u8;
    let attempt = solver.probed(if asked.has_differences() && solver.fits(first) { first } else { 0 })?;
    let (mut best, mut next) = solver.run(attempt)?;
    while let Some(attempt) = next {
        let estimate;
        (estimate, next) = solver.run(attempt)?;
        let is_better = estimate.converged || estimate.rmse < best.rmse;
        best = if is_better { estimate } else { Estimate { cost: estimate.cost, warnings: estimate.warnings, ..best } };
    }
    Ok(Some(best))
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
    fn fits(&self, effort: u8) -> bool {
        let Some(sampler) = self.spec(effort).filter(|_| effort <= MOST_EFFORT).map(PathSampler::new) else { return false };
        if sampler.exercises_any_time() {
            return sampler.grid_nodes().take(usize::from(DIFFERENCES_NEEDED) + 2).sum::<usize>() <= MOST_NODES;
        }
        let has_states = || Some(sampler.plan(0, 0)).is_some_and(|plan| plan.has_all_states && plan.size() * sampler.scenario_count() <= MOST_NODES);
        sampler.grid_nodes().next().is_some_and(|nodes| nodes <= MOST_NODES) && has_states()
    }

    fn tolerance(&self, value: f64) -> f64 {
        self.asked.request.accuracy.target(self.asked.value_unit()).tolerance(value)
    }

    /// The share of its tolerance that half a gap takes, with a margin.
    fn gap_share(&self, value: f64, gap: f64) -> f64 {
        GAP_MARGIN * 0.5 * gap / self.tolerance(value).min(gap_for_greeks(self.asked, value))
    }

    /// The first effort from this one on whose gap looks narrow enough, or else the last that can be had. Exercise at any
    /// time has a gap only in the limit of its levels, which takes a run to see.
    fn probed(&mut self, effort: u8) -> Result<Attempt, Halt> {
        let mut attempt = Attempt { effort, gap_share: 0.0 };
        if self.asked.right().is_some_and(|right| right.offers.is_some()) {
            // The search may take a quarter of the time that is left, since the run needs the last grid again.
            let stop = self.context.stop_at(Instant::now() + self.deadline.saturating_duration_since(Instant::now()) / 4);
            attempt = self.probe(effort, &stop.without_deadline())?;
            while attempt.gap_share > GAP_SHARES[1] && self.fits(attempt.effort + 1) {
                attempt = match self.probe(attempt.effort + 1, &stop) {
                    Err(Halt::OutOfTime) => break,
                    finer => finer?,
                };
            }
        }
        Ok(attempt)
    }

    /// Measures the gap on a few paths, which are the same for every seed.
    fn probe(&mut self, effort: u8, stop: &Stop) -> Result<Attempt, Halt> {
        let mut spec = PathSpec { greeks: None, importance: None, adjoint: None, ..self.spec(effort).expect("the effort fits") };
        spec.exercise.iter_mut().for_each(|exercise| exercise.hedges = true);
        let sampler = PathSampler::new(spec);
        let function = sampler.value_function(0, 0, stop)?;
        let blocks = PROBE_BLOCKS.max(function.size() / (function.steps() * LANES)) as u64;
        let moments = Span { group: Group::single(vec![0]), sampling: Sampling::Pseudo, seed: 0, blocks: 0..blocks }.compute(&sampler, stop)?.0;
        self.costs[1] += moments[0].count * sampler.cost(&[vec![0]]);
        let [value, dual] = [0, sampler.dual_quantity().expect("a grid gives a dual")].map(|at| moments[at].mean[0]);
        if std::env::var("K_LOG").is_ok() { eprintln!("probe {effort} {value} gap {} at {:?}", self.gap_share(value, (dual - value).abs()), self.start.elapsed()); }
        Ok(Attempt { effort, gap_share: self.gap_share(value, (dual - value).abs()) })
    }

    /// The request with the error that each bound may have beside a gap. Biases add up, and a standard error adds in squares.
    /// Errors far below a gap that is too wide would gain nothing.
    fn request(&self, gap_share: f64) -> PriceRequest {
        let (asked, taken) = (self.asked.request, gap_share.clamp(GAP_SHARES[0], GAP_SHARES[1]));
        let is_exact = self.asked.is_single_level(&self.asked.first_method());
        let share = if is_exact { (1.0 - taken * taken).sqrt() } else { 1.0 - taken }.max(0.3 * gap_share);
        let Accuracy { rmse, relative_rmse, max_cost, .. } = asked.accuracy;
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
        let (request, mut narrowing) = (&self.request(attempt.gap_share), vec![]);
        loop {
            let problem = self.problem(request, attempt.effort, narrowing);
            let priced = Simulation::run(&problem, &request.method, &request.accuracy, self.seed, &self.next_context(), self.deadline)?;
            let SamplerSpec::Path(mut spec) = priced.variant.spec.clone() else { unreachable!("the problem is on paths") };
            let (figures, sampler) = (&priced.run.figures, PathSampler::new(spec.clone()));
            self.spend(&priced, &sampler);
            let bracket = bracket(figures[0], figures[sampler.dual_quantity().expect("a grid gives a dual")]);
            let (gap, value) = (bracket.bounds[1].value - bracket.bounds[0].value, bracket.middle.value);
            if std::env::var("K_LOG").is_ok() { eprintln!("run {} {:?} gap {} at {:?}", attempt.effort, bracket.bounds, self.gap_share(value, gap), self.start.elapsed()); }
            if std::env::var("K_LOG").is_ok() { let e = &priced.run.evidence; eprintln!("run   pilot {} spent {}", priced.pilot_work.computed.cost, priced.run.spent.cost); for g in e.groups() { eprintln!("run   {:?} {:?} {:?}", g.finest, g.members, [0, sampler.dual_quantity().unwrap()].map(|q| { let m = e.moments(g, q); (m.count, m.mean[0], m.variance().sqrt(), m.kurtosis().round(), e.is_trusted(g, q)) })); } }
            spec.exercise.iter_mut().for_each(|exercise| exercise.gap = gap);
            let (is_converged, is_in_time) = (priced.run.ending == Ending::Converged, Instant::now() < self.deadline);
            let is_met = bracket.middle.rmse() <= self.tolerance(value) && gap <= 2.0 * gap_for_greeks(self.asked, value);
            let next = match self.gap_share(value, gap) {
                _ if is_met || !is_converged || !is_in_time => None,
                gap_share if attempt.gap_share < gap_share && gap_share <= GAP_SHARES[1] => Some(Attempt { gap_share, ..attempt }),
                _ if self.fits(attempt.effort + 1) => Some(self.probed(attempt.effort + 1)?),
                _ => None,
            };
            if let Some(narrower) = problem.narrowing_after(figures, &PathSampler::new(spec.clone())).filter(|_| is_converged && next.is_none()) {
                narrowing = narrower;
                continue;
            }
            let mut estimate = Estimate { tolerance: self.tolerance(value), ..priced.describe(&problem, &request.method, self.start) };
            estimate.cost.training = self.costs[2];
            estimate.cost.set_overheads((self.costs[0] - estimate.cost.sampling).max(0.0), self.costs[1]);
            let ending = if is_in_time { Ending::OutOfLevels } else { Ending::OutOfTime };
            return Ok((bounded(&problem, estimate, bracket, figures, &SamplerSpec::Path(spec), ending), next));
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
        let levels = if sampler.exercises_any_time() { usize::from(priced.run.design.shape.finest()[0]) + 2 } else { 1 };
        let costs = [priced.run.spent.cost, priced.pilot_work.computed.cost, sampler.grid_nodes().take(levels).sum::<usize>() as f64];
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
