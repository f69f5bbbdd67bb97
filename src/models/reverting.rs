//! The diffusion of inhomogeneous geometric Brownian motion.

use super::Scheme;
use super::law::{Drift, Law};
use super::motion::{Dynamics, Setup};
use super::numbers::{Field, POSITIVE, Role};
use super::stepper::{Elasticity, Stepper};
use super::traits::Traits;
use crate::market::term_structure::{TermStructure, mean_growth};
use crate::numerics::real::Real;

/// A volatility that is proportional to a price that reverts to its mean.
#[derive(Clone, Debug)]
pub struct Reverting {
    pub speed: f64,
    pub variance: TermStructure,
}

/// The speed and the long-run mean of anything that reverts to a mean from `start`.
pub(super) fn fields(start: f64, speed: f64, mean: f64) -> [Field; 2] {
    let field = |size| Field::new(Role::Diffusion(size), POSITIVE);
    let (bounds, usual) = ([0.0, (100.0 * start).min(1e12)], [0.5 * start, 2.0 * start]);
    [
        field(speed.max(0.5)).fitted("mean_reversion", [0.0, 100.0], Some(0.1), [0.3, 8.0]),
        field(0.25 * mean.max(start).max(1e-12)).fitted("long_run_mean", bounds, Some(0.1 * start), usual),
    ]
}

impl Reverting {
    pub(super) fn dynamics<'a, R: Real>(&'a self, drift: Drift<'a>, setup: &Setup) -> Box<dyn Dynamics<R> + 'a> {
        Box::new(Stepper::new(drift, Elasticity::Proportional(&self.variance), setup))
    }
}

impl Law for Reverting {
    fn schemes(&self) -> Vec<Scheme> {
        vec![Scheme::Milstein, Scheme::Euler]
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        Traits::stepping(scheme)
    }

    fn volatility(&self) -> f64 {
        self.variance.mean(0.0, 0.0).sqrt()
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.variance.integral(time) * mean_growth(-2.0 * self.speed * time)
    }

    fn longest_step(&self, _: Scheme) -> f64 {
        2.0 / self.speed
    }
}
