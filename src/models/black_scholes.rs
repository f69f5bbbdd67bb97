//! Geometric Brownian motion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::numbers::{Field, Walk};
use super::parameters::Parameters;
use super::process::Process;
use super::{Asset, Market, Volatility};

/// dS = (r − q) S dt + σ S dW.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BlackScholes {
    /// Today's price of the asset.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub spot: f64,
    /// The continuously compounded interest rate a year; 0.05 means 5%.
    #[schema(minimum = -100, maximum = 100)]
    pub rate: f64,
    /// The continuously compounded yield a year.
    #[serde(default)]
    #[schema(minimum = -100, maximum = 100, default = 0)]
    pub dividend_yield: f64,
    /// The volatility a year; 0.2 means 20%.
    #[schema(minimum = 0, maximum = 500)]
    pub volatility: f64,
}

impl Parameters for BlackScholes {
    fn process(&self, places: &[usize]) -> Process {
        let asset = Asset::flat(self.spot, self.dividend_yield, Volatility::Flat(self.volatility));
        Market::flat(self.rate, vec![asset], None).process(places)
    }

    fn numbers(&mut self, walk: &mut Walk) {
        let Self { spot, rate, dividend_yield, volatility } = self;
        walk.one_asset(rate, spot);
        walk.number("dividend_yield", dividend_yield, Field::RATE);
        walk.number("volatility", volatility, Field::flat_volatility(*volatility, 1.0));
    }
}
