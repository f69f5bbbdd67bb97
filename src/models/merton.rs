//! Merton's jump diffusion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::parameters::{Input, Parameters};
use super::process::Process;
use super::{BlackScholes, Jumps, MertonJumps};
use crate::invalid::Warning;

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

impl Merton {
    fn without_jumps(&self) -> BlackScholes {
        let Self { spot, rate, dividend_yield, volatility, .. } = *self;
        BlackScholes { spot, rate, dividend_yield, volatility }
    }

    pub(crate) fn jumps(&self) -> MertonJumps {
        MertonJumps { intensity: self.jump_intensity, mean: self.jump_mean, volatility: self.jump_volatility }
    }
}

impl Parameters for Merton {
    fn process(&self, places: &[usize]) -> Process {
        let mut process = self.without_jumps().process(places);
        process.assets[0].jumps = Some(Jumps::Merton(self.jumps()));
        process
    }

    fn bump(&mut self, input: Input, amount: f64) {
        *input.among(&mut self.spot, &mut self.volatility, &mut self.rate) += amount;
    }

    fn doubts(&self) -> Vec<Warning> {
        self.without_jumps().doubts()
    }
}
