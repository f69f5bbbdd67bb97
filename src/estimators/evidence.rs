//! What the samples so far say of each group, with the guards that keep a variance from being too low.

use std::collections::BTreeMap;

use super::batch::Tally;
use super::group::{Group, Members, Part, Precision};
use super::moments::{Moments, dot, quadratic, to_coordinates};
use super::rule::Term;
use super::sampler::{Axis, Sampler};
use super::shape::shifted;
use crate::numerics::sobol::SCRAMBLES;

/// A variance that fewer samples than this carry may have missed a rare event altogether.
const TRUSTED_SUPPORT: f64 = 16.0;
/// The variance of Student's t with the scrambles' degrees of freedom.
const STUDENT: f64 = (SCRAMBLES - 1) as f64 / (SCRAMBLES - 3) as f64;

/// The variance of a term's mean, and how more samples would cut it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    /// The samples behind these figures.
    pub count: f64,
    pub measured: f64,
    /// `measured` falls as the count to the minus this: 1 for pseudo-random points, more for Sobol points.
    pub decay: f64,
    /// What an event that has not shown up yet could add. It falls as the count squared.
    pub unseen: f64,
    /// The count at which the measured variance should be believable by itself.
    pub trusted_at: f64,
}

impl Spread {
    pub fn variance(&self) -> f64 {
        self.measured + self.unseen
    }

    /// The predicted variance with `count` samples.
    pub fn at(&self, count: f64) -> f64 {
        let ratio = self.count / count;
        let measured = self.measured * if self.decay == 1.0 { ratio } else { libm::pow(ratio, self.decay) };
        measured + if count < self.trusted_at { self.unseen * ratio * ratio } else { 0.0 }
    }

    /// About the fewest samples that give this variance.
    pub fn count_for(&self, variance: f64) -> f64 {
        let for_measured = self.count * libm::pow(self.measured / variance, 1.0 / self.decay);
        for_measured.max((self.count * (self.unseen / variance).sqrt()).min(self.trusted_at))
    }
}

#[derive(Clone, Debug, Default)]
struct Record {
    tally: Tally,
    /// The tally at half the count or less: a second opinion on the noisy variance of Sobol scrambles.
    earlier: Option<Tally>,
}

#[derive(Clone, Debug)]
pub struct Evidence {
    pub axes: Vec<Axis>,
    pub scales: Vec<f64>,
    pub precision: Precision,
    records: BTreeMap<Group, Record>,
}

impl Evidence {
    pub fn new(sampler: &dyn Sampler, precision: Precision) -> Self {
        Self { axes: sampler.axes(), scales: sampler.scales(), precision, records: BTreeMap::new() }
    }

    pub fn add(&mut self, group: &Group, tally: &Tally) {
        self.records.entry(group.clone()).or_default().tally.merge(tally);
    }

    /// Keeps the group's present tally as the second opinion.
    pub fn remember(&mut self, group: &Group) {
        if let Some(record) = self.records.get_mut(group) {
            record.earlier = Some(record.tally.clone());
        }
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

    /// A term of the double-precision estimator, as the terms that are sampled for it.
    pub fn split<'a>(&self, term: &'a Term) -> impl Iterator<Item = Term> + use<'a> {
        self.precision
            .parts()
            .iter()
            .map(|&part| Term { group: term.group.with_part(part), weights: term.weights.clone() })
    }

    /// The part of a group that takes most of the samples.
    pub fn bulk(&self, group: &Group) -> Group {
        group.with_part(self.precision.parts()[0])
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
        let group = Group::corners(index.to_vec());
        self.precision.parts().iter().all(|&part| self.records.contains_key(&group.with_part(part)))
    }

    /// The mean of the difference at an index, and its variance.
    pub fn difference(&self, index: &[u8], quantity: usize) -> (f64, f64) {
        let term = Term::difference(Group::corners(index.to_vec()));
        let read = |part: Term| (self.mean(&part, quantity), self.spread(&part, quantity).variance());
        self.split(&term).map(read).fold((0.0, 0.0), |sum, part| (sum.0 + part.0, sum.1 + part.1))
    }

    /// The guarded covariance of a group's coordinates: that of their mean, times the count.
    pub fn covariance(&self, group: &Group, quantity: usize) -> Vec<f64> {
        let moments = self.moments(group, quantity);
        let (kurtosis, floored) = self.outlook(group, quantity);
        let support = if kurtosis > 0.0 { moments.count / kurtosis } else { 0.0 };
        let mut covariance = moments.effective_covariance();
        if support < 2.0 * TRUSTED_SUPPORT {
            covariance[0] = covariance[0].max(floored);
        }
        // A group too small to have seen the payoff vary would look like a free estimate of it.
        let origin = Group::single(vec![0; group.finest.len()]).with_part(group.part);
        if let (Some(origin), Some(payoff)) =
            (self.records.get(&origin).map(|record| &record.tally.0[quantity]), covariance.last_mut())
            && moments.count < TRUSTED_SUPPORT * origin.kurtosis()
        {
            *payoff = payoff.max(origin.effective_covariance()[0]);
        }
        // A variance has a relative error of about 1/√support, and is more often too low than too high.
        let support = support.max(1.0);
        covariance[0] *= 1.0 + 1.0 / support.sqrt() + 1.0 / support;
        covariance
    }

    pub fn spread(&self, term: &Term, quantity: usize) -> Spread {
        let record = &self.records[&term.group];
        let moments = &record.tally.0[quantity];
        let count = moments.count;
        let weights = to_coordinates(&term.weights, &term.group.signs());
        let mut measured = quadratic(&self.covariance(&term.group, quantity), &weights) / count;
        let mut decay = 1.0;
        if moments.is_scrambled() {
            if let Some(earlier) = record.earlier.as_ref().map(|tally| &tally.0[quantity]) {
                // Sampling stops when the estimate dips, so a dip counts for half until more points confirm it.
                let projected = quadratic(&earlier.effective_covariance(), &weights) * earlier.count / (count * count);
                measured = measured.max(0.5 * (measured + projected));
            }
            measured *= STUDENT;
            let gain = quadratic(&moments.covariance(), &weights) / (measured * count);
            if gain > 1.0 {
                // The mean slope from one point a scramble to now, believed less when there are few points.
                decay += (libm::log(gain) / libm::log(count / SCRAMBLES as f64).max(2.0)).min(1.0);
            }
        }
        let largest = term.weights.iter().fold(0.0, |largest: f64, weight| largest.max(weight.abs()));
        let one_hit = largest * self.scales[quantity] / count;
        let (hits, trusted_at) = if !self.is_trusted(&term.group, quantity) {
            // Two hits of full size could have been missed by ordinary bad luck.
            (2.0, count * 2.0 * TRUSTED_SUPPORT / moments.support().max(0.5))
        } else if term.group.members != Members::Corners {
            // Small, common variation can hide a rare event too, so no number of samples rules one out.
            (0.25, f64::INFINITY)
        } else {
            (0.0, 0.0)
        };
        let unseen = (hits * one_hit) * (hits * one_hit);
        Spread { count, measured, decay, unseen, trusted_at }
    }

    /// Whether the group's variance, or that of a coarser difference, rests on enough samples.
    pub fn is_trusted(&self, group: &Group, quantity: usize) -> bool {
        let varies =
            |coarser: &Group| self.moments(coarser, quantity).covariance()[0] > self.rounding_variance(quantity);
        self.moments(group, quantity).support() >= TRUSTED_SUPPORT
            || self.coarser(group).any(|(coarser, _)| varies(&coarser) && self.is_trusted(&coarser, quantity))
    }

    /// A difference that varies less than this is rounding error.
    pub fn rounding_variance(&self, quantity: usize) -> f64 {
        (1e-12 * self.scales[quantity]).powi(2)
    }

    /// The kurtosis and the variance of a difference, allowing for what the coarser differences predict.
    ///
    /// Small, common variation can give a few samples a low kurtosis while the rare jumps that carry the variance have
    /// yet to show. So a level inherits the kurtosis of the one below until it has had the samples to see those jumps,
    /// and while few samples carry its variance, that is at least half of what the level below predicts.
    fn outlook(&self, group: &Group, quantity: usize) -> (f64, f64) {
        let moments = self.moments(group, quantity);
        let (mut kurtosis, mut variance) = (moments.kurtosis(), moments.covariance()[0]);
        // One coarser neighbour is followed, the one with the least variance, so that the walk stays linear.
        let fall = |axis: &Axis| libm::pow(axis.refinement, -axis.variance_order);
        let prediction =
            |(coarser, axis): &(Group, &Axis)| self.moments(coarser, quantity).covariance()[0] * fall(axis);
        if let Some((coarser, axis)) = self.coarser(group).min_by(|a, b| prediction(a).total_cmp(&prediction(b))) {
            let (inherited, below) = self.outlook(&coarser, quantity);
            if moments.count < 0.5 * TRUSTED_SUPPORT * inherited {
                kurtosis = kurtosis.max(inherited);
            }
            if kurtosis == 0.0 || moments.count < 2.0 * TRUSTED_SUPPORT * kurtosis {
                // Half is allowed once, and not again on each level of a chain of such guesses.
                let measured_below = below <= self.moments(&coarser, quantity).covariance()[0];
                variance = variance.max(if measured_below { 0.5 } else { 1.0 } * below * fall(axis));
            }
        }
        (kurtosis, variance)
    }

    /// The sampled differences one level below this one. For a correction, the coarsest level's counts too.
    fn coarser<'a>(&'a self, group: &'a Group) -> impl Iterator<Item = (Group, &'a Axis)> {
        let axes =
            self.axes.iter().enumerate().filter(|&(at, _)| group.members == Members::Corners && group.finest[at] > 0);
        axes.map(|(at, axis)| (Group::corners(shifted(&group.finest, at, -1)).with_part(group.part), axis)).filter(
            |(coarser, _)| {
                (coarser.members == Members::Corners || group.part == Part::Correction)
                    && self.records.contains_key(coarser)
            },
        )
    }
}
