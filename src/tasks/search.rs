//! Choosing a method: pilot the likeliest, then try one change at a time while that is cheap beside the job itself.
//!
//! Every decision rests on the cost model and on pilot statistics, never on the clock or on what the cache holds.

use super::problem::{Problem, Variant};
use super::settings::{Accuracy, Estimator, Method, Precision, Sampling};
use crate::estimators::allocation::Work;
use crate::estimators::pilot::{Pilot, PilotWork, Workshop};
use crate::estimators::planner::{Plan, Planner};
use crate::estimators::stop::Halt;

/// A longer job is planned as if it were this long, and the driver adds the rest of its levels.
const PLANNING_HORIZON_NANOS: f64 = 5e9;
/// Trying other methods may take this share of the job's predicted time.
const SEARCH_SHARE: f64 = 0.6;
/// The nominal time to plan each group of a method, which no cache saves, and that of a small pilot of several levels.
const PLANNING_NANOS: f64 = 3e4;
const SMALL_PILOT_NANOS: f64 = 1e6;
/// A job this short or shorter has the shallowest pilots, and so the least certain predictions.
const SHORT_JOB_NANOS: f64 = 4e6;
/// For a short job, a group's pilot grows to at most this share of its planned samples, in a few rounds.
const DEPTH: f64 = 0.125;
const DEEPENINGS: usize = 3;
/// Pilots are noisy, so the best of many looks better than it is. For a short job, a change has to win by this share.
const MARGIN: f64 = 0.4;
/// A challenger that looks this many times slower is not worth a larger pilot.
const HOPELESS: f64 = 4.0;
/// Once this many refinements have come within this factor of the best, the job hardly depends on the refinement.
const TIES: usize = 3;
const TIE: f64 = 1.08;
/// Below this, planning a second estimator would take longer than it could save.
const WORTH_WEIGHING_NANOS: f64 = 3e6;

/// The factor by which `DEPTH` and `MARGIN` shrink for a longer job, whose pilots are larger all the same.
fn shrinkage(nanos: f64) -> f64 {
    libm::cbrt(SHORT_JOB_NANOS / nanos).min(1.0)
}

pub struct Choice<'a> {
    pub variant: Variant,
    pub planner: Planner<'a>,
    pub plan: Plan,
}

impl Choice<'_> {
    fn pilot_work(&self) -> PilotWork {
        self.variant.pilot_work.plus(self.planner.pilot.work)
    }

    fn loses_to(&self, variant: &Variant, plan: &Plan) -> bool {
        // Cheaper arithmetic on the same samples is seldom slower, so there the doubt is the other way.
        let only_cheaper = Method { precision: Some(Precision::Mixed), ..self.variant.method.clone() };
        let margin = if variant.method == only_cheaper { -0.25 * MARGIN } else { MARGIN };
        let mut handicapped = plan.clone();
        handicapped.schedule.work.nanos += margin * shrinkage(self.plan.nanos()) * plan.nanos();
        handicapped.beats(&self.plan)
    }
}

/// How the pilots of a search grow with its job.
#[derive(Clone, Copy)]
enum PilotSize {
    /// Every group of every method by this factor, so that no method wins because its pilot missed its bias.
    Even(f64),
    /// Each group with the samples planned for it, because what Sobol points gain depends on their number.
    Planned,
}

/// What a challenger is up against: the best choice so far, and the nominal time left for its pilot.
#[derive(Clone, Copy)]
struct Rival<'a> {
    choice: &'a Choice<'a>,
    allowance: f64,
}

pub struct Search<'a> {
    pub problem: &'a dyn Problem,
    pub pinned: &'a Method,
    pub accuracy: &'a Accuracy,
    pub workshop: Workshop<'a>,
}

impl<'a> Search<'a> {
    /// The best choice found, and the work of all the pilots.
    pub fn run(&self) -> Result<(Choice<'a>, PilotWork), Halt> {
        let trials = self.problem.trials();
        let mut first = self.pinned.over(&trials[0]);
        let mut work = PilotWork::default();
        let mut size = if first.sampling == Some(Sampling::Sobol) { PilotSize::Planned } else { PilotSize::Even(1.0) };
        let mut best = self.evaluate(&first, size, None, &mut work);
        if matches!(best, Err(Halt::Failed(_))) && first.precision != self.pinned.precision.or(Some(Precision::Double))
        {
            // Single precision overflows long before double does.
            first.precision = Some(Precision::Double);
            best = self.evaluate(&first, size, None, &mut work);
        }
        let mut best = best?.expect("the first trial always has a variant");
        // A long job is worth a larger pilot.
        let ratio = best.plan.nanos() / work.read.nanos;
        let effort = [64.0, 16.0, 4.0].into_iter().find(|effort| ratio > 16.0 * effort);
        if let (PilotSize::Even(_), Some(effort)) = (size, effort) {
            size = PilotSize::Even(effort);
            let unlimited = Rival { choice: &best, allowance: f64::INFINITY };
            match self.evaluate(&first, size, Some(unlimited), &mut work) {
                Ok(Some(better_informed)) => best = better_informed,
                Ok(None) | Err(Halt::OutOfTime | Halt::Failed(_)) => return Ok((best, work)),
                Err(halt) => return Err(halt),
            }
        }
        let (sunk, mut tried, mut ties) = (work.read.nanos, vec![first], 0);
        for change in &trials[1..] {
            let method = self.pinned.over(&change.over(&best.variant.method));
            let spent =
                work.read.nanos - sunk + PLANNING_NANOS * (tried.len() * best.plan.schedule.blocks.len()) as f64;
            let allowance = SEARCH_SHARE * best.plan.nanos() - spent;
            if allowance < best.pilot_work().read.nanos.min(SMALL_PILOT_NANOS) {
                break;
            }
            let only_refines = *change == Method { refinement: change.refinement, ..Method::default() };
            if tried.contains(&method) || method == best.variant.method || (only_refines && ties >= TIES) {
                continue;
            }
            match self.evaluate(&method, size, Some(Rival { choice: &best, allowance }), &mut work) {
                Ok(Some(challenger)) if best.loses_to(&challenger.variant, &challenger.plan) => best = challenger,
                Ok(Some(challenger)) if only_refines && challenger.plan.nanos() < TIE * best.plan.nanos() => ties += 1,
                // A scheme that overflows on this problem is simply not the one to use.
                Ok(_) | Err(Halt::Failed(_)) => {}
                Err(Halt::OutOfTime) => break,
                Err(halt) => return Err(halt),
            }
            tried.push(method);
        }
        Ok((best, work))
    }

    pub fn planner(&self, variant: &Variant, effort: f64) -> Planner<'a> {
        let pilot =
            Pilot::new(self.workshop, variant.pilot_spec.build(), variant.sampling(), variant.precision(), effort);
        let targets =
            std::iter::once(self.accuracy.target(variant.units[0])).chain(self.problem.further_targets(&variant.units));
        Planner { pilot, targets: targets.collect(), starts_at_zero: self.pinned.base_steps.is_some() }
    }

    /// Pilots and plans a method, and adds that to `work`. A challenger whose pilot is too dear is no choice.
    fn evaluate(
        &self,
        method: &Method,
        size: PilotSize,
        rival: Option<Rival>,
        work: &mut PilotWork,
    ) -> Result<Option<Choice<'a>>, Halt> {
        let Some(variant) = self.problem.variant(method, self.workshop)? else { return Ok(None) };
        let mut planner = self.planner(&variant, if let PilotSize::Even(effort) = size { effort } else { 1.0 });
        planner.pilot.hurried = rival.is_some();
        planner.pilot.allowance = rival.map_or(f64::INFINITY, |rival| rival.allowance);
        let plan = match size {
            PilotSize::Even(_) => self.plan(&mut planner, variant.estimator()),
            PilotSize::Planned => self.plan_in_depth(&mut planner, &variant, rival.map(|rival| rival.choice)),
        };
        *work = work.plus(variant.pilot_work).plus(planner.pilot.work);
        if planner.pilot.overdrawn {
            return Ok(None);
        }
        planner.pilot.allowance = f64::INFINITY;
        Ok(Some(Choice { plan: plan?, variant, planner }))
    }

    /// Plans, enlarges the pilot where that plan leans on it, and plans again.
    fn plan_in_depth(&self, planner: &mut Planner, variant: &Variant, rival: Option<&Choice>) -> Result<Plan, Halt> {
        let mut plan = self.plan(planner, variant.estimator())?;
        planner.pilot.hurried = true;
        let to_beat = rival.map_or(f64::INFINITY, |rival| rival.plan.nanos());
        for round in 0..DEEPENINGS {
            // A method that looks slow gets no more of a pilot than its rival had. One that still looks the winner
            // may owe that to luck, and gets more.
            let nanos = plan.nanos().min(to_beat);
            let losing = rival.is_some_and(|rival| !rival.loses_to(variant, &plan));
            // Only under Sobol sampling does a larger pilot tend to make a method look quicker.
            if losing && (variant.sampling() == Sampling::Pseudo || plan.nanos() > HOPELESS * to_beat) {
                break;
            }
            let winning = round > 0 && rival.is_some() && !losing;
            let depth = (DEPTH * shrinkage(nanos) * if winning { 4.0 } else { 1.0 }).min(DEPTH);
            match planner.pilot.deepen(&plan.schedule.blocks, depth * nanos / plan.nanos()) {
                Ok(true) => {}
                Ok(false) => continue,
                Err(Halt::OutOfTime) => break,
                Err(halt) => return Err(halt),
            }
            plan = match self.plan(planner, variant.estimator()) {
                Err(Halt::OutOfTime) => break,
                better_informed => better_informed?,
            };
        }
        Ok(plan)
    }

    /// The plan of the estimator that was asked for, or of the best one.
    fn plan(&self, planner: &mut Planner, estimator: Estimator) -> Result<Plan, Halt> {
        // A job that will run out of time must not have spent that time on pilots.
        let nanos = PLANNING_HORIZON_NANOS.min(0.5e9 * self.accuracy.max_seconds.unwrap_or(f64::INFINITY));
        let budget = Work { nanos, cost: self.accuracy.max_cost.unwrap_or(f64::INFINITY) };
        let (first, others): (_, &[_]) = match (estimator, &planner.pilot.evidence.axes[..]) {
            // Without an expansion, extrapolation cancels a first-order bias, and helps only if that is the one there is.
            (Estimator::Auto, [axis]) if !axis.exact && (axis.has_expansion || axis.weak_order == 1.0) => {
                (Estimator::Mlmc, &[Estimator::Wmlmc, Estimator::Wmlrr])
            }
            (Estimator::Auto, [_]) => (Estimator::Mlmc, &[Estimator::Wmlmc]),
            (Estimator::Auto, _) => (Estimator::Mimc, &[Estimator::Wmimc]),
            (pinned, _) => (pinned, &[]),
        };
        let mut plan = planner.plan(first, budget)?;
        for &estimator in if plan.nanos() > WORTH_WEIGHING_NANOS { others } else { &[] } {
            // Weights alone leave the bias as it is, and with it the levels that are needed.
            let challenger = if estimator.extrapolates() {
                planner.plan(estimator, budget)
            } else {
                planner.best_start(estimator, &plan.design.shape, budget)
            };
            match challenger {
                Ok(challenger) if challenger.beats(&plan) => plan = challenger,
                Ok(_) | Err(Halt::OutOfTime) => {}
                Err(halt) => return Err(halt),
            }
        }
        planner.unmixed(plan, budget)
    }
}
