//! What a contract is told of the market. It is told nothing of how the prices move.

use crate::market::history::History;

#[derive(Default)]
pub struct Today<'a> {
    /// Those that it observes, in the model's order.
    pub assets: Vec<Known<'a>>,
    /// Of all the model's assets, by their places.
    pub names: &'a [Option<String>],
}

/// One asset's prices up to now.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    /// Its place among the model's assets.
    pub place: usize,
    pub spot: f64,
    pub history: &'a History,
}

impl Known<'_> {
    /// The price at a time that is not after today: its fixing, or else the spot.
    pub fn fixing(&self, time: f64) -> f64 {
        self.history.fixing(time).unwrap_or(self.spot)
    }
}
