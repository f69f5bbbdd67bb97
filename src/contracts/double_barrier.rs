//! Options that either of two barriers switches on or off.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::dated;
use super::knock::{KnockOption, Knocks};
use super::monitoring::Monitoring;
use super::{Knock, OptionKind, PaidAt};
use crate::market::schedule::Schedule;
use crate::market::time::{Maturity, Time};

/// A European option that is knocked in or out when the price is seen at or beyond either of two barriers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct DoubleBarrier {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// The barrier below, in the asset's currency.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub lower: f64,
    /// The barrier above.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub upper: f64,
    /// What touching a barrier does.
    pub knock: Knock,
    /// Paid in place of an option that was knocked out, or never knocked in.
    #[serde(default)]
    #[schema(minimum = 0, maximum = 1e12, default = 0)]
    pub rebate: f64,
    /// When the rebate is paid; at maturity if left out.
    #[serde(default, skip_serializing_if = "PaidAt::is_maturity")]
    pub rebate_paid: PaidAt,
    /// When continuous observation starts; today if left out. What has passed is read from the asset's `history`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Time>)]
    pub start: Option<f64>,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// The observations, up to the maturity. Those up to and including today are read from the asset's `history`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub observation_times: Option<Vec<f64>>,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
}

dated!(DoubleBarrier, observation_times, start);

impl Knocks for DoubleBarrier {
    fn terms(&self) -> KnockOption<'_> {
        KnockOption {
            asset: &self.asset,
            option: Some((self.option, self.strike)),
            monitoring: Monitoring::new(self.maturity, self.observation_count, &self.observation_times)
                .starting(self.start),
            lower: Some(self.lower),
            upper: Some(self.upper),
            knock: self.knock,
            rebate: self.rebate,
            rebate_paid: self.rebate_paid,
            paid_field: "/rebate_paid",
            barrier_fields: ["/lower", "/upper"],
        }
    }
}
