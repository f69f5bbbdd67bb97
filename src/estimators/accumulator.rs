//! Summing one batch's blocks into [`Moments`].

use super::moments::Moments;
use crate::numerics::lanes::{LANES, Row, lanes};
use crate::numerics::sobol::SCRAMBLES;

/// Two registers. One would make every addition wait for the last, and a whole row would be eight stores.
const PRODUCT_PARTS: usize = 16;

/// A sum kept in parts.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Partials<const PARTS: usize>([f64; PARTS]);

impl<const PARTS: usize> Partials<PARTS> {
    const ZERO: Self = Self([0.0; PARTS]);

    /// Lane i goes to part i modulo `PARTS`.
    #[inline(always)]
    fn add_products(&mut self, a: &Row<f64>, b: &Row<f64>) {
        let mut sums = self.0;
        for (a, b) in a.as_chunks::<PARTS>().0.iter().zip(b.as_chunks::<PARTS>().0) {
            for at in 0..PARTS {
                sums[at] = a[at].mul_add(b[at], sums[at]);
            }
        }
        self.0 = sums;
    }

    fn sum(&self) -> f64 {
        self.0.iter().sum()
    }
}

/// Out of line, because summing across lanes would spoil the vector code around it.
#[inline(never)]
fn mean(row: Row<f64>) -> f64 {
    row.sum() / LANES as f64
}

/// Power sums of a group's coordinates, taken about the first block's mean so that little cancels.
pub struct Accumulator {
    blocks: u64,
    centre: Vec<f64>,
    /// For each coordinate, by scramble.
    sums: Vec<Partials<SCRAMBLES>>,
    /// The lower triangle, by rows.
    products: Vec<Partials<PRODUCT_PARTS>>,
    third: Partials<PRODUCT_PARTS>,
    fourth: Partials<PRODUCT_PARTS>,
}

impl Accumulator {
    pub fn new(size: usize) -> Self {
        Self {
            blocks: 0,
            centre: vec![0.0; size],
            sums: vec![Partials::ZERO; size],
            products: vec![Partials::ZERO; size * (size + 1) / 2],
            third: Partials::ZERO,
            fourth: Partials::ZERO,
        }
    }

    /// Adds blocks of outputs, which may be overwritten.
    #[inline(always)]
    pub fn add<'a>(&mut self, blocks: impl Iterator<Item = &'a mut [Row<f64>]>, signs: &[f64]) {
        for rows in blocks {
            // The two usual sizes are written out, which keeps them in registers.
            match rows {
                [only] => _ = self.add_difference(only),
                [fine, coarse] => {
                    let sign = signs[1];
                    let difference = self.add_difference(&lanes!(i => coarse[i].mul_add(sign, fine[i])));
                    let coarse = self.add_coordinate(1, coarse);
                    self.products[1].add_products(&coarse, &difference);
                }
                rows => self.add_outputs(rows, signs),
            }
            self.blocks += 1;
        }
    }

    #[inline(always)]
    fn add_outputs(&mut self, rows: &mut [Row<f64>], signs: &[f64]) {
        for at in 1..rows.len() {
            let sign = signs[at];
            rows[0] = lanes!(i => rows[at][i].mul_add(sign, rows[0][i]));
            if at + 1 < rows.len() {
                rows[at] = lanes!(i => rows[at][i] - rows[at + 1][i]);
            }
        }
        rows[0] = self.add_difference(&rows[0]);
        for at in 1..rows.len() {
            rows[at] = self.add_coordinate(at, &rows[at]);
            for (earlier, product) in rows[..at].iter().zip(&mut self.products[at * (at + 1) / 2..]) {
                // This keeps the compiler from vectorising across the rows, by gathers that are far slower.
                std::hint::black_box(product).add_products(&rows[at], earlier);
            }
        }
    }

    /// Adds a coordinate's first and second powers, and returns it centred.
    #[inline(always)]
    fn add_coordinate(&mut self, at: usize, row: &Row<f64>) -> Row<f64> {
        if self.blocks == 0 {
            self.centre[at] = mean(*row);
        }
        let centre = self.centre[at];
        let centred: Row<f64> = lanes!(i => row[i] - centre);
        self.sums[at].add_products(&centred, &Row::splat(1.0));
        self.products[at * (at + 3) / 2].add_products(&centred, &centred);
        centred
    }

    /// The same for the first coordinate, whose third and fourth powers are kept too.
    #[inline(always)]
    fn add_difference(&mut self, row: &Row<f64>) -> Row<f64> {
        let centred = self.add_coordinate(0, row);
        let square: Row<f64> = lanes!(i => centred[i] * centred[i]);
        self.third.add_products(&square, &centred);
        self.fourth.add_products(&square, &square);
        centred
    }

    pub fn finish(&self, sobol: bool) -> Moments {
        let size = self.centre.len();
        let count = (self.blocks * LANES as u64) as f64;
        let shift: Vec<f64> = self.sums.iter().map(|sums| sums.sum() / count).collect();
        let raw: Vec<f64> = self.products.iter().map(Partials::sum).collect();
        let central = |i: usize, j: usize| raw[i * (i + 1) / 2 + j] - count * shift[i] * shift[j];
        let (d, third) = (shift[0], self.third.sum());
        let by_scramble = |(sums, centre): (&Partials<SCRAMBLES>, &f64)| {
            std::array::from_fn(|at| centre + sums.0[at] * SCRAMBLES as f64 / count)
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
    use crate::estimators::moments::{dot, quadratic, to_coordinates};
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
            accumulator.add(batch.to_vec().iter_mut().map(|block| &mut block[..]), &[1.0, -1.0]);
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
        accumulator.add([&mut outputs.map(Row::splat)[..]].into_iter(), &signs);
        assert_eq!(dot(&accumulator.finish(false).mean, &to_coordinates(&weights, &signs)), dot(&outputs, &weights));
    }
}
