//! Where a sampler gets its random numbers: pseudo-random or Sobol, behind one interface.

use super::lanes::{Row, vectorised};
use super::real::Real;
use super::sobol::{self, Scrambles};
use super::streams::{Stream, derive_key};

/// The random numbers of a run of blocks.
///
/// Under Sobol sampling the k-th row drawn in a block is the k-th coordinate, so a sampler draws its most
/// important variables first. The `filler_` rows are always pseudo-random, and use up no coordinate.
pub struct Noise {
    stream: Stream,
    scrambles: Option<Scrambles>,
    block: u64,
    dimension: usize,
    /// Whether every normal must be the quantile of its own word, so that both precisions draw nearly the same ones.
    by_inversion: bool,
}

impl Noise {
    pub fn pseudo(key: u64, first_block: u64) -> Self {
        let stream = vectorised!(Stream::new(derive_key(key, first_block)));
        Self { stream, scrambles: None, block: first_block, dimension: 0, by_inversion: false }
    }

    pub fn sobol(key: u64, first_block: u64) -> Self {
        Self { scrambles: Some(Scrambles::new(!key)), ..Self::pseudo(key, first_block) }
    }

    pub fn with_inversion(self, by_inversion: bool) -> Self {
        Self { by_inversion, ..self }
    }

    pub fn is_sobol(&self) -> bool {
        self.scrambles.is_some()
    }

    pub fn next_block(&mut self) {
        self.block += 1;
        self.dimension = 0;
    }

    #[inline(always)]
    fn next_words(&mut self) -> Row<u64> {
        match &mut self.scrambles {
            Some(scrambles) if self.dimension < sobol::DIMENSIONS => {
                self.dimension += 1;
                scrambles.coordinates(self.block, self.dimension - 1)
            }
            _ => self.stream.next_words(),
        }
    }

    /// Random words, which [`Real::uniform`] and [`Real::normals`] turn into numbers of either precision.
    pub fn words(&mut self, out: &mut Row<u64>) {
        vectorised!(*out = self.next_words());
    }

    pub fn normals<R: Real>(&mut self, out: &mut Row<R>) {
        vectorised!(*out = R::normals(&self.next_words()));
    }

    pub fn filler_words(&mut self, out: &mut Row<u64>) {
        vectorised!(*out = self.stream.next_words());
    }

    /// Several rows of pseudo-random normals, which come cheaper in pairs.
    pub fn filler_rows<R: Real>(&mut self, rows: &mut [Row<R>]) {
        let paired = if self.by_inversion { 0 } else { rows.len() / 2 * 2 };
        let (pairs, rest) = rows.split_at_mut(paired);
        vectorised! {
            for pair in pairs.as_chunks_mut().0 {
                *pair = R::normal_pairs(&self.stream.next_words());
            }
        }
        rest.iter_mut().for_each(|row| self.filler_normals(row));
    }

    pub fn filler_normals<R: Real>(&mut self, out: &mut Row<R>) {
        vectorised!(*out = R::normals(&self.stream.next_words()));
    }
}

#[cfg(test)]
mod tests {
    use super::super::lanes::LANES;
    use super::*;

    const ROWS: usize = 1 << 16;

    /// Two rows in three are a pair, and the third is by inversion.
    fn draw(mut noise: Noise) -> Vec<f64> {
        let mut rows = vec![Row::default(); ROWS];
        rows.chunks_mut(3).for_each(|rows| noise.filler_rows(rows));
        rows.iter().flat_map(|row| row.0).collect()
    }

    #[test]
    fn cheap_pairs_have_the_law_of_cheap_quantiles() {
        let sorted = |by_inversion| {
            let mut rows = vec![Row::<f32>::default(); 4096];
            Noise::pseudo(u64::from(by_inversion), 0).with_inversion(by_inversion).filler_rows(&mut rows);
            assert_mean(
                rows.chunks(2).flat_map(|pair| (0..LANES).map(|i| f64::from(pair[0][i] * pair[1][i]))),
                0.0,
                1.0,
            );
            let mut values: Vec<f32> = rows.iter().flat_map(|row| row.0).collect();
            values.sort_by(f32::total_cmp);
            values
        };
        let (paired, inverted) = (sorted(false), sorted(true));
        // Kolmogorov and Smirnov's statistic, against its one-in-a-million point.
        let gap = paired
            .iter()
            .enumerate()
            .map(|(at, value)| at.abs_diff(inverted.partition_point(|other| other < value)))
            .max();
        assert!((gap.unwrap() as f64) < 2.7 * (2.0 * paired.len() as f64).sqrt());
    }

    /// The mean of `values` lies within 4.5 standard errors of `mean`.
    fn assert_mean(values: impl Iterator<Item = f64>, mean: f64, variance: f64) {
        let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
        let score = (sum / count - mean) / (variance / count).sqrt();
        assert!(score.abs() < 4.5, "{score} standard errors from {mean}");
    }

    #[test]
    fn normals_have_the_right_moments_and_tails() {
        let z = draw(Noise::pseudo(1, 0));
        for (power, mean, variance) in [(1, 0.0, 1.0), (2, 1.0, 2.0), (3, 0.0, 15.0), (4, 3.0, 96.0)] {
            assert_mean(z.iter().map(|z| z.powi(power)), mean, variance);
        }
        for (threshold, chance) in [(2.0, 0.022_750_132), (3.0, 0.001_349_898), (4.0, 3.167_124e-5)] {
            assert_mean(z.iter().map(|&z| f64::from(z > threshold)), chance, chance);
            assert_mean(z.iter().map(|&z| f64::from(z < -threshold)), chance, chance);
        }
    }

    #[test]
    fn lanes_steps_batches_and_keys_are_independent() {
        let z = draw(Noise::pseudo(1, 0));
        let lagged = (1..=LANES + 1).map(|lag| z[lag..].to_vec());
        for other in lagged.chain([draw(Noise::pseudo(1, 1)), draw(Noise::pseudo(2, 0))]) {
            assert_mean(z.iter().zip(&other).map(|(a, b)| a * b), 0.0, 1.0);
            assert_mean(z.iter().zip(&other).map(|(a, b)| (a * a - 1.0) * (b * b - 1.0)), 0.0, 4.0);
        }
    }
}
