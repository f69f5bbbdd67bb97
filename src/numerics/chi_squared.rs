//! The non-central χ² distribution with ν degrees of freedom and non-centrality λ: an exact quantile, a direct
//! sampler, and a table that is far cheaper than either.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use implied_vol::{DefaultSpecialFn, SpecialFn};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Gamma, Poisson};

/// From this mean on, the Cornish-Fisher expansion is within 1e-7 of a standard deviation.
const NEARLY_NORMAL: f64 = 2e4;

/// The distribution function at x, and x times the density.
///
/// With a = ν/2, tₖ the gamma terms e^(−x/2) (x/2)^(a+k) / Γ(a+k+1) and pₖ the Poisson(λ/2) weights, the first is
/// Σ tₖ (p₀ + … + pₖ) and the second is Σ tₖ pₖ (a + k).
pub fn cdf_and_slope(freedom: f64, centrality: f64, x: f64) -> (f64, f64) {
    let (a, mean, half) = (0.5 * freedom, 0.5 * centrality, 0.5 * x);
    let mut k = (mean - 9.0 * mean.sqrt()).floor().max(0.0);
    let mut poisson = libm::exp(if k > 0.0 { k * libm::log(mean) - libm::lgamma(k + 1.0) } else { 0.0 } - mean);
    let mut term = libm::exp((a + k) * libm::log(half) - half - libm::lgamma(a + k + 1.0));
    let (mut weight, mut cdf, mut slope) = (0.0, 0.0, 0.0);
    loop {
        weight += poisson;
        cdf += term * weight;
        slope += term * poisson * (a + k);
        k += 1.0;
        poisson *= mean / k;
        term *= half / (a + k);
        if a + k > half && term <= 1e-17 * cdf.max(1e-30) {
            return (cdf, slope);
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

/// The quantile at u, whose normal quantile is z, by Newton's method in log x inside a bracket.
pub fn quantile(freedom: f64, centrality: f64, u: f64, z: f64) -> f64 {
    let (mean, guess) = (freedom + centrality, cornish_fisher(freedom, centrality, z));
    if mean > NEARLY_NORMAL {
        return guess;
    }
    let deviation = (2.0 * (freedom + 2.0 * centrality)).sqrt();
    let (mut low, mut high) =
        (libm::log((mean - 9.0 * deviation).max(1e-30)), libm::log(mean + 9.0 * deviation + 80.0));
    let mut at = libm::log(if guess > 0.0 && mean > 1.0 { guess } else { 0.5 * mean + 0.1 }).clamp(low, high);
    for _ in 0..100 {
        let (cdf, slope) = cdf_and_slope(freedom, centrality, libm::exp(at));
        *if cdf < u { &mut low } else { &mut high } = at;
        // Near zero the distribution function is a power of x, so its logarithm is the straighter line.
        let change = if u < 0.5 { libm::log(u / cdf) * cdf / slope } else { (u - cdf) / slope };
        let next = if (low..=high).contains(&(at + change)) { at + change } else { low.midpoint(high) };
        if (std::mem::replace(&mut at, next) - next).abs() < 1e-7 {
            break;
        }
    }
    libm::exp(at)
}

/// One draw, from a standard normal and the seed of a private generator.
pub fn sample(freedom: f64, centrality: f64, z: f64, seed: u64) -> f64 {
    let mut generator = Xoshiro256PlusPlus::seed_from_u64(seed);
    let (shifted, rest) = if freedom >= 1.0 {
        ((z + centrality.sqrt()) * (z + centrality.sqrt()), freedom - 1.0)
    } else if centrality > 1e12 {
        return cornish_fisher(freedom, centrality, z);
    } else {
        (0.0, freedom + 2.0 * Poisson::new(0.5 * centrality).map_or(0.0, |poisson| poisson.sample(&mut generator)))
    };
    // With no degrees of freedom left there is no gamma distribution, and nothing to add.
    shifted + Gamma::new(0.5 * rest, 2.0).map_or(0.0, |gamma| gamma.sample(&mut generator))
}

/// Knots in the tail probability: four to an octave, from 2⁻¹³ to ½. A float's top bits count them.
const TAIL_KNOTS: usize = 49;
const SMALLEST_TAIL: f32 = 1.0 / 8192.0;
const BITS_BETWEEN_KNOTS: u32 = 21;
const CENTRALITY_KNOTS: usize = 24;
/// Added to ν in y, so that a tiny ν does not crowd the knots near λ = 0.
const PADDING: f32 = 0.25;

/// The quantile as m + 2√m P(u, y), with m = ν + λ and y about ν/m, and P bilinear in u and √y.
pub struct QuantileTable {
    freedom: f32,
    /// P by half of the distribution and knot in u, then by knot in √y.
    knots: Vec<[f32; CENTRALITY_KNOTS]>,
}

impl QuantileTable {
    /// A table for about this ν. It is only an approximation, so ν is rounded to share the few milliseconds of making it.
    pub fn near(freedom: f64) -> Arc<Self> {
        const KEPT: usize = 32;
        static RECENT: Mutex<VecDeque<Arc<QuantileTable>>> = Mutex::new(VecDeque::new());
        let freedom = f32::from_bits(((freedom.clamp(1e-4, 1e12) as f32).to_bits() + (1 << 16)) >> 17 << 17);
        let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(table) = recent.iter().find(|table| table.freedom == freedom) {
            return table.clone();
        }
        recent.truncate(KEPT - 1);
        recent.push_front(Arc::new(Self::new(freedom.into())));
        recent[0].clone()
    }

    fn new(freedom: f64) -> Self {
        let row = |at: usize| {
            let tail =
                f64::from(f32::from_bits(SMALLEST_TAIL.to_bits() + (((at % TAIL_KNOTS) as u32) << BITS_BETWEEN_KNOTS)));
            let u = if at < TAIL_KNOTS { tail } else { 1.0 - tail };
            let z = DefaultSpecialFn::inverse_norm_cdf(u);
            std::array::from_fn(|knot| {
                let root = knot as f64 / (CENTRALITY_KNOTS - 1) as f64;
                let mean = (freedom + f64::from(PADDING)) / (root * root) - f64::from(PADDING);
                (if knot == 0 {
                    z
                } else {
                    (quantile(freedom, (mean - freedom).max(0.0), u, z) - mean) / (2.0 * mean.sqrt())
                }) as f32
            })
        };
        Self { freedom: freedom as f32, knots: (0..2 * TAIL_KNOTS).map(row).collect() }
    }

    /// The quantile minus the mean.
    #[inline(always)]
    pub fn deviation(&self, centrality: f32, u: f32) -> f32 {
        let position = u.min(1.0 - u).clamp(SMALLEST_TAIL, 0.499_999).to_bits() - SMALLEST_TAIL.to_bits();
        let row = (position >> BITS_BETWEEN_KNOTS) as usize + if u < 0.5 { 0 } else { TAIL_KNOTS };
        let along_u = (position & ((1 << BITS_BETWEEN_KNOTS) - 1)) as f32 / (1 << BITS_BETWEEN_KNOTS) as f32;
        let root_mean = (self.freedom + centrality).sqrt();
        let place = (((self.freedom + PADDING) / (self.freedom + PADDING + centrality)).sqrt()
            * (CENTRALITY_KNOTS - 1) as f32)
            .min(CENTRALITY_KNOTS as f32 - 1.001);
        let (knot, along_y) = (place as usize, place - place.floor());
        let (near, far) = (&self.knots[row], &self.knots[row + 1]);
        let near = (near[knot + 1] - near[knot]).mul_add(along_y, near[knot]);
        let far = (far[knot + 1] - far[knot]).mul_add(along_y, far[knot]);
        2.0 * root_mean * (far - near).mul_add(along_u, near)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exact(freedom: f64, centrality: f64, u: f64) -> f64 {
        quantile(freedom, centrality, u, DefaultSpecialFn::inverse_norm_cdf(u))
    }

    #[test]
    fn quantiles_match_scipy() {
        for (freedom, centrality, u, expected) in [
            (0.08, 3.0, 0.1, 2.240825614388178e-09),
            (0.08, 0.01, 0.95, 0.4342312134057655),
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
    fn the_direct_sampler_has_the_distribution() {
        const DRAWS: u32 = 100_000;
        for (freedom, centrality) in [(0.08, 3.0), (2.0, 40.0)] {
            for u in [0.3, 0.9] {
                let limit = exact(freedom, centrality, u);
                let normal = |draw| DefaultSpecialFn::inverse_norm_cdf((f64::from(draw) + 0.5) / f64::from(DRAWS));
                let below =
                    (0..DRAWS).filter(|&draw| sample(freedom, centrality, normal(draw), draw.into()) < limit).count();
                assert!((below as f64 / f64::from(DRAWS) - u).abs() < 4.5 * (u * (1.0 - u) / f64::from(DRAWS)).sqrt());
            }
        }
    }

    #[test]
    fn the_table_misses_under_a_thousandth_of_the_variance() {
        let table = QuantileTable::new(2.0);
        for centrality in [0.0, 1.3, 17.0, 900.0] {
            let miss = |u: f64| {
                exact(2.0, centrality, u) - 2.0 - centrality - f64::from(table.deviation(centrality as f32, u as f32))
            };
            let mean_square = (0..1000).map(|at| miss((f64::from(at) + 0.5) / 1000.0).powi(2)).sum::<f64>() / 1000.0;
            assert!(mean_square < 1e-3 * 4.0 * (1.0 + centrality), "{centrality}: {mean_square}");
        }
    }
}
