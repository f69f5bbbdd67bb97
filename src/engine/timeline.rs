//! When a contract looks at its paths, and when it pays.

use super::observers::range::bridge_layout;
use crate::graph::input::{Observation, Watch};
use crate::market::time::SAME_TIME;
use crate::models::motion::BridgeLayout;

/// What has to be simulated, in years from today.
#[derive(Clone, Debug, PartialEq)]
pub struct Timeline {
    /// The prices at this time are seen too.
    pub horizon: f64,
    /// The times at which the payoff reads the paths, if it does so before the horizon too.
    pub events: Vec<f64>,
    /// Those that the payoff needs come first, and then those of each control in turn.
    pub observations: Vec<Observation>,
    /// When each of the payoff's amounts is paid. Its controls are paid with the first.
    pub payments: Vec<f64>,
}

impl Timeline {
    /// Whether only the prices at the horizon matter.
    pub fn is_terminal(&self) -> bool {
        self.observations.is_empty() && self.events.is_empty()
    }

    /// Whether anything is observed continuously.
    pub fn is_continuous(&self) -> bool {
        self.horizon > 0.0 && self.observations.iter().any(|observation| observation.watch.is_continuous())
    }

    /// Whether the path matters only through its averages.
    pub fn averages(&self) -> bool {
        !self.is_terminal() && self.events.is_empty() && self.observations.iter().all(Observation::is_average)
    }

    /// The times after today that a grid has to hold, in no order.
    pub fn times(&self) -> impl Iterator<Item = f64> {
        let observed = self.observations.iter().flat_map(|observation| observation.watch.times());
        observed
            .chain(&self.events)
            .copied()
            .chain([self.horizon])
            .filter(|&time| time > SAME_TIME && time <= self.horizon)
    }

    /// The first of them.
    pub fn first_date(&self) -> f64 {
        self.times().fold(self.horizon, f64::min)
    }

    /// The most dates of its events, or of any one discrete observation.
    pub fn dates(&self) -> usize {
        let count = |each: &Observation| if let Watch::Dates(dates) = &each.watch { dates.len() } else { 0 };
        self.observations.iter().map(count).fold(self.events.len(), usize::max)
    }

    /// The observations that a payoff with this many controls needs.
    pub fn needed(&self, controls: usize) -> &[Observation] {
        &self.observations[..self.observations.partition_point(|observation| observation.from_control <= controls)]
    }

    /// The random numbers that a step needs for the payoff's extremes, under a process of this many assets.
    pub fn bridge_layout(&self, assets: usize) -> BridgeLayout {
        bridge_layout(
            self.needed(0).iter().filter(|each| each.draws_extremes()).flat_map(Observation::extremes),
            assets,
        )
    }

    /// The place of the control that needs a [`Statistic::BridgedSurvival`](crate::graph::input::Statistic::BridgedSurvival).
    pub fn bridged_control(&self) -> Option<usize> {
        self.observations.iter().find(|each| each.is_bridged_survival()).map(|each| each.from_control - 1)
    }

    /// The same `years` later. Payments keep their times from the old today.
    pub fn age(&mut self, years: f64) {
        self.horizon -= if self.horizon > 0.0 { years } else { 0.0 };
        self.events.iter_mut().for_each(|time| *time -= years);
        self.observations.iter_mut().for_each(|observation| observation.watch = observation.watch.aged(years));
    }
}
