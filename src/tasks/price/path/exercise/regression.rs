//! Early exercise by regression: fit policies, price them, measure the gap to the dual bound, and fit better ones until
//! that gap suits the accuracy.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::gap::{Gap, GapProblem};
use super::{Bracket, bounded, gap_for_greeks};
use crate::contracts::lowered::MAX_OFFERS;
use crate::engine::exercise::Right;
use crate::estimators::driver::{Ending, Figure};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::numerics::streams::derive_key;
use crate::samplers::path::exercise::dual::DualSpec;
use crate::samplers::path::exercise::training::Training;
use crate::samplers::path::exercise::{Exercise, Policy};
use crate::samplers::path::{PathSampler, PathSpec};
use crate::stop::{Halt, Stop};
use crate::tasks::estimate::{Bounds, Estimate};
use crate::tasks::price::Valuation;
use crate::tasks::price::path::{PathProblem, Wanted};
use crate::tasks::problem::Problem;
use crate::tasks::settings::Accuracy;
use crate::tasks::simulation::Simulation;
use crate::tasks::{Context, Progress};

/// The most of the tolerance that half the gap may take. It is less where the policies' price has a bias too, because
/// the two add up, and that price is then the dearest part.
const GAP_SHARE: f64 = 0.6;
const GAP_SHARE_BESIDE_BIAS: f64 = 0.4;
/// The error in measuring the gap, as a share of the widest that it may be.
const GAP_NOISE_SHARE: f64 = 0.4;
/// A first price need only give the tolerance its size, and has this many times the error.
const ROUGHNESS: f64 = 8.0;
/// On given dates under a scheme with a bias, a greater effort also trains on finer steps, up to this level. The gap is
/// measured two levels further on, where it shows what the policy loses by its own steps.
const FINEST_TRAINING_LEVEL: u8 = 2;
const GAP_LEVELS_ON: u8 = 2;
/// The share of `max_seconds` after which no better policy is sought, so that the one in hand can be priced.
const SEARCH_TIME: f64 = 0.75;
/// Progress in training only nears this share, and is half way after this many steps.
const TRAINING_SHARE: f64 = 0.5;
const LONG_TRAINING_STEPS: f64 = 1e7;

/// What the policies of one round are fitted with.
#[derive(Clone, Copy)]
struct Effort {
    effort: u8,
    /// The level that they are fitted on, or for exercise at any time the finest of them.
    level: u8,
}

/// Policies, with a rough price and their gap.
struct Round {
    effort: Effort,
    rough: Figure,
    gap: Gap,
    /// The error that is allowed in the price, and the gap that suits it.
    tolerance: f64,
    widest_gap: f64,
}

struct Solver<'a> {
    asked: &'a PathProblem<'a>,
    /// The same without Greeks.
    plain: &'a Valuation,
    right: &'a Right,
    seed: u64,
    context: &'a Context,
    /// By scenario, level and effort. Those of bumped scenarios go when their steps change.
    policies: RefCell<BTreeMap<(usize, u8, u8), Arc<Policy>>>,
    /// The cost of all the main runs, of the pilots, and of training.
    costs: [Cell<f64>; 3],
    latest: Cell<Option<Figure>>,
}

pub fn solve(asked: &PathProblem, seed: u64, context: &Context, start: Instant) -> Result<Estimate, Halt> {
    let plain = &Valuation { greeks: vec![], ..asked.request.clone() };
    let solver = Solver::new(asked, plain, seed, context);
    let (mut effort, deadline) = (solver.least_effort(), context.deadline());
    if asked.exact.trade().horizon() == 0.0 {
        return solver.certain(effort);
    }
    let search_deadline = context.after_share(SEARCH_TIME);
    loop {
        let (round, ending) = solver.search(effort, search_deadline)?;
        let (problem, priced) = solver.last_run(&round, deadline)?;
        match solver.finer(round.effort).filter(|_| priced.run.ending == Ending::OutOfLevels) {
            Some(finer) if Instant::now() < search_deadline => effort = finer,
            _ => return Ok(solver.describe(&problem, &priced, &round, ending, start)),
        }
    }
}

/// The spec of a request without Greeks, under the policies of the least effort.
pub fn least_spec(asked: &PathProblem, context: &Context) -> Result<PathSpec, Halt> {
    let solver = Solver::new(asked, asked.request, 0, context);
    Ok(solver.spec(&solver.fitted(asked.request, &[], solver.least_effort(), 0.0, &Stop::in_force())?))
}

/// See [`policy`](super::policy). The request has no Greeks.
pub fn policy(asked: &PathProblem, seed: u64, context: &Context) -> Result<(Arc<Policy>, f64), Halt> {
    let solver = Solver::new(asked, asked.request, seed, context);
    let (effort, gap) = match asked.exact.trade().horizon() {
        0.0 => (solver.least_effort(), 0.0),
        _ => solver
            .search(solver.least_effort(), context.deadline())
            .map(|(round, _)| (round.effort, round.gap.width()))?,
    };
    let fitted = solver.fitted(asked.request, &[], effort, gap, &Stop::in_force())?;
    Ok((fitted.exercise.policy(0, 0).clone(), gap))
}

impl<'a> Solver<'a> {
    fn new(asked: &'a PathProblem<'a>, plain: &'a Valuation, seed: u64, context: &'a Context) -> Self {
        let (right, (policies, costs, latest)) = (asked.right().expect("the contract has a right"), Default::default());
        Self { asked, plain, right, seed, context, policies, costs, latest }
    }

    fn least_effort(&self) -> Effort {
        Effort { effort: 0, level: if self.right.offers.is_none() { DIFFERENCES_NEEDED + 1 } else { 0 } }
    }

    /// The first round from `effort` on whose gap is narrow enough. Failing that the best, and why there is no other.
    fn search(&self, mut effort: Effort, deadline: Instant) -> Result<(Round, Ending), Halt> {
        let mut best: Option<Round> = None;
        loop {
            let round = match self.round(effort, deadline, best.is_some()) {
                Err(Halt::OutOfTime) => return best.map(|best| (best, Ending::OutOfTime)).ok_or(Halt::OutOfTime),
                round => round?,
            };
            self.latest.set(Some(round.gap.midpoint(round.rough, self.right.side)));
            if round.gap.width() <= round.widest_gap {
                return Ok((round, Ending::Converged));
            }
            let sampler = self.sampler(&self.problem(self.plain, &[]));
            let can_improve = self.training(&sampler, 0, round.effort).can_improve();
            let is_finer = self.right.offers.is_some() && !self.is_exact() && effort.level < FINEST_TRAINING_LEVEL;
            effort = Effort { effort: effort.effort + 1, level: effort.level + u8::from(is_finer) };
            let better = best.filter(|best| best.gap.width() < round.gap.width()).unwrap_or(round);
            if !can_improve {
                return Ok((better, Ending::OutOfLevels));
            } else if self.plain.accuracy.max_cost.is_some_and(|most| self.costs[0].get() >= most) {
                return Ok((better, Ending::OutOfCost));
            }
            best = Some(better);
        }
    }

    /// Only a round that `may_fail` gives up at the deadline.
    fn round(&self, effort: Effort, deadline: Instant, may_fail: bool) -> Result<Round, Halt> {
        let (stop, asked) = (self.context.stop_at(deadline), &self.plain.accuracy);
        let problem =
            self.fitted(self.plain, &[], effort, 0.0, &if may_fail { stop } else { stop.without_deadline() })?;
        // A relative tolerance is taken from this price, so it may not be too rough.
        let share =
            asked.rmse.map_or((0.02 / asked.relative_rmse.unwrap_or(1e-3)).clamp(1.0, ROUGHNESS), |_| ROUGHNESS);
        let relative_rmse = asked.rmse.is_none().then(|| share * asked.relative_rmse.unwrap_or(1e-3));
        let accuracy = Accuracy { rmse: asked.rmse.map(|rmse| share * rmse), relative_rmse, ..asked.clone() };
        let priced =
            self.price(&problem, &accuracy, deadline - deadline.saturating_duration_since(Instant::now()) / 2)?;

        let (rough, tolerance) = (priced.run.figures[0], priced.tolerance / share);
        let gap_tolerance = tolerance.min(gap_for_greeks(self.asked, rough.value));
        let widest_gap = 2.0 * gap_tolerance * if self.is_exact() { GAP_SHARE } else { GAP_SHARE_BESIDE_BIAS };
        let weights: Vec<(u8, f64)> = match self.right.offers {
            None => [effort.level, effort.level - 1]
                .into_iter()
                .zip(self.sampler(&problem).hierarchy().extrapolation())
                .collect(),
            Some(_) => vec![(if self.is_exact() { 0 } else { effort.level + GAP_LEVELS_ON }, 1.0)],
        };
        let (mut gap, magnification) = (Gap::NONE, weights.iter().map(|(_, weight)| weight.abs()).sum::<f64>());
        for (level, weight) in weights {
            let mut paths = PathSpec { importance: None, antithetic: false, ..self.spec(&problem) };
            paths.exercise.iter_mut().for_each(|all| all.policies = vec![vec![all.policy(0, level).clone()]]);
            let rmse = GAP_NOISE_SHARE * widest_gap / (magnification * weight.abs()).sqrt();
            let seed = derive_key(self.seed, level.into());
            let measured =
                GapProblem(DualSpec { paths, level, rmse }).measure(asked.max_cost, seed, &self.quiet(), deadline)?;
            self.spend([measured.steps, measured.pilot_cost, 0.0]);
            if may_fail && !measured.is_in_time {
                return Err(Halt::OutOfTime);
            }
            gap.add(weight, measured.gap);
        }
        Ok(Round { effort, rough, gap, tolerance, widest_gap })
    }

    /// Prices the round's policies to the error that its gap leaves, with the Greeks.
    fn last_run(&self, round: &Round, deadline: Instant) -> Result<(PathProblem<'a>, Simulation), Halt> {
        let (request, stop, width) = (self.asked.request, self.context.stop_at(deadline), round.gap.width());
        // Biases add up, and standard errors add in squares. Past a gap that is too wide, more samples gain little.
        let taken = round.gap.midpoint(Figure { standard_error: 0.0, bias: 0.0, ..round.rough }, self.right.side);
        let beside = |error: f64| (round.tolerance.powi(2) - error * error).max(0.0).sqrt();
        let left = if self.is_exact() { beside(taken.rmse()) } else { beside(taken.standard_error) - taken.bias };
        let accuracy =
            Accuracy { rmse: Some(left.max(0.3 * taken.rmse())), relative_rmse: None, ..request.accuracy.clone() };
        let mut narrowing = vec![];
        loop {
            self.policies.borrow_mut().retain(|&(scenario, ..), _| scenario == 0);
            let problem = self.fitted(request, &narrowing, round.effort, width, &stop)?;
            let priced = self.price(&problem, &accuracy, deadline)?;
            let narrower = problem.narrowing_after(&priced.run.figures, &self.sampler(&problem));
            match narrower.filter(|_| priced.run.ending == Ending::Converged) {
                Some(narrower) => narrowing = narrower,
                None => return Ok((problem, priced)),
            }
        }
    }

    /// For exercise at any time, the same with one more level of dates, if there may be one.
    fn finer(&self, effort: Effort) -> Option<Effort> {
        let dates = || self.sampler(&self.problem(self.plain, &[])).hierarchy().step_count(effort.level + 1);
        (self.right.offers.is_none() && dates() <= MAX_OFFERS).then_some(Effort { level: effort.level + 1, ..effort })
    }

    fn is_exact(&self) -> bool {
        self.asked.is_single_level(&self.asked.first_method())
    }

    fn problem(&self, request: &'a Valuation, narrowing: &[f64]) -> PathProblem<'a> {
        let is_plain = std::ptr::eq(request, self.plain);
        let wanted = if is_plain { Wanted::default() } else { self.asked.wanted.clone() };
        PathProblem { narrowing: narrowing.into(), wanted, ..self.asked.afresh(request) }
    }

    fn spec(&self, problem: &PathProblem) -> PathSpec {
        problem.spec(&problem.exact, &problem.first_method()).expect("the constructor found a method")
    }

    fn sampler(&self, problem: &PathProblem) -> PathSampler {
        PathSampler::new(self.spec(problem))
    }

    fn training<'b>(
        &'b self,
        sampler: &'b PathSampler,
        scenario: usize,
        Effort { effort, level }: Effort,
    ) -> Training<'b> {
        Training { sampler, scenario, level, effort, executor: &*self.context.executor }
    }

    /// The problem with a policy for each of its scenarios. Once time is out, a bumped one makes do with the least effort.
    fn fitted(
        &self,
        request: &'a Valuation,
        narrowing: &[f64],
        effort: Effort,
        gap: f64,
        stop: &Stop,
    ) -> Result<PathProblem<'a>, Halt> {
        let unfitted = self.problem(request, narrowing);
        let sampler = PathSampler::new(PathSpec { importance: None, ..self.spec(&unfitted) });
        let policy =
            |scenario: usize, level: u8| match self.policy(&sampler, scenario, Effort { level, ..effort }, stop) {
                Err(Halt::OutOfTime) if scenario > 0 => {
                    self.policy(&sampler, scenario, Effort { effort: 0, level }, &stop.without_deadline())
                }
                policy => policy,
            };
        let levels = if self.right.offers.is_none() { 0 } else { effort.level }..=effort.level;
        let of_scenario = |scenario| levels.clone().map(|level| policy(scenario, level)).collect();
        let policies = (0..sampler.scenario_count()).map(of_scenario).collect::<Result<_, _>>()?;
        Ok(PathProblem { exercise: Exercise { policies, gap, ..Exercise::default() }, ..unfitted })
    }

    fn policy(&self, sampler: &PathSampler, scenario: usize, effort: Effort, stop: &Stop) -> Result<Arc<Policy>, Halt> {
        let key = (scenario, effort.level, effort.effort);
        if let Some(known) = self.policies.borrow().get(&key) {
            return Ok(known.clone());
        }
        let on_work = |steps: f64| {
            self.spend([0.0, 0.0, steps]);
            (self.context.on_progress)(self.progress());
        };
        let policy = Arc::new(stop.enforce(|| self.training(sampler, scenario, effort).run(&on_work))?);
        self.policies.borrow_mut().insert(key, policy.clone());
        Ok(policy)
    }

    fn progress(&self) -> Progress {
        let (trained, latest) = (self.costs[2].get(), self.latest.get());
        let (value, rmse) = latest.map(|figure| (figure.value, figure.rmse())).unzip();
        Progress { fraction: TRAINING_SHARE * trained / (trained + LONG_TRAINING_STEPS), value, rmse, iteration: None }
    }

    /// The context for a run whose own figures are not the price's.
    fn quiet(&self) -> Context {
        let (listener, before) = (self.context.on_progress.clone(), self.progress());
        self.context.clone().with_progress(move |own| {
            listener(Progress { fraction: before.fraction + own.fraction * (1.0 - TRAINING_SHARE), ..before.clone() });
        })
    }

    fn spend(&self, costs: [f64; 3]) {
        self.costs.iter().zip(costs).for_each(|(total, cost)| total.update(|before| before + cost));
    }

    fn price(&self, problem: &PathProblem, accuracy: &Accuracy, deadline: Instant) -> Result<Simulation, Halt> {
        let priced = Simulation::run(problem, &self.plain.method, accuracy, self.seed, &self.quiet(), deadline)?;
        self.spend([priced.run.spent.cost, priced.pilot_work.computed.cost, 0.0]);
        Ok(priced)
    }

    /// With no time left, the policy's one choice is exact.
    fn certain(&self, effort: Effort) -> Result<Estimate, Halt> {
        let problem = self.fitted(self.asked.request, &[], effort, 0.0, &Stop::in_force())?;
        let estimate = problem.certain(self.seed)?.expect("nothing is left to simulate");
        let [lower, upper] = [Figure { value: estimate.value, standard_error: 0.0, bias: 0.0 }; 2].map(Into::into);
        let tolerance = self.plain.accuracy.target(0.0).tolerance(estimate.value);
        Ok(Estimate { bounds: Some(Bounds { lower, upper }), tolerance, ..estimate })
    }

    /// `ending` is that of the search.
    fn describe(
        &self,
        problem: &PathProblem,
        priced: &Simulation,
        round: &Round,
        ending: Ending,
        start: Instant,
    ) -> Estimate {
        let (policies, mut estimate) = (priced.run.figures[0], priced.describe(problem, &self.plain.method, start));
        let [runs, pilots, training] = self.costs.each_ref().map(Cell::get);
        estimate.cost.training = training;
        estimate.cost.set_overheads((runs - estimate.cost.sampling).max(0.0), pilots);
        let (bounds, middle) =
            (round.gap.bounds(policies, self.right.side), round.gap.midpoint(policies, self.right.side));
        let estimate = Estimate { tolerance: round.tolerance, ..estimate };
        bounded(problem, estimate, Bracket { bounds, middle }, &priced.run.figures, &priced.variant.spec, ending)
    }
}
