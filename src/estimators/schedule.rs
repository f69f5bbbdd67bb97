//! How many samples each group needs for a design to reach its targets.

use super::allocation::{Allotment, Work, allocate};
use super::bias::{self, Bias, Phase};
use super::cost_model::{Blocks, CostModel};
use super::evidence::Evidence;
use super::group::{Group, Index};
use super::mean_variance::MeanVariance;
use super::rule::{Estimator, Term};
use super::shape::Shape;

/// The most of the tolerance that a schedule leaves to bias: about half of its square, as in Giles (2008). The bias is
/// an estimate too, so it does not get it all.
pub const BIAS_SHARE: f64 = 0.7;
/// The most that a run may end with. The gap keeps a bias that hovers at the limit from costing a level.
pub const ACCEPTED_BIAS_SHARE: f64 = 0.8;
/// The factor on the noise in a bias that may be too large, or may only look it. It doubles the samples.
const CLOSER_LOOK: f64 = 0.7;
/// A further level multiplies the work by about this at most.
pub const LEVEL_GROWTH: f64 = 3.0;
/// Aiming a little under the target saves a last small round.
const AIM: f64 = 0.98;
/// Beside a bias that the tolerance cannot hold, this share of its square is variance enough: it adds 5% to the error.
const VARIANCE_BESIDE_BIAS: f64 = 0.1;

/// The error allowed in one quantity: the larger of the two.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    pub absolute: f64,
    pub relative: f64,
}

impl Target {
    pub fn tolerance(&self, value: f64) -> f64 {
        // The floor keeps the square of a tolerance, and ratios of such squares, finite.
        self.absolute.max(self.relative * value.abs()).clamp(1e-60, 1e60)
    }
}

/// An estimator on a shape, with its weights fixed.
#[derive(Clone, Debug, PartialEq)]
pub struct Design {
    pub estimator: Estimator,
    pub shape: Shape,
    /// The terms that are sampled: under mixed precision, two for each group.
    pub terms: Vec<Term>,
}

#[derive(Clone, Debug)]
pub struct Schedule {
    /// Every group that the design samples, for its value or to judge its bias.
    pub blocks: Blocks,
    pub work: Work,
    /// The largest predicted error as a multiple of its tolerance, and 1 if all are met.
    pub shortfall: f64,
    /// The largest clear bias, as a share of the error that this schedule would reach.
    pub bias_share: f64,
    /// How much of that bias each further index would remove.
    pub remedies: Vec<(Index, f64)>,
}

impl Design {
    /// The groups that the main run samples.
    pub fn groups(&self, evidence: &Evidence) -> Vec<Group> {
        let tested_indices = bias::tested_indices(self.estimator, &self.shape, &evidence.axes);
        let checks = tested_indices.iter().flat_map(|index| evidence.parts(Group::corners(index.clone())));
        self.terms.iter().map(|term| term.group.clone()).chain(checks).collect()
    }

    pub fn value(&self, evidence: &Evidence, quantity: usize) -> f64 {
        self.terms.iter().map(|term| evidence.mean(term, quantity)).sum()
    }
}

/// What is asked of a schedule.
#[derive(Clone, Copy)]
pub struct Scheduler<'a> {
    pub cost_model: &'a CostModel,
    pub targets: &'a [Target],
    pub budget: Work,
}

impl Scheduler<'_> {
    /// Schedules a design. A main run's evidence also counts as samples already taken.
    pub fn schedule(&self, design: &Design, evidence: &Evidence, phase: Phase) -> Schedule {
        let taken = |group: &Group| if phase == Phase::MainRun { evidence.blocks(group) } else { 1 };
        let mut blocks: Blocks =
            design.groups(evidence).into_iter().map(|group| (group.clone(), taken(&group))).collect();
        let (mut shortfall, mut bias_share, mut remedies) = (1.0_f64, -1.0, vec![]);
        for (quantity, target) in self.targets.iter().enumerate() {
            let tolerance = target.tolerance(design.value(evidence, quantity));
            let bias = bias::estimate(evidence, design.estimator, &design.shape, quantity, phase);
            // Until the bias is measured well enough, only its clear part is worth making room for.
            // One that would call for a further level gets a closer look first, which costs less.
            let measured = bias.is_measured(evidence, quantity, tolerance);
            let doubtful = measured && (bias.clear..bias.size).contains(&(BIAS_SHARE * tolerance));
            let scrutiny = if doubtful { CLOSER_LOOK } else { 1.0 };
            let settled = measured && (!doubtful || bias.is_measured(evidence, quantity, scrutiny * tolerance));
            let known = if settled { bias.size } else { bias.clear };
            let variance = (tolerance * tolerance - known * known).max(VARIANCE_BESIDE_BIAS * known * known);

            let allotment =
                |term: &Term| self.allotment(&term.group, evidence.variance_of(term, quantity), blocks[&term.group]);
            let mut allotments: Vec<Allotment> = design.terms.iter().map(allotment).collect();
            let reached = allocate(&mut allotments, self.cost_model.sampling, AIM * variance, self.budget);
            blocks.extend(
                std::iter::zip(&design.terms, &allotments)
                    .map(|(term, allotment)| (term.group.clone(), allotment.blocks)),
            );

            // Where the budget or the bias keeps the tolerance out of reach, the run works to a looser one.
            let working = if reached <= variance && known < tolerance {
                tolerance
            } else {
                tolerance.max(reached.sqrt() / BIAS_SHARE)
            };
            let for_variance = self.cost_model.total(&blocks).nanos;
            for (group, needed) in self.checks(&bias, evidence, quantity, scrutiny * working.max(bias.clear), &blocks) {
                blocks.entry(group).and_modify(|blocks| *blocks = needed.max(*blocks));
            }
            shortfall = shortfall.max((reached + known * known).sqrt().max(known / BIAS_SHARE) / tolerance);
            // Where making sure of a bias costs more than a further level would, a likely one is enough.
            let dear_to_settle = self.cost_model.total(&blocks).nanos > LEVEL_GROWTH * for_variance;
            let share = if dear_to_settle { known.max(bias.likely) } else { known } / working;
            if share > bias_share {
                (bias_share, remedies) = (share, bias.remedies);
            }
        }
        Schedule { work: self.cost_model.total(&blocks), blocks, shortfall, bias_share, remedies }
    }

    /// The blocks, from `blocks` up, that each difference needs for its noise to stay a small part of the bias allowed.
    fn checks(
        &self,
        bias: &Bias,
        evidence: &Evidence,
        quantity: usize,
        tolerance: f64,
        blocks: &Blocks,
    ) -> Vec<(Group, u64)> {
        let needs = bias.leverage.iter().flat_map(move |(index, leverage)| {
            let variance = bias.noise_allowed(tolerance, *leverage);
            let parts: Vec<Group> = evidence.parts(Group::corners(index.clone())).collect();
            let allotment = |part: &Group| {
                self.allotment(part, evidence.variance_of_difference(part, quantity), *blocks.get(part).unwrap_or(&1))
            };
            let mut allotments: Vec<Allotment> = parts.iter().map(allotment).collect();
            allocate(&mut allotments, self.cost_model.sampling, variance, Work::UNLIMITED);
            std::iter::zip(parts, allotments).map(|(part, allotment)| (part, allotment.blocks))
        });
        needs.collect()
    }

    fn allotment(&self, group: &Group, mean_variance: MeanVariance, blocks: u64) -> Allotment {
        Allotment { mean_variance, per_block: self.cost_model.block(group), blocks }
    }
}
