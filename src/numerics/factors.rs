//! Correlated normals as combinations of independent ones, the most important first.

use super::lanes::{Row, lanes, vectorised};

/// A variance below this share of what the variable began with is rounding error.
const EXHAUSTED: f64 = 1e-13;

/// Vectors f₀, f₁, … with Σ fₖ fₖᵀ = `covariance`, which is given by rows and may be singular.
///
/// The first explains Σ `importance`ᵢ Xᵢ entirely, unless that is constant. Each of the others explains the variable
/// with most weighted variance left, as in a pivoted Cholesky factorisation.
pub fn leading_factors(mut covariance: Vec<f64>, importance: &[f64]) -> Vec<Vec<f64>> {
    let size = importance.len();
    let floors: Vec<f64> = (0..size).map(|at| EXHAUSTED * covariance[at * (size + 1)]).collect();
    let weigh = |values: &[f64]| values.iter().zip(importance).map(|(value, weight)| value * weight).sum::<f64>();
    let mut factors = Vec::new();
    let mut extract = |covariance: &mut [f64], column: Vec<f64>, variance: f64| {
        let factor: Vec<f64> = column.iter().map(|entry| entry / variance.sqrt()).collect();
        vectorised! {
            for (row, &loading) in covariance.chunks_mut(size).zip(&factor) {
                for (entry, other) in row.iter_mut().zip(&factor) {
                    *entry -= loading * other;
                }
            }
        }
        factors.push(factor);
    };

    let with_sum: Vec<f64> = covariance.chunks(size).map(weigh).collect();
    let gross: f64 = (0..size).map(|at| importance[at].abs() * covariance[at * (size + 1)].sqrt()).sum();
    let sum_variance = weigh(&with_sum);
    // A sum that nearly cancels would magnify the rounding in everything after it.
    if sum_variance > 1e-4 * gross * gross {
        extract(&mut covariance, with_sum, sum_variance);
    }
    loop {
        let left = |at: usize| covariance[at * (size + 1)];
        let priority = |at: usize| left(at) * importance[at] * importance[at];
        let candidates = (0..size).filter(|&at| left(at) > floors[at]);
        let Some(pivot) = candidates.max_by(|&a, &b| priority(a).total_cmp(&priority(b))) else { break };
        // Exhausted variables hold only rounding error, which a small pivot would blow up.
        let entry = |at: usize| if left(at) > floors[at] { covariance[pivot * size + at] } else { 0.0 };
        let (column, variance) = ((0..size).map(entry).collect(), left(pivot));
        extract(&mut covariance, column, variance);
    }
    factors
}

/// For each variable, its loading on each of the factors.
pub fn loadings(factors: &[Vec<f64>], variables: usize) -> Vec<Vec<f64>> {
    (0..variables).map(|at| factors.iter().map(|factor| factor[at]).collect()).collect()
}

/// Σ `weights`ₖ `rows`ₖ.
#[inline(always)]
pub fn weighted_sum(weights: &[f64], rows: &[Row<f64>]) -> Row<f64> {
    let mut sum = Row::splat(0.0);
    for (&weight, row) in weights.iter().zip(rows) {
        sum = lanes!(i => row[i].mul_add(weight, sum[i]));
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn factors_rebuild_a_singular_covariance_and_the_first_explains_the_sum() {
        let exposures = [[1.0, 0.0], [0.6, 0.8], [-2.0, 1.0], [0.0, 0.0]];
        let covariance: Vec<f64> =
            exposures.iter().flat_map(|a| exposures.iter().map(|b| a[0] * b[0] + a[1] * b[1])).collect();
        let importance = [3.0, 1.0, -0.5, 1.0];
        let factors = leading_factors(covariance.clone(), &importance);
        assert_eq!(factors.len(), 2);
        for (at, entry) in covariance.iter().enumerate() {
            let rebuilt: f64 = factors.iter().map(|factor| factor[at / 4] * factor[at % 4]).sum();
            assert!((rebuilt - entry).abs() < 1e-14);
        }
        assert!(factors[1].iter().zip(importance).map(|(loading, weight)| loading * weight).sum::<f64>().abs() < 1e-14);
    }
}
