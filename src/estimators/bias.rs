//! The bias that a main run measures from its own [`corrections`](super::corrections), and reports.

use super::corrections::{Correction, lines, weak_rate, window};
use super::evidence::Evidence;
use super::group::Index;
use super::rule::Estimator;
use super::shape::Shape;

/// The fall of an extrapolation's corrections is only ever seen at shallower depths than the one it is needed for.
const EXTRAPOLATION_MARGIN: f64 = 1.5;
/// A run stops when its differences happen to look small, so those that it stops on are smaller than the true ones.
pub(super) const STOPPING_MARGIN: f64 = 1.25;
/// A bias is clear at this many standard errors more than noise usually reaches, which makes 2.5 on one line.
const CLEAR: f64 = 1.5;

/// As much of a bias as has a sign, and the noise in that. Independent runs' can be added up as measurements.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lean {
    /// What finer levels would add.
    pub signed: f64,
    pub noise: f64,
}

impl Lean {
    pub const NONE: Self = Self { signed: 0.0, noise: 0.0 };
}

#[derive(Clone, Debug, Default)]
pub struct Bias {
    /// This is the estimate, with an allowance for noise.
    pub size: f64,
    pub lean: Lean,
    /// This part of it is there however the noise fell.
    pub clear: f64,
    /// Each of these indices outside the shape would remove this much of it.
    pub remedies: Vec<(Index, f64)>,
    /// The standard error of each of these differences enters it with this factor.
    pub leverage: Vec<(Index, f64)>,
}

impl Bias {
    pub fn measure(evidence: &Evidence, estimator: Estimator, shape: &Shape, quantity: usize) -> Self {
        let mut bias = Self::default();
        let count: usize = (0..evidence.axes.len()).map(|at| shape.boundary(at).count()).sum();
        // The more lines there are, the more standard errors noise alone takes one of them.
        let doubt = (1.0 + 2.0 * libm::log(count as f64)).sqrt();
        let (on_factors, margin) =
            if estimator.extrapolates() { (EXTRAPOLATION_MARGIN, 1.0) } else { (1.0, STOPPING_MARGIN) };
        let (mut largest, mut pooled, mut noise, mut sum) = (0.0, 0.0, 0.0, 0.0_f64);
        for (at, axis) in evidence.axes.iter().enumerate().filter(|(_, axis)| !axis.exact) {
            let (rate, mut along_axis) = (weak_rate(evidence, shape, at, quantity), 0.0_f64);
            for (next, mut line) in lines(evidence, estimator, shape, quantity, at, rate) {
                line.truncate(window(axis));
                line.iter_mut().for_each(|correction| correction.factor *= on_factors);
                // Taking the most favourable level instead would end the run whenever one of them dipped.
                let beyond =
                    |errors: f64| line.iter().map(|c| (c.mean.abs() - errors * c.error) * c.factor).fold(0.0, f64::max);
                let (mean, variance) = pool(&line);
                largest += beyond(doubt);
                bias.clear += margin * beyond(doubt + CLEAR);
                along_axis += mean;
                noise += variance;
                bias.add_line(next, beyond(doubt).max(mean.abs()), &line);
            }
            (pooled, sum) = (pooled + along_axis.abs(), sum + along_axis);
        }
        let size = (margin * largest).max((margin * margin * pooled * pooled + noise).sqrt());
        // An extrapolation's corrections have lost their signs, and several axes may each have their own.
        if !estimator.extrapolates() && evidence.axes.len() == 1 {
            bias.lean = Lean { signed: (size * size - noise).max(0.0).sqrt().copysign(sum), noise: noise.sqrt() };
        }
        Self { size, ..bias }
    }

    /// Records what a line's next index would remove, and which differences say so.
    pub(super) fn add_line(&mut self, next: Index, removed: f64, consulted: &[Correction]) {
        self.remedies.push((next, removed));
        for Correction { sources, factor, .. } in consulted {
            self.leverage.extend(sources.iter().map(|(index, weight)| (index.clone(), weight.abs() * factor)));
        }
    }
}

/// Returns the mean of the biases that a line's corrections imply, weighted by their precisions, and its variance.
fn pool(line: &[Correction]) -> (f64, f64) {
    let least = line.iter().map(|c| c.error * c.factor).fold(f64::INFINITY, f64::min);
    let weight = |c: &Correction| if c.error * c.factor > least { (least / (c.error * c.factor)).powi(2) } else { 1.0 };
    let total: f64 = line.iter().map(weight).sum();
    (line.iter().map(|c| weight(c) * c.mean * c.factor).sum::<f64>() / total, least * least / total)
}
