//! A scenario as a request gives it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::market::time::Maturity;

/// Another market, and perhaps a later day. The contracts stay as they are, references included.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Scenario {
    /// What the result and any fault call it. No two scenarios may have the same.
    pub id: String,
    /// They are made in this order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 100_000)]
    pub changes: Vec<Change>,
    /// The day on which it is valued; today if left out. Fixings up to then are at its spots, and what is paid by then counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Maturity>)]
    pub valuation_date: Option<f64>,
}

/// What a scenario does to some numbers of the model. Give one of `add`, `multiply` and `set`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Change {
    /// A JSON pointer such as `/model/assets/0/spot`. One to an object or an array means every market number under it.
    pub pointer: String,
    /// 0.01 adds a point to a volatility or a rate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub add: Option<f64>,
    /// 0.8 is a fall of 20%.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub multiply: Option<f64>,
    /// The new number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub set: Option<f64>,
}

impl Change {
    /// The a and b for which it turns x into a x + b, if it is one change.
    pub(super) fn line(&self) -> Option<[f64; 2]> {
        match (self.add, self.multiply, self.set) {
            (Some(amount), None, None) => Some([1.0, amount]),
            (None, Some(factor), None) => Some([factor, 0.0]),
            (None, None, Some(value)) => Some([0.0, value]),
            _ => None,
        }
    }
}
