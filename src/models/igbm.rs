//! Inhomogeneous geometric Brownian motion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::asset::AssetProcess;
use super::diffusion::Diffusion;
use super::parameters::{Input, Parameters, WILD_RATE, WILD_VOLATILITY, percentages};
use super::process::Process;
use super::reverting::Reverting;
use crate::invalid::Warning;
use crate::market::term_structure::TermStructure;

/// dS = κ (θ − S) dt + σ S dW.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Igbm {
    /// Today's price of the asset.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub spot: f64,
    /// The continuously compounded rate a year. It discounts, and does not move the asset.
    #[schema(minimum = -100, maximum = 100)]
    pub rate: f64,
    /// κ, the speed of return to the mean, a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub mean_reversion: f64,
    /// θ, the level that the asset returns to.
    #[schema(minimum = 0, maximum = 1e12)]
    pub long_run_mean: f64,
    /// The volatility a year; 0.2 means 20%.
    #[schema(minimum = 0, maximum = 500)]
    pub volatility: f64,
}

impl Parameters for Igbm {
    fn process(&self, _: &[usize]) -> Process {
        let variance = TermStructure::flat(self.volatility * self.volatility);
        let diffusion = Diffusion::Reverting(Reverting { speed: self.mean_reversion, variance });
        Process::of_one(
            self.rate,
            AssetProcess::reverting(self.spot, self.mean_reversion, self.long_run_mean, diffusion),
        )
    }

    fn bump(&mut self, input: Input, amount: f64) {
        *input.among(&mut self.spot, &mut self.volatility, &mut self.rate) += amount;
    }

    fn doubts(&self) -> Vec<Warning> {
        percentages([("volatility", self.volatility, WILD_VOLATILITY), ("rate", self.rate, WILD_RATE)])
    }
}
