//! The variance that a group's samples show, with the guards that keep it from being too low by chance.

use super::{AMPLE_SUPPORT, Evidence, TRUSTED_SUPPORT};
use crate::estimators::group::Group;
use crate::estimators::moments::{Moments, quadratic, to_coordinates};
use crate::estimators::rule::Term;
use crate::estimators::sampler::Axis;
use crate::numerics::sobol::SCRAMBLES;

/// A variance that few samples carry is at least this share of what the level below predicts, as in Giles' own code.
const LEAST_OF_PREDICTED: f64 = 0.5;
/// This is the variance of Student's t with the scrambles' degrees of freedom.
const STUDENT: f64 = (SCRAMBLES - 1) as f64 / (SCRAMBLES - 3) as f64;
/// The scrambles give a variance to about a quarter. Within these multiples of the variance of independent samples
/// they show no difference from it, and that figure is far steadier.
const NO_BETTER_THAN_RANDOM: std::ops::Range<f64> = 0.65..1.8;

impl Evidence {
    /// Returns the variance of a term's mean, and how many times larger it would be with independent samples.
    pub fn measured_variance(&self, term: &Term, quantity: usize) -> (f64, f64) {
        let (moments, findings) = (self.moments(&term.group, quantity), self.findings(&term.group, quantity));
        let (count, weights) = (moments.count, to_coordinates(&term.weights, &term.group.signs()));
        let mut measured = quadratic(&findings.covariance, &weights) / count;
        if !moments.is_scrambled() {
            return (measured, 1.0);
        }
        if let Some(earlier) = self.records[&term.group].earlier.as_ref().map(|tally| &tally.0[quantity]) {
            // Sampling stops when the estimate dips, so a fall faster than 1/n² counts for half until it is confirmed.
            let projected = quadratic(&earlier.effective_covariance(), &weights) * earlier.count / (count * count);
            measured = measured.max(0.5 * (measured + projected));
        }
        measured *= STUDENT;
        let pointwise = quadratic(&findings.pointwise, &weights) / count;
        if NO_BETTER_THAN_RANDOM.contains(&(measured / pointwise)) {
            return (pointwise, 1.0);
        }
        (measured, quadratic(&moments.covariance(), &weights) / (measured * count))
    }

    /// Returns the guarded covariance of the mean of a group's coordinates, times the count.
    pub fn covariance(&self, group: &Group, quantity: usize) -> &[f64] {
        &self.findings(group, quantity).covariance
    }

    pub(super) fn guarded(
        &self,
        read: fn(&Moments) -> Vec<f64>,
        group: &Group,
        quantity: usize,
        (kurtosis, floored): (f64, f64),
    ) -> Vec<f64> {
        let moments = self.moments(group, quantity);
        let support = if kurtosis > 0.0 { moments.count / kurtosis } else { 0.0 };
        let mut covariance = read(moments);
        if support < AMPLE_SUPPORT {
            covariance[0] = covariance[0].max(floored);
        }
        // A group too small to have seen the payoff vary would look like a free estimate of it.
        let origin = self.counterpart(group, Group::single(vec![0; group.finest.len()]));
        if let (Some(origin), Some(payoff)) =
            (self.records.get(&origin).map(|record| &record.tally.0[quantity]), covariance.last_mut())
            && moments.count < TRUSTED_SUPPORT * origin.kurtosis()
        {
            *payoff = payoff.max(read(origin)[0]);
        }
        // A variance has a relative error of about 1/√support, and is more often too low than too high.
        let support = support.max(1.0);
        covariance[0] *= 1.0 + 1.0 / support.sqrt() + 1.0 / support;
        covariance
    }

    /// Small, common variation can give a few samples a low kurtosis while the rare jumps that carry the variance have
    /// yet to show. So a level inherits the kurtosis of the one below until it has had the samples to see those jumps,
    /// and while few samples carry its variance, that is at least half of what the level below predicts.
    pub(super) fn outlook(&self, group: &Group, quantity: usize) -> (f64, f64) {
        let moments = self.moments(group, quantity);
        let (mut kurtosis, mut variance) = (moments.kurtosis(), moments.variance());
        // Only the coarser neighbour with the least variance is followed, so that the walk stays linear.
        let fall = |axis: &Axis| libm::pow(axis.refinement, -axis.variance_order);
        let prediction = |(coarser, axis): &(Group, &Axis)| self.moments(coarser, quantity).variance() * fall(axis);
        if let Some((coarser, axis)) = self.coarser(group).min_by(|a, b| prediction(a).total_cmp(&prediction(b))) {
            let (inherited, below) = self.findings(&coarser, quantity).outlook;
            if moments.count < TRUSTED_SUPPORT * inherited {
                kurtosis = kurtosis.max(inherited);
            }
            if kurtosis == 0.0 || moments.count < AMPLE_SUPPORT * kurtosis {
                // Half is allowed once, and not again on each level of a chain of such guesses.
                let measured_below = below <= self.moments(&coarser, quantity).variance();
                variance = variance.max(if measured_below { LEAST_OF_PREDICTED } else { 1.0 } * below * fall(axis));
            }
        }
        (kurtosis, variance)
    }
}
