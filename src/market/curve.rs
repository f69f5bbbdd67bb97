//! Curves of interest rates and yields.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::term_structure::TermStructure;
use super::time::{Maturity, SAME_TIME, check_series};
use crate::invalid::Invalid;

const MAX_RATE: f64 = 100.0;

/// A continuously compounded rate a year, flat or by time; 0.05 means 5%.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Curve {
    Flat(f64),
    Knots(CurveKnots),
}

/// Exactly one of `rates` and `discount_factors`, for each of `times`. The logarithm of the discount factor is linear
/// between times, and the last forward rate goes on for ever.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CurveKnots {
    /// Increasing times.
    #[schema(value_type = Vec<Maturity>, min_items = 1, max_items = 20_000)]
    pub times: Vec<f64>,
    /// Continuously compounded zero rates; 0.05 means 5%.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 20_000)]
    pub rates: Option<Vec<f64>>,
    /// Today's value of 1 paid at each time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 20_000)]
    pub discount_factors: Option<Vec<f64>>,
}

impl Default for Curve {
    fn default() -> Self {
        Self::Flat(0.0)
    }
}

impl Curve {
    pub(crate) fn of_rates(times: Vec<f64>, rates: Vec<f64>) -> Self {
        Self::Knots(CurveKnots { times, rates: Some(rates), discount_factors: None })
    }

    pub(crate) fn forward_rates(&self) -> TermStructure {
        match self {
            Self::Flat(rate) => TermStructure::flat(*rate),
            Self::Knots(knots) => TermStructure::through(knots.times.iter().copied().zip(knots.log_growths())),
        }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        match self {
            Self::Flat(rate) if rate.abs() > MAX_RATE => {
                Err(Invalid::at("", format!("must be between -{MAX_RATE} and {MAX_RATE}; 0.05 means 5%")))
            }
            Self::Flat(_) => Ok(()),
            Self::Knots(knots) => knots.check(),
        }
    }
}

impl CurveKnots {
    /// Minus the logarithm of each discount factor.
    fn log_growths(&self) -> impl Iterator<Item = f64> {
        let of_rates = self.rates.iter().flatten().zip(&self.times).map(|(rate, time)| rate * time);
        of_rates.chain(self.discount_factors.iter().flatten().map(|&factor| -libm::log(factor)))
    }

    fn check(&self) -> Result<(), Invalid> {
        let name = match (&self.rates, &self.discount_factors) {
            (Some(rates), None) => check_series(&self.times, "rates", rates, [-MAX_RATE, MAX_RATE]).map(|()| "rates"),
            (None, Some(factors)) => {
                check_series(&self.times, "discount_factors", factors, [1e-30, 1e30]).map(|()| "discount_factors")
            }
            _ => Err(Invalid::at("", "needs exactly one of rates and discount_factors")),
        }?;
        if self.times.iter().all(|&time| time <= SAME_TIME) {
            return Err(Invalid::at("/times", "must have a time after today"));
        }
        let mut before = (0.0, 0.0);
        for (at, (&time, growth)) in self.times.iter().zip(self.log_growths()).enumerate() {
            if (growth - before.1).abs() > MAX_RATE * (time - before.0) + 1e-12 {
                let beyond = format!("implies a forward rate beyond ±{MAX_RATE} from the time before it");
                let detail = if time > SAME_TIME { beyond } else { "must be 1, being today's".into() };
                return Err(Invalid::at(format!("/{name}/{at}"), detail));
            }
            before = (time, growth);
        }
        Ok(())
    }
}
