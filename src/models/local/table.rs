//! A local volatility that is given as a table.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::invalid::Invalid;
use crate::market::time::{Time, check_increasing};

const MAX_ENTRIES: usize = 250_000;
const MAX_VOLATILITY: f64 = 500.0;

/// The volatility as a function of the time and the price. It is bilinear in the two, and flat outside the table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LocalVolatility {
    /// Increasing.
    #[schema(value_type = Vec<Time>, min_items = 1, max_items = 5000)]
    pub times: Vec<f64>,
    /// Increasing.
    #[schema(min_items = 1, max_items = 5000)]
    pub spots: Vec<f64>,
    /// A row for each time, with an entry for each spot; 0.2 means 20%.
    #[schema(max_items = 5000)]
    pub volatilities: Vec<Vec<f64>>,
}

/// The two neighbours of `point` among increasing knots, and the weight of the second. Outside, both are the end.
pub(super) fn bracket(knots: &[f64], point: f64) -> ([usize; 2], f64) {
    let above = knots.partition_point(|&knot| knot <= point);
    let [below, above] = [above.saturating_sub(1), above.min(knots.len() - 1)];
    ([below, above], if below < above { (point - knots[below]) / (knots[above] - knots[below]) } else { 0.0 })
}

impl LocalVolatility {
    /// The volatility at each of the spots.
    pub(super) fn row(&self, time: f64) -> impl Iterator<Item = f64> {
        let ([before, after], share) = bracket(&self.times, time);
        self.volatilities[before].iter().zip(&self.volatilities[after]).map(move |(a, b)| a + share * (b - a))
    }

    /// The greatest size of dσ/d ln S.
    pub(super) fn steepest_slope(&self, time: f64) -> f64 {
        let row = Vec::from_iter(self.row(time));
        let slope = |(spots, pair): (&[f64], &[f64])| (pair[1] - pair[0]).abs() * spots[1] / (spots[1] - spots[0]);
        self.spots.windows(2).zip(row.windows(2)).map(slope).fold(0.0, f64::max)
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        invalid.nest("/times", check_increasing(&self.times));
        if let Some(at) = self.spots.iter().position(|spot| !(0.0..=1e12).contains(spot)) {
            invalid.add(format!("/spots/{at}"), "must be between 0 and 1e12");
        } else if let Some(at) = self.spots.windows(2).position(|pair| pair[1] <= pair[0] * (1.0 + 1e-9) + 1e-15) {
            invalid.add(format!("/spots/{}", at + 1), format!("must be above the spot before it, {}", self.spots[at]));
        }
        let is_bad = |volatility: &f64| !(0.0..=MAX_VOLATILITY).contains(volatility);
        let mut rows = self.volatilities.iter().enumerate();
        if self.times.len() * self.spots.len() > MAX_ENTRIES {
            invalid.add("/volatilities", format!("may have at most {MAX_ENTRIES} entries"));
        } else if self.volatilities.len() != self.times.len() {
            invalid
                .add("/volatilities", format!("has {} rows, and must have one for each time", self.volatilities.len()));
        } else if let Some((at, row)) = rows.clone().find(|(_, row)| row.len() != self.spots.len()) {
            invalid.add(
                format!("/volatilities/{at}"),
                format!("has {} entries, and must have one for each spot", row.len()),
            );
        } else if let Some((at, entry)) = rows.find_map(|(at, row)| Some((at, row.iter().position(is_bad)?))) {
            invalid.add(
                format!("/volatilities/{at}/{entry}"),
                format!("must be between 0 and {MAX_VOLATILITY}; 0.2 means 20%"),
            );
        }
        invalid.into_result()
    }
}
