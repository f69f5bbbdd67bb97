//! Summaries of a group's samples, which merge without loss.
//!
//! A level's difference is tiny beside its payoff, so the moments are not those of the outputs x but of the
//! coordinates y₀ = the group's difference, yᵢ = xᵢ − xᵢ₊₁, and the last output as it is.

use serde::{Deserialize, Serialize};

use crate::numerics::lanes::{LANES, Row, lanes};
use crate::numerics::sobol::SCRAMBLES;

/// Central moments of one quantity's coordinates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Moments {
    pub count: f64,
    pub mean: Vec<f64>,
    /// Σ (y − mean)(y − mean)ᵀ, by rows.
    products: Vec<f64>,
    /// Σ (y₀ − mean₀)³ and Σ (y₀ − mean₀)⁴.
    third: f64,
    fourth: f64,
    /// Under Sobol sampling, each coordinate's mean over each scramble.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    scramble_means: Vec<[f64; SCRAMBLES]>,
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

/// A sum kept as eight partial sums, which is one register where a whole row would be eight stores.
#[derive(Clone, Copy, Default)]
struct Partials([f64; 8]);

impl Partials {
    #[inline(always)]
    fn add_products(&mut self, a: &Row<f64>, b: &Row<f64>) {
        let mut sums = self.0;
        for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
            for at in 0..8 {
                sums[at] = a[at].mul_add(b[at], sums[at]);
            }
        }
        self.0 = sums;
    }

    fn sum(&self) -> f64 {
        self.0.iter().sum()
    }
}

/// Power sums for one batch, taken about the first block's mean so that little cancels.
pub(super) struct Accumulator {
    blocks: u64,
    centre: Vec<f64>,
    /// For each coordinate, by scramble.
    sums: Vec<[f64; SCRAMBLES]>,
    /// The lower triangle, by rows.
    products: Vec<Partials>,
    third: Partials,
    fourth: Partials,
}

impl Accumulator {
    pub fn new(size: usize) -> Self {
        Self {
            blocks: 0,
            centre: vec![0.0; size],
            sums: vec![[0.0; SCRAMBLES]; size],
            products: vec![Partials::default(); size * (size + 1) / 2],
            third: Partials::default(),
            fourth: Partials::default(),
        }
    }

    /// Adds a block of outputs, which are overwritten.
    #[inline(always)]
    pub fn add(&mut self, rows: &mut [Row<f64>], signs: &[f64]) {
        for at in 1..rows.len() {
            let sign = signs[at];
            rows[0] = lanes!(i => rows[at][i].mul_add(sign, rows[0][i]));
            if at + 1 < rows.len() {
                rows[at] = lanes!(i => rows[at][i] - rows[at + 1][i]);
            }
        }
        for at in 0..rows.len() {
            if self.blocks == 0 {
                self.centre[at] = rows[at].sum() / LANES as f64;
            }
            let centre = self.centre[at];
            let row: Row<f64> = lanes!(i => rows[at][i] - centre);
            let mut sums = self.sums[at];
            for (scramble, sum) in sums.iter_mut().enumerate() {
                *sum += row[scramble] + row[scramble + SCRAMBLES];
            }
            self.sums[at] = sums;
            let products = &mut self.products[at * (at + 1) / 2..];
            for (earlier, product) in rows[..at].iter().zip(&mut *products) {
                product.add_products(&row, earlier);
            }
            products[at].add_products(&row, &row);
            if at == 0 {
                let square: Row<f64> = lanes!(i => row[i] * row[i]);
                self.third.add_products(&square, &row);
                self.fourth.add_products(&square, &square);
            }
            if at + 1 < rows.len() {
                rows[at] = row;
            }
        }
        self.blocks += 1;
    }

    pub fn finish(&self, sobol: bool) -> Moments {
        let size = self.centre.len();
        let count = (self.blocks * LANES as u64) as f64;
        let shift: Vec<f64> = self.sums.iter().map(|sums| sums.iter().sum::<f64>() / count).collect();
        let raw: Vec<f64> = self.products.iter().map(Partials::sum).collect();
        let central = |i: usize, j: usize| raw[i * (i + 1) / 2 + j] - count * shift[i] * shift[j];
        let (d, third) = (shift[0], self.third.sum());
        let by_scramble = |(sums, centre): (&[f64; SCRAMBLES], &f64)| {
            std::array::from_fn(|at| centre + sums[at] * SCRAMBLES as f64 / count)
        };
        Moments {
            count,
            mean: self.centre.iter().zip(&shift).map(|(centre, shift)| centre + shift).collect(),
            products: (0..size * size)
                .map(|at| central((at / size).max(at % size), (at / size).min(at % size)))
                .collect(),
            third: third - 3.0 * d * raw[0] + 2.0 * count * d * d * d,
            fourth: self.fourth.sum() - 4.0 * d * third + 6.0 * d * d * raw[0] - 3.0 * count * d * d * d * d,
            scramble_means: if sobol { self.sums.iter().zip(&self.centre).map(by_scramble).collect() } else { vec![] },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::noise::Noise;

    /// A large coarse value, and a fine one a skewed hair away from it.
    fn pairs(blocks: usize) -> Vec<[Row<f64>; 2]> {
        let mut noise = Noise::pseudo(1, 0);
        let (mut a, mut b) = (Row::<f64>::default(), Row::<f64>::default());
        let block = |_| {
            noise.normals(&mut a);
            noise.normals(&mut b);
            [lanes!(i => 1e4 * a[i] + 1e-6 * b[i].exp()), lanes!(i => 1e4 * a[i])]
        };
        (0..blocks).map(block).collect()
    }

    #[test]
    fn merged_batches_match_two_passes_over_a_tiny_difference() {
        let blocks = pairs(23);
        let mut merged = Moments::default();
        for batch in blocks.chunks(5) {
            let mut accumulator = Accumulator::new(2);
            batch.iter().for_each(|block| accumulator.add(&mut block.clone(), &[1.0, -1.0]));
            merged.merge(&accumulator.finish(false));
        }
        for weights in [[1.0, -1.0], [0.7, 0.2]] {
            let values: Vec<f64> =
                blocks.iter().flat_map(|[f, c]| (0..LANES).map(|i| weights[0] * f[i] + weights[1] * c[i])).collect();
            let count = values.len() as f64;
            let mean = values.iter().sum::<f64>() / count;
            let moment = |power| values.iter().map(|value| (value - mean).powi(power)).sum::<f64>();
            let on_coordinates = to_coordinates(&weights, &[1.0, -1.0]);
            assert!((dot(&merged.mean, &on_coordinates) / mean - 1.0).abs() < 1e-10);
            assert!((quadratic(&merged.covariance(), &on_coordinates) * (count - 1.0) / moment(2) - 1.0).abs() < 1e-10);
            if weights[1] == -1.0 {
                assert!((merged.kurtosis() * moment(2).powi(2) / (count * moment(4)) - 1.0).abs() < 1e-10);
            }
        }
    }

    #[test]
    fn coordinates_keep_the_weighted_sum_of_four_corners() {
        let (outputs, signs, weights) = ([3.0, 5.0, 11.0, 2.0], [1.0, -1.0, -1.0, 1.0], [0.5, -2.0, 0.25, 4.0]);
        let mut accumulator = Accumulator::new(4);
        accumulator.add(&mut outputs.map(Row::splat), &signs);
        assert_eq!(dot(&accumulator.finish(false).mean, &to_coordinates(&weights, &signs)), dot(&outputs, &weights));
    }
}
