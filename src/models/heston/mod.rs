//! Heston's stochastic volatility model (1993).

mod given_variance;
mod stepping;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scheme;
use super::law::{Drift, LEAST_VARIANCE, Law};
use super::motion::{Dynamics, Setup, Space};
use super::numbers::{Field, POSITIVE, Role, Shift, Walk};
use super::square_root::SquareRoot;
use super::traits::{Conditioning, Timing, Traits};
use crate::numerics::real::Real;

/// A variance v with dv = κ (θ − v) dt + σ √v dB. The part of B that is not the price's own Brownian motion is
/// independent of all other assets.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct HestonVolatility {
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

impl HestonVolatility {
    /// For an asset whose drift loses `quanto` × √v.
    pub(crate) fn law(&self, quanto: f64) -> StochasticVariance {
        let Self { v0, kappa, theta, sigma, rho } = *self;
        StochasticVariance { variance: SquareRoot { start: v0, kappa, theta, sigma }, rho, quanto }
    }
}

/// Declares Heston's numbers. Vega moves today's volatility √v0 and the long-run volatility √θ together.
pub(super) fn numbers([v0, kappa, theta, sigma, rho]: [&mut f64; 5], walk: &mut Walk) {
    let field = |size| Field::new(Role::Diffusion(size), POSITIVE);
    let variance = Field { shift: Some(Shift::Variance), wild: 3.0, ..field(v0.max(*theta).max(1e-4)) };
    let variance = |name| variance.fitted(name, [1e-6, 25.0], Some(1e-3), [0.01, 0.4]);
    let (speed, noise) = (field(2.0 * kappa.max(0.5)), Field { wild: 10.0, ..field(2.0 * sigma.max(0.1)) });
    let correlation = Field::new(Role::Diffusion(1.0), [-1.0, 1.0]);
    walk.number("v0", v0, variance("v0"));
    walk.number("kappa", kappa, speed.fitted("kappa", [0.0, 100.0], Some(0.1), [0.3, 8.0]));
    walk.number("theta", theta, variance("theta"));
    walk.number("sigma", sigma, noise.fitted("sigma", [0.0, 20.0], Some(0.05), [0.2, 2.0]));
    walk.number("rho", rho, correlation.fitted("rho", [-0.999, 0.999], None, [-0.9, 0.3]));
}

#[derive(Clone, Copy, Debug)]
pub struct StochasticVariance {
    pub variance: SquareRoot,
    pub rho: f64,
    /// The drift loses this times √v: the covariance with an exchange rate.
    pub quanto: f64,
}

impl StochasticVariance {
    pub fn parameters(&self) -> HestonVolatility {
        let SquareRoot { start, kappa, theta, sigma } = self.variance;
        HestonVolatility { v0: start, kappa, theta, sigma, rho: self.rho }
    }

    /// The order of the bias of `qe`. A quanto's drift reads √v, whose mean it misses by about √h on the paths near zero.
    fn qe_order(&self) -> f64 {
        if self.quanto != 0.0 && self.variance.feller_ratio() < 1.0 { 0.5 } else { 1.5 }
    }

    pub(super) fn dynamics<'a, R: Real>(&self, drift: Drift<'a>, setup: &Setup) -> Box<dyn Dynamics<R> + 'a> {
        match setup.scheme {
            Scheme::Qe | Scheme::Exact => Box::new(given_variance::GivenVariance::new(drift, *self, setup)),
            scheme => Box::new(stepping::Stepping::new(drift, *self, scheme)),
        }
    }
}

impl Law for StochasticVariance {
    fn schemes(&self) -> Vec<Scheme> {
        let mut schemes = self.variance.ranked_schemes();
        if self.qe_order() < 1.0 {
            schemes.sort_by_key(|&scheme| scheme != Scheme::Exact);
        }
        schemes
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        let feller = self.variance.feller_ratio();
        let stepping = Traits {
            twin: scheme == Scheme::Milstein,
            proportional: true,
            differentiable: false,
            differentiable_in_time: false,
            timing: Timing::brownian(2, 1.4),
            ..self.variance.stepping(scheme)
        };
        let given_variance =
            Traits { space: Space::Log, has_expansion: false, conditioning: Conditioning::WholePath, ..stepping };
        match scheme {
            Scheme::Qe => Traits {
                weak_order: self.qe_order(),
                variance_order: stepping.variance_order.min(1.5),
                twin: feller >= 1.0,
                timing: Timing::brownian(2, self.variance.qe_nanos() + 1.0),
                ..given_variance
            },
            Scheme::Exact => Traits {
                weak_order: 2.0,
                variance_order: 2.0,
                interpolates: false,
                timing: self.variance.exact_timing(1, 1.3),
                ..given_variance
            },
            _ => stepping,
        }
    }

    fn volatility(&self) -> f64 {
        self.variance.start.min(self.variance.theta).sqrt()
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.variance.average(time) * time
    }

    fn always_diffuses(&self) -> bool {
        let SquareRoot { start, kappa, theta, .. } = self.variance;
        (1.0 - self.rho * self.rho) * start.min(kappa * theta) > LEAST_VARIANCE
    }

    fn smoothness(&self) -> f64 {
        self.variance.feller_ratio().sqrt().clamp(0.3, 1.0)
    }

    fn longest_step(&self, _: Scheme) -> f64 {
        // A long step of a variance that moves with the asset can give the price an infinite mean.
        (2.0 / self.variance.kappa).min(1.0 / (self.variance.sigma * (1.0 + 3.0 * self.rho.max(0.0))))
    }

    /// A variance that has received the inflow m = v0 + κθT lasts for about m/σ² before it returns to zero.
    fn time_scale(&self, horizon: f64) -> f64 {
        let SquareRoot { start, kappa, theta, sigma } = self.variance;
        (start + kappa * theta * horizon) / (sigma * sigma)
    }

    fn keeps_forward(&self) -> bool {
        self.quanto == 0.0
    }
}
