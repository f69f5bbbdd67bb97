//! Predicting one method's time, from a pilot that is as large as the job deserves.

use super::{Choice, Search};
use crate::estimators::allocation::Work;
use crate::estimators::pilot::{Pilot, PilotWork};
use crate::estimators::planner::{Plan, Planner};
use crate::stop::Halt;
use crate::tasks::problem::Variant;
use crate::tasks::settings::{Estimator, Method, Sampling};

/// A longer job is planned as if it were this long, and the driver adds the rest of its levels.
const PLANNING_HORIZON_NANOS: f64 = 5e9;
/// A group's pilot grows to this share of its planned samples if the job is short. For a longer job the share falls as the
/// cube root of its time, which still makes its pilot the larger.
const DEPTH: f64 = 0.125;
const SHORT_JOB_NANOS: f64 = 4e6;
/// Below this, planning a second estimator would take longer than it could save.
const WORTH_WEIGHING_NANOS: f64 = 3e6;

/// Returns the factor by which `DEPTH` and the search's margin shrink for a job of this nominal time.
pub fn shrinkage(nanos: f64) -> f64 {
    libm::cbrt(SHORT_JOB_NANOS / nanos).min(1.0)
}

/// What a challenger is up against: the best choice so far, and the nominal time left for its pilot.
#[derive(Clone, Copy)]
pub struct Incumbent<'a> {
    pub choice: &'a Choice<'a>,
    pub allowance: f64,
}

impl<'a> Search<'a> {
    pub fn planner(&self, variant: &Variant, effort: f64) -> Planner<'a> {
        let pilot =
            Pilot::new(self.resources, variant.pilot_spec.build(), variant.sampling(), variant.precision(), effort);
        let targets =
            std::iter::once(self.accuracy.target(variant.units[0])).chain(self.problem.further_targets(&variant.units));
        Planner { pilot, targets: targets.collect(), starts_at_zero: self.pinned.base_steps.is_some() }
    }

    /// Pilots and plans a method, and adds that to `work`. A challenger whose pilot is too dear is no choice.
    pub(super) fn evaluate(
        &self,
        method: &Method,
        deepens: bool,
        incumbent: Option<Incumbent>,
        work: &mut PilotWork,
    ) -> Result<Option<Choice<'a>>, Halt> {
        let stop =
            if incumbent.is_some() { self.resources.stop.clone() } else { self.resources.stop.without_deadline() };
        let prepared = stop.enforce(|| {
            let variant = self.problem.variant(method, self.resources)?;
            Ok::<_, Halt>(variant.map(|variant| (self.planner(&variant, 1.0), variant)))
        });
        let Some((mut planner, variant)) = prepared? else { return Ok(None) };
        planner.pilot.has_deadline = incumbent.is_some();
        planner.pilot.allowance = incumbent.map_or(f64::INFINITY, |incumbent| incumbent.allowance);
        let plan = if deepens {
            self.plan_in_depth(&mut planner, &variant, incumbent.map(|incumbent| incumbent.choice))
        } else {
            self.plan(&mut planner, variant.estimator())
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
        let plan = self.plan(planner, variant.estimator())?;
        planner.pilot.has_deadline = true;
        // Only under Sobol sampling does a larger pilot tend to make a method look quicker.
        if variant.sampling() == Sampling::Pseudo && incumbent.is_some_and(|best| !best.loses_to(variant, &plan)) {
            return Ok(plan);
        }
        // A method that looks slow gets no more of a pilot than its incumbent had.
        let nanos = plan.nanos().min(incumbent.map_or(f64::INFINITY, |best| best.plan.nanos())).min(self.horizon());
        let depth = DEPTH * shrinkage(nanos);
        let deepened = planner.pilot.deepen(&plan.schedule.blocks, depth * nanos / plan.nanos());
        match deepened.and_then(|grew| grew.then(|| self.plan(planner, variant.estimator())).transpose()) {
            Ok(Some(better_informed)) => Ok(better_informed),
            Ok(None) | Err(Halt::OutOfTime) => Ok(plan),
            Err(halt) => Err(halt),
        }
    }

    /// The most nominal time that a job is planned for. One that will run out of time must not have spent that time on pilots.
    pub(super) fn horizon(&self) -> f64 {
        PLANNING_HORIZON_NANOS.min(0.5e9 * self.accuracy.seconds())
    }

    /// The plan of the estimator that was asked for, or of the best one.
    fn plan(&self, planner: &mut Planner, estimator: Estimator) -> Result<Plan, Halt> {
        let budget = Work { nanos: self.horizon(), cost: self.accuracy.max_cost.unwrap_or(f64::INFINITY) };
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
