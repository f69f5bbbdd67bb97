//! The continuous noise in one asset's price.

use super::Scheme;
use super::backward::Backward;
use super::heston::StochasticVariance;
use super::law::{Drift, Law};
use super::local::Local;
use super::lognormal::Lognormal;
use super::motion::{Dynamics, Setup};
use super::reverting::Reverting;
use super::square_root::SquareRoot;
use crate::market::term_structure::TermStructure;
use crate::numerics::real::Real;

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
        Self::Lognormal(Lognormal { variance: TermStructure::flat(volatility * volatility), is_fitted: false })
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
        drift: Drift<'a>,
        scheme: Scheme,
    ) -> Option<Box<dyn Backward<R> + 'a>> {
        match self {
            Self::Lognormal(law) => Some(Box::new(law)),
            Self::Local(law) => Some(law.backward(drift, scheme)),
            _ => None,
        }
    }

    pub(super) fn dynamics<'a, R: Real>(&'a self, drift: Drift<'a>, setup: &Setup) -> Box<dyn Dynamics<R> + 'a> {
        with_law!(self, law => law.dynamics(drift, setup))
    }
}
