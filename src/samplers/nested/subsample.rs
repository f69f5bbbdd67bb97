//! Drawing one of many positions, so that the cost of an inner sample does not grow with the portfolio (Giles and
//! Haji-Ali 2023, "Sub-sampling and other considerations for efficient risk estimation in large portfolios").

/// The table has about this many entries for each position, which is how finely it follows their importance.
const ENTRIES_EACH: usize = 16;

#[derive(Debug)]
pub(super) struct Subsample {
    /// A power of two of entries, each a position's place.
    table: Vec<u32>,
    weights: Vec<f64>,
}

impl Subsample {
    /// Each position has one entry, and shares the rest by its importance.
    pub fn new(importance: &[f64]) -> Self {
        let (count, total) = (importance.len(), importance.iter().sum::<f64>());
        let entries = (ENTRIES_EACH * count).next_power_of_two();
        let (mut table, mut weights, mut passed) = (Vec::new(), Vec::new(), 0.0);
        for (at, own) in importance.iter().enumerate() {
            passed += if total > 0.0 { own / total } else { 1.0 / count as f64 };
            let end = if at + 1 == count { entries } else { at + 1 + (passed * (entries - count) as f64) as usize };
            weights.push(entries as f64 / (end - table.len()) as f64);
            table.resize(end, at as u32);
        }
        Self { table, weights }
    }

    #[inline(always)]
    pub fn draw(&self, word: u64) -> usize {
        self.table[(word >> 32) as usize & (self.table.len() - 1)] as usize
    }

    /// One over a position's chance.
    #[inline(always)]
    pub fn weight(&self, at: usize) -> f64 {
        self.weights[at]
    }
}
