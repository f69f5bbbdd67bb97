//! A slice of a credit pool's loss.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, dated};
use super::underlyings::Underlyings;
use crate::market::time::Maturity;

/// The expected loss of a tranche, as a fraction of its size, undiscounted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Tranche {
    /// The pool's loss at which the tranche starts to lose, as a fraction.
    #[schema(minimum = 0, maximum = 1)]
    pub attachment: f64,
    /// The pool's loss at which the tranche is wiped out.
    #[schema(minimum = 0, maximum = 1)]
    pub detachment: f64,
    /// The fraction recovered from a defaulted firm.
    #[schema(minimum = 0, maximum = 1)]
    pub recovery: f64,
    /// When the loss is counted.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
}

impl Tranche {
    /// The tranche's loss if every firm defaults.
    pub(crate) fn greatest_loss(&self) -> f64 {
        ((1.0 - self.recovery - self.attachment) / (self.detachment - self.attachment)).clamp(0.0, 1.0)
    }

    /// Whether the tranche's loss has a kink as a function of the pool's.
    pub(crate) fn is_kinked(&self) -> bool {
        self.attachment > 0.0 || self.can_be_wiped_out()
    }

    /// Whether the pool can lose more than the detachment.
    pub(crate) fn can_be_wiped_out(&self) -> bool {
        self.detachment < 1.0 - self.recovery
    }
}

dated!(Tranche);

impl Contract for Tranche {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::Any
    }
}
