//! Calls and puts that can be exercised early.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::lowered::{Lowered, MAX_OFFERS, Rights};
use super::today::Today;
use super::underlyings::Underlyings;
use crate::graph::operations::Binary;
use crate::invalid::Invalid;
use crate::market::schedule::Schedule;
use crate::market::time::{Maturity, SAME_TIME, check_increasing, check_not_after};

/// Pays (S − K)⁺ for a call, or (K − S)⁺ for a put, when the holder chooses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct American {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// When it expires. It can always be exercised then.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// When else it can be exercised; at any time, today included, if left out. Those before today were not used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub exercise_times: Option<Vec<f64>>,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
}

impl American {
    /// The listed times from today on, short of the maturity.
    fn early_times(&self) -> impl Iterator<Item = f64> {
        let early = -SAME_TIME..self.maturity - SAME_TIME;
        self.exercise_times.iter().flatten().copied().filter(move |time| early.contains(time))
    }
}

dated!(American, exercise_times);

impl Contract for American {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn check(&self, _: &Today) -> Result<(), Invalid> {
        let Some(times) = &self.exercise_times else { return Ok(()) };
        let faults = check_not_after(times, self.maturity).and_then(|()| {
            if self.early_times().count() > MAX_OFFERS {
                Err(Invalid::at("", format!("may have at most {MAX_OFFERS} to come; leave them out for any time")))
            } else {
                check_increasing(times)
            }
        });
        faults.map_err(|faults| faults.under("/exercise_times"))
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let (price, strike) = (out.price_at(self.maturity), out.graph.constant(self.strike));
        let [received, given] = if self.option == OptionKind::Call { [price, strike] } else { [strike, price] };
        let amount = out.graph.binary(Binary::Subtract, received, given);
        let at_maturity = out.graph.with_constant(Binary::Max, amount, 0.0);
        out.pay(self.maturity, at_maturity);
        let is_listed = self.exercise_times.is_some() || self.maturity == 0.0;
        out.rights = Some(Rights::Standing { amount, times: is_listed.then(|| self.early_times().collect()) });
        Ok(())
    }
}
