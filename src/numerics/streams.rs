//! Keyed pseudo-random streams: one xoshiro256++ generator in each lane.

use super::lanes::{LANES, Row, lanes};

const GOLDEN_GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;

/// The SplitMix64 finaliser, a bijection that spreads every bit over the word.
#[inline(always)]
pub fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// The key of a stream that is independent of its parent's and of those with other labels.
#[inline(always)]
pub fn derive_key(parent: u64, label: u64) -> u64 {
    mix(mix(parent).wrapping_add(GOLDEN_GAMMA.wrapping_mul(label.wrapping_add(1))))
}

#[derive(Clone)]
pub struct Stream {
    state: [Row<u64>; 4],
}

impl Stream {
    #[inline(always)]
    pub fn new(key: u64) -> Self {
        let mut state = [Row::default(); 4];
        for (word, row) in state.iter_mut().enumerate() {
            *row = lanes!(i => derive_key(key, (word * LANES + i) as u64));
        }
        Self { state }
    }

    #[inline(always)]
    pub fn next_words(&mut self) -> Row<u64> {
        let [a, b, c, d] = &mut self.state;
        lanes!(i => {
            let word = a[i].wrapping_add(d[i]).rotate_left(23).wrapping_add(a[i]);
            let (ca, db) = (c[i] ^ a[i], d[i] ^ b[i]);
            (a[i], b[i], c[i], d[i]) = (a[i] ^ db, b[i] ^ ca, ca ^ (b[i] << 17), db.rotate_left(45));
            word
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_lane_is_the_reference_generator() {
        let mut stream = Stream::new(7);
        let seed: Vec<u8> = stream.state.iter().flat_map(|row| row[5].to_le_bytes()).collect();
        let mut reference = Xoshiro256PlusPlus::from_seed(seed.try_into().unwrap());
        for _ in 0..100 {
            assert_eq!(stream.next_words()[5], reference.next_u64());
        }
    }
}
