//! Predicting one method's time, from a pilot that is as large as the job deserves.

use super::{Choice, Search};
use crate::estimators::allocation::Work;
use crate::estimators::pilot::{Pilot, PilotWork};
use crate::estimators::planner::{Plan, Planner};
use crate::estimators::shape::Shape;
use crate::estimators::stop::Halt;
use crate::tasks::problem::Variant;
use crate::tasks::settings::{Estimator, Method, Sampling};

/// A longer job is planned as if it were this long, and the driver adds the rest of its levels.
const PLANNING_HORIZON_NANOS: f64 = 5e9;
/// A job this short or shorter has the shallowest pilots, and so the least certain predictions.
const SHORT_JOB_NANOS: f64 = 4e6;
/// For a short job, a group's pilot grows to at most this share of its planned samples, in a few rounds.
const DEPTH: f64 = 0.125;
const DEEPENINGS: usize = 3;
/// The further factor for a method that looks the winner: one step of a pilot's size.
const WINNER_DEPTH: f64 = 4.0;
/// A challenger that looks this many times slower is not worth a larger pilot.
const HOPELESS: f64 = 4.0;
/// Below this, planning a second estimator would take longer than it could save.
const WORTH_WEIGHING_NANOS: f64 = 3e6;

/// The factor by which `DEPTH` and the search's margin shrink for a longer job, whose pilots are larger all the same.
pub fn shrinkage(nanos: f64) -> f64 {
    libm::cbrt(SHORT_JOB_NANOS / nanos).min(1.0)
}

/// How the pilots of a search grow with its job.
#[derive(Clone, Copy)]
pub enum PilotSize {
    /// Every group of every method by this factor, so that no method wins because its pilot missed its bias.
    Even(f64),
    /// Each group with the samples planned for it, because what Sobol points gain depends on their number.
    Planned,
}

/// What a challenger is up against: the best choice so far, and the nominal time left for its pilot.
#[derive(Clone, Copy)]
pub struct Incumbent<'a> {
    pub choice: &'a Choice<'a>,
    pub allowance: f64,
}

/// The level of a challenger that is about as fine as the bias has made its incumbent go, if the two have the same bias.
/// Without this, the challenger whose pilot happens to miss that bias would win.
fn needed_level(incumbent: &Choice, challenger: &Variant) -> Option<u8> {
    let (ours, theirs, design) = (&challenger.method, &incumbent.variant.method, &incumbent.plan.design);
    let finest = design.shape.finest();
    let alike = ours != theirs && (ours.scheme, ours.smoothing) == (theirs.scheme, theirs.smoothing);
    if !alike
        || design.estimator.extrapolates()
        || finest == Shape::smallest(&incumbent.planner.pilot.evidence.axes).finest()
    {
        return None;
    }
    let steps = f64::from(*incumbent.variant.steps_by_level.get(usize::from(finest[0]))?);
    let slack = f64::from(ours.refinement?).sqrt();
    challenger.steps_by_level.iter().position(|&own| f64::from(own) * slack >= steps).map(|level| level as u8)
}

impl<'a> Search<'a> {
    pub fn planner(&self, variant: &Variant, effort: f64) -> Planner<'a> {
        let pilot =
            Pilot::new(self.resources, variant.pilot_spec.build(), variant.sampling(), variant.precision(), effort);
        let targets =
            std::iter::once(self.accuracy.target(variant.units[0])).chain(self.problem.further_targets(&variant.units));
        Planner {
            pilot,
            targets: targets.collect(),
            starts_at_zero: self.pinned.base_steps.is_some(),
            needed_level: None,
        }
    }

    /// Pilots and plans a method, and adds that to `work`. A challenger whose pilot is too dear is no choice.
    pub(super) fn evaluate(
        &self,
        method: &Method,
        size: PilotSize,
        incumbent: Option<Incumbent>,
        work: &mut PilotWork,
    ) -> Result<Option<Choice<'a>>, Halt> {
        let Some(variant) = self.problem.variant(method, self.resources)? else { return Ok(None) };
        let mut planner = self.planner(&variant, if let PilotSize::Even(effort) = size { effort } else { 1.0 });
        planner.pilot.has_deadline = incumbent.is_some();
        planner.pilot.allowance = incumbent.map_or(f64::INFINITY, |incumbent| incumbent.allowance);
        planner.needed_level = incumbent.and_then(|incumbent| needed_level(incumbent.choice, &variant));
        let plan = match size {
            PilotSize::Even(_) => self.plan(&mut planner, variant.estimator()),
            PilotSize::Planned => {
                self.plan_in_depth(&mut planner, &variant, incumbent.map(|incumbent| incumbent.choice))
            }
        };
        *work = work.plus(variant.pilot_work).plus(planner.pilot.work);
        planner.pilot.allowance = f64::INFINITY;
        match plan {
            Err(Halt::OverAllowance) => Ok(None),
            plan => Ok(Some(Choice { plan: plan?, variant, planner })),
        }
    }

    /// Plans, enlarges the pilot where that plan leans on it, and plans again.
    fn plan_in_depth(
        &self,
        planner: &mut Planner,
        variant: &Variant,
        incumbent: Option<&Choice>,
    ) -> Result<Plan, Halt> {
        let mut plan = self.plan(planner, variant.estimator())?;
        planner.pilot.has_deadline = true;
        let to_beat = incumbent.map_or(f64::INFINITY, |incumbent| incumbent.plan.nanos());
        for round in 0..DEEPENINGS {
            // A method that looks slow gets no more of a pilot than its incumbent had. One that still looks the winner
            // may owe that to luck, and gets more.
            let nanos = plan.nanos().min(to_beat);
            let losing = incumbent.is_some_and(|incumbent| !incumbent.loses_to(variant, &plan));
            // Only under Sobol sampling does a larger pilot tend to make a method look quicker.
            if losing && (variant.sampling() == Sampling::Pseudo || plan.nanos() > HOPELESS * to_beat) {
                break;
            }
            let winning = round > 0 && incumbent.is_some() && !losing;
            let depth = (DEPTH * shrinkage(nanos) * if winning { WINNER_DEPTH } else { 1.0 }).min(DEPTH);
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
            // Once it has lost on one method, it could win on a like one only by luck.
            (Estimator::Auto, [axis])
                if !axis.exact && (axis.has_expansion || axis.weak_order == 1.0 && planner.needed_level.is_none()) =>
            {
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
