//! What the chords between one expiry's prices say of any law that meets them.
//!
//! A put's price is convex in its strike, and its slope is the chance of exercise (Breeden and Litzenberger 1978).

/// A tail is taken to have at least this chance, so that calls which hardly fall with their strike do not put it out of all reach.
const LEAST_CHANCE: f64 = 1e-5;

/// Rising strikes from 0, each with the price of its put on X.
pub struct Puts(Vec<[f64; 2]>);

/// The prices beyond an outer strike.
#[derive(Clone, Copy, Debug)]
pub struct Tail {
    pub strike: f64,
    /// The most that their chance can be, and so the least that their mean distance from the strike can.
    pub chance: f64,
    pub distance: f64,
}

impl Puts {
    /// From each strike and its time value.
    pub fn new(quotes: impl Iterator<Item = [f64; 2]>) -> Self {
        Self([[0.0; 2]].into_iter().chain(quotes.map(|[strike, value]| [strike, value + intrinsic(strike)])).collect())
    }

    /// Of the chord from a strike to the next. Far beyond the last a put is sure to be exercised.
    fn slope(&self, at: usize) -> f64 {
        self.0.get(at + 1).map_or(1.0, |next| (next[1] - self.0[at][1]) / (next[0] - self.0[at][0]))
    }

    /// Whether they are free of butterfly arbitrage.
    pub fn are_convex(&self) -> bool {
        (0..self.0.len()).map(|at| self.slope(at)).is_sorted()
    }

    /// The least and the greatest time value that they allow at a strike. A convex price lies under its own chord, and over those
    /// on each side.
    pub fn range(&self, strike: f64) -> [f64; 2] {
        let at = self.0[1..].partition_point(|own| own[0] <= strike);
        let chord = |at: usize| self.0[at][1] + self.slope(at) * (strike - self.0[at][0]) - intrinsic(strike);
        let beside = at.checked_sub(1).into_iter().chain(Some(at + 1).filter(|&next| next < self.0.len()));
        [beside.map(chord).fold(0.0, f64::max), chord(at)]
    }

    /// The lower and the upper, if there are quotes and they are convex.
    pub fn tails(&self) -> Option<[Tail; 2]> {
        let last = Some(self.0.len() - 1).filter(|&last| last > 0 && self.are_convex())?;
        let ([low, put], [high, dearest]) = (self.0[1], self.0[last]);
        let tail = |strike: f64, value: f64, chance: f64| Tail { strike, chance, distance: value / chance };
        let upper_chance = (1.0 - self.slope(last - 1)).max(LEAST_CHANCE);
        Some([tail(low, put, self.slope(1)), tail(high, dearest + 1.0 - high, upper_chance)])
    }
}

fn intrinsic(strike: f64) -> f64 {
    (strike - 1.0).max(0.0)
}
