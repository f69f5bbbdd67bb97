//! How a payoff grows on paths far beyond any that a run draws.

use super::linear::{Atom, Term};
use super::sketch::{Growth, STRESSED_PATHS, Sketch, finite};

/// The standard deviation of a stressed path's last log price.
const STRESS: f64 = 10.0;

impl Sketch<'_> {
    /// The multiple of a weighted sum of prices that leaves the payoff bounded, if there is one.
    pub fn asymptote(&self, terms: &[Term], bound: f64) -> Option<f64> {
        let (laws, mut values, assets) = (self.laws(), vec![0.0; self.graph.len()], self.process.assets.len());
        let stressed = |path| {
            let levels = self.levels(&laws, path, self.stress());
            let sum = terms.iter().map(|&Term { date, atom, weight }| match atom {
                Atom::Price(series) => weight * libm::exp(levels[date as usize * assets + series.asset()]),
                _ => f64::NAN,
            });
            [self.total(&levels, &mut values), sum.sum()]
        };
        let pairs: Vec<[f64; 2]> = (0..STRESSED_PATHS).map(stressed).collect();
        let [total, sum] = pairs.iter().max_by(|a, b| a[1].abs().total_cmp(&b[1].abs()))?;
        let multiple = total / sum;
        let is_close = |[total, sum]: &[f64; 2]| (total - multiple * sum).abs() <= bound + 1e-9 * total.abs();
        (multiple.is_normal() && pairs.iter().all(is_close)).then_some(multiple)
    }

    /// The payoff's tail, if it is much heavier than its prices', as under leverage.
    ///
    /// Under a very high leverage every path of a sketch is wiped out. Quieter paths survive, and show the same mean with
    /// a deviation that is smaller in proportion.
    pub(super) fn growth(&self, laws: &[[f64; 2]], values: &mut [f64]) -> Option<Growth> {
        if self.payments.iter().all(|&(amount, _)| self.graph.facts(amount).range.iter().all(|end| end.is_finite())) {
            return None;
        }
        let least = 1.25 * self.process.log_variance(self.dates.last().copied()?).sqrt();
        [1.0, 0.5, 0.25].into_iter().find_map(|share: f64| {
            // The sketch's prices have the forward as their median, and a tail's mean needs them to have it as their mean.
            let variances =
                self.dates.iter().flat_map(|&date| self.process.assets.iter().map(move |each| each.log_variance(date)));
            let law =
                |(&[centre, step], variance): (&[f64; 2], f64)| [centre - 0.5 * share * share * variance, share * step];
            let laws = Vec::from_iter(laws.iter().zip(variances).map(law));
            let mut fits = self.by_quantiles(&laws, share * least, values);
            if share == 1.0 {
                fits.extend([1.0, -1.0].into_iter().filter_map(|side| self.under_drift(&laws, side, least, values)));
            }
            // The mean is A exp(s²/2). A fit gives s to about a tenth, and too large a mean is the safer error.
            let deviation = fits.iter().map(|[s, _]| s / share).reduce(f64::max)?;
            let log_mean = fits.iter().map(|[s, log_factor]| log_factor + 0.6 * s * s).reduce(f64::max)?;
            Some(Growth { deviation, mean: libm::exp(log_mean).min(1e100) })
        })
    }

    /// s and ln A, if the payoff is like c + A exp(s z) as all prices drift z standard deviations to one side.
    ///
    /// Its rises at steps of two in z are then in the ratio exp(2s). A strike or a barrier makes one such ratio large, and
    /// not two in a row. A path's own noise adds to z, so A is taken from mirrored pairs.
    fn under_drift(&self, laws: &[[f64; 2]], side: f64, least: f64, values: &mut [f64]) -> Option<[f64; 2]> {
        const DRIFTS: [f64; 4] = [6.0, 8.0, 10.0, 12.0];
        let (assets, horizon) = (&self.process.assets, self.dates.last().copied()?);
        // What one standard deviation of the assets' mean noise adds to each log price.
        let loading = side * (self.process.correlation.iter().sum::<f64>().max(0.0)).sqrt() / assets.len() as f64;
        let of_date = |&date: &f64| {
            assets
                .iter()
                .map(move |asset| loading * asset.log_variance(date) / asset.log_variance(horizon).sqrt().max(1e-9))
        };
        let shifts = Vec::from_iter(self.dates.iter().flat_map(of_date));
        let fitted = |path: u64| {
            let levels = self.levels(laws, path, 1.0);
            let drifted = |z: f64| Vec::from_iter(levels.iter().zip(&shifts).map(|(level, shift)| level + z * shift));
            let totals = DRIFTS.map(|z| self.total(&drifted(z), values));
            let rises = [0, 1, 2].map(|at| libm::log((totals[at + 1] - totals[at]).abs()));
            let s = 0.5 * (rises[1] - rises[0]).min(rises[2] - rises[1]);
            let is_steep = rises.iter().all(|rise| rise.is_finite()) && s > least.max(1.0);
            is_steep.then(|| [s, rises[0] - libm::log(libm::expm1(2.0 * s)) - s * DRIFTS[0]])
        };
        let fits = (0..STRESSED_PATHS).map(fitted).collect::<Option<Vec<_>>>()?;
        Some([0, 1].map(|at| fits.iter().map(|fit| fit[at]).sum::<f64>() / fits.len() as f64))
    }

    /// The same from the payoff's quantiles, for each side of its median that has such a tail. That needs no direction,
    /// and so finds leverage on a spread or one that changes sides. It can tell only a very heavy tail from a strike.
    fn by_quantiles(&self, laws: &[[f64; 2]], least: f64, values: &mut [f64]) -> Vec<[f64; 2]> {
        const FEW: u64 = 16;
        const MANY: u64 = 512;
        /// Ranks among the many, and the normal quantile of each.
        const RANKS: [(usize, f64); 4] = [(128, 0.67), (32, 1.53), (8, 2.15), (2, 2.66)];
        const LEAST_DEVIATION: f64 = 2.5;
        /// The furthest of a few normal samples is about three times as far out as their quartile.
        const LOPSIDED: f64 = 10.0;
        // On each side, how far past the median the paths are, the furthest first.
        let mut ranked = |paths: u64| {
            let total = |path| finite(self.total(&self.levels(laws, 2 * path, 1.0), values));
            let mut totals = Vec::from_iter((0..paths).map(total));
            totals.sort_by(f64::total_cmp);
            let past = |total: &f64| (total - totals[totals.len() / 2]).abs();
            [Vec::from_iter(totals.iter().map(past)), Vec::from_iter(totals.iter().rev().map(past))]
        };
        let is_lopsided = |few: &Vec<f64>| few[few.len() / 4] > 0.0 && few[0] > LOPSIDED * few[few.len() / 4];
        if !ranked(FEW).iter().any(is_lopsided) {
            return vec![];
        }
        let fitted = |many: &Vec<f64>| {
            let points = RANKS.map(|(rank, z)| [z, libm::log(many[rank - 1])]);
            let slope = |from: usize, to: usize| (points[to][1] - points[from][1]) / (points[to][0] - points[from][0]);
            let is_steep = |s: &f64| s.is_finite() && *s > least.max(LEAST_DEVIATION);
            let s = slope(0, 2);
            [slope(0, 1), slope(1, 2), slope(1, 3)].iter().all(is_steep).then(|| [s, points[2][1] - s * points[2][0]])
        };
        ranked(MANY).iter().filter_map(fitted).collect()
    }

    pub(super) fn stress(&self) -> f64 {
        STRESS / self.process.log_variance(self.dates.last().copied().unwrap_or(0.0)).sqrt().max(1e-9)
    }
}
