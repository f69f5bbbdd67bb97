//! One-touch and no-touch options.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::dated;
use super::knock::{KnockOption, Knocks};
use super::monitoring::Monitoring;
use super::{Knock, PaidAt};
use crate::market::schedule::Schedule;
use crate::market::time::{Maturity, Time};

/// Pays a fixed sum if the price is seen at or beyond a barrier, or if it never is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Touch {
    /// When the watch ends.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// A barrier below, in the asset's currency. Give this or `upper`, or both.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub lower: Option<f64>,
    /// A barrier above.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub upper: Option<f64>,
    /// `in` pays if a barrier is touched, and `out` if none is.
    pub knock: Knock,
    /// The sum paid.
    #[serde(default = "super::one")]
    #[schema(minimum = 0, maximum = 1e12, default = 1)]
    pub payout: f64,
    /// When it is paid; at maturity if left out.
    #[serde(default, skip_serializing_if = "PaidAt::is_maturity")]
    pub paid: PaidAt,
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

dated!(Touch, observation_times, start);

impl Knocks for Touch {
    /// The payout is the rebate of an empty option that knocks the other way.
    fn terms(&self) -> KnockOption<'_> {
        KnockOption {
            asset: &self.asset,
            option: None,
            monitoring: Monitoring::new(self.maturity, self.observation_count, &self.observation_times)
                .starting(self.start),
            lower: self.lower,
            upper: self.upper,
            knock: if self.knock == Knock::In { Knock::Out } else { Knock::In },
            rebate: self.payout,
            rebate_paid: self.paid,
            paid_field: "/paid",
            barrier_fields: ["/lower", "/upper"],
        }
    }
}
