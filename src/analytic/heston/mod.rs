//! The cumulant function of Heston's model.

mod short_periods;

use std::f64::consts::PI;

use super::Period;
use super::complex::{self, Complex};
use super::fourier::Law;
use crate::models::HestonVolatility;

/// A weighted sum of the log returns of the price over its forward.
///
/// Its cumulant is A + B v₀. Backwards through each period, with u = z × weight,
/// B′ = ½σ²B² − βB + c and A′ = κθB, where β = κ − ρσu and c = ½u(u − 1).
pub struct LogMean<'a> {
    model: HestonVolatility,
    periods: &'a [Period],
}

impl<'a> LogMean<'a> {
    pub fn new(model: &HestonVolatility, periods: &'a [Period]) -> Self {
        // The floor moves no price by more than rounding, and spares κ = σ = 0 a case of its own.
        Self { model: HestonVolatility { sigma: model.sigma.max(1e-15), ..*model }, periods }
    }

    /// d² = β² − 2σ²c, expanded so that the terms in u² cancel exactly at ρ = ±1.
    fn discriminant(&self, u: Complex) -> Complex {
        let HestonVolatility { kappa, sigma, rho, .. } = self.model;
        u * sigma * (sigma - 2.0 * kappa * rho - u * (sigma * (1.0 - rho) * (1.0 + rho))) + kappa * kappa
    }

    /// Solves the Riccati equation over one period, in a form that neither cancels as σ → 0 nor winds round the
    /// logarithm's branch point.
    fn step(&self, z: Complex, period: &Period, b: Complex) -> Step {
        let HestonVolatility { kappa, sigma, rho, .. } = self.model;
        let u = z * period.weight;
        let (beta, twice_c) = (kappa - u * (rho * sigma), u * (u - 1.0));
        let d = complex::sqrt(self.discriminant(u));
        let root = if (beta * d.conj()).re > 0.0 { twice_c / (beta + d) } else { (beta - d) / (sigma * sigma) };
        // (1 − exp(−dt))/d.
        let span = complex::exp_ratio(-d * period.length) * period.length;
        let excess = (root - b) * span * (0.5 * sigma * sigma);
        let next = (b + span * (twice_c - b * (beta + d)) * 0.5) / (excess + 1.0);
        Step { next, root, span, excess, d }
    }

    fn closed_cumulant(&self, z: Complex) -> Complex {
        let (mut b, mut integral) = (Complex::default(), Complex::default());
        for period in self.periods.iter().rev() {
            let Step { next, root, span, excess, .. } = self.step(z, period, b);
            integral += root * period.length + (b - root) * span * complex::log_ratio(excess);
            b = next;
        }
        integral * (self.model.kappa * self.model.theta) + b * self.model.v0
    }
}

struct Step {
    /// B at the start of the period.
    next: Complex,
    /// The fixed point that B tends to.
    root: Complex,
    span: Complex,
    /// The denominator of B, less 1.
    excess: Complex,
    d: Complex,
}

impl Law for LogMean<'_> {
    fn cumulant(&self, z: Complex) -> Complex {
        self.short_cumulant(z).unwrap_or_else(|| self.closed_cumulant(z))
    }

    /// B explodes at the first zero of exp(dt/2) × its denominator, which is real, and a sinusoid if d is imaginary.
    fn has_moment(&self, power: f64) -> bool {
        let survives = |b: Complex, period: &Period| {
            let Step { next, excess, d, .. } = self.step(power.into(), period, b);
            let angle = 0.5 * d.im * period.length;
            let positive = (complex::exp(Complex::new(0.0, angle)) * (excess + 1.0)).re > 0.0;
            (positive && angle.abs() < PI).then_some(next.re.into())
        };
        self.periods.iter().rev().try_fold(Complex::default(), survives).is_some()
    }

    fn max_halvings(&self) -> u32 {
        Period::max_halvings(self.periods)
    }

    fn is_certain(&self) -> bool {
        let HestonVolatility { v0, kappa, theta, .. } = self.model;
        let time: f64 = self.periods.iter().map(|period| period.length).sum();
        (v0 + kappa * theta * time) * time < 1e-22
    }
}
