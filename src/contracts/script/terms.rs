//! A script as a request gives it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::contracts::contract::Dated;
use crate::invalid::pointer_part;
use crate::market::schedule::{PaymentLag, Schedule};
use crate::market::time::Time;

/// Any term sheet, as statements that run on its dates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Script {
    /// The names of the assets that it is on, in the order of `references`; all the model's if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub assets: Option<Vec<String>>,
    /// For each asset, the price that `worst` and `best` divide by; its price at `start` if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub references: Option<Vec<f64>>,
    /// In place of `references`, the strike date, on which they are read. If left out it is the earliest `from` of the
    /// schedules if that has passed, and otherwise today.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Time>)]
    pub start: Option<f64>,
    /// Named constants, which `solve` and `sensitivities` can point at.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub parameters: BTreeMap<String, f64>,
    /// The starting value of each variable that does not start at 0.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub state: BTreeMap<String, f64>,
    /// Statistics of a price, which the events read by these names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub monitors: BTreeMap<String, Monitor>,
    /// Those that share a time run in this order.
    #[schema(min_items = 1, max_items = 10_000)]
    pub events: Vec<Event>,
}

/// Statements, and when they run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Event {
    /// Those up to and including today are replayed from the assets' `history`.
    #[schema(value_type = Schedule)]
    pub times: Vec<f64>,
    /// For each of `times`, when its payments are made; at once if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub payment_times: Option<Vec<f64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) payment_lag: Option<PaymentLag>,
    /// Names that take one value for each of `times`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub values: BTreeMap<String, Vec<f64>>,
    /// The lines to run, such as `if worst >= 1 { pay 100; stop }`.
    #[serde(rename = "do")]
    #[schema(min_items = 1, max_items = 10_000)]
    pub lines: Vec<String>,
    /// What `time` reads at each of `times`, once a scenario has moved today. No request can give it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub(crate) clock: Option<Vec<f64>>,
}

/// A statistic of one price over `times`, or continuously from `from` to `until`. An event sees it as far as its own
/// time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Monitor {
    #[serde(rename = "type")]
    pub kind: MonitorKind,
    /// An asset's name, `worst` or `best`; `spot` if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub of: Option<String>,
    /// For `touched`, a barrier below. Give this or `upper`, or both.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub lower: Option<f64>,
    /// For `touched`, a barrier above.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub upper: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub times: Option<Vec<f64>>,
    /// When continuous watching starts; today if left out. What has passed is read from the assets' `history`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Time>)]
    pub from: Option<f64>,
    /// When continuous watching ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Time>)]
    pub until: Option<f64>,
}

/// What a monitor gives. `touched` is 1 once the price has been at or beyond a barrier, and 0 before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MonitorKind {
    Touched,
    Minimum,
    Maximum,
    Average,
}

impl Script {
    /// Lines that each run once, on the one asset with this name if there is any.
    pub(crate) fn of_lines(asset: &Option<String>, lines: impl IntoIterator<Item = (f64, String)>) -> Self {
        let event = |(time, line)| {
            let (payment_times, payment_lag, values, clock) = Default::default();
            Event { times: vec![time], payment_times, payment_lag, values, lines: vec![line], clock }
        };
        let (references, start, parameters, state, monitors) = Default::default();
        let (assets, events) = (asset.clone().map(|name| vec![name]), lines.into_iter().map(event).collect());
        Self { assets, references, start, parameters, state, monitors, events }
    }
}

impl Event {
    /// When the payments of each of its times are made.
    pub(crate) fn paid_at(&self) -> &[f64] {
        self.payment_times.as_ref().unwrap_or(&self.times)
    }
}

impl Dated for Script {
    fn maturity(&self) -> f64 {
        self.events.iter().flat_map(Event::paid_at).copied().fold(0.0, f64::max)
    }

    fn schedules(&self) -> Vec<(String, &[f64])> {
        let mut schedules = Vec::new();
        for (at, event) in self.events.iter().enumerate() {
            schedules.push((format!("/events/{at}/times"), &event.times[..]));
            schedules
                .extend(event.payment_times.as_deref().map(|times| (format!("/events/{at}/payment_times"), times)));
        }
        for (name, monitor) in &self.monitors {
            schedules.extend(
                monitor.times.as_deref().map(|times| (format!("/monitors/{}/times", pointer_part(name)), times)),
            );
        }
        schedules
    }

    fn retime(&mut self, retimed: &dyn Fn(f64) -> f64) {
        let of_events = self
            .events
            .iter_mut()
            .flat_map(|event| event.times.iter_mut().chain(event.payment_times.iter_mut().flatten()));
        let of_monitors = (self.monitors.values_mut())
            .flat_map(|monitor| monitor.times.iter_mut().flatten().chain(&mut monitor.from).chain(&mut monitor.until));
        of_events.chain(of_monitors).chain(&mut self.start).for_each(|time| *time = retimed(*time));
    }
}
