//! Cash-or-nothing options.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, Payoff, Profile, Reading, Terms, Timeline, Watch};
use super::terminal::Terminal;
use crate::models::process::Process;
use crate::numerics::real::Real;

/// Pays a fixed sum if the final price is above the strike (a call) or below it (a put).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Digital {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// The sum paid.
    #[serde(default = "super::one")]
    #[schema(minimum = 0, maximum = 1e12, default = 1)]
    pub payout: f64,
}

impl Digital {
    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        Box::new(Terminal::new(self.option, self.strike, Some(self.payout), terms))
    }
}

impl Contract for Digital {
    fn profile(&self, _: &dyn Process) -> Profile {
        let timeline = Timeline { horizon: self.maturity, watch: Watch::AtEnd };
        Profile {
            discontinuous: true,
            fixed_size: self.payout,
            exposure: 0.0,
            ..Profile::vanilla(timeline, Reading::Final, false)
        }
    }
}
