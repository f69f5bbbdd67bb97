//! One level's steps, in memory that does not grow with the level.

use crate::models::motion::Step;

/// Consecutive periods from today, each cut into the same number of equal steps.
pub struct Grid {
    /// The periods' bounds.
    pub times: Vec<f64>,
    pub parts: usize,
    /// Of one step of each period.
    lengths: Vec<f64>,
}

impl Grid {
    pub fn new(times: Vec<f64>, parts: usize) -> Self {
        let mut lengths: Vec<f64> = times.windows(2).map(|bounds| (bounds[1] - bounds[0]) / parts as f64).collect();
        // Even dates differ in their last bits, and a scheme works its terms out again whenever the length changes.
        for at in 1..lengths.len() {
            if (lengths[at] / lengths[at - 1] - 1.0).abs() < 1e-12 {
                lengths[at] = lengths[at - 1];
            }
        }
        Self { times, parts, lengths }
    }

    pub fn count(&self) -> usize {
        self.lengths.len() * self.parts
    }

    #[inline]
    pub fn step(&self, at: usize) -> Step {
        // A path's steps fit 32 bits, in which dividing and converting are quicker.
        let (at, parts) = (at as u32, self.parts as u32);
        let (period, part) = if parts == 1 { (at as usize, 0) } else { ((at / parts) as usize, at % parts) };
        let length = self.lengths[period];
        Step { start: self.times[period] + f64::from(part) * length, length, period, ends_period: part + 1 == parts }
    }
}
