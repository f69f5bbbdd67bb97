//! How many samples each group needs for a design to reach its targets.

use std::collections::BTreeSet;

use super::allocation::{Allotment, Work, allocate};
use super::bias::Bias;
use super::bias_forecast::forecast;
use super::corrections::tested_indices;
use super::cost_model::{Blocks, CostModel};
use super::evidence::Evidence;
use super::group::{Group, Index};
use super::moments::Moments;
use super::rule::{Estimator, Term};
use super::shape::Shape;
use super::variance_forecast::VarianceForecast;

/// A schedule leaves at most this share of the tolerance to bias, which is about half of its square, as in Giles (2008).
pub const BIAS_SHARE: f64 = 0.7;
/// A run may end with this share. The gap keeps a bias that hovers at the limit from costing a level.
pub const ACCEPTED_BIAS_SHARE: f64 = 0.8;
/// Noise in the estimate of the bias may take this share of the tolerance.
const NOISE_SHARE: f64 = 0.5;
/// That noise is cut by this factor, which doubles the samples, where the bias may be too large or may only look it.
const CLOSER_LOOK: f64 = 0.7;
/// Beside a bias that the tolerance cannot hold, this share of its square is variance enough: it adds 5% to the error.
const VARIANCE_BESIDE_BIAS: f64 = 0.1;
/// A pilot plans for every quantity while there are at most this many.
const MOST_PLANNED: usize = 12;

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
        let tested = tested_indices(self.estimator, &self.shape, &evidence.axes);
        let checks = tested.iter().flat_map(|index| evidence.parts(Group::corners(index.clone())));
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
    /// Schedules a whole run from its pilot's samples, none of which count towards it.
    pub fn whole_run(&self, design: &Design, pilot: &Evidence) -> Schedule {
        let bias = |quantity| forecast(pilot, design.estimator, &design.shape, quantity);
        self.schedule(design, pilot, &self.hardest(design, pilot), &bias, &|_| 1)
    }

    /// The quantities that are likeliest to set a design's counts: the first, and for each group those whose variance and whose
    /// mean difference are the largest beside their tolerances. Planning for hundreds would take longer than running them.
    fn hardest(&self, design: &Design, pilot: &Evidence) -> Vec<usize> {
        let all = 0..self.targets.len();
        if all.len() <= MOST_PLANNED {
            return all.collect();
        }
        let tolerances = Vec::from_iter(all.clone().map(|at| self.targets[at].tolerance(design.value(pilot, at))));
        let mut hardest = BTreeSet::from([0]);
        for group in design.groups(pilot) {
            for size in [|own: &Moments| own.variance().sqrt(), |own: &Moments| own.mean[0].abs()] {
                let shares = all.clone().map(|at| (size(pilot.moments(&group, at)) / tolerances[at], at));
                hardest.extend(shares.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, at)| at));
            }
        }
        hardest.into_iter().collect()
    }

    /// Schedules what a main run still needs, on top of the samples that it has.
    pub fn next_round(&self, design: &Design, run: &Evidence) -> Schedule {
        let bias = |quantity| Bias::measure(run, design.estimator, &design.shape, quantity);
        self.schedule(design, run, &Vec::from_iter(0..self.targets.len()), &bias, &|group| run.blocks(group))
    }

    fn schedule(
        &self,
        design: &Design,
        evidence: &Evidence,
        quantities: &[usize],
        bias: &dyn Fn(usize) -> Bias,
        least: &dyn Fn(&Group) -> u64,
    ) -> Schedule {
        let mut blocks: Blocks =
            design.groups(evidence).into_iter().map(|group| (group.clone(), least(&group))).collect();
        let (mut shortfall, mut bias_share, mut remedies) = (1.0_f64, -1.0, vec![]);
        for &quantity in quantities {
            let tolerance = self.targets[quantity].tolerance(design.value(evidence, quantity));
            let bias = bias(quantity);
            let is_measured = |tolerance: f64| {
                noise_allowed(&bias, tolerance).all(|(index, most)| evidence.difference(index, quantity).1 <= most)
            };
            // Until the bias is measured well enough, only its clear part is worth making room for.
            // One that would call for a further level gets a closer look first, which costs less.
            let doubtful = is_measured(tolerance) && (bias.clear..bias.size).contains(&(BIAS_SHARE * tolerance));
            let scrutiny = if doubtful { CLOSER_LOOK } else { 1.0 };
            let known = if is_measured(scrutiny * tolerance) { bias.size } else { bias.clear };
            let variance = (tolerance * tolerance - known * known).max(VARIANCE_BESIDE_BIAS * known * known);

            let reached = self.raise(&mut blocks, &design.terms, evidence, quantity, variance, self.budget);

            // Where the budget or the bias keeps the tolerance out of reach, the run works to a looser one.
            let working = if reached <= variance && known < tolerance {
                tolerance
            } else {
                tolerance.max(reached.sqrt() / BIAS_SHARE)
            };
            for (index, most) in noise_allowed(&bias, scrutiny * working.max(bias.clear)) {
                let parts = Vec::from_iter(evidence.parts(Group::corners(index.clone())).map(Term::difference));
                self.raise(&mut blocks, &parts, evidence, quantity, most, Work::UNLIMITED);
            }
            shortfall = shortfall.max((reached + known * known).sqrt().max(known / BIAS_SHARE) / tolerance);
            if known / working > bias_share {
                (bias_share, remedies) = (known / working, bias.remedies);
            }
        }
        Schedule { work: self.cost_model.total(&blocks), blocks, shortfall, bias_share, remedies }
    }

    /// Raises the blocks of these terms until their sum has this variance or the budget is spent, and returns the
    /// variance that is reached. A group that the run does not sample stays out of `blocks`.
    fn raise(
        &self,
        blocks: &mut Blocks,
        terms: &[Term],
        evidence: &Evidence,
        quantity: usize,
        variance: f64,
        budget: Work,
    ) -> f64 {
        let allotment = |term: &Term| Allotment {
            forecast: VarianceForecast::of(evidence, term, quantity),
            per_block: self.cost_model.block(&term.group),
            blocks: *blocks.get(&term.group).unwrap_or(&1),
        };
        let mut allotments: Vec<Allotment> = terms.iter().map(allotment).collect();
        let reached = allocate(&mut allotments, self.cost_model.sampling, variance, budget);
        for (term, allotment) in terms.iter().zip(allotments) {
            blocks.entry(term.group.clone()).and_modify(|blocks| *blocks = allotment.blocks);
        }
        reached
    }
}

/// Returns the variance that each difference behind a bias may keep. The lines of an index set share the noise.
fn noise_allowed(bias: &Bias, tolerance: f64) -> impl Iterator<Item = (&Index, f64)> {
    let most = move |leverage: f64| (NOISE_SHARE * tolerance / leverage).powi(2) / bias.remedies.len() as f64;
    bias.leverage.iter().map(move |(index, leverage)| (index, most(*leverage)))
}
