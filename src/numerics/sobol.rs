//! Sobol points with Joe and Kuo's direction numbers, under hash-based nested uniform (Owen) scrambling.
//!
//! Lanes are scrambles: a block holds two consecutive points of each of 32 independent scrambles. Nested scrambling
//! gives errors that are closer to Gaussian than a linear scramble's, which is what makes 32 of them a fair sample.

use std::sync::LazyLock;

use ::sobol::Sobol;
use ::sobol::params::JoeKuoD6;

use super::lanes::{LANES, Row, lanes};
use super::streams::derive_key;

pub const SCRAMBLES: usize = 32;
/// Coordinates past these gain nothing from low discrepancy, and are pseudo-random.
pub const DIMENSIONS: usize = 100;
/// Blocks before a 32-bit sequence repeats.
pub const MAX_BLOCKS: u64 = 1 << 31;

/// Direction numbers by dimension, bit-reversed: the scramble carries information from low bits to high.
static DIRECTIONS: LazyLock<Vec<Vec<u32>>> = LazyLock::new(|| {
    let mut directions = Sobol::<u32>::init_direction_vals(DIMENSIONS, 32, &JoeKuoD6::minimal());
    directions.iter_mut().flatten().for_each(|number| *number = number.reverse_bits());
    directions
});

/// The scrambled sequences of one key.
pub struct Scrambles {
    key: u64,
    /// Each dimension's additive and multiplicative seeds, made on first use.
    seeds: Vec<[Row<u32>; 2]>,
}

impl Scrambles {
    pub fn new(key: u64) -> Self {
        Self { key, seeds: Vec::new() }
    }

    /// One coordinate of a block's points, in the top 32 bits of each word.
    #[inline(always)]
    pub fn coordinates(&mut self, block: u64, dimension: usize) -> Row<u64> {
        while self.seeds.len() <= dimension {
            let key = derive_key(self.key, self.seeds.len() as u64);
            let words: Row<u64> = lanes!(i => derive_key(key, (i % SCRAMBLES) as u64));
            self.seeds.push([lanes!(i => words[i] as u32), lanes!(i => (words[i] >> 32) as u32 | 1)]);
        }
        let [offset, factor] = &self.seeds[dimension];
        let even = reversed_point(2 * block, dimension);
        let odd = even ^ DIRECTIONS[dimension][0];
        let scrambled: Row<u32> = lanes!(i => {
            // Laine and Karras's permutation with Vegdahl's constants. Each bit depends only on those below it.
            let mut x = if i < LANES / 2 { even } else { odd };
            x ^= x.wrapping_mul(0x3d20_adea);
            x = x.wrapping_add(offset[i]).wrapping_mul(factor[i]);
            x ^= x.wrapping_mul(0x0552_6c56);
            x ^= x.wrapping_mul(0x53a2_2864);
            x
        });
        // The low half fills the gaps between 32-bit points, so that the far tails are reached too.
        lanes!(i => {
            let filler = scrambled[i].wrapping_mul(offset[i] | 1).wrapping_add(factor[i]);
            (u64::from(scrambled[i].reverse_bits()) << 32) | u64::from(filler)
        })
    }
}

#[inline(always)]
fn reversed_point(index: u64, dimension: usize) -> u32 {
    let directions = &DIRECTIONS[dimension];
    let (mut bits, mut point) = (index as u32, 0);
    while bits != 0 {
        point ^= directions[bits.trailing_zeros() as usize];
        bits &= bits - 1;
    }
    point
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unscrambled_points_match_scipy() {
        // Rows 8 and 13 of scipy.stats.qmc.Sobol, whose order is the Gray code, in sixteenths.
        for (row, expected) in [(8_u64, [15, 5, 5, 15]), (13, [13, 15, 7, 5])] {
            let point = [2, 5, 9, 29].map(|dimension| reversed_point(row ^ (row >> 1), dimension).reverse_bits() >> 28);
            assert_eq!(point, expected);
        }
    }

    #[test]
    fn every_scramble_is_a_net() {
        let mut scrambles = Scrambles::new(3);
        let mut cells = [[0; 256]; SCRAMBLES];
        for block in 0..128 {
            let (x, y) = (scrambles.coordinates(block, 0), scrambles.coordinates(block, 1));
            for lane in 0..LANES {
                cells[lane % SCRAMBLES][((x[lane] >> 60) * 16 + (y[lane] >> 60)) as usize] += 1;
            }
        }
        assert_eq!(cells, [[1; 256]; SCRAMBLES]);
    }
}
