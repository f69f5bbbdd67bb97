//! A call at the forward on a lognormal price that drops by cash dividends.
//!
//! Under the measure of the share, and in units of today's spot, it is worth E (1 − A)⁺ with A = Σ aⱼ Mⱼ. The aⱼ are the
//! present values of the dividends and of the strike, which add up to 1, and Mⱼ is a lognormal martingale at their times.
//! That is an Asian option, so it is valued given one Gaussian Z (Curran 1994), with a term for the variance that Z leaves.
//! A price that a dividend takes to zero ends below any strike, so the floor plays no part.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// Newton's method takes three or four.
const MOST_ITERATIONS: usize = 30;

/// A dividend, or the strike.
#[derive(Clone, Copy)]
pub struct Amount {
    /// Its present value, as a share of the spot.
    pub share: f64,
    /// The variance of the log price up to its time.
    pub variance: f64,
}

/// The amounts are in order of time.
pub fn value(amounts: &[Amount]) -> f64 {
    if amounts.last().is_none_or(|strike| strike.variance <= 0.0) {
        return 0.0;
    }
    // Z is the direction in which A rises fastest where it crosses 1. A first guess at Z finds that place well enough.
    let mut parts = Vec::from_iter(amounts.iter().map(|amount| amount.share));
    let guess = loadings(amounts, &parts);
    let mut z = 0.5 * moment(&parts, &guess, 2) / moment(&parts, &guess, 1);
    expect(amounts, &guess, z, &mut parts);
    let loadings = loadings(amounts, &parts);
    // ln E[A | z] is convex and rises, so Newton's method finds its zero from anywhere.
    for _ in 0..MOST_ITERATIONS {
        let excess = expect(amounts, &loadings, z, &mut parts);
        let step = libm::log1p(excess) * (1.0 + excess) / moment(&parts, &loadings, 1);
        if step.abs() <= 1e-13 * z {
            break;
        }
        z -= step;
    }
    // Φ(z) − Σ aⱼ Φ(z − βⱼ), written with erf so that a small variance keeps its digits.
    let centred = |x: f64| 0.5 * libm::erf(x * FRAC_1_SQRT_2);
    let paid: f64 = amounts.iter().zip(&loadings).map(|(amount, loading)| amount.share * centred(z - loading)).sum();
    let density = libm::exp(-0.5 * z * z) / TAU.sqrt() / moment(&parts, &loadings, 1);
    centred(z) - paid + 0.5 * density * variance_left(amounts, &loadings, &parts)
}

/// Σ partⱼ βⱼ to a power.
fn moment(parts: &[f64], loadings: &[f64], power: i32) -> f64 {
    let raised = |loading: f64| (0..power).fold(1.0, |product, _| product * loading);
    parts.iter().zip(loadings).map(|(part, &loading)| part * raised(loading)).sum()
}

/// βⱼ, the covariance of each ln Mⱼ with the standard normal Z that is a multiple of Σ `weights`ⱼ ln Mⱼ.
fn loadings(amounts: &[Amount], weights: &[f64]) -> Vec<f64> {
    let (mut earlier, mut later) = (0.0, weights.iter().sum::<f64>());
    let covariance = |(amount, weight): (&Amount, &f64)| {
        (earlier, later) = (earlier + weight * amount.variance, later - weight);
        earlier + later * amount.variance
    };
    let mut covariances = Vec::from_iter(amounts.iter().zip(weights).map(covariance));
    let deviation = moment(weights, &covariances, 1).sqrt();
    covariances.iter_mut().for_each(|covariance| *covariance /= deviation);
    covariances
}

/// Writes each aⱼ E[Mⱼ | z] to `parts`, and returns their sum less 1.
fn expect(amounts: &[Amount], loadings: &[f64], z: f64, parts: &mut [f64]) -> f64 {
    let mut excess = 0.0;
    for ((amount, loading), part) in amounts.iter().zip(loadings).zip(parts) {
        let gain = amount.share * libm::expm1(loading * (z - 0.5 * loading));
        (*part, excess) = (amount.share + gain, excess + gain);
    }
    excess
}

/// Var[A | z] = ΣΣ partᵢ partⱼ (exp Cᵢⱼ − 1), to second order in Cᵢⱼ = Vᵢ − βᵢ βⱼ, where i is the earlier. That is a
/// polynomial in βⱼ, so running sums of its coefficients take the place of the inner sum.
fn variance_left(amounts: &[Amount], loadings: &[f64], parts: &[f64]) -> f64 {
    let (mut earlier, mut sum) = ([0.0; 3], 0.0);
    for ((&Amount { variance, .. }, loading), part) in amounts.iter().zip(loadings).zip(parts) {
        let own = [variance * (1.0 + 0.5 * variance), -loading * (1.0 + variance), 0.5 * loading * loading];
        let at_loading = |[constant, linear, square]: [f64; 3]| constant + loading * (linear + loading * square);
        sum += part * (2.0 * at_loading(earlier) + part * at_loading(own));
        earlier = std::array::from_fn(|power| earlier[power] + part * own[power]);
    }
    sum
}
