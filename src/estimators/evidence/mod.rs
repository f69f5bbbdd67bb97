//! The samples that a pilot or a main run has drawn, by group. Each has its own, and the two are never mixed.
//!
//! The variance of a term's mean is what `variance` measures, plus what `rare_events` allows for.

mod rare_events;
mod variance;

use std::collections::BTreeMap;
use std::sync::OnceLock;

pub use self::rare_events::{HIDDEN_HITS, Unseen};
use super::batch::Tally;
use super::group::{Group, Members, Part, Precision};
use super::moments::{Moments, dot, quadratic, to_coordinates};
use super::rule::Term;
use super::sampler::{Axis, Sampler};
use super::shape::shifted;

/// A variance that fewer samples than this carry may have missed a rare event altogether.
const TRUSTED_SUPPORT: f64 = 16.0;
/// With this many, its relative error 1/√support is small beside that of a guess from the level below.
const AMPLE_SUPPORT: f64 = 2.0 * TRUSTED_SUPPORT;

#[derive(Clone, Debug, Default)]
struct Record {
    tally: Tally,
    /// The tally at half the count or less gives a second estimate of the noisy variance of Sobol scrambles.
    earlier: Option<Tally>,
    /// Each quantity has its findings, which are worked out when they are first asked for.
    findings: Vec<OnceLock<Findings>>,
}

/// What one group's samples say of one quantity, in the light of the coarser groups'.
#[derive(Clone, Debug)]
struct Findings {
    /// The kurtosis and the variance of the difference, allowing for what the coarser differences predict.
    outlook: (f64, f64),
    trusted: bool,
    /// Whether it or a coarser difference has a trusted variance that is more than rounding error.
    is_resolved: bool,
    covariance: Vec<f64>,
    /// This is what the covariance would be if the samples were independent.
    pointwise: Vec<f64>,
    variance_of_difference: OnceLock<f64>,
}

#[derive(Clone, Debug)]
pub struct Evidence {
    pub axes: Vec<Axis>,
    pub scales: Vec<f64>,
    correction_scale: f64,
    /// See [`Sampler::jumps`].
    pub jumps: bool,
    rarest_chance: f64,
    tail_factor: f64,
    has_like_tails: bool,
    pub precision: Precision,
    /// Under mixed precision, the level from which differences are taken in double precision all the same.
    unmixed_from: u8,
    records: BTreeMap<Group, Record>,
}

impl Evidence {
    pub fn new(sampler: &dyn Sampler, precision: Precision) -> Self {
        Self {
            axes: sampler.axes(),
            scales: sampler.scales(),
            correction_scale: sampler.correction_scale(),
            jumps: sampler.jumps(),
            rarest_chance: sampler.rarest_chance(),
            tail_factor: sampler.tail_factor(),
            has_like_tails: sampler.has_like_tails(),
            precision,
            unmixed_from: u8::MAX,
            records: BTreeMap::new(),
        }
    }

    /// Returns empty evidence for another sampler, which uses mixed precision on the same levels as this one.
    pub fn afresh(&self, sampler: &dyn Sampler) -> Self {
        Self { unmixed_from: self.unmixed_from, ..Self::new(sampler, self.precision) }
    }

    /// Takes the differences from this level on in double precision. The cheap samples of them stand in for that.
    pub fn unmix(&mut self, level: u8) {
        self.unmixed_from = level;
        let stand_ins = self.records.iter().filter(|(group, _)| group.part == Part::Cheap && !self.is_mixed(group));
        let stand_ins: Vec<_> =
            stand_ins.map(|(group, record)| (group.with_part(Part::Whole), record.tally.clone())).collect();
        stand_ins.into_iter().for_each(|(group, tally)| self.improve(&group, tally));
    }

    fn is_mixed(&self, group: &Group) -> bool {
        self.precision == Precision::Mixed && (group.members != Members::Corners || group.finest[0] < self.unmixed_from)
    }

    /// Returns the groups that are sampled for this one, with the bulk first. Their means add up to its mean.
    pub fn parts(&self, group: Group) -> impl Iterator<Item = Group> + use<> {
        let parts: &[Part] = if self.is_mixed(&group) { &[Part::Cheap, Part::Correction] } else { &[Part::Whole] };
        std::iter::repeat_n(group, parts.len()).zip(parts).map(|(group, &part)| Group { part, ..group })
    }

    pub fn add(&mut self, group: &Group, tally: &Tally) {
        self.records.entry(group.clone()).or_default().tally.merge(tally);
        self.forget_findings(group);
    }

    /// Puts a tally in place of the group's, if it has more samples.
    pub fn improve(&mut self, group: &Group, tally: Tally) {
        if tally.blocks() > self.blocks(group) {
            self.records.insert(group.clone(), Record { tally, ..Record::default() });
            self.forget_findings(group);
        }
    }

    /// A group's findings rest on the groups that sort before it, and on any group of a single level.
    fn forget_findings(&mut self, changed: &Group) {
        let first = self.groups().next().filter(|_| changed.members == Members::Single).unwrap_or(changed).clone();
        for (_, record) in self.records.range_mut(first..) {
            record.findings.clear();
            record.findings.resize_with(self.scales.len(), OnceLock::new);
        }
    }

    /// Keeps the group's present tally as the second estimate.
    pub fn remember(&mut self, group: &Group) {
        if let Some(record) = self.records.get_mut(group) {
            record.earlier = Some(record.tally.clone());
        }
        self.forget_findings(group);
    }

    pub fn blocks(&self, group: &Group) -> u64 {
        self.records.get(group).map_or(0, |record| record.tally.blocks())
    }

    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.records.keys()
    }

    /// The group must have been sampled.
    pub fn moments(&self, group: &Group, quantity: usize) -> &Moments {
        &self.records[group].tally.0[quantity]
    }

    /// Splits a term of the double-precision estimator into the terms that are sampled for it.
    pub fn split<'a>(&self, term: &'a Term) -> impl Iterator<Item = Term> + use<'a> {
        self.parts(term.group.clone()).map(|group| Term { group, weights: term.weights.clone() })
    }

    /// The part of a group that takes most of the samples.
    pub fn bulk(&self, group: &Group) -> Group {
        group.with_part(if self.is_mixed(group) { Part::Cheap } else { Part::Whole })
    }

    pub fn mean(&self, term: &Term, quantity: usize) -> f64 {
        dot(&self.moments(&term.group, quantity).mean, &to_coordinates(&term.weights, &term.group.signs()))
    }

    /// The variance of one sample of a term, as measured.
    pub fn sample_variance(&self, term: &Term, quantity: usize) -> f64 {
        quadratic(
            &self.moments(&term.group, quantity).covariance(),
            &to_coordinates(&term.weights, &term.group.signs()),
        )
    }

    pub fn has_difference(&self, index: &[u8]) -> bool {
        self.holds(&Group::corners(index.to_vec()))
    }

    /// Whether every part of a group has been sampled.
    pub fn holds(&self, group: &Group) -> bool {
        self.parts(group.clone()).all(|part| self.records.contains_key(&part))
    }

    /// Returns the mean of the difference at an index, and the variance of that mean.
    pub fn difference(&self, index: &[u8], quantity: usize) -> (f64, f64) {
        self.parts(Group::corners(index.to_vec())).fold((0.0, 0.0), |(mean, variance), part| {
            let find = || self.variance_of(&Term::difference(part.clone()), quantity);
            let own = self.findings(&part, quantity).variance_of_difference.get_or_init(find);
            (mean + self.moments(&part, quantity).mean[0], variance + own)
        })
    }

    /// Returns the variance of a term's mean, as a result reports it.
    pub fn variance_of(&self, term: &Term, quantity: usize) -> f64 {
        self.measured_variance(term, quantity).0 + self.unseen(term, quantity).variance
    }

    fn findings(&self, group: &Group, quantity: usize) -> &Findings {
        self.records[group].findings[quantity].get_or_init(|| {
            let outlook = self.outlook(group, quantity);
            let is_resolved_below =
                self.coarser(group).any(|(coarser, _)| self.findings(&coarser, quantity).is_resolved);
            let trusted = is_resolved_below || self.support(group, quantity) >= TRUSTED_SUPPORT;
            let varies = self.moments(group, quantity).variance() > self.rounding_variance(quantity);
            let is_resolved = is_resolved_below || (trusted && varies);
            let [covariance, pointwise] = [Moments::effective_covariance, Moments::covariance]
                .map(|read| self.guarded(read, group, quantity, outlook));
            Findings { outlook, trusted, is_resolved, covariance, pointwise, variance_of_difference: OnceLock::new() }
        })
    }

    /// Returns a coarser group's correction if this group is a correction, and otherwise its bulk.
    fn counterpart(&self, group: &Group, coarser: Group) -> Group {
        if group.part == Part::Correction { Group { part: Part::Correction, ..coarser } } else { self.bulk(&coarser) }
    }

    /// Returns the sampled differences one level below this one. A correction also follows that of the coarsest level.
    fn coarser<'a>(&'a self, group: &'a Group) -> impl Iterator<Item = (Group, &'a Axis)> {
        let axes =
            self.axes.iter().enumerate().filter(|&(at, _)| group.members == Members::Corners && group.finest[at] > 0);
        axes.map(|(at, axis)| (self.counterpart(group, Group::corners(shifted(&group.finest, at, -1))), axis)).filter(
            |(coarser, _)| {
                (coarser.members == Members::Corners || group.part == Part::Correction)
                    && self.records.contains_key(coarser)
            },
        )
    }
}
