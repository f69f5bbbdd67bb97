//! Geometric Brownian motion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scheme;
use super::diffusion::Diffusion;
use super::motion::{Dynamics, Setup};
use super::process::{Forward, Input, Process, Traits, WILD_RATE, WILD_VOLATILITY, percentages};
use crate::invalid::Warning;
use crate::numerics::real::Real;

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

impl BlackScholes {
    pub(super) fn dynamics<R: Real>(&self, setup: &Setup) -> Box<dyn Dynamics<R>> {
        let growth = self.rate - self.dividend_yield;
        Diffusion { spot: self.spot, inflow: 0.0, growth, volatility: self.volatility, square_root: false }
            .lognormal_dynamics(setup)
    }
}

impl Process for BlackScholes {
    fn schemes(&self) -> Vec<Scheme> {
        vec![Scheme::Exact, Scheme::Milstein, Scheme::Euler]
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        Traits::lognormal(scheme)
    }

    fn input(&self, input: Input) -> f64 {
        input.among(self.spot, self.volatility, self.rate)
    }

    fn bump(&mut self, input: Input, amount: f64) {
        *input.among(&mut self.spot, &mut self.volatility, &mut self.rate) += amount;
    }

    fn forwards(&self) -> Vec<Forward> {
        vec![Forward::growing(self.spot, self.rate - self.dividend_yield)]
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.volatility * self.volatility * time
    }

    fn doubts(&self) -> Vec<Warning> {
        percentages([
            ("volatility", self.volatility, WILD_VOLATILITY),
            ("rate", self.rate, WILD_RATE),
            ("dividend_yield", self.dividend_yield, WILD_RATE),
        ])
    }
}
