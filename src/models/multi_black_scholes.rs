//! Correlated geometric Brownian motions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::numbers::{Field, Walk};
use super::parameters::Parameters;
use super::process::Process;
use super::{Asset, Market, Volatility, correlation};
use crate::invalid::Invalid;

/// Several Black-Scholes assets with correlated Brownian motions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MultiBlackScholes {
    /// Today's price of each asset.
    #[schema(min_items = 1, max_items = 250)]
    pub spots: Vec<f64>,
    /// The continuously compounded interest rate a year; 0.05 means 5%.
    #[schema(minimum = -100, maximum = 100)]
    pub rate: f64,
    /// The continuously compounded yield of each asset; all 0 if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub dividend_yields: Option<Vec<f64>>,
    /// The volatility a year of each asset.
    #[schema(min_items = 1, max_items = 250)]
    pub volatilities: Vec<f64>,
    /// The correlation matrix, by rows. It may be singular.
    #[schema(min_items = 1, max_items = 250)]
    pub correlation: Vec<Vec<f64>>,
}

impl MultiBlackScholes {
    pub(crate) fn dividend_yield(&self, asset: usize) -> f64 {
        self.dividend_yields.as_ref().map_or(0.0, |yields| yields[asset])
    }
}

impl Parameters for MultiBlackScholes {
    fn process(&self, places: &[usize]) -> Process {
        let asset = |at| Asset::flat(self.spots[at], self.dividend_yield(at), Volatility::Flat(self.volatilities[at]));
        let assets = (0..self.spots.len()).map(asset).collect();
        Market::flat(self.rate, assets, Some(self.correlation.clone())).process(places)
    }

    fn names(&self) -> Vec<Option<&str>> {
        vec![None; self.spots.len()]
    }

    fn numbers(&mut self, walk: &mut Walk) {
        walk.number("rate", &mut self.rate, Field::RATE);
        let mut list = |name, values: &mut [f64], field: fn(f64) -> Field| {
            for (at, value) in values.iter_mut().enumerate() {
                walk.asset = Some(at);
                walk.entry(name, format_args!("/{at}"), value, field(*value));
            }
        };
        list("spots", &mut self.spots, |_| Field::SPOT);
        list("dividend_yields", self.dividend_yields.as_deref_mut().unwrap_or_default(), |_| Field::RATE);
        list("volatilities", &mut self.volatilities, Field::volatility);
        walk.correlation(&mut self.correlation);
    }

    fn check(&self) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        let lists = [
            ("spots", Some(&self.spots), 1e-12..=1e12),
            ("volatilities", Some(&self.volatilities), 0.0..=500.0),
            ("dividend_yields", self.dividend_yields.as_ref(), -100.0..=100.0),
        ];
        for (name, list, range) in lists {
            if list.is_some_and(|list| list.len() != self.spots.len()) {
                invalid.add(format!("/{name}"), format!("must have {} entries, one for each spot", self.spots.len()));
            }
            for (at, _) in list.into_iter().flatten().enumerate().filter(|(_, value)| !range.contains(*value)) {
                invalid
                    .add(format!("/{name}/{at}"), format!("must be between {:?} and {:?}", range.start(), range.end()));
            }
        }
        invalid.nest("/correlation", correlation::check(&self.correlation, self.spots.len()));
        invalid.into_result()
    }
}
