//! Inhomogeneous geometric Brownian motion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scheme;
use super::diffusion::Diffusion;
use super::motion::{Dynamics, Setup};
use super::process::{Forward, Input, Process, Traits, WILD_RATE, WILD_VOLATILITY, mean_growth, percentages};
use crate::invalid::Warning;
use crate::numerics::real::Real;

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

impl Igbm {
    pub(super) fn dynamics<R: Real>(&self, setup: &Setup) -> Box<dyn Dynamics<R>> {
        let (inflow, growth) = (self.mean_reversion * self.long_run_mean, -self.mean_reversion);
        Diffusion { spot: self.spot, inflow, growth, volatility: self.volatility, square_root: false }.dynamics(setup)
    }
}

impl Process for Igbm {
    fn schemes(&self) -> Vec<Scheme> {
        vec![Scheme::Milstein, Scheme::Euler]
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        Traits::stepping(scheme)
    }

    fn input(&self, input: Input) -> f64 {
        input.among(self.spot, self.volatility, self.rate)
    }

    fn bump(&mut self, input: Input, amount: f64) {
        *input.among(&mut self.spot, &mut self.volatility, &mut self.rate) += amount;
    }

    fn forwards(&self) -> Vec<Forward> {
        vec![Forward::reverting(self.spot, self.mean_reversion, self.long_run_mean)]
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.volatility * self.volatility * time * mean_growth(-2.0 * self.mean_reversion * time)
    }

    fn longest_step(&self, _: Scheme) -> f64 {
        2.0 / self.mean_reversion
    }

    fn doubts(&self) -> Vec<Warning> {
        percentages([("volatility", self.volatility, WILD_VOLATILITY), ("rate", self.rate, WILD_RATE)])
    }
}
