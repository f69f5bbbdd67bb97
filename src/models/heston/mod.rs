//! Heston's stochastic volatility model.

mod given_variance;
mod stepping;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scheme;
use super::motion::{Dynamics, Setup, Space};
use super::process::{Conditioning, Forward, Input, Process, Timing, Traits, WILD_RATE, percentages};
use super::square_root::SquareRoot;
use crate::invalid::Warning;
use crate::numerics::real::Real;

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
    pub(crate) fn variance(&self) -> SquareRoot {
        SquareRoot { start: self.v0, kappa: self.kappa, theta: self.theta, sigma: self.sigma }
    }

    pub(super) fn dynamics<R: Real>(&self, setup: &Setup) -> Box<dyn Dynamics<R>> {
        match setup.scheme {
            Scheme::Qe | Scheme::Exact => Box::new(given_variance::GivenVariance::new(self, setup)),
            scheme => Box::new(stepping::Stepping::new(self, scheme)),
        }
    }
}

impl Process for Heston {
    fn schemes(&self) -> Vec<Scheme> {
        self.variance().schemes()
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        let feller = self.variance().feller_ratio();
        let stepping = Traits {
            twin: scheme == Scheme::Milstein,
            differentiable: false,
            timing: Timing::brownian(2, 1.4),
            ..self.variance().stepping(scheme)
        };
        let given_variance =
            Traits { space: Space::Log, has_expansion: false, conditioning: Conditioning::WholePath, ..stepping };
        match scheme {
            Scheme::Qe => Traits {
                weak_order: 1.5,
                variance_order: stepping.variance_order.min(1.5),
                twin: feller >= 1.0,
                timing: Timing::brownian(2, self.variance().qe_nanos() + 1.0),
                ..given_variance
            },
            Scheme::Exact => Traits {
                weak_order: 2.0,
                variance_order: 2.0,
                interpolates: false,
                timing: self.variance().exact_timing(1, 1.3),
                ..given_variance
            },
            _ => stepping,
        }
    }

    fn input(&self, input: Input) -> f64 {
        match input {
            Input::Spot => self.spot,
            Input::Volatility => self.v0.min(self.theta).sqrt(),
            Input::Rate => self.rate,
        }
    }

    /// Vega moves today's volatility √v0 and the long-run volatility √θ together.
    fn bump(&mut self, input: Input, amount: f64) {
        match input {
            Input::Spot => self.spot += amount,
            Input::Volatility => {
                [self.v0, self.theta] = [self.v0, self.theta].map(|variance| (variance.sqrt() + amount).powi(2))
            }
            Input::Rate => self.rate += amount,
        }
    }

    fn forwards(&self) -> Vec<Forward> {
        vec![Forward::growing(self.spot, self.rate - self.dividend_yield)]
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.variance().average(time) * time
    }

    fn smoothness(&self) -> f64 {
        self.variance().feller_ratio().sqrt().clamp(0.3, 1.0)
    }

    fn longest_step(&self, _: Scheme) -> f64 {
        // A long step of a variance that moves with the asset can give the price an infinite mean.
        (2.0 / self.kappa).min(1.0 / (self.sigma * (1.0 + 3.0 * self.rho.max(0.0))))
    }

    fn doubts(&self) -> Vec<Warning> {
        const WILD_VARIANCE: f64 = 3.0;
        percentages([
            ("v0", self.v0, WILD_VARIANCE),
            ("theta", self.theta, WILD_VARIANCE),
            ("sigma", self.sigma, 10.0),
            ("rate", self.rate, WILD_RATE),
            ("dividend_yield", self.dividend_yield, WILD_RATE),
        ])
    }
}
