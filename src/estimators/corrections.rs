//! The corrections that a shape's last levels made, and the series in which each of them goes on.
//!
//! Along each line of indices the corrections fall geometrically, so the bias that is left is the sum of that series:
//! |E(P_L − P_L−1)|/(M^α − 1) in Giles (2015). One correction can be near zero by chance or at a change of sign, so
//! each of the last few gives its own sum.

use super::evidence::Evidence;
use super::group::Index;
use super::rates::fit_slope;
use super::rule::{Estimator, extrapolation_tails};
use super::sampler::Axis;
use super::shape::{Shape, shifted};

/// A difference is significant at this many standard errors, which noise reaches three times in a thousand.
pub(super) const SIGNIFICANT: f64 = 3.0;
/// A difference is probably within this many standard errors of its estimate.
pub(super) const PROBABLE: f64 = 2.0;
/// The consulted levels span at least this factor in h, and are at most three.
const CONSULTED_SPAN: f64 = 16.0;
/// A rate is taken as at least this share of the assumed one. Nearer zero the series would have no useful sum,
/// and differences that do not fall are large enough to call for a level as they are.
const SLOWEST_RATE: f64 = 0.4;
/// Past this depth, terms outside the expansion tend to matter more than the next one in it.
const DEEPEST_EXPANSION: usize = 3;

/// What the step up to one level changed in the estimator's expectation.
pub(super) struct Correction {
    pub mean: f64,
    pub error: f64,
    /// The next correction is about this times this one.
    fall: f64,
    /// All the corrections beyond the shape add up to about this times this one.
    pub factor: f64,
    /// It is the sum of these differences, with these coefficients.
    pub sources: Vec<(Index, f64)>,
}

/// Returns how many of a line's last corrections are consulted.
pub(super) fn window(axis: &Axis) -> usize {
    if axis.refinement * axis.refinement < CONSULTED_SPAN { 3 } else { 2 }
}

/// Returns the indices whose differences the main run needs in order to judge its bias.
pub fn tested_indices(estimator: Estimator, shape: &Shape, axes: &[Axis]) -> Vec<Index> {
    match axes {
        [axis] if axis.exact => vec![],
        [axis] => {
            let (finest, window) = (shape.finest()[0], window(axis) as u8);
            let below = if estimator.extrapolates() { shape.coarsest } else { finest.saturating_sub(window) };
            (below.max(axis.first_resolved) + 1..=finest).map(|level| vec![level]).collect()
        }
        _ => shape.indices.iter().cloned().collect(),
    }
}

/// Takes each line of a shape along the axis `at`, whose differences fall as h^`rate`. It returns the index that would
/// extend that line, and the line's corrections, finest first.
pub(super) fn lines(
    evidence: &Evidence,
    estimator: Estimator,
    shape: &Shape,
    quantity: usize,
    at: usize,
    rate: f64,
) -> Vec<(Index, Vec<Correction>)> {
    let axis = &evidence.axes[at];
    let fall = libm::pow(axis.refinement, -rate);
    let line = |tip: &Index| {
        let mut corrections = if estimator.extrapolates() {
            extrapolated(evidence, shape, quantity, fall)
        } else {
            // A line of one index has no difference along this axis, and its own size stands in for one.
            let indices = if tip[at] > axis.first_resolved { below(evidence, tip, at) } else { vec![tip.clone()] };
            indices.into_iter().map(|index| combine(evidence, vec![(index, 1.0)], quantity, fall)).collect()
        };
        let mut factor = 1.0 / (1.0 - corrections[0].fall);
        for correction in &mut corrections {
            factor *= correction.fall;
            correction.factor = factor;
        }
        (shifted(tip, at, 1), corrections)
    };
    shape.boundary(at).map(line).collect()
}

/// Returns the sampled differences from `tip` down an axis, finest first.
fn below(evidence: &Evidence, tip: &[u8], axis: usize) -> Vec<Index> {
    let depths = 0..tip[axis].saturating_sub(evidence.axes[axis].first_resolved);
    depths.map(|depth| shifted(tip, axis, -(depth as i8))).take_while(|index| evidence.has_difference(index)).collect()
}

fn combine(evidence: &Evidence, sources: Vec<(Index, f64)>, quantity: usize, fall: f64) -> Correction {
    let (mean, variance) = sources.iter().fold((0.0, 0.0), |(sum, noise), (index, weight)| {
        let (mean, variance) = evidence.difference(index, quantity);
        (sum + weight * mean, noise + weight * weight * variance)
    });
    Correction { mean, error: variance.sqrt(), fall, factor: 1.0, sources }
}

/// Returns the sizes of the changes in the Richardson-Romberg expectation as its depth grows, finest first. Their signs
/// are dropped, because extrapolation overshoots and undershoots by turns.
fn extrapolated(evidence: &Evidence, shape: &Shape, quantity: usize, plain_fall: f64) -> Vec<Correction> {
    let axis = &evidence.axes[0];
    let first = shape.coarsest.max(axis.first_resolved);
    let at_depth = |depth: u8| {
        let (tails, before) = (extrapolation_tails(axis, depth), extrapolation_tails(axis, depth - 1));
        let change = |level: u8| tails[usize::from(level)] - before.get(usize::from(level)).unwrap_or(&0.0);
        let sources = (1..=depth).map(|level| (vec![first + level], change(level))).collect();
        let correction = combine(evidence, sources, quantity, plain_fall);
        Correction { mean: correction.mean.abs(), ..correction }
    };
    let mut corrections: Vec<Correction> = (1..=shape.finest()[0] - first).map(at_depth).collect();
    if axis.has_expansion {
        // At depth d the corrections fall by c M^(−αd). The theory takes c as 1, and the samples may show more.
        let nominal = |at: usize| libm::pow(axis.refinement, -axis.weak_order * (at + 1).min(DEEPEST_EXPANSION) as f64);
        let shown = corrections.windows(2).enumerate().map(|(at, pair)| {
            (pair[1].mean - PROBABLE * pair[1].error) / (pair[0].mean + pair[0].error + f64::MIN_POSITIVE) / nominal(at)
        });
        let constant = shown.fold(1.0, f64::max);
        let slowest = libm::pow(axis.refinement, -SLOWEST_RATE * axis.weak_order.min(1.0));
        for (at, correction) in corrections.iter_mut().enumerate() {
            correction.fall = (constant * nominal(at)).min(slowest);
        }
    }
    corrections.reverse();
    corrections
}

/// Fits the power of h at which the differences along an axis fall. It is never taken as better than theory allows.
pub fn weak_rate(evidence: &Evidence, shape: &Shape, at: usize, quantity: usize) -> f64 {
    let axis = &evidence.axes[at];
    let mut tip: Index = evidence.axes.iter().map(|axis| axis.first_resolved).collect();
    tip[at] = shape.finest()[at];
    let (line, assumed) = (below(evidence, &tip, at), axis.weak_order.min(1.0));
    if let [finest, before, ..] = &line[..] {
        // Coarse steps may not reach a far strike at all, so a difference that has grown is judged though the last was 0.
        let [(finest, noise), (before, noise_before)] =
            [finest, before].map(|index| evidence.difference(index, quantity));
        if finest.abs() - before.abs() > PROBABLE * (noise + noise_before).sqrt() {
            return SLOWEST_RATE * assumed;
        }
    }
    let points: Vec<_> = line
        .iter()
        // Levels far below the finest may not be asymptotic yet, however clearly they are measured.
        .take(window(axis) + 1)
        .map(|index| (index[at], evidence.difference(index, quantity)))
        .filter(|(_, (mean, variance))| mean * mean > SIGNIFICANT * SIGNIFICANT * variance)
        .take(window(axis))
        .map(|(level, (mean, _))| (f64::from(level), libm::log(mean.abs()), 1.0))
        .collect();
    fit_slope(&points)
        .map_or(assumed, |slope| (-slope / libm::log(axis.refinement)).clamp(SLOWEST_RATE * assumed, axis.weak_order))
}
