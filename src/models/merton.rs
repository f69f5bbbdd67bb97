//! Merton's jump diffusion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::numbers::{Field, Walk};
use super::parameters::Parameters;
use super::process::Process;
use super::{Asset, Jumps, Market, MertonJumps, Volatility, jumps};

/// Black-Scholes with lognormal jumps at Poisson times. The drift allows for the jumps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Merton {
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
    /// The mean number of jumps a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub jump_intensity: f64,
    /// The mean of the logarithm of a jump.
    #[schema(minimum = -5, maximum = 5)]
    pub jump_mean: f64,
    /// The standard deviation of the logarithm of a jump.
    #[schema(minimum = 0, maximum = 5)]
    pub jump_volatility: f64,
}

impl Parameters for Merton {
    fn process(&self, places: &[usize]) -> Process {
        let jumps =
            MertonJumps { intensity: self.jump_intensity, mean: self.jump_mean, volatility: self.jump_volatility };
        let asset = Asset::flat(self.spot, self.dividend_yield, Volatility::Flat(self.volatility));
        Market::flat(self.rate, vec![Asset { jumps: Some(Jumps::Merton(jumps)), ..asset }], None).process(places)
    }

    fn numbers(&mut self, walk: &mut Walk) {
        let Self { spot, rate, dividend_yield, volatility, jump_intensity, jump_mean, jump_volatility } = self;
        walk.one_asset(rate, spot);
        walk.number("dividend_yield", dividend_yield, Field::RATE);
        walk.number("volatility", volatility, Field::flat_volatility(*volatility, 1.0));
        walk.under("jump_", |walk| jumps::merton::numbers([jump_intensity, jump_mean, jump_volatility], walk));
    }
}
