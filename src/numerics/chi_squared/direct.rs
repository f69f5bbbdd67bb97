//! Exact draws of a non-central χ², in vector instructions.
//!
//! It is a central χ² with ν + 2N degrees of freedom, where N counts the arrivals of a Poisson process of rate ½ up to
//! time λ. If the first arrival E comes before λ, that leaves χ²(ν + 2, λ − E) = (Z + √(λ − E))² + χ²(ν + 1). If not,
//! E − λ is a new exponential, and χ²(ν) = χ²(ν + 2) exp(−(E − λ)/ν) by Stuart's theorem (1962). One formula holds both
//! cases, for every ν, and is continuous in λ.

use std::f64::consts::PI;
use std::sync::Arc;

use super::{LEAST_QUANTILE, Recent, quantile};
use crate::numerics::lanes::{Row, lanes, set_lanes};
use crate::numerics::real::Real;

/// The normal that gives χ²(ν + 1) is cut off here, which it passes with probability 2e-9.
const REACH: f64 = 6.0;
/// Enough for the cube root of a χ²(1) quantile, the least regular, to be as accurate as [`quantile`] is.
const NODES: usize = 40;
/// Terms under this share of the linear one are that function's own error.
const NEGLIGIBLE: f64 = 1e-8;

pub struct DirectSampler {
    freedom: f64,
    /// The Chebyshev series in z/`REACH` of the cube root of χ²(ν + 1) at Φ(z).
    series: Vec<f64>,
}

impl DirectSampler {
    pub fn of(freedom: f64) -> Arc<Self> {
        static RECENT: Recent<DirectSampler> = Recent::new();
        RECENT.get(freedom, Self::new)
    }

    fn new(freedom: f64) -> Self {
        let mut series = vec![0.0; NODES];
        for node in 0..NODES {
            let x = libm::cos(PI * (node as f64 + 0.5) / NODES as f64);
            let weight = libm::cbrt(quantile(freedom + 1.0, 0.0, REACH * x)) * 2.0 / NODES as f64;
            let (mut before, mut chebyshev) = (x, 1.0);
            for term in &mut series {
                *term += weight * chebyshev;
                (before, chebyshev) = (chebyshev, 2.0 * x * chebyshev - before);
            }
        }
        series[0] *= 0.5;
        let last = series.iter().rposition(|term| term.abs() > NEGLIGIBLE * series[1]).unwrap_or(0);
        series.resize((last + 1).next_multiple_of(2), 0.0);
        Self { freedom, series }
    }

    /// One draw in each lane, from two standard normals and a random word.
    #[inline(always)]
    pub fn draw<R: Real>(&self, centrality: &Row<R>, [z, central]: [&Row<R>; 2], words: &Row<u64>) -> Row<R> {
        let (two, uniforms) = (R::of(2.0), R::uniforms(words));
        let twice_x: Row<R> = lanes!(i => (central[i] * R::of(2.0 / REACH)).at_least(-two).at_most(two));
        // Clenshaw's recurrence, two terms at a time.
        let (mut even, mut odd) = (Row::<R>::default(), Row::<R>::default());
        for &[lower, upper] in self.series.as_chunks().0.iter().rev() {
            let (lower, upper) = (R::of(lower), R::of(upper));
            for i in 0..even.width() {
                odd[i] = twice_x[i].fma(even[i], upper - odd[i]);
                even[i] = twice_x[i].fma(odd[i], lower - even[i]);
            }
        }
        let left: Row<R> = lanes!(i => uniforms[i].logarithm().fma(two, centrality[i]));
        let [rate, least] = [1.0 / self.freedom.max(1e-30), libm::log(LEAST_QUANTILE)].map(R::of);
        let mut draw: Row<R> = lanes!(i => (left[i].at_most(R::ZERO) * rate).at_least(least).exponential());
        set_lanes!(draw, i => {
            let (shifted, root) = (z[i] + left[i].positive_part().root(), (-R::HALF * twice_x[i]).fma(odd[i], even[i]));
            draw[i] * shifted.fma(shifted, root * root * root).positive_part()
        });
        draw
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::lanes::LANES;
    use crate::numerics::noise::Noise;

    #[test]
    fn the_series_gives_the_central_quantile() {
        for freedom in [0.0, 0.01, 0.7, 4.0, 300.0, 1e6] {
            let (sampler, deviation) = (DirectSampler::new(freedom), (2.0 * (freedom + 1.0)).sqrt());
            for z in (-16..=16).map(|at| 0.25 * f64::from(at)) {
                // The first arrival comes at once, and Z is zero.
                let drawn = sampler.draw(&Row::splat(1e-15), [&Row::splat(0.0), &Row::splat(z)], &Row::splat(u64::MAX));
                let miss = (drawn[0] - quantile(freedom + 1.0, 0.0, z)) / deviation;
                assert!(miss.abs() < 2e-6, "{freedom} at {z}: {miss}");
            }
        }
    }

    #[test]
    fn draws_have_the_distribution() {
        const BLOCKS: usize = 4000;
        for (freedom, centrality) in [(0.08, 3.0), (0.08, 0.01), (0.9, 0.0), (2.0, 40.0), (30.0, 2.0)] {
            let (sampler, mut noise) = (DirectSampler::new(freedom), Noise::pseudo(1, 0));
            let (mut z, mut words, mut draws) = ([Row::<f64>::default(); 2], Row::default(), vec![]);
            for _ in 0..BLOCKS {
                noise.filler_rows(&mut z);
                noise.words(&mut words);
                draws.extend(sampler.draw(&Row::splat(centrality), z.each_ref(), &words).iter().copied());
            }
            for (z, u) in [(-1.0, 0.158_655_3_f64), (0.0, 0.5), (1.0, 0.841_344_7), (3.0, 0.998_650_1)] {
                let (limit, count) = (quantile(freedom, centrality, z), (BLOCKS * LANES) as f64);
                let below = draws.iter().filter(|&&draw| draw < limit).count() as f64 / count;
                assert!(
                    (below - u).abs() < 4.5 * (u * (1.0 - u) / count).sqrt(),
                    "{freedom} {centrality} {z}: {below}"
                );
            }
        }
    }
}
