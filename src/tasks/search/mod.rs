//! Choosing a method: pilot the likeliest, then try one change at a time while that is cheap beside the job itself.
//!
//! Every decision rests on the cost model and on pilot statistics, never on the clock or on what the cache holds.

mod piloting;

use self::piloting::{Incumbent, shrinkage};
use super::problem::{Problem, Variant};
use super::settings::{Accuracy, Method, Precision, Sampling};
use crate::engine::passes::importance;
use crate::estimators::group::Group;
use crate::estimators::pilot::{PilotWork, Resources};
use crate::estimators::planner::{Plan, Planner};
use crate::estimators::variance_forecast::VarianceForecast;
use crate::numerics::lanes::LANES;
use crate::stop::Halt;

/// Trying other methods may take this share of the job's predicted time.
const SEARCH_SHARE: f64 = 0.6;
/// Planning each group of a method takes this nominal time, which no cache saves.
const PLANNING_NANOS: f64 = 3e4;
/// The search goes on while it has time for a pilot like the best method's, or for a small one of this nominal time.
const SMALL_PILOT_NANOS: f64 = 1e6;
/// Pilots are noisy, so the best of many looks better than it is. For a short job, a change has to win by this share.
const MARGIN: f64 = 0.4;
/// About the nominal time of rolling back a value function to try as a control, which no pilot's cost shows.
const GRID_NANOS: f64 = 1e7;
/// The kurtosis of an event that one path in this many meets. Importance sampling costs about a tenth of that factor.
const RARE_KURTOSIS: f64 = 50.0;

pub struct Choice<'a> {
    pub variant: Variant,
    pub planner: Planner<'a>,
    pub plan: Plan,
}

impl Choice<'_> {
    fn pilot_work(&self) -> PilotWork {
        self.variant.pilot_work.plus(self.planner.pilot.work)
    }

    /// The tolerance over the value that the pilot shows.
    fn tolerated_share(&self) -> f64 {
        let value = self.plan.design.value(&self.planner.pilot.evidence, 0);
        self.planner.targets[0].tolerance(value) / value.abs()
    }

    /// Whether few samples carry the variance of the payoff or of a Greek, or the plan is mostly for events that its pilot
    /// did not see.
    fn hangs_on_rare_events(&self) -> bool {
        let (evidence, term) = (&self.planner.pilot.evidence, &self.plan.design.terms[0]);
        let count = (self.plan.schedule.blocks[&term.group] * LANES as u64) as f64;
        let planned = VarianceForecast::of(evidence, term, 0).projected(count);
        let is_rare = |quantity| evidence.moments(&term.group, quantity).kurtosis() > RARE_KURTOSIS;
        (0..self.planner.targets.len()).any(is_rare) || planned.unseen.variance > planned.measured
    }

    /// Whether the run would meet a known rare event that its pilot was too short for. The plan then says nothing of its time.
    fn outruns_its_pilot(&self) -> bool {
        let (evidence, group) = (&self.planner.pilot.evidence, &self.plan.design.terms[0].group);
        let blocks = evidence.count_to_see_rarest() / LANES as f64;
        (evidence.blocks(group) as f64..=self.plan.schedule.blocks[group] as f64).contains(&blocks)
    }

    /// Whether importance sampling could save more than its own first pilot takes.
    fn may_gain_from_importance(&self) -> bool {
        let (cost_model, evidence) = (&self.planner.pilot.cost_model, &self.planner.pilot.evidence);
        let group = Group::single(vec![evidence.axes[0].first_resolved]);
        let pilot = cost_model.block(&group).nanos * importance::PILOT_BLOCKS as f64;
        self.hangs_on_rare_events() && pilot < self.plan.nanos()
    }

    fn loses_to(&self, variant: &Variant, plan: &Plan) -> bool {
        if variant.method.importance_sampling == Some(true) && self.outruns_its_pilot() {
            return true;
        }
        // Cheaper arithmetic on the same samples is seldom slower, so it needs no margin.
        let only_cheaper = Method { precision: Some(Precision::Mixed), ..self.variant.method.clone() };
        let margin = if variant.method == only_cheaper { 0.0 } else { MARGIN };
        let mut handicapped = plan.clone();
        handicapped.schedule.work.nanos += margin * shrinkage(self.plan.nanos()) * plan.nanos();
        handicapped.beats(&self.plan)
    }
}

pub struct Search<'a> {
    pub problem: &'a dyn Problem,
    pub pinned: &'a Method,
    pub accuracy: &'a Accuracy,
    pub resources: Resources<'a>,
}

impl<'a> Search<'a> {
    /// The best choice found, and the work of all the pilots.
    pub fn run(&self) -> Result<(Choice<'a>, PilotWork), Halt> {
        let trials = self.problem.trials();
        let mut first = self.pinned.over(&trials[0]);
        let mut work = PilotWork::default();
        // What Sobol points gain depends on their number, so in a search that starts with them pilots grow with their plans.
        let deepens = first.sampling == Some(Sampling::Sobol);
        let mut best = self.evaluate(&first, deepens, None, &mut work);
        if matches!(best, Err(Halt::Failed(_))) && first.precision != self.pinned.precision.or(Some(Precision::Double))
        {
            // Single precision overflows long before double does.
            first.precision = Some(Precision::Double);
            best = self.evaluate(&first, deepens, None, &mut work);
        }
        let mut best = best?.expect("the first trial always has a variant");
        let informed = self.pinned.over(&self.problem.informed(&first, best.tolerated_share()));
        if informed != first {
            // This method takes the first one's place whatever it predicts, unless its pilot fails or runs out of time.
            let incumbent = Incumbent { choice: &best, allowance: f64::INFINITY };
            match self.evaluate(&informed, deepens, Some(incumbent), &mut work) {
                Ok(Some(choice)) => (first, best) = (informed, choice),
                Ok(None) | Err(Halt::OutOfTime | Halt::Failed(_)) => {}
                Err(halt) => return Err(halt),
            }
        }
        let (sunk, mut tried) = (work.read.nanos, vec![first]);
        for change in &trials[1..] {
            let method = self.pinned.over(&change.over(&best.variant.method));
            let spent =
                work.read.nanos - sunk + PLANNING_NANOS * (tried.len() * best.plan.schedule.blocks.len()) as f64;
            let allowance = SEARCH_SHARE * best.plan.nanos().min(self.horizon()) - spent;
            if allowance < best.pilot_work().read.nanos.min(SMALL_PILOT_NANOS) {
                break;
            }
            if tried.contains(&method) || method == best.variant.method {
                continue;
            }
            if change.importance_sampling == Some(true) && !best.may_gain_from_importance() {
                continue;
            }
            if change.grid == Some(true) && allowance < GRID_NANOS {
                continue;
            }
            match self.evaluate(&method, deepens, Some(Incumbent { choice: &best, allowance }), &mut work) {
                Ok(Some(mut challenger)) if best.loses_to(&challenger.variant, &challenger.plan) => {
                    // Weighted paths do not show the variance of plain ones.
                    challenger.variant.plain_variance =
                        challenger.variant.plain_variance.or(best.variant.plain_variance);
                    best = challenger;
                }
                // A scheme that overflows on this problem is simply not the one to use.
                Ok(_) | Err(Halt::Failed(_)) => {}
                Err(Halt::OutOfTime) => break,
                Err(halt) => return Err(halt),
            }
            tried.push(method);
        }
        Ok((best, work))
    }
}
