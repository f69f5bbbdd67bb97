//! What every diffusion provides, and what its steps take from the asset.

use super::Scheme;
use super::traits::Traits;
use crate::market::term_structure::TermStructure;

/// A smaller variance a year is too little to divide by.
pub const LEAST_VARIANCE: f64 = 1e-8;

/// An asset without its noise: dS = (`inflow` + `growth`(t) S) dt from `spot`.
#[derive(Clone, Copy)]
pub struct Drift<'a> {
    pub spot: f64,
    pub growth: &'a TermStructure,
    pub inflow: f64,
    /// Whether jumps move the price between its steps.
    pub jumps: bool,
}

/// The facts about a diffusion from which its convergence and its scales follow.
pub trait Law {
    /// The schemes that apply, the likeliest to be fastest first.
    fn schemes(&self) -> Vec<Scheme>;

    fn traits(&self, scheme: Scheme) -> Traits;

    /// The least of the numbers that vega moves.
    fn volatility(&self) -> f64;

    /// How far they can all fall before the model is invalid.
    fn vega_room(&self) -> f64 {
        self.volatility()
    }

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

    /// The steps up to `horizon` from which its levels' differences fall as they will go on to do.
    fn resolving_steps(&self, _horizon: f64) -> f64 {
        0.0
    }

    /// The years in which a random variance gives a typical path most of its total up to `horizon`.
    fn time_scale(&self, _horizon: f64) -> f64 {
        f64::INFINITY
    }

    /// Whether the mean price is the one that the asset's drift alone would give.
    fn keeps_forward(&self) -> bool {
        true
    }

    /// The numbers that its steps in logarithms read up to a horizon, if they have a backward step. A later horizon only adds
    /// more at the end.
    fn coefficients(&self, _horizon: f64) -> Vec<f64> {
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
