//! The standard normal distribution, in forms that vectorise.
//!
//! The quantile is x·P(w), with x = 2u − 1 and w = −ln(1 − x²). Each table of coefficients is a Chebyshev
//! interpolant over the range that its comment gives, expanded about the stated centre.

use std::f64::consts::FRAC_PI_2;

use super::lanes::{HALF_LANES, LANES, Row, lanes};
use super::real::Real;
use super::streams::{GENERATORS, Stream, halves};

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

/// Φ⁻¹ of each chance. It is flat beyond 8.2 standard deviations, where the tail's polynomial ends.
#[inline(always)]
pub fn inverse_cdfs<R: Real>(chances: &Row<R>) -> Row<R> {
    let four = R::of(4.0);
    let w: Row<R> = lanes!(i => -(four * chances[i] * (R::ONE - chances[i])).at_least(R::of(2e-16)).logarithm());
    let centre: Row<R> = lanes!(i => (w[i].at_most(R::of(TAIL_START)) - R::of(3.125)).polynomial(&CENTRE));
    lanes!(i => {
        let tail = (w[i].at_least(R::of(TAIL_START)).root() - R::of(4.25)).polynomial(&TAIL);
        (chances[i] + chances[i] - R::ONE) * if w[i] > R::of(TAIL_START) { tail } else { centre[i] }
    })
}

/// The most by which a cheap quantile misses, out to 4.5 standard deviations.
pub const APPROXIMATE_QUANTILE_MISS: f64 = 0.01;

/// Cheap quantiles of [`Real::uniforms`], with a mean square error of 1.6e-8.
///
/// A float's bits are its logarithm made linear on each dyadic interval, and a cubic in its mantissa bends those lines
/// back, so w costs no division and no table. Both polynomials are least-squares fits, with w in octaves.
#[inline(always)]
pub fn approximate_quantiles(bits: &Row<u64>) -> Row<f32> {
    quantiles_of_halves(&halves(bits))
}

/// The same from the words' [`halves`].
#[inline(always)]
pub fn quantiles_of_halves(halves: &[u32; 2 * LANES]) -> Row<f32> {
    lanes!(i => approximate_quantile((halves[i] ^ (1 << 31)) as i32))
}

/// The same law, from the words' halves as they lie in memory. Only a row that follows doubles needs them sorted.
#[inline(always)]
pub fn fill_approximately(stream: &mut Stream, rows: &mut [Row<f32>]) {
    // A copy is known not to alias the rows, and so stays in registers.
    let mut copy = stream.clone();
    // A turn of the generators at a time is short enough for the processor to overlap it with the next.
    for row in rows {
        for normals in row.as_chunks_mut::<{ 2 * GENERATORS }>().0 {
            let mut halves = [[0; 2]; GENERATORS];
            for (halves, word) in halves.iter_mut().zip(copy.next_words::<GENERATORS>()) {
                *halves = [word as i32, (word >> 32) as i32];
            }
            for (normal, &half) in normals.iter_mut().zip(halves.as_flattened()) {
                *normal = approximate_quantile(half);
            }
        }
    }
    *stream = copy;
}

/// `centred` is 2³¹ (2u − 1).
#[inline(always)]
fn approximate_quantile(centred: i32) -> f32 {
    const ONE: u32 = 1_f32.to_bits();
    const OCTAVE: u32 = 1 << 23;
    const CUBIC: [f64; 4] = [1.146_731_147, -2.036_328_632, 1.047_713_441, -0.158_115_956];
    const QUINTIC: [f64; 6] = [1.252_887_62, 0.227_417_003, 8.394_202e-3, -1.543_679_2e-3, 8.140_022e-5, -1.498_577e-6];
    // x is left 2³¹ times too large, and only the coefficients are scaled. The extra bit keeps 1 − x² above zero.
    const SCALE: f64 = (1_u64 << 31) as f64;
    const SQUARED: f32 = ((SCALE * SCALE) as f32).next_up();
    const TOP: f64 = SQUARED.to_bits() as f64 / OCTAVE as f64;
    let x = centred as f32;
    let rest = (-x).mul_add(x, SQUARED).to_bits();
    let linear = (rest as i32 as f32).mul_add(-1.0 / OCTAVE as f32, (TOP + CUBIC[0]) as f32);
    let mantissa = f32::from_bits((rest % OCTAVE) | ONE);
    let w = mantissa.horner(&[CUBIC[1], CUBIC[2], CUBIC[3]]).mul_add(mantissa, linear);
    const SCALED: [f64; 6] = {
        let [a, b, c, d, e, f] = QUINTIC;
        [a / SCALE, b / SCALE, c / SCALE, d / SCALE, e / SCALE, f / SCALE]
    };
    x * w.horner(&SCALED)
}

/// Normals by Box and Muller's transform, at half the cost of quantiles.
#[inline(always)]
pub fn fill(stream: &mut Stream, rows: &mut [Row<f64>]) {
    for row in rows {
        *row = pairs(&stream.next_words());
    }
}

/// Two independent normals from each word.
///
/// The radius takes 40 bits, and so reaches 7.5 standard deviations. The angle takes 22 and the signs two.
#[inline(always)]
fn pairs(bits: &[u64; HALF_LANES]) -> Row<f64> {
    const ONE: u64 = 1_f64.to_bits();
    const SIGN: u64 = 1 << 63;
    const SINE: [f64; 6] = [1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5040.0, 1.0 / 362_880.0, -1.0 / 39_916_800.0];
    const COSINE: [f64; 7] =
        [1.0, -0.5, 1.0 / 24.0, -1.0 / 720.0, 1.0 / 40_320.0, -1.0 / 3_628_800.0, 1.0 / 479_001_600.0];
    let mut normals = Row::default();
    for (i, &bits) in bits.iter().enumerate() {
        // The radius over √2, and an angle within 45° of the diagonal.
        let radius = (-(f64::from_bits((bits >> 24 << 12) | (1 << 11) | ONE) - 1.0).logarithm()).sqrt();
        let angle = (f64::from_bits(((bits << 28) & (((1 << 22) - 1) << 30)) | (1 << 29) | ONE) - 1.5) * FRAC_PI_2;
        let (sine, cosine) = (angle * (angle * angle).polynomial(&SINE), (angle * angle).polynomial(&COSINE));
        normals[i] = f64::from_bits((radius * (cosine - sine)).to_bits() ^ ((bits << 62) & SIGN));
        normals[i + HALF_LANES] = f64::from_bits((radius * (cosine + sine)).to_bits() ^ (bits << 63));
    }
    normals
}

/// Φ(x). The lower tail keeps a relative error of 1e-12 in `f64`, and is flat beyond 24 standard deviations.
#[inline(always)]
pub fn cdf<R: Real>(x: R) -> R {
    from_tail(x, gaussian(x), mills(x))
}

/// The same for a row. Three short loops overlap their lanes, where one long one would wait on each.
#[inline(always)]
pub fn cdfs<R: Real>(x: &Row<R>) -> Row<R> {
    let (gaussians, ratios): (Row<R>, Row<R>) = (lanes!(i => gaussian(x[i])), lanes!(i => mills(x[i])));
    lanes!(i => from_tail(x[i], gaussians[i], ratios[i]))
}

/// The cap keeps products of tail values clear of subnormal numbers, which are slow.
#[inline(always)]
fn distance<R: Real>(x: R) -> R {
    x.magnitude().at_most(R::of(if R::APPROXIMATE { 8.0 } else { 24.0 }))
}

#[inline(always)]
fn gaussian<R: Real>(x: R) -> R {
    (-R::HALF * distance(x) * distance(x)).exponential()
}

/// Φ(−|x|) e^{x²/2}.
#[inline(always)]
fn mills<R: Real>(x: R) -> R {
    let t = R::ONE / distance(x).fma(R::of(0.25), R::ONE);
    t * if R::APPROXIMATE { (t - R::HALF).polynomial(&MILLS_SHORT) } else { (t - R::HALF).polynomial(&MILLS) }
}

#[inline(always)]
fn from_tail<R: Real>(x: R, gaussian: R, mills: R) -> R {
    if x > R::ZERO { R::ONE - gaussian * mills } else { gaussian * mills }
}

/// x Φ(−x)/φ(x) for x ≥ 0, which rises to 1. Far out it is Laplace's continued fraction, to a millionth.
#[inline(always)]
pub fn scaled_mills_ratio<R: Real>(x: R) -> R {
    let (far, u) = (R::of(8.0), R::ONE / (x * x).at_least(R::ONE));
    let near = x * mills(x) * R::of(2.506_628_274_631_000_7);
    if x < far { near } else { u.horner(&[1.0, 5.0]) / u.horner(&[1.0, 6.0, 3.0]) }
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
    fn the_inverse_undoes_the_cdf_in_both_precisions() {
        let z: Row<f64> = lanes!(i => i as f64 / 6.0 - 7.9);
        let doubles = inverse_cdfs(&lanes!(i => libm_cdf(z[i])));
        let singles: Row<f32> = inverse_cdfs(&lanes!(i => libm_cdf(z[i % LANES]) as f32));
        for i in 0..LANES {
            assert!((doubles[i] - z[i]).abs() < 1e-9 && (singles[i].wide() - z[i]).abs() < 1e-3, "{}", z[i]);
        }
    }

    #[test]
    fn approximate_quantiles_have_the_stated_error() {
        let squares = (0..1_u64 << 14).map(|block| {
            let bits = lanes!(i => (block << 50) | ((i as u64) << 44) | (1 << 43));
            let (exact, cheap) = (quantiles(&bits), approximate_quantiles(&bits));
            (0..LANES).map(|i| (exact[i] - cheap[i].wide()).powi(2)).sum::<f64>()
        });
        let mean_square = squares.sum::<f64>() / f64::from(1 << 20);
        assert!((1.4e-8..1.8e-8).contains(&mean_square), "{mean_square}");

        for z in (0..=450).map(|k| f64::from(k) / -100.0) {
            let cheap = approximate_quantiles(&Row::splat((libm_cdf(z) * u64::MAX as f64) as u64))[0];
            assert!((cheap.wide() - z).abs() < APPROXIMATE_QUANTILE_MISS, "{z}: {cheap}");
        }
    }
}
