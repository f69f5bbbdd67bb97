//! Linear regression on blocks of paths, by the normal equations. Every sum is in a fixed order.

use nalgebra::{DMatrix, DVector};

use crate::numerics::lanes::{Row, vectorised};

/// Blocks whose columns are multiplied together: enough to hide the sums across lanes, and few enough for the cache.
const BLOCKS_AT_ONCE: usize = 8;
/// Columns that one is multiplied with at a time, and the lanes of each partial sum. They fill eight registers.
const TILE: usize = 4;
const PARTS: usize = 8;
/// A column that the others explain but for this share of its square is rounding error.
const COLLINEAR: f64 = 1e-10;

/// The sums of the products of some columns, of which the last is the one to explain.
#[derive(Clone)]
pub struct NormalEquations(DMatrix<f64>);

impl NormalEquations {
    /// `fill` writes a block's columns, each times the root of the path's weight.
    pub fn new(columns: usize, blocks: usize, mut fill: impl FnMut(usize, &mut [Row<f64>])) -> Self {
        let width = columns.next_multiple_of(TILE);
        let (mut sums, mut rows) = (DMatrix::zeros(width, width), vec![Row::default(); BLOCKS_AT_ONCE * width]);
        for first in (0..blocks).step_by(BLOCKS_AT_ONCE) {
            let rows = &mut rows[..BLOCKS_AT_ONCE.min(blocks - first) * width];
            rows.chunks_mut(width).zip(first..).for_each(|(block, at)| fill(at, &mut block[..columns]));
            for tile in (0..width).step_by(TILE) {
                for column in tile..columns {
                    for (at, parts) in vectorised!(products(rows, width, column, tile)).iter().enumerate() {
                        sums[(column, tile + at)] += parts.iter().sum::<f64>();
                    }
                }
            }
        }
        Self(DMatrix::from_fn(columns, columns, |a, b| sums[(a.max(b), a.min(b))]))
    }

    pub fn plus(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }

    /// The multiples of the other columns that best explain the last. `ridge` times their squares is added to the loss.
    pub fn solve(&self, ridge: f64) -> Vec<f64> {
        let size = self.0.nrows() - 1;
        let among = DMatrix::from_fn(size, size, |a, b| match self.0[(a, b)] {
            square if a == b => square * (1.0 + COLLINEAR) + ridge,
            product => product,
        });
        let with_last = DVector::from_fn(size, |at, _| self.0[(size, at)]);
        among.cholesky().map_or(vec![0.0; size], |factors| factors.solve(&with_last).iter().copied().collect())
    }

    /// Forward selection after the first column: at most `most` others, each the one that then explains most of the
    /// last. Of those that do equally well, the earliest.
    pub fn ranked_columns(mut self, most: usize) -> Vec<usize> {
        let (last, squares) = (self.0.nrows() - 1, self.0.diagonal());
        let (mut chosen, mut next) = (Vec::new(), Some(0).filter(|_| squares[0] > 0.0));
        while let Some(pivot) = next.filter(|_| chosen.len() <= most) {
            chosen.push(pivot);
            let column = self.0.column(pivot).clone_owned();
            self.0.ger(-1.0 / column[pivot], &column, &column, 1.0);
            let explained = |at: usize| self.0[(last, at)].powi(2) / self.0[(at, at)];
            let left = (1..last).filter(|&at| self.0[(at, at)] > COLLINEAR * squares[at]);
            next = left.reduce(|best, at| if explained(at) > 1.001 * explained(best) { at } else { best });
        }
        chosen.into_iter().skip(1).collect()
    }
}

#[inline(always)]
fn products(rows: &[Row<f64>], width: usize, column: usize, tile: usize) -> [[f64; PARTS]; TILE] {
    let mut sums = [[0.0; PARTS]; TILE];
    for block in rows.chunks_exact(width) {
        let others: &[Row<f64>; TILE] = block[tile..].first_chunk().expect("the width is whole tiles");
        for (part, own) in block[column].as_chunks::<PARTS>().0.iter().enumerate() {
            for (sum, other) in sums.iter_mut().zip(others) {
                let other = &other.as_chunks::<PARTS>().0[part];
                for lane in 0..PARTS {
                    sum[lane] = own[lane].mul_add(other[lane], sum[lane]);
                }
            }
        }
    }
    sums
}
