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
        let (period, part) = if self.parts == 1 { (at, 0) } else { (at / self.parts, at % self.parts) };
        let length = self.lengths[period];
        Step { start: self.times[period] + part as f64 * length, length, period, ends_period: part + 1 == self.parts }
    }
}
