//! Where a sampler gets its random numbers: pseudo-random or Sobol, behind one interface.

use super::lanes::{Row, vectorised};
use super::normal;
use super::real::{Real, Rows};
use super::sobol::{self, Scrambles};
use super::streams::{GENERATORS, Stream, derive_key};

/// The random numbers of a run of blocks.
///
/// Under Sobol sampling the k-th row drawn in a block is the k-th coordinate, so a sampler draws its most
/// important variables first. The `filler_` rows are always pseudo-random, and use up no coordinate.
pub struct Noise {
    stream: Stream,
    scrambles: Option<Scrambles>,
    block: u64,
    /// The blocks that are drawn at once: two if both halves of a row of singles are used.
    stride: usize,
    dimension: usize,
    /// Whether every normal must be the quantile of its own word, so that both precisions draw nearly the same ones.
    by_inversion: bool,
}

impl Noise {
    pub fn pseudo(key: u64, first_block: u64) -> Self {
        let stream = vectorised!(Stream::new(derive_key(key, first_block)));
        Self { stream, scrambles: None, block: first_block, stride: 1, dimension: 0, by_inversion: false }
    }

    pub fn sobol(key: u64, first_block: u64) -> Self {
        Self { scrambles: Some(Scrambles::new(!key)), ..Self::pseudo(key, first_block) }
    }

    pub fn with_inversion(self, by_inversion: bool) -> Self {
        Self { by_inversion, ..self }
    }

    pub fn with_stride(self, blocks: usize) -> Self {
        Self { stride: blocks, ..self }
    }

    pub fn stride(&self) -> usize {
        self.stride
    }

    pub fn is_sobol(&self) -> bool {
        self.scrambles.is_some()
    }

    pub fn next_block(&mut self) {
        self.block += self.stride as u64;
        self.dimension = 0;
    }

    /// Gives each of some users the same numbers for this block, however many of them each takes.
    pub fn share<T, E>(
        &mut self,
        users: impl IntoIterator<Item = T>,
        mut draw: impl FnMut(T, &mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let shared = vectorised!(Stream::new(self.stream.next_words::<GENERATORS>()[0]));
        let (own, dimension) = (self.stream.clone(), self.dimension);
        for user in users {
            (self.stream, self.dimension) = (shared.clone(), dimension);
            draw(user, self)?;
        }
        self.stream = own;
        Ok(())
    }

    /// Makes the rest of the block's rows pseudo-random.
    pub fn skip_coordinates(&mut self) {
        self.dimension = sobol::DIMENSIONS;
    }

    fn has_coordinate(&self) -> bool {
        self.is_sobol() && self.dimension < sobol::DIMENSIONS
    }

    #[inline(always)]
    fn next_coordinate(&mut self) -> Row<u64> {
        let (block, stride) = (self.block, self.stride);
        let (scrambles, dimension) = self.next_dimension();
        if stride == 1 {
            scrambles.coordinates(block, dimension)
        } else {
            scrambles.paired_coordinates(block, dimension)
        }
    }

    #[inline(always)]
    fn next_dimension(&mut self) -> (&mut Scrambles, usize) {
        self.dimension += 1;
        (self.scrambles.as_mut().expect("there is a coordinate"), self.dimension - 1)
    }

    /// Random words, which [`Real::uniforms`] turns into numbers of either precision.
    pub fn words(&mut self, out: &mut Row<u64>) {
        if self.has_coordinate() { vectorised!(*out = self.next_coordinate()) } else { self.filler_words(out) }
    }

    pub fn normals<R: Real>(&mut self, out: &mut Row<R>) {
        if !self.has_coordinate() {
            self.filler_normals(out);
        } else if let (Rows::Single([row]), 2) = (R::by_precision(std::slice::from_mut(out)), self.stride) {
            let block = self.block;
            let (scrambles, dimension) = self.next_dimension();
            vectorised!(*row = normal::quantiles_of_halves(&scrambles.paired_halves(block, dimension)));
        } else {
            vectorised!(write_quantiles(out, &self.next_coordinate()));
        }
    }

    pub fn filler_words(&mut self, out: &mut Row<u64>) {
        vectorised!(*out = Row(self.stream.next_words()));
    }

    pub fn filler_rows<R: Real>(&mut self, rows: &mut [Row<R>]) {
        let stream = &mut self.stream;
        if self.by_inversion {
            vectorised! {
                for row in rows {
                    write_quantiles(row, &Row(stream.next_words()));
                }
            }
        } else {
            match R::by_precision(rows) {
                Rows::Double(rows) => vectorised!(normal::fill(stream, rows)),
                Rows::Single(rows) => vectorised!(normal::fill_approximately(stream, rows)),
            }
        }
    }

    pub fn filler_normals<R: Real>(&mut self, out: &mut Row<R>) {
        self.filler_rows(std::slice::from_mut(out));
    }
}

/// The standard normal quantiles of the words' uniforms.
#[inline(always)]
fn write_quantiles<R: Real>(row: &mut Row<R>, words: &Row<u64>) {
    match R::by_precision(std::slice::from_mut(row)) {
        Rows::Double(rows) => rows[0] = normal::quantiles(words),
        Rows::Single(rows) => rows[0] = normal::approximate_quantiles(words),
    }
}

#[cfg(test)]
mod tests {
    use super::super::lanes::LANES;
    use super::*;

    const ROWS: usize = 1 << 16;

    fn draw(mut noise: Noise) -> Vec<f64> {
        let mut rows = vec![Row::<f64>::default(); ROWS];
        noise.filler_rows(&mut rows);
        rows.iter().flat_map(|row| row.0).collect()
    }

    #[test]
    fn the_two_blocks_of_singles_are_independent_and_of_one_law() {
        let mut rows = vec![Row::<f32>::default(); 4096];
        Noise::pseudo(1, 0).filler_rows(&mut rows);
        let [mut first, mut second] =
            [0, 1].map(|block| rows.iter().flat_map(|row| row.block(block)).copied().collect::<Vec<_>>());
        assert_mean(first.iter().zip(&second).map(|(a, b)| f64::from(a * b)), 0.0, 1.0);
        first.sort_by(f32::total_cmp);
        second.sort_by(f32::total_cmp);
        // Kolmogorov and Smirnov's statistic, against its one-in-a-million point.
        let gaps =
            first.iter().enumerate().map(|(at, value)| at.abs_diff(second.partition_point(|other| other < value)));
        assert!((gaps.max().unwrap() as f64) < 2.7 * (2.0 * first.len() as f64).sqrt());
    }

    /// The mean of `values` lies within 4.5 standard errors of `mean`.
    fn assert_mean(values: impl Iterator<Item = f64>, mean: f64, variance: f64) {
        let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
        let score = (sum / count - mean) / (variance / count).sqrt();
        assert!(score.abs() < 4.5, "{score} standard errors from {mean}");
    }

    #[test]
    fn normals_have_the_right_moments_and_tails() {
        for by_inversion in [false, true] {
            let z = draw(Noise::pseudo(1, 0).with_inversion(by_inversion));
            for (power, mean, variance) in [(1, 0.0, 1.0), (2, 1.0, 2.0), (3, 0.0, 15.0), (4, 3.0, 96.0)] {
                assert_mean(z.iter().map(|z| z.powi(power)), mean, variance);
            }
            for (threshold, chance) in [(2.0, 0.022_750_132), (3.0, 0.001_349_898), (4.0, 3.167_124e-5)] {
                assert_mean(z.iter().map(|&z| f64::from(z > threshold)), chance, chance);
                assert_mean(z.iter().map(|&z| f64::from(z < -threshold)), chance, chance);
            }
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
