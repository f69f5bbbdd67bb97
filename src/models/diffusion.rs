//! The continuous noise in one asset's price.

use super::Scheme;
use super::adjoint::Backward;
use super::asset::AssetProcess;
use super::heston::StochasticVariance;
use super::igbm::Reverting;
use super::local::Local;
use super::lognormal::Lognormal;
use super::motion::{Dynamics, Setup};
use super::square_root::SquareRoot;
use super::traits::Traits;
use crate::market::term_structure::TermStructure;
use crate::numerics::real::Real;

/// A smaller variance a year is too little to divide by.
pub const LEAST_VARIANCE: f64 = 1e-8;

#[derive(Clone, Debug)]
pub enum Diffusion {
    Lognormal(Lognormal),
    Heston(StochasticVariance),
    Local(Local),
    Reverting(Reverting),
    SquareRoot(SquareRoot),
}

/// Runs an expression on the law inside. This is where they are listed.
macro_rules! with_law {
    ($diffusion:expr, $law:ident => $body:expr) => {
        match $diffusion {
            Diffusion::Lognormal($law) => $body,
            Diffusion::Heston($law) => $body,
            Diffusion::Local($law) => $body,
            Diffusion::Reverting($law) => $body,
            Diffusion::SquareRoot($law) => $body,
        }
    };
}

impl Diffusion {
    pub fn lognormal(volatility: f64) -> Self {
        Self::Lognormal(Lognormal { variance: TermStructure::flat(volatility * volatility) })
    }

    pub fn law(&self) -> &dyn Law {
        with_law!(self, law => law)
    }

    pub(super) fn age(&mut self, years: f64) {
        with_law!(self, law => law.age(years));
    }

    /// The backward step, for a diffusion that has coefficients.
    pub(super) fn backward<'a, R: Real>(
        &'a self,
        asset: &'a AssetProcess,
        scheme: Scheme,
    ) -> Option<Box<dyn Backward<R> + 'a>> {
        match self {
            Self::Lognormal(law) => Some(Box::new(law)),
            Self::Local(law) => Some(law.backward(asset, scheme)),
            _ => None,
        }
    }

    pub(super) fn dynamics<'a, R: Real>(&'a self, asset: &'a AssetProcess, setup: &Setup) -> Box<dyn Dynamics<R> + 'a> {
        with_law!(self, law => law.dynamics(asset, setup))
    }
}

/// The facts about a diffusion from which its convergence and its scales follow.
pub trait Law {
    /// The schemes that apply, the likeliest to be fastest first.
    fn schemes(&self) -> Vec<Scheme>;

    fn traits(&self, scheme: Scheme) -> Traits;

    /// The least of the numbers that vega moves.
    fn volatility(&self) -> f64;

    /// Roughly the variance of the logarithm of the price at `time`.
    fn log_variance(&self, time: f64) -> f64;

    /// The narrowest feature of the price's density, as a fraction of its standard deviation.
    fn smoothness(&self) -> f64 {
        1.0
    }

    /// Whether some Gaussian noise of known size moves the logarithm of the price in every step.
    fn always_diffuses(&self) -> bool {
        false
    }

    /// Years beyond which a step is unstable or useless.
    fn longest_step(&self, _scheme: Scheme) -> f64 {
        f64::INFINITY
    }

    /// Whether the mean price is the one that the asset's drift alone would give.
    fn keeps_forward(&self) -> bool {
        true
    }

    /// The numbers that its steps in logarithms read, if they have a backward step.
    fn coefficients(&self) -> Vec<f64> {
        vec![]
    }

    /// Whether a path has a finite derivative by those, and by its Brownian increments.
    fn has_adjoint(&self) -> bool {
        false
    }

    /// The times at which its coefficients change.
    fn knots(&self) -> Vec<f64> {
        vec![]
    }

    /// Moves today `years` on, with coefficients that stay at their dates.
    fn age(&mut self, _years: f64) {}
}
