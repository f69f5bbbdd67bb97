//! A price with early exercise: fit policies, price them, measure the gap to the dual bound, and fit better ones until
//! that gap suits the accuracy.

mod gap;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use self::gap::{Gap, GapProblem, level_weights};
use super::PathProblem;
use crate::estimators::driver::{Ending, Figure};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::estimators::stop::{Halt, Stop};
use crate::invalid::Warning;
use crate::numerics::streams::derive_key;
use crate::products::exercise::{MAX_OFFERS, Right};
use crate::samplers::path::exercise::dual::DualSpec;
use crate::samplers::path::exercise::training::Training;
use crate::samplers::path::exercise::{Exercise, Policy, knob};
use crate::samplers::path::{PathSampler, PathSpec};
use crate::tasks::estimate::{Bounds, Estimate};
use crate::tasks::price::PriceRequest;
use crate::tasks::problem::Problem;
use crate::tasks::settings::{Accuracy, RELATIVE_FLOOR};
use crate::tasks::simulation::{Simulation, shortfall_warning};
use crate::tasks::{Context, Progress};

/// Shares of the tolerance: the policies' own error while the gap is unknown, the most that half the gap may be, and
/// the error in measuring that half.
const POLICY_SHARE: f64 = 0.55;
const GAP_SHARE: f64 = 0.6;
const GAP_NOISE_SHARE: f64 = 0.25;
/// Where there are no levels to find, a first price need only give the tolerance its size.
const ROUGH_SHARE: f64 = 4.0;
/// With Greeks, the tolerance for the gap is at most this share of theirs, times the value.
const GREEK_SHARE: f64 = 0.1;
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

/// Policies, with their price and their gap.
struct Round {
    effort: Effort,
    priced: Simulation,
    gap: Gap,
    /// The error that is allowed in the price, and the one that the gap has to suit.
    tolerance: f64,
    gap_tolerance: f64,
}

struct Solver<'a> {
    asked: &'a PathProblem<'a>,
    /// The same without Greeks.
    plain: &'a PriceRequest,
    right: &'a Right,
    seed: u64,
    context: &'a Context,
    /// By scenario, level and effort. Those of bumped scenarios go when their steps change.
    policies: RefCell<BTreeMap<(usize, u8, u8), Arc<Policy>>>,
    /// The cost of all the main runs, of the pilots, and of training.
    costs: [Cell<f64>; 3],
    latest: Cell<Option<Figure>>,
}

pub fn solve(asked: &PathProblem, seed: u64, context: &Context) -> Result<Estimate, Halt> {
    let (start, right) = (Instant::now(), asked.right().expect("the contract has a right"));
    let plain = &PriceRequest { greeks: vec![], ..asked.request.clone() };
    let (policies, costs, latest) = Default::default();
    let solver = Solver { asked, plain, right, seed, context, policies, costs, latest };
    let deadline = plain.accuracy.deadline(start);
    let has_levels = right.offers.is_none() || !asked.is_single_level(&asked.first_method());
    let level = if right.offers.is_none() { DIFFERENCES_NEEDED + 1 } else { has_levels.into() };
    let mut effort = Effort { effort: knob("E0", 0.0) as u8, level };
    if asked.exact.trade().horizon() == 0.0 {
        return solver.certain(effort);
    }
    let search_deadline = start + (deadline - start).mul_f64(SEARCH_TIME);
    let share = if has_levels { POLICY_SHARE } else { ROUGH_SHARE };
    loop {
        let (round, ending) = solver.search(effort, share, search_deadline)?;
        let (problem, priced) = solver.last_run(&round, deadline)?;
        let priced = priced.as_ref().unwrap_or(&round.priced);
        match solver.finer(round.effort).filter(|_| priced.run.ending == Ending::OutOfLevels) {
            Some(finer) if Instant::now() < search_deadline => effort = finer,
            _ => return Ok(solver.describe(&problem, priced, &round, ending, start)),
        }
    }
}

impl<'a> Solver<'a> {
    /// The first round from `effort` on whose gap is narrow enough. Failing that the best, and why there is no other.
    fn search(&self, mut effort: Effort, share: f64, deadline: Instant) -> Result<(Round, Ending), Halt> {
        let mut best: Option<Round> = None;
        loop {
            let round = match self.round(effort, share, deadline, best.is_some()) {
                Err(Halt::OutOfTime) => return best.map(|best| (best, Ending::OutOfTime)).ok_or(Halt::OutOfTime),
                round => round?,
            };
            self.latest.set(Some(round.gap.midpoint(round.priced.run.figures[0], self.right.side)));
            if 0.5 * round.gap.width() <= GAP_SHARE * round.gap_tolerance {
                return Ok((round, Ending::Converged));
            }
            let stop = self.context.stop_at(deadline);
            let sampler = self.sampler(&self.problem(self.plain, &[], None));
            let can_improve = self.training(&sampler, 0, round.effort, &stop).can_improve();
            let finest = round.priced.run.design.shape.finest()[0];
            effort = Effort { effort: round.effort.effort + 1, level: round.effort.level.max(finest.saturating_sub(1)) };
            let better = best.filter(|best| best.gap.width() < round.gap.width()).unwrap_or(round);
            if !can_improve {
                return Ok((better, Ending::OutOfLevels));
            } else if self.cost_left().is_some_and(|left| left <= 1.0) {
                return Ok((better, Ending::OutOfCost));
            }
            best = Some(better);
        }
    }

    /// Fits, prices and bounds, on as many dates as the bias needs. Only one that `may_fail` gives up at the deadline.
    fn round(&self, mut effort: Effort, share: f64, deadline: Instant, may_fail: bool) -> Result<Round, Halt> {
        let clock = Instant::now();
        let (stop, asked) = (self.context.stop_at(deadline), &self.plain.accuracy);
        let relative_rmse = asked.rmse.is_none().then(|| share * asked.relative_rmse.unwrap_or(1e-3));
        let accuracy = Accuracy { rmse: asked.rmse.map(|rmse| share * rmse), relative_rmse, ..asked.clone() };
        let mut problem = self.fitted(self.plain, &[], effort, 0.0, &if may_fail { stop.clone() } else { stop.without_deadline() })?;
        let trained = clock.elapsed();
        let mut priced = self.price(&problem, &accuracy, deadline)?;
        while let Some(finer) = self.finer(effort).filter(|_| priced.run.ending == Ending::OutOfLevels) {
            problem = match self.fitted(self.plain, &[], finer, 0.0, &stop) {
                Err(Halt::OutOfTime) => break,
                problem => problem?,
            };
            (effort, priced) = (finer, self.price(&problem, &accuracy, deadline)?);
        }

        let lowered = clock.elapsed();
        let (tolerance, typical) = (priced.tolerance / share, self.asked.exact.sizes().typical);
        let size = priced.run.figures[0].value.abs().clamp(RELATIVE_FLOOR * typical, typical);
        let for_greeks = GREEK_SHARE * self.asked.greek_tolerance() * size;
        let gap_tolerance = if self.asked.request.greeks.is_empty() { tolerance } else { tolerance.min(for_greeks) };
        let weights = match self.right.offers {
            None => level_weights(&priced.run.design, self.spec(&problem).refinement),
            // Two levels on, the steps are fine enough to show what the policy loses by its own.
            Some(_) => [(priced.run.design.shape.finest()[0].min(effort.level + 2), 1.0)].into(),
        };
        let (mut gap, magnification) = (Gap::NONE, weights.values().map(|weight| weight.abs()).sum::<f64>());
        for (&level, &weight) in &weights {
            let exercise = problem.exercise.as_ref().map(|all| Exercise { policies: vec![vec![all.policy(0, level).clone()]], ..*all });
            let paths = PathSpec { exercise, importance: None, antithetic: false, ..self.spec(&problem) };
            let rmse = 2.0 * GAP_NOISE_SHARE * gap_tolerance / (magnification * weight.abs()).sqrt();
            let seed = derive_key(self.seed, level.into());
            let measured = GapProblem { spec: DualSpec { paths, level }, rmse }.measure(seed, &self.quiet(), deadline)?;
            self.spend([measured.steps, measured.pilot_cost, 0.0]);
            if may_fail && !measured.is_in_time {
                return Err(Halt::OutOfTime);
            }
            gap.add(weight, measured.gap);
        }
        if std::env::var("TRACE").is_ok() {
            eprintln!("effort {} level {} train {trained:.1?} lower {:.1?} gap {:.1?} width/tol {:.2} {:?} {:?}", effort.effort, effort.level, lowered - trained, clock.elapsed() - lowered, gap.width() / gap_tolerance, priced.run.figures[0], priced.run.blocks().values());
        }
        Ok(Round { effort, priced, gap, tolerance, gap_tolerance })
    }

    /// Prices the round's policies to the error that its gap leaves, with the Greeks, unless its own run will do.
    fn last_run(&self, round: &Round, deadline: Instant) -> Result<(PathProblem<'a>, Option<Simulation>), Halt> {
        let (request, stop, width) = (self.asked.request, self.context.stop_at(deadline), round.gap.width());
        let reached = |policies: Figure| round.gap.midpoint(policies, self.right.side).rmse();
        if request.greeks.is_empty() && reached(round.priced.run.figures[0]) <= round.tolerance {
            return Ok((self.fitted(request, &[], round.effort, width, &stop)?, None));
        }
        // Biases add up, and standard errors add in squares. Past a gap that is too wide, more samples gain little.
        let taken = reached(Figure { value: 0.0, standard_error: 0.0, bias: 0.0 });
        let left = match round.priced.run.evidence.axes[0].exact {
            true => (round.tolerance.powi(2) - taken * taken).max(0.0).sqrt(),
            false => round.tolerance - taken,
        };
        let accuracy = Accuracy { rmse: Some(left.max(0.3 * taken)), relative_rmse: None, ..request.accuracy.clone() };
        let mut narrowing = vec![];
        loop {
            self.policies.borrow_mut().retain(|&(scenario, ..), _| scenario == 0);
            let problem = self.fitted(request, &narrowing, round.effort, width, &stop)?;
            let priced = self.price(&problem, &accuracy, deadline)?;
            let narrower = problem.narrowing_after(&priced.run.figures, &self.sampler(&problem));
            match narrower.filter(|_| priced.run.ending == Ending::Converged) {
                Some(narrower) => narrowing = narrower,
                None => return Ok((problem, Some(priced))),
            }
        }
    }

    /// For exercise at any time, the same with one more level of dates, if there may be one.
    fn finer(&self, effort: Effort) -> Option<Effort> {
        let dates = || self.sampler(&self.problem(self.plain, &[], None)).ladder().step_count(effort.level + 1);
        (self.right.offers.is_none() && dates() <= MAX_OFFERS).then_some(Effort { level: effort.level + 1, ..effort })
    }

    fn problem(&self, request: &'a PriceRequest, narrowing: &[f64], exercise: Option<Exercise>) -> PathProblem<'a> {
        let exact = self.asked.exact.clone();
        PathProblem { request, exact, near: Default::default(), narrowing: narrowing.into(), exercise }
    }

    fn spec(&self, problem: &PathProblem) -> PathSpec {
        problem.spec(&problem.exact, &problem.first_method()).expect("the constructor found a method")
    }

    fn sampler(&self, problem: &PathProblem) -> PathSampler {
        PathSampler::new(self.spec(problem))
    }

    fn training<'b>(&'b self, sampler: &'b PathSampler, scenario: usize, Effort { effort, level }: Effort, stop: &'b Stop) -> Training<'b> {
        Training { sampler, scenario, level, effort, executor: &*self.context.executor, stop }
    }

    /// The problem with a policy for each of its scenarios. Once time is out, a bumped one makes do with the least effort.
    fn fitted(&self, request: &'a PriceRequest, narrowing: &[f64], effort: Effort, gap: f64, stop: &Stop) -> Result<PathProblem<'a>, Halt> {
        let unfitted = self.problem(request, narrowing, None);
        let sampler = PathSampler::new(PathSpec { importance: None, ..self.spec(&unfitted) });
        let policy = |scenario: usize, level: u8| match self.policy(&sampler, scenario, Effort { level, ..effort }, stop) {
            Err(Halt::OutOfTime) if scenario > 0 => self.policy(&sampler, scenario, Effort { effort: 0, level }, &stop.without_deadline()),
            policy => policy,
        };
        let levels = if self.right.offers.is_none() { 0 } else { effort.level }..=effort.level;
        let of_scenario = |scenario| levels.clone().map(|level| policy(scenario, level)).collect();
        let policies = (0..sampler.scenario_count()).map(of_scenario).collect::<Result<_, _>>()?;
        let hedges = request.method.control_variate != Some(false);
        Ok(PathProblem { exercise: Some(Exercise { policies, hedges, gap }), ..unfitted })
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
        let policy = Arc::new(self.training(sampler, scenario, effort, stop).run(&on_work)?);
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

    fn cost_left(&self) -> Option<f64> {
        self.plain.accuracy.max_cost.map(|most| (most - self.costs[0].get()).max(1.0))
    }

    fn price(&self, problem: &PathProblem, accuracy: &Accuracy, deadline: Instant) -> Result<Simulation, Halt> {
        let accuracy = Accuracy { max_cost: self.cost_left(), ..accuracy.clone() };
        let priced = Simulation::run(problem, &self.plain.method, &accuracy, self.seed, &self.quiet(), deadline)?;
        self.spend([priced.run.spent.cost, priced.pilot_work.computed.cost, 0.0]);
        Ok(priced)
    }

    /// With no time left, the policy's one choice is exact.
    fn certain(&self, effort: Effort) -> Result<Estimate, Halt> {
        let problem = self.fitted(self.asked.request, &[], effort, 0.0, &Stop::default())?;
        let estimate = problem.certain(self.seed)?.expect("nothing is left to simulate");
        let [lower, upper] = [Figure { value: estimate.value, standard_error: 0.0, bias: 0.0 }; 2].map(Into::into);
        Ok(Estimate { bounds: Some(Bounds { lower, upper }), ..estimate })
    }

    /// `ending` is that of the search.
    fn describe(&self, problem: &PathProblem, priced: &Simulation, round: &Round, ending: Ending, start: Instant) -> Estimate {
        let (mut figures, Right { side, intrinsic, offers, .. }) = (priced.run.figures.clone(), self.right);
        let floored = |figure: Figure| Figure { value: if offers.is_none() { figure.value.max(*intrinsic) } else { figure.value }, ..figure };
        let [lower, upper] = round.gap.bounds(figures[0], *side).map(|bound| floored(bound).into());
        figures[0] = floored(round.gap.midpoint(figures[0], *side));

        let mut estimate = priced.describe(problem, &self.plain.method, start);
        let [runs, pilots, training] = self.costs.each_ref().map(Cell::get);
        estimate.cost.training = training;
        estimate.cost.set_overheads((runs - estimate.cost.sampling).max(0.0), pilots);
        let is_met = figures[0].rmse() <= round.tolerance;
        if estimate.converged && !is_met {
            let message = "no better exercise policy fits in the memory allowed; bias includes half the gap between the bounds";
            estimate.converged = false;
            estimate.warnings.push(match shortfall_warning(ending) {
                Some(warning) if ending != Ending::OutOfLevels => warning,
                _ => Warning::new("gap_too_wide", message),
            });
        }
        let estimate = Estimate { bounds: Some(Bounds { lower, upper }), ..estimate };
        problem.completed(estimate, &figures, &priced.variant.spec)
    }
}
