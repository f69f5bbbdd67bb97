//! Keyed pseudo-random streams: several xoshiro256++ generators (Blackman and Vigna 2021) side by side.

use super::lanes::{LANES, Row};

/// Enough generators to keep the vector units busy, and few enough for their state to stay in registers.
pub const GENERATORS: usize = 16;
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

/// The top halves of the words, then the bottom halves.
#[inline(always)]
pub fn halves(words: &Row<u64>) -> [u32; 2 * LANES] {
    let mut halves = [0; 2 * LANES];
    for (lane, &word) in words.iter().enumerate() {
        (halves[lane], halves[LANES + lane]) = ((word >> 32) as u32, word as u32);
    }
    halves
}

#[derive(Clone)]
#[repr(align(64))]
pub struct Stream {
    state: [[u64; GENERATORS]; 4],
}

impl Stream {
    #[inline(always)]
    pub fn new(key: u64) -> Self {
        let mut state = [[0; GENERATORS]; 4];
        for (at, word) in state.as_flattened_mut().iter_mut().enumerate() {
            *word = derive_key(key, at as u64);
        }
        Self { state }
    }

    /// The generators take turns to give the words.
    #[inline(always)]
    pub fn next_words<const COUNT: usize>(&mut self) -> [u64; COUNT] {
        const { assert!(COUNT.is_multiple_of(GENERATORS)) };
        let ([mut a, mut b, mut c, mut d], mut words) = (self.state, [0; COUNT]);
        for turn in words.as_chunks_mut::<GENERATORS>().0 {
            for i in 0..GENERATORS {
                turn[i] = a[i].wrapping_add(d[i]).rotate_left(23).wrapping_add(a[i]);
                let (ca, db) = (c[i] ^ a[i], d[i] ^ b[i]);
                (a[i], b[i], c[i], d[i]) = (a[i] ^ db, b[i] ^ ca, ca ^ (b[i] << 17), db.rotate_left(45));
            }
        }
        self.state = [a, b, c, d];
        words
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn each_generator_is_the_reference_one() {
        let mut stream = Stream::new(7);
        let seed: Vec<u8> = stream.state.iter().flat_map(|row| row[5].to_le_bytes()).collect();
        let mut reference = Xoshiro256PlusPlus::from_seed(seed.try_into().unwrap());
        for word in (0..25).flat_map(|_| stream.next_words::<64>()).skip(5).step_by(GENERATORS) {
            assert_eq!(word, reference.next_u64());
        }
    }
}
