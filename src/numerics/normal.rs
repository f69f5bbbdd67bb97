//! The standard normal distribution, in forms that vectorise.
//!
//! The quantile is x·P(w), with x = 2u − 1 and w = −ln(1 − x²). Each table of coefficients is a Chebyshev
//! interpolant over the range that its comment gives, expanded about the stated centre.

use std::f64::consts::FRAC_PI_2;

use super::lanes::{LANES, Row, lanes};
use super::real::Real;

/// Where the central polynomial ends. One draw in a thousand lies beyond.
const TAIL_START: f64 = 6.25;

/// In w − 3.125, for w up to 6.25.
const CENTRE: [f64; 17] = [
    2.3386207100265914,
    0.3396349586916406,
    -0.008532899174694042,
    -0.001047511522926894,
    0.00026408203695463424,
    -1.963291915152335e-05,
    -1.931046920056242e-06,
    5.98931618270335e-07,
    -4.112350504204325e-08,
    -5.830247212481182e-09,
    1.490734136098022e-09,
    -7.395505489513997e-11,
    -1.9165448592612598e-11,
    3.4559026526269646e-12,
    -2.0810666233583218e-14,
    -4.466106701456506e-14,
    3.3041186401860875e-15,
];

/// In √w − 4.25, for √w from 2.5 to 6.05.
const TAIL: [f64; 20] = [
    5.787277866020647,
    1.428324977286813,
    0.0010079801377573662,
    -0.000859692291700603,
    0.0003000689309932636,
    -9.110252028996364e-05,
    3.106107875825692e-05,
    -1.4420122207515404e-05,
    8.261099159243822e-06,
    -4.550183572350982e-06,
    2.051118547347625e-06,
    -7.13384603115774e-07,
    1.708055982511297e-07,
    2.2717822330209384e-08,
    -5.839584673492877e-08,
    2.5803431406505846e-08,
    -9.591862413897359e-10,
    -2.196223016490744e-09,
    4.4988618993144676e-10,
    -1.8970835867826885e-12,
];

/// Φ(−x) e^{x²/2} / t in t − ½, for t = 1/(1 + x/4) from 0.09 to 1.
const MILLS: [f64; 17] = [
    0.1888212826039713,
    0.30394832098600566,
    0.38713740071836295,
    0.3730437159432177,
    0.2415863023594914,
    0.06032150688198516,
    -0.055675202008184724,
    -0.05218591762827508,
    0.008536698691476288,
    0.02957314076958488,
    -0.0005183171253642544,
    -0.01789873296209196,
    0.000898893394533039,
    0.011408846858699643,
    -0.0028464971396246776,
    -0.00551541929727486,
    0.0031415681440186472,
];

/// The same for t from 0.2 to 1, to single precision.
const MILLS_SHORT: [f64; 8] = [
    0.18882133972966153,
    0.3039459263104961,
    0.38712412244029465,
    0.3732142220122194,
    0.2419601908070716,
    0.05694616398952158,
    -0.05751774716678416,
    -0.02952183931017628,
];

/// The quantiles of the uniforms that the words stand for, to a relative error of 1e-11.
#[inline(always)]
pub fn quantiles(bits: &Row<u64>) -> Row<f64> {
    let x: Row<f64> = lanes!(i => f64::uniform(bits[i]).mul_add(2.0, -1.0));
    let w: Row<f64> = lanes!(i => -(-x[i]).mul_add(x[i], 1.0).logarithm());
    let mut z: Row<f64> = lanes!(i => x[i] * (w[i] - 3.125).polynomial(&CENTRE));
    let mut any_in_tail = false;
    for lane in 0..LANES {
        any_in_tail |= w[lane] > TAIL_START;
    }
    if any_in_tail {
        z = lanes!(i => {
            let tail = x[i] * (w[i].sqrt() - 4.25).polynomial(&TAIL);
            if w[i] > TAIL_START { tail } else { z[i] }
        });
    }
    z
}

/// Cheap quantiles of the same uniforms, with a mean square error of 2.4e-5.
///
/// A float's bits are its logarithm made linear on each dyadic interval, so w costs one subtraction and no table.
/// P is the least-squares parabola in that w.
#[inline(always)]
pub fn approximate_quantiles(bits: &Row<u64>) -> Row<f32> {
    lanes!(i => approximate_quantile((bits[i] >> 32) as u32))
}

/// Two independent cheap normals from the halves of each word.
#[inline(always)]
pub fn approximate_pairs(bits: &Row<u64>) -> [Row<f32>; 2] {
    [approximate_quantiles(bits), lanes!(i => approximate_quantile(bits[i] as u32))]
}

#[inline(always)]
fn approximate_quantile(bits: u32) -> f32 {
    const PER_OCTAVE: f64 = (1 << 23) as f64;
    const PARABOLA: [f64; 3] =
        [1.2242936286078987, 0.25377719533711557 / PER_OCTAVE, -0.002544744804056245 / (PER_OCTAVE * PER_OCTAVE)];
    let x = f32::from_bits((bits >> 9) | 1_f32.to_bits()).mul_add(2.0, -3.0) + f32::EPSILON;
    let w = 1_f32.to_bits().wrapping_sub((-x).mul_add(x, 1.0).to_bits()) as i32;
    x * (w as f32).polynomial(&PARABOLA)
}

/// Two independent normals from each word by Box and Muller's transform, at half the cost of two quantiles.
///
/// The radius takes 40 bits, and so reaches 7.5 standard deviations. The angle takes 22 and the signs two.
#[inline(always)]
pub fn pairs(bits: &Row<u64>) -> [Row<f64>; 2] {
    const ONE: u64 = 1_f64.to_bits();
    const SIGN: u64 = 1 << 63;
    const SINE: [f64; 6] = [1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5040.0, 1.0 / 362_880.0, -1.0 / 39_916_800.0];
    const COSINE: [f64; 7] =
        [1.0, -0.5, 1.0 / 24.0, -1.0 / 720.0, 1.0 / 40_320.0, -1.0 / 3_628_800.0, 1.0 / 479_001_600.0];
    // The radius over √2.
    let radius: Row<f64> =
        lanes!(i => (-(f64::from_bits((bits[i] >> 24 << 12) | (1 << 11) | ONE) - 1.0).logarithm()).sqrt());
    let mut second = Row::default();
    let first = lanes!(i => {
        // An angle within 45° of the diagonal.
        let angle = (f64::from_bits(((bits[i] << 28) & (((1 << 22) - 1) << 30)) | (1 << 29) | ONE) - 1.5) * FRAC_PI_2;
        let (sine, cosine) = (angle * (angle * angle).polynomial(&SINE), (angle * angle).polynomial(&COSINE));
        second[i] = f64::from_bits((radius[i] * (cosine + sine)).to_bits() ^ (bits[i] << 63));
        f64::from_bits((radius[i] * (cosine - sine)).to_bits() ^ ((bits[i] << 62) & SIGN))
    });
    [first, second]
}

/// Φ(x). The lower tail keeps a relative error of 1e-12 in `f64`, and is flat beyond 24 standard deviations.
#[inline(always)]
pub fn cdf<R: Real>(x: R) -> R {
    // The cap keeps products of tail values clear of subnormal numbers, which are slow.
    let distance = x.magnitude().at_most(R::of(if R::APPROXIMATE { 8.0 } else { 24.0 }));
    let t = R::ONE / distance.fma(R::of(0.25), R::ONE);
    let mills = if R::APPROXIMATE { (t - R::HALF).polynomial(&MILLS_SHORT) } else { (t - R::HALF).polynomial(&MILLS) };
    let tail = (-R::HALF * distance * distance).exponential() * t * mills;
    if x > R::ZERO { R::ONE - tail } else { tail }
}

/// φ(x).
#[inline(always)]
pub fn density<R: Real>(x: R) -> R {
    (-R::HALF * x * x).exponential() * R::of(0.398_942_280_401_432_7)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn libm_cdf(x: f64) -> f64 {
        0.5 * libm::erfc(-x / std::f64::consts::SQRT_2)
    }

    #[test]
    fn cdf_matches_libm_deep_into_the_tail() {
        for x in (-2400..900).map(|k| f64::from(k) / 100.0) {
            assert!((cdf(x) / libm_cdf(x) - 1.0).abs() < 2e-12, "{x}");
            assert!((cdf(x as f32).wide() - libm_cdf(x)).abs() < 3e-6, "{x}");
        }
    }

    #[test]
    fn quantiles_invert_the_cdf_out_to_the_last_uniform() {
        for offset in 0..500_u64 {
            let bits = lanes!(i => (u64::MAX / 2 - offset * (u64::MAX / 1000)) >> i);
            let (z, mirrored) = (quantiles(&bits), quantiles(&lanes!(i => !bits[i])));
            for lane in 0..LANES {
                let miss = (libm_cdf(z[lane]) - f64::uniform(bits[lane])) / density(z[lane]);
                assert!(miss.abs() < 1e-11 * z[lane].abs().max(1.0), "{} misses by {miss}", z[lane]);
                assert_eq!(mirrored[lane], -z[lane]);
            }
        }
    }

    #[test]
    fn approximate_quantiles_have_the_stated_error() {
        let squares = (0..1_u64 << 14).map(|block| {
            let bits = lanes!(i => (block << 50) | ((i as u64) << 44) | (1 << 43));
            let (exact, cheap) = (quantiles(&bits), approximate_quantiles(&bits));
            lanes!(i => (exact[i] - cheap[i].wide()).powi(2)).sum()
        });
        let mean_square = squares.sum::<f64>() / f64::from(1 << 20);
        assert!((2.2e-5..2.5e-5).contains(&mean_square), "{mean_square}");
    }
}
