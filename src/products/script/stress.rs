//! How a script's payoff grows where its prices go far beyond any path that a run draws.

use std::collections::BTreeMap;

use super::scales::{STRESSED_PATHS, Sketch};
use crate::products::contract::Growth;

/// The standard deviation of a stressed path's last log price. A payoff that grows with a price then grows many
/// hundred times, and one that grows over `UNBOUNDED` times is taken to have no bound.
const STRESS: f64 = 10.0;
pub(super) const UNBOUNDED: f64 = 30.0;

impl Sketch<'_> {
    /// The multiple of a weighted sum of prices, by (date, asset), that leaves the payoff bounded, if there is one.
    pub fn asymptote(&self, weights: &BTreeMap<(u32, usize), f64>, bound: f64) -> Option<f64> {
        let (laws, mut values, assets) = (self.laws(), vec![0.0; self.graph.len()], self.process.assets.len());
        let stressed = |path| {
            let levels = self.levels(&laws, path, self.stress());
            let sum = weights
                .iter()
                .map(|(&(date, asset), weight)| weight * libm::exp(levels[date as usize * assets + asset]));
            [self.total(&levels, &mut values), sum.sum()]
        };
        let pairs: Vec<[f64; 2]> = (0..STRESSED_PATHS).map(stressed).collect();
        let [total, sum] = pairs.iter().max_by(|a, b| a[1].abs().total_cmp(&b[1].abs()))?;
        let multiple = total / sum;
        let is_close = |[total, sum]: &[f64; 2]| (total - multiple * sum).abs() <= bound + 1e-9 * total.abs();
        (multiple.is_normal() && pairs.iter().all(is_close)).then_some(multiple)
    }

    /// How the payoff grows as the prices drift far to one side, if that is much faster than they do, as under leverage.
    ///
    /// A payoff c + A exp(s z), where z is the drift in standard deviations, has rises in the ratio exp(2s) at steps of two
    /// in z. A strike or a barrier makes one such ratio large, and not two in a row. A path's own noise adds to z, so A is
    /// taken from mirrored pairs.
    pub(super) fn growth(&self, laws: &[[f64; 2]], side: f64, values: &mut [f64]) -> Option<Growth> {
        const DRIFTS: [f64; 4] = [6.0, 8.0, 10.0, 12.0];
        let (assets, horizon) = (self.process.assets.len(), self.dates.last().copied()?);
        let least = (1.25 * self.process.log_variance(horizon).sqrt()).max(1.0);
        // What one standard deviation of the assets' mean noise adds to each log price.
        let loading = side * (self.process.correlation.iter().sum::<f64>().max(0.0)).sqrt() / assets as f64;
        // The sketch's prices have the forward as their median, and so far out they need it as their mean.
        let of_date = |&date: &f64| {
            self.process.assets.iter().map(move |asset| {
                let variance = asset.log_variance(date);
                [-0.5 * variance, loading * variance / asset.log_variance(horizon).sqrt().max(1e-9)]
            })
        };
        let shifts = Vec::from_iter(self.dates.iter().flat_map(of_date));
        let fitted = |path: u64| {
            let levels = self.levels(laws, path, 1.0);
            let drifted = |z: f64| Vec::from_iter(levels.iter().zip(&shifts).map(|(level, [a, b])| level + a + z * b));
            let totals = DRIFTS.map(|z| self.total(&drifted(z), values));
            let rises = [0, 1, 2].map(|at| libm::log((totals[at + 1] - totals[at]).abs()));
            let s = 0.5 * (rises[1] - rises[0]).min(rises[2] - rises[1]);
            let is_steep = rises.iter().all(|rise| rise.is_finite()) && s > least;
            is_steep.then(|| [s, rises[0] - libm::log(libm::expm1(2.0 * s)) - s * DRIFTS[0]])
        };
        let fits = (0..STRESSED_PATHS).map(fitted).collect::<Option<Vec<_>>>()?;
        let [deviation, log_factor] = [0, 1].map(|at| fits.iter().map(|fit| fit[at]).sum::<f64>() / fits.len() as f64);
        Some(Growth { deviation, mean: libm::exp(log_factor + 0.5 * deviation * deviation).min(1e100) })
    }

    pub(super) fn stress(&self) -> f64 {
        STRESS / self.process.log_variance(self.dates.last().copied().unwrap_or(0.0)).sqrt().max(1e-9)
    }
}
