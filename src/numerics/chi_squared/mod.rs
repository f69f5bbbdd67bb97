//! The non-central χ² distribution with ν degrees of freedom and non-centrality λ: an exact quantile, a direct
//! sampler, and a table that is cheaper than either (Giles and Sheridan-Methven 2023).

mod direct;

use std::collections::VecDeque;
use std::f64::consts::{FRAC_1_SQRT_2, LN_2};
use std::sync::{Arc, Mutex, PoisonError};

pub use self::direct::DirectSampler;
use super::lanes::{Row, lanes};
use super::real::Real;

/// From this mean on, the Cornish-Fisher expansion is within 1e-7 of a standard deviation.
const NEARLY_NORMAL: f64 = 2e4;
const LEAST_QUANTILE: f64 = 1e-30;

/// The series for the distribution function at x.
///
/// With a = ν/2, tₖ the gamma terms e^(−x/2) (x/2)^(a+k) / Γ(a+k+1) and pₖ the Poisson(λ/2) weights, it is
/// Σ tₖ (p₀ + … + pₖ), and its slope in ln x is Σ tₖ pₖ (a + k).
struct Series {
    a: f64,
    mean: f64,
    /// The first k whose weight matters, that weight, and ln Γ(a+k+1).
    first: f64,
    first_weight: f64,
    first_log_gamma: f64,
}

impl Series {
    fn new(freedom: f64, centrality: f64) -> Self {
        let (a, mean) = (0.5 * freedom, 0.5 * centrality);
        let k = (mean - 9.0 * mean.sqrt()).floor().max(0.0);
        let first_weight = libm::exp(if k > 0.0 { k * libm::log(mean) - libm::lgamma(k + 1.0) } else { 0.0 } - mean);
        Self { a, mean, first: k, first_weight, first_log_gamma: libm::lgamma(a + k + 1.0) }
    }

    /// The logarithm of a quantile that is near zero, from the series' first two terms, and about how far it misses.
    ///
    /// There the distribution function is p₀ (x/2)^a / Γ(a+1) × (1 + (λ/2 − a) x / (2a + 2) + …).
    fn near_zero(&self, u: f64) -> Option<(f64, f64)> {
        let Self { a, mean, first, first_log_gamma, .. } = *self;
        let leading = LN_2 + (libm::log(u) + mean + first_log_gamma) / a;
        if first > 0.0 || leading >= 0.0 {
            return None;
        }
        let scaled = libm::exp(leading) / (2.0 * a * (a + 1.0));
        let tilt = (mean - a) * scaled;
        (tilt < 0.3).then_some((leading - tilt, ((mean + a + 1.0) * scaled).powi(2)))
    }

    /// The distribution function and its first two derivatives, all in ln x.
    fn at(&self, log_x: f64) -> [f64; 3] {
        let Self { a, mean, first: mut k, first_weight: mut poisson, first_log_gamma } = *self;
        let half = 0.5 * libm::exp(log_x);
        let mut term = libm::exp((a + k) * (log_x - LN_2) - half - first_log_gamma);
        let (mut weight, mut cdf, mut slope, mut second) = (0.0, 0.0, 0.0, 0.0);
        loop {
            weight += poisson;
            cdf += term * weight;
            let rise = term * poisson * (a + k);
            slope += rise;
            second += rise * (a + k - half);
            k += 1.0;
            poisson *= mean / k;
            term *= half / (a + k);
            if a + k > half && term <= 1e-17 * cdf.max(1e-30) {
                return [cdf, slope, second];
            }
        }
    }
}

fn cornish_fisher(freedom: f64, centrality: f64, z: f64) -> f64 {
    let variance = 2.0 * (freedom + 2.0 * centrality);
    let skew = 8.0 * (freedom + 3.0 * centrality) / (variance * variance.sqrt());
    let excess = 48.0 * (freedom + 4.0 * centrality) / (variance * variance);
    let fifth = 384.0 * (freedom + 5.0 * centrality) / (variance * variance * variance.sqrt());
    let (z2, z3, z4) = (z * z, z * z * z, z * z * z * z);
    let second_order = excess * (z3 - 3.0 * z) / 24.0 - skew * skew * (2.0 * z3 - 5.0 * z) / 36.0;
    let third_order = fifth * (z4 - 6.0 * z2 + 3.0) / 120.0 - skew * excess * (z4 - 5.0 * z2 + 2.0) / 24.0
        + skew * skew * skew * (12.0 * z4 - 53.0 * z2 + 17.0) / 324.0;
    freedom + centrality + variance.sqrt() * (z + skew * (z2 - 1.0) / 6.0 + second_order + third_order)
}

/// The quantile at Φ(z), by Halley's method in ln x inside a bracket.
pub fn quantile(freedom: f64, centrality: f64, z: f64) -> f64 {
    let mean = freedom + centrality;
    if mean > NEARLY_NORMAL {
        return cornish_fisher(freedom, centrality, z);
    }
    let (series, u) = (Series::new(freedom, centrality), 0.5 * libm::erfc(-z * FRAC_1_SQRT_2));
    let guess = match series.near_zero(u) {
        Some((log_x, ..1e-9)) => return libm::exp(log_x).max(LEAST_QUANTILE),
        Some((log_x, _)) => log_x,
        None => {
            let expanded = cornish_fisher(freedom, centrality, z);
            libm::log(if expanded > 0.0 && mean > 1.0 { expanded } else { 0.5 * mean + 0.6 })
        }
    };
    let deviation = (2.0 * (freedom + 2.0 * centrality)).sqrt();
    let (mut low, mut high) =
        (libm::log((mean - 9.0 * deviation).max(LEAST_QUANTILE)), libm::log(mean + 9.0 * deviation + 80.0));
    let mut at = guess.clamp(low, high);
    for _ in 0..100 {
        let [cdf, slope, second] = series.at(at);
        *if cdf < u { &mut low } else { &mut high } = at;
        // Near zero the distribution function is a power of x, so its logarithm is the straighter line.
        let (newton, curvature) = if u < 0.5 {
            (libm::log(u / cdf) * cdf / slope, second / slope - slope / cdf)
        } else {
            ((u - cdf) / slope, second / slope)
        };
        let next = at + newton / (1.0 + 0.5 * newton * curvature).clamp(0.5, 2.0);
        if (low..=high).contains(&next) {
            at = next;
            // The error that is left is the cube of the step, in standard deviations.
            if newton.abs() * curvature.abs().max((1.0 + mean).sqrt()) < 4e-3 {
                break;
            }
        } else if high - low > 1e-7 {
            at = low.midpoint(high);
        } else {
            break;
        }
    }
    libm::exp(at)
}

/// What has lately been made for each ν.
struct Recent<T>(Mutex<VecDeque<(f64, Arc<T>)>>);

impl<T> Recent<T> {
    const KEPT: usize = 32;

    const fn new() -> Self {
        Self(Mutex::new(VecDeque::new()))
    }

    fn get(&self, freedom: f64, make: fn(f64) -> T) -> Arc<T> {
        let mut recent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, made)) = recent.iter().find(|(own, _)| *own == freedom) {
            return made.clone();
        }
        recent.truncate(Self::KEPT - 1);
        recent.push_front((freedom, Arc::new(make(freedom))));
        recent[0].1.clone()
    }
}

/// Knots in the normal quantile z, evenly spaced out to `REACH` on each side. Beyond that the last line goes on.
const NORMAL_KNOTS: usize = 73;
const REACH: f32 = 4.5;
const KNOTS_PER_DEVIATION: f32 = (NORMAL_KNOTS - 1) as f32 / (2.0 * REACH);
const CENTRALITY_KNOTS: usize = 24;
/// Added to ν in y, so that a tiny ν does not crowd the knots near λ = 0.
const PADDING: f32 = 0.25;

/// The quantile at Φ(z) as m + 2√m P(z, y), with m = ν + λ and y about ν/m, and P bilinear in z and √y.
///
/// P is nearly straight in z, and normals can be put in the Brownian-bridge order that Sobol points need.
pub struct QuantileTable {
    freedom: f32,
    /// P by knot in z, then by knot in √y.
    knots: Vec<f32>,
}

impl QuantileTable {
    /// A table for about this ν. It is only an approximation, so ν is rounded to share the millisecond of making it.
    pub fn near(freedom: f64) -> Arc<Self> {
        static RECENT: Recent<QuantileTable> = Recent::new();
        let freedom = f32::from_bits(((freedom.clamp(1e-4, 1e12) as f32).to_bits() + (1 << 16)) >> 17 << 17);
        RECENT.get(freedom.into(), Self::new)
    }

    fn new(freedom: f64) -> Self {
        let row = |at: usize| {
            let z = f64::from(at as f32 / KNOTS_PER_DEVIATION - REACH);
            (0..CENTRALITY_KNOTS).map(move |knot| {
                let root = knot as f64 / (CENTRALITY_KNOTS - 1) as f64;
                let mean = (freedom + f64::from(PADDING)) / (root * root) - f64::from(PADDING);
                (if knot == 0 {
                    z
                } else {
                    (quantile(freedom, (mean - freedom).max(0.0), z) - mean) / (2.0 * mean.sqrt())
                }) as f32
            })
        };
        Self { freedom: freedom as f32, knots: (0..NORMAL_KNOTS).flat_map(row).collect() }
    }

    /// Each lane's quantile minus its mean.
    #[inline(always)]
    pub fn deviations<R: Real>(&self, centrality: &Row<R>, z: &Row<R>) -> Row<R> {
        let [freedom, padded, reach, density] =
            [self.freedom, self.freedom + PADDING, REACH, KNOTS_PER_DEVIATION].map(|value| R::of(value.into()));
        let [rows, columns] = [NORMAL_KNOTS, CENTRALITY_KNOTS].map(|count| R::of(count as f64));
        let two = R::of(2.0);
        let in_z: Row<R> = lanes!(i => (z[i] + reach) * density);
        let in_y: Row<R> = lanes!(i => (padded / (padded + centrality[i])).root() * (columns - R::ONE));
        let row: Row<R> = lanes!(i => in_z[i].rounded_down().positive_part().at_most(rows - two));
        let column: Row<R> = lanes!(i => in_y[i].rounded_down().at_most(columns - two));
        let cells: Row<R> = lanes!(i => row[i].fma(columns, column[i]));
        // Only the look-up goes lane by lane.
        let mut corners = [Row::<R>::default(); 4];
        for lane in 0..cells.width() {
            let cell = &self.knots[cells[lane].whole()..][..CENTRALITY_KNOTS + 2];
            for (corner, at) in [0, 1, CENTRALITY_KNOTS, CENTRALITY_KNOTS + 1].into_iter().enumerate() {
                corners[corner][lane] = R::of(cell[at].into());
            }
        }
        lanes!(i => {
            let along_y = in_y[i] - column[i];
            let near = (corners[1][i] - corners[0][i]).fma(along_y, corners[0][i]);
            let far = (corners[3][i] - corners[2][i]).fma(along_y, corners[2][i]);
            two * (freedom + centrality[i]).root() * (far - near).fma(in_z[i] - row[i], near)
        })
    }
}

#[cfg(test)]
mod tests {
    use implied_vol::{DefaultSpecialFn, SpecialFn};

    use super::*;

    fn exact(freedom: f64, centrality: f64, u: f64) -> f64 {
        quantile(freedom, centrality, DefaultSpecialFn::inverse_norm_cdf(u))
    }

    #[test]
    fn quantiles_match_scipy() {
        for (freedom, centrality, u, expected) in [
            (0.08, 3.0, 0.1, 2.240825614388178e-09),
            (0.08, 0.01, 0.95, 0.4342312134057655),
            (0.08, 0.2, 0.5, 4.210669816490809e-07),
            (0.08, 0.2, 0.6, 4.016704569551914e-05),
            (0.16, 6.0, 0.04, 0.04002935918323605),
            (0.96, 0.1, 0.001, 9.693879489824685e-07),
            (3.0, 1.0, 0.02, 0.2573017620631519),
            (0.96, 25.0, 0.001, 3.6229964355546667),
            (2.0, 0.5, 0.5, 1.7594056499612907),
            (2.0, 700.0, 0.9999, 911.6903539198057),
            (5000.0, 9000.0, 0.02, 13562.512170293441),
            (20000.0, 30000.0, 0.999, 51243.92701166809),
        ] {
            let found = exact(freedom, centrality, u);
            assert!((found / expected - 1.0).abs() < 1e-8, "{freedom} {centrality} {u}: {found}");
        }
    }

    #[test]
    fn the_table_misses_under_a_thousandth_of_the_variance() {
        let table = QuantileTable::new(2.0);
        for centrality in [0.0, 1.3, 17.0, 900.0] {
            let miss = |u: f64| {
                let z = DefaultSpecialFn::inverse_norm_cdf(u);
                let tabulated = table.deviations(&Row::splat(centrality as f32), &Row::splat(z as f32))[0];
                exact(2.0, centrality, u) - 2.0 - centrality - f64::from(tabulated)
            };
            let mean_square = (0..1000).map(|at| miss((f64::from(at) + 0.5) / 1000.0).powi(2)).sum::<f64>() / 1000.0;
            assert!(mean_square < 1e-3 * 4.0 * (1.0 + centrality), "{centrality}: {mean_square}");
        }
    }
}
