//! The `heston` model: one asset with Heston's variance, on a flat rate and yield.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::numbers::{Field, Walk};
use super::parameters::Parameters;
use super::process::Process;
use super::{Asset, HestonVolatility, Market, Volatility, VolatilityModel, heston};

/// dS = (r − q) S dt + √v S dW, dv = κ (θ − v) dt + σ √v dB, with correlation ρ between W and B.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Heston {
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
    /// Today's variance; 0.04 is a volatility of 20%.
    #[schema(minimum = 0, maximum = 1e4)]
    pub v0: f64,
    /// κ, the speed at which the variance returns to its mean, a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub kappa: f64,
    /// θ, the long-run variance.
    #[schema(minimum = 0, maximum = 1e4)]
    pub theta: f64,
    /// σ, the volatility of the variance.
    #[schema(minimum = 0, maximum = 100)]
    pub sigma: f64,
    /// ρ, the correlation of the asset with its variance.
    #[schema(minimum = -1, maximum = 1)]
    pub rho: f64,
}

impl Parameters for Heston {
    fn process(&self, places: &[usize]) -> Process {
        let Self { spot, rate, dividend_yield, v0, kappa, theta, sigma, rho } = *self;
        let volatility = Volatility::Model(VolatilityModel::Heston(HestonVolatility { v0, kappa, theta, sigma, rho }));
        Market::flat(rate, vec![Asset::flat(spot, dividend_yield, volatility)], None).process(places)
    }

    fn numbers(&mut self, walk: &mut Walk) {
        let Self { spot, rate, dividend_yield, v0, kappa, theta, sigma, rho } = self;
        walk.one_asset(rate, spot);
        walk.number("dividend_yield", dividend_yield, Field::RATE);
        heston::numbers([v0, kappa, theta, sigma, rho], walk);
    }
}
