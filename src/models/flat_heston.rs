//! The `heston` model: one asset with Heston's variance, on a flat rate and yield.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::asset::AssetProcess;
use super::diffusion::Diffusion;
use super::heston::HestonVolatility;
use super::parameters::{Input, Parameters, WILD_RATE, percentages};
use super::process::Process;
use crate::invalid::Warning;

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

impl Heston {
    pub(crate) fn volatility(&self) -> HestonVolatility {
        let Self { v0, kappa, theta, sigma, rho, .. } = *self;
        HestonVolatility { v0, kappa, theta, sigma, rho }
    }
}

impl Parameters for Heston {
    fn process(&self, _: &[usize]) -> Process {
        let diffusion = Diffusion::Heston(self.volatility().law(0.0));
        Process::of_one(self.rate, AssetProcess::growing(self.spot, self.rate - self.dividend_yield, diffusion))
    }

    fn bump(&mut self, input: Input, amount: f64) {
        match input {
            Input::Spot(_) => self.spot += amount,
            Input::Volatility => {
                let mut volatility = self.volatility();
                volatility.shift(amount);
                (self.v0, self.theta) = (volatility.v0, volatility.theta);
            }
            Input::Rate => self.rate += amount,
        }
    }

    fn doubts(&self) -> Vec<Warning> {
        let rates = [("rate", self.rate, WILD_RATE), ("dividend_yield", self.dividend_yield, WILD_RATE)];
        percentages(self.volatility().percentage_limits().into_iter().chain(rates))
    }
}
