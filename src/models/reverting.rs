//! The diffusion of inhomogeneous geometric Brownian motion.

use super::Scheme;
use super::law::{Drift, Law};
use super::motion::{Dynamics, Setup};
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
