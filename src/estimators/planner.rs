//! Choosing a shape and weights from a pilot.

use super::allocation::Work;
use super::group::{Group, Index, Part, Precision};
use super::optimiser::{PricedTerm, optimise, prune};
use super::pilot::Pilot;
use super::rule::{Estimator, Layout, Term};
use super::schedule::{BIAS_SHARE, Design, Schedule, Scheduler, Target};
use super::shape::{DIFFERENCES_NEEDED, Shape};
use crate::stop::Halt;

/// A chain's coarsest step is held in memory as this many fine steps at most.
const MAX_CHAIN_RATIO: f64 = 4096.0;
/// The pilot and the main run's first round each take a block of every level, so one may take this share of the budget.
const BLOCK_SHARE: f64 = 0.02;
/// Two plans that miss the targets by factors this near are equally accurate.
const SAME_SHORTFALL: f64 = 0.02;
/// An index that removes under this share of what the best does is not worth a round, however cheap it is.
const LEAST_REMEDY: f64 = 0.1;
/// Setting a group up and judging it takes this nominal time over the rounds of a run.
const GROUP_OVERHEAD_NANOS: f64 = 3e4;
/// The optimiser gets one iteration for this much of a job's time, and spends about a hundredth of that on it.
const JOB_NANOS_PER_ITERATION: f64 = 5e5;

/// A design, and what the pilot predicts for it.
#[derive(Clone, Debug)]
pub struct Plan {
    pub design: Design,
    pub schedule: Schedule,
}

impl Plan {
    /// The nominal time of the main run.
    pub fn nanos(&self) -> f64 {
        self.schedule.work.nanos + GROUP_OVERHEAD_NANOS * self.schedule.blocks.len() as f64
    }

    /// A plan beats another if it comes closer to the targets, or as close and sooner.
    pub fn beats(&self, other: &Self) -> bool {
        let shortfall = |plan: &Self| plan.schedule.shortfall.max(plan.schedule.bias_share / BIAS_SHARE);
        let (ours, theirs) = (shortfall(self), shortfall(other));
        if ours.max(theirs) > 1.0 && (ours / theirs - 1.0).abs() > SAME_SHORTFALL {
            ours < theirs
        } else {
            self.nanos() < other.nanos()
        }
    }
}

fn better(best: Option<Plan>, challenger: Plan) -> Plan {
    best.filter(|best| !challenger.beats(best)).unwrap_or(challenger)
}

pub struct Planner<'a> {
    pub pilot: Pilot<'a>,
    pub targets: Vec<Target>,
    /// Whether the request fixed the coarsest level.
    pub starts_at_zero: bool,
}

impl Planner<'_> {
    /// The cheapest design that meets the targets, or the most accurate one within the budget.
    pub fn plan(&mut self, estimator: Estimator, budget: Work) -> Result<Plan, Halt> {
        self.plan_within(estimator, budget, budget.times(BLOCK_SHARE))
    }

    /// The same, on levels of which one block fits `per_block`.
    pub fn plan_within(&mut self, estimator: Estimator, budget: Work, per_block: Work) -> Result<Plan, Halt> {
        if estimator.is_weighted() && self.pilot.evidence.axes.len() > 1 {
            // An index set grows by one index at a time, and optimising each of those sets would take too long.
            let shape = self.plan_within(Estimator::Mimc, budget, per_block)?.design.shape;
            return self.weigh(estimator, shape, budget);
        }
        let mut shape = Shape::smallest(&self.pilot.evidence.axes);
        let mut best = self.best_start(estimator, &shape, budget)?;
        let mut latest = best.schedule.clone();
        self.pilot.has_deadline = true;
        while latest.bias_share > BIAS_SHARE
            && let Some(grown) = self.grown(estimator, &shape, &latest.remedies, per_block)
        {
            let plan = match self.best_start(estimator, &grown, budget) {
                Err(Halt::OutOfTime) => break,
                plan => plan?,
            };
            (shape, latest) = (grown, plan.schedule.clone());
            best = better(Some(best), plan);
        }
        Ok(best)
    }

    /// The shape with the index that removes the most error for its cost, if one block of that fits the budget.
    pub fn grown(&self, estimator: Estimator, shape: &Shape, remedies: &[(Index, f64)], budget: Work) -> Option<Shape> {
        let axes = &self.pilot.evidence.axes;
        let work = |index: &Index| self.pilot.bulk_work(&Group::corners(index.clone()));
        let allowed = |index: &Index| {
            index.iter().zip(axes).all(|(&level, axis)| level <= axis.max_level) && work(index).fits(budget)
        };
        let largest = remedies.iter().map(|remedy| remedy.1).fold(0.0, f64::max);
        let profit = |(index, removed): &&(Index, f64)| removed / work(index).nanos.sqrt();
        let useful = remedies.iter().filter(|(index, removed)| *removed >= LEAST_REMEDY * largest && allowed(index));
        let mut grown = shape.clone();
        grown.include(useful.max_by(|a, b| profit(a).total_cmp(&profit(b)))?.0.clone());
        let starts = self.starts(estimator, &grown);
        grown.coarsest = grown.coarsest.max(*starts.start());
        (!starts.is_empty()).then_some(grown)
    }

    /// The levels from which the estimator may start.
    fn starts(&self, estimator: Estimator, shape: &Shape) -> std::ops::RangeInclusive<u8> {
        let [axis] = &self.pilot.evidence.axes[..] else { return 0..=0 };
        let finest = shape.finest()[0];
        let highest = if estimator.extrapolates() && !axis.exact { finest - DIFFERENCES_NEEDED } else { finest };
        let longest_chain = (libm::log(MAX_CHAIN_RATIO + 0.5) / libm::log(axis.refinement)) as u8;
        match estimator.layout() {
            Layout::Single => finest..=finest,
            Layout::Chain => {
                let lowest = finest.saturating_sub(longest_chain).max(axis.first_resolved);
                lowest..=if self.starts_at_zero { axis.first_resolved } else { highest }
            }
            Layout::Telescoping => 0..=if self.starts_at_zero { 0 } else { highest },
        }
    }

    /// The best plan on a shape, from whichever level it starts.
    pub fn best_start(&mut self, estimator: Estimator, shape: &Shape, budget: Work) -> Result<Plan, Halt> {
        let mut best = None;
        for coarsest in self.starts(estimator, shape) {
            best = Some(better(best, self.weigh(estimator, shape.starting_from(coarsest), budget)?));
        }
        Ok(best.expect("a shape is only planned if it has a start"))
    }

    /// The same plan with its finest differences in double precision, if their corrections cost more than they save.
    pub fn unmixed(&mut self, plan: Plan, budget: Work) -> Result<Plan, Halt> {
        let Design { estimator, shape, .. } = &plan.design;
        if self.pilot.evidence.precision != Precision::Mixed || estimator.layout() != Layout::Telescoping {
            return Ok(plan);
        }
        let (blocks, cost_model, finest) = (&plan.schedule.blocks, &self.pilot.cost_model, shape.finest()[0]);
        let parts = |level| {
            [Part::Whole, Part::Cheap, Part::Correction].map(|part| Group::corners(vec![level]).with_part(part))
        };
        // The time saved on a level whose counts are those of `like` times `share`.
        let saving = |level: u8, like: u8, share: f64| {
            let [whole, cheap, correction] = parts(level).map(|group| cost_model.block(&group).nanos);
            let [_, bulk, corrections] = parts(like).map(|group| Some((*blocks.get(&group)? as f64 * share).ceil()));
            Some(bulk? * (cheap - whole) + corrections? * correction)
        };
        // The main run may add levels, each with a lower variance and dearer samples than the last.
        let axis = &self.pilot.evidence.axes[0];
        let fewer =
            |level: u8| libm::pow(axis.refinement, -0.5 * (1.0 + axis.variance_order) * f64::from(level - finest));
        let mut beyond =
            (finest + 1..=axis.max_level).map_while(|level| Some((level, saving(level, finest, fewer(level))?)));
        let (mut saved, mut best) = (0.0, (0.0, beyond.find(|saving| saving.1 > 0.0).map(|saving| saving.0)));
        for level in (shape.coarsest + 1..=finest).rev() {
            saved += saving(level, level, 1.0).unwrap_or(0.0);
            if saved > best.0 {
                best = (saved, Some(level));
            }
        }
        let Some(level) = best.1 else { return Ok(plan) };
        self.pilot.evidence.unmix(level);
        if level > finest {
            return Ok(plan);
        }
        self.weigh(plan.design.estimator, plan.design.shape, budget)
    }

    /// Fixes the weights for a shape, studying whichever groups the pilot still lacks.
    pub fn weigh(&mut self, estimator: Estimator, shape: Shape, budget: Work) -> Result<Plan, Halt> {
        let terms = estimator.terms(&shape, &self.pilot.evidence.axes);
        // One level of an exact scheme needs no others.
        let alone = self.pilot.evidence.axes.iter().all(|axis| axis.exact) && estimator.layout() != Layout::Telescoping;
        let differences = shape.indices.iter().filter(|_| !alone).map(|index| Group::corners(index.clone()));
        self.pilot.study(differences)?;
        self.pilot.study(terms.iter().map(|term| term.group.clone()))?;
        let evidence = &self.pilot.evidence;
        let scheduler = Scheduler { cost_model: &self.pilot.cost_model, targets: &self.targets, budget };
        let predict = |terms: &[Term], shape: Shape| {
            let design =
                Design { estimator, shape, terms: terms.iter().flat_map(|term| evidence.split(term)).collect() };
            Plan { schedule: scheduler.whole_run(&design, evidence), design }
        };
        let plain = predict(&terms, shape.clone());
        // Weights would fit the chance covariances of a pilot that has not seen the payoff vary.
        if !estimator.is_weighted() || terms.len() == 1 || !evidence.is_trusted(&evidence.bulk(&terms[0].group), 0) {
            return Ok(plain);
        }
        // The first iterations gain the most, and a short job has no time for the last.
        let iterations = (plain.schedule.work.nanos / JOB_NANOS_PER_ITERATION) as usize;
        let priced = terms.iter().map(|term| self.priced(term)).collect();
        let optimised = optimise(priced, iterations);
        let optimised = if self.starts_at_zero { optimised } else { prune(optimised, iterations) };
        let mut terms: Vec<Term> = optimised.into_iter().map(|priced| priced.term).collect();
        let mut shape = shape;
        if let ([level], [_, 0.0]) = (&terms[0].group.finest[..], &terms[0].weights[..]) {
            let level = *level;
            // With the levels below it dropped, the first pair has no weight on its coarse path, and does without it.
            terms[0] = Term { group: Group::single(vec![level]), weights: vec![terms[0].weights[0]] };
            shape.coarsest = level;
            // A pair that is no longer mixed has not shown both parts of that level.
            if !evidence.holds(&terms[0].group) {
                return Ok(plain);
            }
        }
        let weighted = predict(&terms, shape);
        Ok(if weighted.beats(&plain) { weighted } else { plain })
    }

    fn priced(&self, term: &Term) -> PricedTerm {
        let covariance = self.pilot.evidence.covariance(&self.pilot.evidence.bulk(&term.group), 0).to_vec();
        PricedTerm { term: term.clone(), covariance, cost: self.pilot.bulk_work(&term.group).nanos }
    }
}
