//! Inhomogeneous geometric Brownian motion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::asset::AssetProcess;
use super::diffusion::Diffusion;
use super::numbers::{Field, Walk};
use super::parameters::Parameters;
use super::process::Process;
use super::reverting::{self, Reverting};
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

    fn numbers(&mut self, walk: &mut Walk) {
        let [speed, mean] = reverting::fields(self.spot, self.mean_reversion, self.long_run_mean);
        let volatility = Field::flat_volatility(self.volatility, 1.0);
        walk.one_asset(&mut self.rate, &mut self.spot);
        walk.number("mean_reversion", &mut self.mean_reversion, speed);
        walk.number("long_run_mean", &mut self.long_run_mean, mean);
        walk.number("volatility", &mut self.volatility, volatility);
    }
}
