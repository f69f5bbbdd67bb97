//! A volatility that depends on time alone.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::invalid::Invalid;
use crate::market::implied_term::{SharesLeft, own_variance};
use crate::market::term_structure::TermStructure;
use crate::market::time::{Maturity, SAME_TIME, check_series, split_at_today};
use crate::models::Dividend;
use crate::models::lognormal::Lognormal;

pub(super) const MAX_VOLATILITY: f64 = 500.0;

/// Implied volatilities at the forward, by time. Total variance is linear between times, and the last forward variance
/// goes on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TermVolatility {
    /// Increasing times after today.
    #[schema(value_type = Vec<Maturity>, min_items = 1, max_items = 20_000)]
    pub times: Vec<f64>,
    /// One for each time; 0.2 means 20%.
    #[schema(max_items = 20_000)]
    pub volatilities: Vec<f64>,
    /// If false, each is the root mean square of the spot's own volatility up to its time. That differs only beside cash
    /// dividends.
    #[serde(default = "yes", skip_serializing_if = "Clone::clone")]
    #[schema(default = true)]
    pub implied: bool,
}

fn yes() -> bool {
    true
}

impl TermVolatility {
    fn total_variance(&self, at: usize) -> (f64, f64) {
        (self.times[at], self.volatilities[at] * self.volatilities[at] * self.times[at])
    }

    /// Whether the spot's own volatility has to be fitted to these.
    pub(super) fn is_fitted(&self, dividends: &[Dividend]) -> bool {
        self.implied && dividends.iter().any(Dividend::is_to_come)
    }

    /// `growth` is that in the asset's own currency.
    pub(super) fn law(&self, spot: f64, growth: &TermStructure, dividends: &[Dividend]) -> Lognormal {
        // Rounding can take a forward variance of zero just below it.
        let totals = (0..self.times.len()).map(|at| self.total_variance(at));
        let mut variance = TermStructure::through(totals).map(|variance| variance.max(0.0));
        let is_fitted = self.is_fitted(dividends);
        if is_fitted {
            variance =
                own_variance(&variance, split_at_today(&self.times).1, &SharesLeft::new(dividends, spot, growth));
        }
        Lognormal { variance, is_fitted }
    }

    /// The volatilities at this place at which its call is worth as much as the one before, and as the one after.
    pub(crate) fn range(&self, at: usize, left: &SharesLeft) -> [f64; 2] {
        let time = self.times[at];
        let level = |other: usize| (left.matching_variance(time, self.total_variance(other)) / time).sqrt();
        [at.checked_sub(1).map_or(0.0, level), if at + 1 < self.times.len() { level(at + 1) } else { f64::INFINITY }]
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        check_series(&self.times, "volatilities", &self.volatilities, [0.0, MAX_VOLATILITY])?;
        if self.times.iter().all(|&time| time <= SAME_TIME) {
            return Err(Invalid::at("/times", "must have a time after today"));
        }
        self.check_rising(&SharesLeft::default(), "makes the total variance fall")
    }

    pub(super) fn check_across_dividends(&self, left: &SharesLeft) -> Result<(), Invalid> {
        self.check_rising(
            left,
            "makes the call at the forward worth less than the one before, given the dividends between them",
        )
    }

    fn check_rising(&self, left: &SharesLeft, fault: &str) -> Result<(), Invalid> {
        let least = |at: usize| self.range(at, left)[0];
        let Some(at) = (1..self.times.len()).find(|&at| self.volatilities[at] < least(at) * (1.0 - 1e-12)) else {
            return Ok(());
        };
        let remedy = match least(at) {
            least if least <= MAX_VOLATILITY => format!("it must be at least {least:.6}"),
            _ => "no volatility is enough, so lower the one before or the dividends".into(),
        };
        Err(Invalid::at(format!("/volatilities/{at}"), format!("{fault}; {remedy}")))
    }
}
