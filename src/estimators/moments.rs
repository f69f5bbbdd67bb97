//! Summaries of a group's samples, which merge without loss.
//!
//! A level's difference is tiny beside its payoff, so the moments are not those of the outputs x but of the
//! coordinates y₀ = the group's difference, yᵢ = xᵢ − xᵢ₊₁, and the last output as it is.

use serde::{Deserialize, Serialize};

use crate::numerics::sobol::SCRAMBLES;

/// Central moments of one quantity's coordinates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Moments {
    pub count: f64,
    pub mean: Vec<f64>,
    /// Σ (y − mean)(y − mean)ᵀ, by rows.
    pub(super) products: Vec<f64>,
    /// Σ (y₀ − mean₀)³ and Σ (y₀ − mean₀)⁴.
    pub(super) third: f64,
    pub(super) fourth: f64,
    /// Under Sobol sampling, each coordinate's mean over each scramble.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) scramble_means: Vec<[f64; SCRAMBLES]>,
}

impl Moments {
    /// Pébay's pairwise update. Merging in a fixed order gives fixed bits.
    pub fn merge(&mut self, other: &Self) {
        if self.count == 0.0 {
            return self.clone_from(other);
        }
        let size = self.mean.len();
        let count = self.count + other.count;
        let (own, added) = (self.count / count, other.count / count);
        let cross = self.count * added;
        let gap: Vec<f64> = other.mean.iter().zip(&self.mean).map(|(theirs, ours)| theirs - ours).collect();
        let (d, own_second, added_second) = (gap[0], self.products[0], other.products[0]);
        self.fourth += other.fourth
            + d * d * d * d * cross * (own * own - own * added + added * added)
            + 6.0 * d * d * (own * own * added_second + added * added * own_second)
            + 4.0 * d * (own * other.third - added * self.third);
        self.third +=
            other.third + d * d * d * cross * (own - added) + 3.0 * d * (own * added_second - added * own_second);
        for (at, product) in self.products.iter_mut().enumerate() {
            *product += other.products[at] + gap[at / size] * gap[at % size] * cross;
        }
        self.mean.iter_mut().zip(&gap).for_each(|(mean, gap)| *mean += gap * added);
        for (ours, theirs) in self.scramble_means.iter_mut().flatten().zip(other.scramble_means.iter().flatten()) {
            *ours += (theirs - *ours) * added;
        }
        self.count = count;
    }

    /// The covariance of one sample's coordinates, by rows.
    pub fn covariance(&self) -> Vec<f64> {
        self.products.iter().map(|product| product / (self.count - 1.0)).collect()
    }

    /// The variance of one sample's difference.
    pub fn variance(&self) -> f64 {
        self.products[0] / (self.count - 1.0)
    }

    /// The covariance of the mean times the count: what one sample is worth, which Sobol points make smaller.
    pub fn effective_covariance(&self) -> Vec<f64> {
        if self.scramble_means.is_empty() {
            return self.covariance();
        }
        let size = self.mean.len();
        let per_scramble = self.count / SCRAMBLES as f64;
        let entry = |i: usize, j: usize| {
            let pairs = self.scramble_means[i].iter().zip(&self.scramble_means[j]);
            pairs.map(|(a, b)| (a - self.mean[i]) * (b - self.mean[j])).sum::<f64>() / (SCRAMBLES - 1) as f64
        };
        (0..size * size).map(|at| entry(at / size, at % size) * per_scramble).collect()
    }

    pub fn is_scrambled(&self) -> bool {
        !self.scramble_means.is_empty()
    }

    /// The kurtosis of the group's difference, or 0 if it never varied.
    pub fn kurtosis(&self) -> f64 {
        let second = self.products[0];
        if second > 0.0 { self.count * (self.fourth / second) / second } else { 0.0 }
    }

    /// About how many samples carry the variance of the difference: the number of hits, for a rare event.
    pub fn support(&self) -> f64 {
        let kurtosis = self.kurtosis();
        if kurtosis > 0.0 { self.count / kurtosis } else { 0.0 }
    }

    /// The moments of the finest output alone. They carry no kurtosis of their own, and keep the difference's.
    pub fn finest_alone(&self, signs: &[f64]) -> Self {
        let mut unit = vec![0.0; signs.len()];
        unit[0] = 1.0;
        let weights = to_coordinates(&unit, signs);
        let second = quadratic(&self.products, &weights);
        let by_scramble =
            |scramble: usize| self.scramble_means.iter().zip(&weights).map(|(row, w)| row[scramble] * w).sum();
        Self {
            count: self.count,
            mean: vec![dot(&self.mean, &weights)],
            products: vec![second],
            third: 0.0,
            fourth: self.kurtosis().max(1.0) * second * second / self.count,
            scramble_means: self.scramble_means.iter().take(1).map(|_| std::array::from_fn(by_scramble)).collect(),
        }
    }

    /// Whether these are finite moments of `count` samples of `size` outputs.
    pub(super) fn is_sound(&self, count: f64, size: usize, sobol: bool) -> bool {
        let numbers = self.mean.iter().chain(&self.products).chain(self.scramble_means.iter().flatten());
        self.count == count
            && self.mean.len() == size
            && self.products.len() == size * size
            && self.scramble_means.len() == if sobol { size } else { 0 }
            && numbers.chain([&self.third, &self.fourth]).all(|number| number.is_finite())
    }
}

/// Rewrites weights on a group's outputs as weights on its coordinates.
pub fn to_coordinates(weights: &[f64], signs: &[f64]) -> Vec<f64> {
    let mut running = 0.0;
    let rest = weights.iter().zip(signs).skip(1).map(|(weight, sign)| {
        running += weight - weights[0] * sign;
        running
    });
    std::iter::once(weights[0]).chain(rest).collect()
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// aᵀ M b.
pub fn bilinear(matrix: &[f64], a: &[f64], b: &[f64]) -> f64 {
    matrix.chunks(b.len()).zip(a).map(|(row, a)| a * dot(row, b)).sum()
}

/// wᵀ M w, which rounding is not allowed to make negative.
pub fn quadratic(matrix: &[f64], weights: &[f64]) -> f64 {
    bilinear(matrix, weights, weights).max(0.0)
}
