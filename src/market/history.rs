//! Past fixings.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::time::{SAME_TIME, Time, check_series};
use crate::invalid::Invalid;

/// A time in years that was typed to six decimals still finds its fixing.
const NEAR_ENOUGH: f64 = 1e-6;

/// The prices at which an asset was fixed, up to and including today.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct History {
    /// Increasing times.
    #[schema(value_type = Vec<Time>, max_items = 100_000)]
    pub times: Vec<f64>,
    /// One for each time.
    #[schema(max_items = 100_000)]
    pub prices: Vec<f64>,
}

impl History {
    pub(crate) fn is_empty(&self) -> bool {
        self.times.is_empty() && self.prices.is_empty()
    }

    pub(crate) fn fixing(&self, time: f64) -> Option<f64> {
        let after = self.times.partition_point(|&known| known < time);
        let gap = |at: &usize| (self.times[*at] - time).abs();
        let nearest =
            (after.saturating_sub(1)..self.times.len().min(after + 1)).min_by(|a, b| gap(a).total_cmp(&gap(b)));
        nearest.filter(|at| gap(at) <= NEAR_ENOUGH).map(|at| self.prices[at])
    }

    /// The times of the lowest and the highest fixing from `start` on and before today, in order.
    pub(crate) fn times_of_extremes(&self, start: f64) -> Vec<f64> {
        let [first, end] =
            [start - NEAR_ENOUGH, -SAME_TIME].map(|bound| self.times.partition_point(|&time| time < bound));
        let by_price = |a: &usize, b: &usize| self.prices[*a].total_cmp(&self.prices[*b]);
        let places =
            BTreeSet::from_iter((first..end).min_by(by_price).into_iter().chain((first..end).max_by(by_price)));
        places.into_iter().map(|at| self.times[at]).collect()
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        check_series(&self.times, "prices", &self.prices, [1e-12, 1e12])?;
        match self.times.iter().position(|&time| time > SAME_TIME) {
            Some(at) => Err(Invalid::at(format!("/times/{at}"), "is after today")),
            None => Ok(()),
        }
    }
}
