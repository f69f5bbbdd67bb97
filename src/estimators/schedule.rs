//! How many samples each group needs for a design to reach its targets.

use std::collections::BTreeMap;

use super::allocation::{Claim, Work, allocate};
use super::batch::{Sampling, sample_cost, sample_nanos};
use super::bias::{self, Bias, Judge};
use super::evidence::Evidence;
use super::group::{Group, Index};
use super::rule::{Estimator, Term};
use super::sampler::Sampler;
use super::shape::Shape;
use crate::numerics::lanes::LANES;
use crate::numerics::sobol;

/// The most of the tolerance that bias may take. It is an estimate too, so it does not get it all.
pub const BIAS_SHARE: f64 = 0.7;
/// The most of the tolerance that noise in the estimate of the bias may take.
const BIAS_NOISE_SHARE: f64 = 0.5;
/// Aiming a little under the target saves a last small round.
const AIM: f64 = 0.98;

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

/// Blocks by group.
pub type Blocks = BTreeMap<Group, u64>;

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

pub fn block_work(sampler: &dyn Sampler, group: &Group) -> Work {
    Work { nanos: sample_nanos(sampler, group), cost: sample_cost(sampler, group) }.times(LANES as f64)
}

pub fn total_work(sampler: &dyn Sampler, blocks: &Blocks) -> Work {
    blocks.iter().map(|(group, &blocks)| block_work(sampler, group).times(blocks as f64)).sum()
}

impl Design {
    /// The groups that the main run samples.
    pub fn groups(&self, evidence: &Evidence) -> Vec<Group> {
        let witnesses = bias::witnesses(self.estimator, &self.shape, &evidence.axes);
        let parts = evidence.precision.parts();
        let checks =
            witnesses.iter().flat_map(|index| parts.iter().map(|&part| Group::corners(index.clone()).with_part(part)));
        self.terms.iter().map(|term| term.group.clone()).chain(checks).collect()
    }

    pub fn value(&self, evidence: &Evidence, quantity: usize) -> f64 {
        self.terms.iter().map(|term| evidence.mean(term, quantity)).sum()
    }
}

/// What is asked of a schedule.
#[derive(Clone, Copy)]
pub struct Brief<'a> {
    pub sampler: &'a dyn Sampler,
    pub sampling: Sampling,
    pub targets: &'a [Target],
    pub budget: Work,
}

impl Brief<'_> {
    /// Schedules a design. A main run's evidence also counts as samples already taken.
    pub fn schedule(&self, design: &Design, evidence: &Evidence, judge: Judge) -> Schedule {
        let taken = |group: &Group| if judge == Judge::MainRun { evidence.blocks(group) } else { 1 };
        let mut blocks: Blocks =
            design.groups(evidence).into_iter().map(|group| (group.clone(), taken(&group))).collect();
        let per_block: Vec<Work> = design.terms.iter().map(|term| block_work(self.sampler, &term.group)).collect();
        let (mut shortfall, mut bias_share, mut remedies) = (1.0_f64, -1.0, vec![]);
        for (quantity, target) in self.targets.iter().enumerate() {
            let tolerance = target.tolerance(design.value(evidence, quantity));
            let bias = bias::estimate(evidence, design.estimator, &design.shape, quantity, judge);
            let checks = |tolerance| self.checks(&bias, evidence, quantity, tolerance);
            // Until the bias is measured well enough, only its clear part is worth making room for.
            let measured = checks(tolerance).all(|(group, needed)| needed <= evidence.blocks(&group));
            let known = if measured { bias.size } else { bias.signal };
            // Under a bias that the target cannot hold, a variance far below it would be wasted.
            let variance =
                if known < 0.99 * tolerance { tolerance * tolerance - known * known } else { 0.1 * known * known };

            let mut claims: Vec<Claim> = std::iter::zip(&design.terms, &per_block)
                .map(|(term, &per_block)| Claim {
                    spread: evidence.spread(term, quantity),
                    per_block,
                    blocks: blocks[&term.group],
                })
                .collect();
            let reached = allocate(&mut claims, self.sampling, AIM * variance, self.budget);
            blocks
                .extend(std::iter::zip(&design.terms, &claims).map(|(term, claim)| (term.group.clone(), claim.blocks)));

            // Where the budget or the bias keeps the tolerance out of reach, the run works to a looser one.
            let working = if reached <= variance && known < tolerance {
                tolerance
            } else {
                tolerance.max(reached.sqrt() / BIAS_SHARE)
            };
            for (group, needed) in checks(working.max(bias.signal)) {
                blocks.entry(group).and_modify(|blocks| *blocks = needed.max(*blocks));
            }
            shortfall = shortfall.max((reached + known * known).sqrt().max(known / BIAS_SHARE) / tolerance);
            if known / working > bias_share {
                (bias_share, remedies) = (known / working, bias.remedies);
            }
        }
        Schedule { work: total_work(self.sampler, &blocks), blocks, shortfall, bias_share, remedies }
    }

    /// The blocks that each difference needs for its noise to stay a small part of the bias allowed.
    fn checks<'a>(
        &'a self,
        bias: &'a Bias,
        evidence: &'a Evidence,
        quantity: usize,
        tolerance: f64,
    ) -> impl Iterator<Item = (Group, u64)> + 'a {
        let shares = (bias.remedies.len() * evidence.precision.parts().len()) as f64;
        bias.leverage.iter().flat_map(move |(index, leverage)| {
            let variance = (BIAS_NOISE_SHARE * tolerance / leverage).powi(2) / shares;
            let parts: Vec<Term> = evidence.split(&Term::difference(Group::corners(index.clone()))).collect();
            parts.into_iter().map(move |part| {
                let blocks = (evidence.spread(&part, quantity).count_for(variance) / LANES as f64).ceil() as u64;
                let blocks = blocks.min(sobol::MAX_BLOCKS);
                (part.group, if self.sampling == Sampling::Sobol { blocks.next_power_of_two() } else { blocks })
            })
        })
    }
}
