//! Two identities that every run tests on the samples that it already has.
//!
//! A resolution has one mean, whichever group samples it, and a control has the mean that it claims. The estimate rests
//! on both, and where one fails neither the standard error nor the bias can see it.

use std::collections::BTreeMap;

use super::evidence::Evidence;
use super::group::{Index, Part};
use super::rule::Term;

/// A miss of this many standard errors is beyond doubt. Student's t for 32 scrambles gets there once in a million.
const BEYOND_DOUBT: f64 = 6.0;
/// Two means that differ by less than this share of their size may differ by rounding alone.
const ROUNDING: f64 = 1e-9;

/// How far two groups disagree on the mean of a resolution, summed over those on which they do so beyond doubt.
pub fn miss_between_levels(evidence: &Evidence) -> Option<f64> {
    // Each resolution's mean and its variance, in the last group that held it.
    let (mut latest, mut total) = (BTreeMap::<Index, [f64; 2]>::new(), None);
    let groups = evidence.groups().filter(|group| group.part != Part::Correction && evidence.holds(group));
    for group in groups.filter(|&group| evidence.bulk(group) == *group) {
        for (place, resolution) in group.resolutions().into_iter().enumerate() {
            let [mean, variance] = evidence.split(&Term::output(group.clone(), place)).fold([0.0; 2], |sum, part| {
                [sum[0] + evidence.mean(&part, 0), sum[1] + evidence.variance_of(&part, 0)]
            });
            let Some([before, its_variance]) = latest.insert(resolution, [mean, variance]) else { continue };
            let miss = (mean - before).abs();
            if miss > BEYOND_DOUBT * (variance + its_variance).sqrt() + ROUNDING * mean.abs() {
                *total.get_or_insert(0.0) += miss;
            }
        }
    }
    total
}

/// The size of what the controls took from the value, if that is beyond doubt not zero. A scheme's steps give a control
/// a bias of its own, which its levels measure as they do the value's.
pub fn miss_of_controls(taken: f64, rmse: f64) -> Option<f64> {
    (taken.abs() > BEYOND_DOUBT * rmse).then_some(taken.abs())
}
