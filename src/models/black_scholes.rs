//! Geometric Brownian motion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::asset::AssetProcess;
use super::diffusion::Diffusion;
use super::parameters::{Input, Parameters, WILD_RATE, WILD_VOLATILITY, percentages};
use super::process::Process;
use crate::invalid::Warning;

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
    fn process(&self, _: &[usize]) -> Process {
        let diffusion = Diffusion::lognormal(self.volatility);
        Process::of_one(self.rate, AssetProcess::growing(self.spot, self.rate - self.dividend_yield, diffusion))
    }

    fn bump(&mut self, input: Input, amount: f64) {
        *input.among(&mut self.spot, &mut self.volatility, &mut self.rate) += amount;
    }

    fn doubts(&self) -> Vec<Warning> {
        percentages([
            ("volatility", self.volatility, WILD_VOLATILITY),
            ("rate", self.rate, WILD_RATE),
            ("dividend_yield", self.dividend_yield, WILD_RATE),
        ])
    }
}
