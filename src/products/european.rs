//! Calls and puts on the final price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, Payoff, Profile, Reading, Terms, Timeline, Watch};
use super::terminal::Terminal;
use crate::models::process::Process;
use crate::numerics::real::Real;

/// Pays (S − K)⁺ for a call, or (K − S)⁺ for a put.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct European {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
}

impl European {
    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        Box::new(Terminal::new(self.option, self.strike, None, terms))
    }
}

impl Contract for European {
    fn profile(&self, _: &dyn Process) -> Profile {
        let timeline = Timeline { horizon: self.maturity, watch: Watch::AtEnd };
        Profile { has_parity: true, ..Profile::vanilla(timeline, Reading::Final, self.option == OptionKind::Call) }
    }
}
