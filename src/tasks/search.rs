//! Choosing a method: pilot the likeliest, then try one change at a time while that is cheap beside the job itself.
//!
//! Every decision rests on the cost model and on pilot statistics, never on the clock or on what the cache holds.

use super::problem::{Problem, Variant};
use super::settings::{Accuracy, Estimator, Method};
use crate::estimators::allocation::Work;
use crate::estimators::batch::SAMPLE_NANOS;
use crate::estimators::pilot::{Pilot, PilotWork, Workshop};
use crate::estimators::planner::{Plan, Planner};
use crate::estimators::stop::Halt;
use crate::numerics::lanes::LANES;

/// A longer job is planned as if it were this long, and the driver adds the rest of its levels.
const PLANNING_HORIZON_NANOS: f64 = 5e9;
/// Pilots may take this share of the job's predicted time.
const PILOT_SHARE: f64 = 0.4;
/// Pilots are noisy, so the best of many looks better than it is. A change has to win by this factor.
const HANDICAP: f64 = 1.15;
/// Below this, planning a second estimator would take longer than it could save.
const WORTH_WEIGHING_NANOS: f64 = 3e6;

pub struct Choice<'a> {
    pub variant: Variant,
    pub planner: Planner<'a>,
    pub plan: Plan,
}

impl Choice<'_> {
    fn pilot_work(&self) -> PilotWork {
        self.variant.pilot_work.plus(self.planner.pilot.work)
    }

    /// Variants differ in how many samples they take, so between them the time to tally one counts too.
    fn rank(&self, handicap: f64) -> Plan {
        let mut plan = self.plan.clone();
        let samples = plan.schedule.blocks.values().map(|&blocks| blocks as f64 * LANES as f64).sum::<f64>();
        plan.schedule.work.nanos = handicap * (plan.schedule.work.nanos + SAMPLE_NANOS * samples);
        plan
    }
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
        let first = self.pinned.over(&trials[0]);
        let mut best = self.evaluate(&first, 1.0, false)?.expect("the first trial always has a variant");
        let mut work = best.pilot_work();
        // A long job is worth a larger pilot.
        let ratio = best.plan.schedule.work.nanos / work.read.nanos;
        let effort = [64.0, 16.0, 4.0].into_iter().find(|effort| ratio > 16.0 * effort).unwrap_or(1.0);
        let mut tried = if effort > 1.0 { vec![] } else { vec![first] };
        for change in &trials {
            let method = self.pinned.over(&change.over(&best.variant.method));
            if tried.contains(&method) || (!tried.is_empty() && method == best.variant.method) {
                continue;
            } else if work.read.nanos + best.pilot_work().read.nanos > PILOT_SHARE * best.plan.schedule.work.nanos {
                break;
            }
            let challenger = match self.evaluate(&method, effort, true) {
                Err(Halt::OutOfTime) => break,
                // A scheme that overflows on this problem is simply not the one to use.
                Err(Halt::Failed(_)) => None,
                challenger => challenger?,
            };
            if let Some(challenger) = challenger {
                work = work.plus(challenger.pilot_work());
                if tried.is_empty() || challenger.rank(HANDICAP).beats(&best.rank(1.0)) {
                    best = challenger;
                }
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

    fn evaluate(&self, method: &Method, effort: f64, hurried: bool) -> Result<Option<Choice<'a>>, Halt> {
        let Some(variant) = self.problem.variant(method, self.workshop)? else { return Ok(None) };
        let mut planner = self.planner(&variant, effort);
        planner.pilot.hurried = hurried;
        // A job that will run out of time must not have spent that time on pilots.
        let nanos = PLANNING_HORIZON_NANOS.min(0.5e9 * self.accuracy.max_seconds.unwrap_or(f64::INFINITY));
        let budget = Work { nanos, cost: self.accuracy.max_cost.unwrap_or(f64::INFINITY) };
        let (first, others): (_, &[_]) = match (variant.estimator(), &planner.pilot.evidence.axes[..]) {
            (Estimator::Auto, [axis]) if axis.has_expansion && !axis.exact => {
                (Estimator::Mlmc, &[Estimator::Wmlmc, Estimator::Wmlrr])
            }
            (Estimator::Auto, [_]) => (Estimator::Mlmc, &[Estimator::Wmlmc]),
            (Estimator::Auto, _) => (Estimator::Mimc, &[Estimator::Wmimc]),
            (pinned, _) => (pinned, &[]),
        };
        let mut plan = planner.plan(first, budget)?;
        for &estimator in if plan.schedule.work.nanos > WORTH_WEIGHING_NANOS { others } else { &[] } {
            match planner.plan(estimator, budget) {
                Ok(challenger) if challenger.beats(&plan) => plan = challenger,
                Ok(_) | Err(Halt::OutOfTime) => {}
                Err(halt) => return Err(halt),
            }
        }
        Ok(Some(Choice { variant, planner, plan }))
    }
}
