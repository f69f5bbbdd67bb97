//! Correlated geometric Brownian motions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::asset::AssetProcess;
use super::correlation;
use super::diffusion::Diffusion;
use super::parameters::{Input, Parameters, WILD_RATE, WILD_VOLATILITY, percentages};
use super::process::Process;
use crate::invalid::{Invalid, Warning};
use crate::market::term_structure::TermStructure;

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
        let asset = |&place: &usize| {
            let (growth, diffusion) =
                (self.rate - self.dividend_yield(place), Diffusion::lognormal(self.volatilities[place]));
            AssetProcess { place, ..AssetProcess::growing(self.spots[place], growth, diffusion) }
        };
        Process::new(TermStructure::flat(self.rate), places.iter().map(asset).collect(), &self.correlation)
    }

    fn names(&self) -> Vec<Option<&str>> {
        vec![None; self.spots.len()]
    }

    fn bump(&mut self, input: Input, amount: f64) {
        match input {
            Input::Spot(Some(place)) => self.spots[place] += amount,
            Input::Spot(None) => self.spots.iter_mut().for_each(|spot| *spot += amount),
            Input::Volatility => self.volatilities.iter_mut().for_each(|volatility| *volatility += amount),
            Input::Rate => self.rate += amount,
        }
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

    fn doubts(&self) -> Vec<Warning> {
        let largest = |values: &[f64]| values.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
        let yields = largest(self.dividend_yields.as_deref().unwrap_or_default());
        percentages([
            ("volatilities", largest(&self.volatilities), WILD_VOLATILITY),
            ("rate", self.rate, WILD_RATE),
            ("dividend_yields", yields, WILD_RATE),
        ])
    }
}
