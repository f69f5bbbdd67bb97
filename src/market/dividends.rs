//! Cash dividends.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::term_structure::TermStructure;
use super::time::{SAME_TIME, Time};
use crate::invalid::Invalid;

/// The price drops by `amount` at `time`, but not below zero. An observation at that time sees the dropped price.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Dividend {
    /// The ex-dividend time. A dividend of today or earlier has already left the spot.
    #[schema(value_type = Time)]
    pub time: f64,
    /// In the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub amount: f64,
}

impl Dividend {
    pub(crate) fn is_to_come(&self) -> bool {
        self.time > SAME_TIME && self.amount > 0.0
    }

    /// The part of the spot that grows into it at the rate `growth`.
    pub(crate) fn present_value(&self, growth: &TermStructure) -> f64 {
        self.amount * libm::exp(-growth.integral(self.time))
    }
}

/// The rules for the dividends of an asset that otherwise grows at the rate `growth`.
pub fn check(dividends: &[Dividend], spot: f64, growth: &TermStructure) -> Result<(), Invalid> {
    if let Some(at) = dividends.windows(2).position(|pair| pair[1].time < pair[0].time) {
        let detail = format!("must not be earlier than the time before it, {}", dividends[at].time);
        return Err(Invalid::at(format!("/{}/time", at + 1), detail));
    }
    let mut worth = 0.0;
    for (at, dividend) in dividends.iter().enumerate().filter(|(_, dividend)| dividend.is_to_come()) {
        worth += dividend.present_value(growth);
        if worth >= spot {
            let detail = format!("takes the dividends' present value to {worth:.6e}, which is not below the spot");
            return Err(Invalid::at(format!("/{at}/amount"), detail));
        }
    }
    Ok(())
}
