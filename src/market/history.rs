//! Past fixings.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::time::{SAME_TIME, Time, check_series};
use crate::invalid::Invalid;

/// A time in years that was typed to six decimals still finds its fixing.
const NEAR_ENOUGH: f64 = 1e-6;
/// A time that is short beside any contract, and long enough to tell two fixings apart: two minutes.
const INSTANT: f64 = 4.0 * NEAR_ENOUGH;

/// The time from today to a scenario's date, which may be none. Prices move to the scenario's as it begins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Passage {
    pub years: f64,
}

impl Passage {
    /// The shortest that is any time at all: five minutes.
    pub const SHORTEST: f64 = 1e-5;

    /// A time from today, in years from the scenario's date.
    pub fn left_to(self, time: f64) -> f64 {
        Some(time - self.years).filter(|left| left.abs() > SAME_TIME).unwrap_or(0.0)
    }

    /// When today's prices were last seen, in years from the scenario's date.
    pub fn old_today(self) -> f64 {
        -self.years.max(INSTANT)
    }

    /// The new time of the start of a continuous watch, which is today if it has none. One that starts today has seen
    /// today's prices.
    pub fn start_of_watch(self, start: Option<f64>) -> f64 {
        start.filter(|start| start.abs() > SAME_TIME).map_or(self.old_today(), |start| self.left_to(start))
    }
}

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

    /// The history after a passage of time, in which the price goes from one spot to another at once. It is fixed at those of
    /// `looks` that pass, which are in order.
    pub(crate) fn after(&self, passage: Passage, [before, then]: [f64; 2], looks: &[f64]) -> Self {
        let Passage { years } = passage;
        let mut fixings = Vec::from_iter(self.times.iter().map(|time| time - years).zip(self.prices.iter().copied()));
        if years == 0.0 || self.fixing(0.0).is_none() {
            fixings.push((passage.old_today(), before));
        }
        let passed = [INSTANT].iter().chain(looks).filter(|&&time| SAME_TIME < time && time < years - SAME_TIME);
        fixings.extend(passed.map(|time| (time - years, then)));
        fixings.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (times, prices) = fixings.into_iter().unzip();
        Self { times, prices }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        check_series(&self.times, "prices", &self.prices, [1e-12, 1e12])?;
        match self.times.iter().position(|&time| time > SAME_TIME) {
            Some(at) => Err(Invalid::at(format!("/times/{at}"), "is after today")),
            None => Ok(()),
        }
    }
}
