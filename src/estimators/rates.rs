//! The fitted rates of convergence that a result reports.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::evidence::Evidence;
use super::group::Group;
use super::sampler::Sampler;

/// The coarsest levels are not yet asymptotic, so only this many of the finest are fitted.
const LEVELS_FITTED: usize = 4;
/// However well it is measured, the logarithm of a difference misses its power law by about a tenth. This is the square.
const MISFIT: f64 = 0.01;

/// Fitted powers of the step h along the first axis: a level's mean falls as h^alpha and its variance as h^beta, and
/// its cost grows as h^−gamma.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Rates {
    pub alpha: f64,
    pub beta: f64,
    pub gamma: f64,
}

impl Rates {
    /// Fits the value's differences up to level `finest`, if there are two or more that are not zero.
    pub(crate) fn fit(evidence: &Evidence, sampler: &dyn Sampler, finest: u8) -> Option<Self> {
        let (mut means, mut variances, mut costs) = (vec![], vec![], vec![]);
        let along_first_axis =
            |level| std::iter::once(level).chain(evidence.axes[1..].iter().map(|_| 0)).collect::<Vec<_>>();
        for index in (1..=finest).rev().map(along_first_axis).filter(|index| evidence.has_difference(index)) {
            let (level, group) = (f64::from(index[0]), Group::corners(index.clone()));
            let variance = evidence.moments(&evidence.bulk(&group), 0).covariance()[0];
            if variance < evidence.rounding_variance(0) {
                continue;
            }
            let (mean, noise) = evidence.difference(&index, 0);
            // A mean that is lost in noise says little, and counts for little.
            means.push((level, libm::log(mean.abs()), 1.0 / (MISFIT + (noise / (mean * mean)).powi(2))));
            variances.push((level, libm::log(variance), 1.0));
            costs.push((level, libm::log(sampler.cost(&group.resolutions())), 1.0));
        }
        let slope = |points: &[_]| {
            Some(fit_slope(&points[..points.len().min(LEVELS_FITTED)])? / libm::log(evidence.axes[0].refinement))
        };
        Some(Self { alpha: -slope(&means)?, beta: -slope(&variances)?, gamma: slope(&costs)? })
    }
}

/// The slope of the weighted least-squares line through points (x, y, weight).
pub fn fit_slope(points: &[(f64, f64, f64)]) -> Option<f64> {
    let total: f64 = points.iter().map(|point| point.2).sum();
    let centre = points.iter().map(|(x, _, weight)| x * weight).sum::<f64>() / total;
    let rise: f64 = points.iter().map(|(x, y, weight)| weight * (x - centre) * y).sum();
    let run: f64 = points.iter().map(|(x, _, weight)| weight * (x - centre) * (x - centre)).sum();
    Some(rise / run).filter(|slope| points.len() >= 2 && slope.is_finite())
}
