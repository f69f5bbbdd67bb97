//! The cumulant function of the square-root process, whose law is a scaled non-central χ².

use super::complex::{self, Complex};
use super::fourier::{self, Law};
use crate::models::square_root::SquareRoot;

pub fn time_values(model: &SquareRoot, forward: f64, maturity: f64, strikes: &[f64]) -> Option<Vec<f64>> {
    if forward < 1e-100 {
        return Some(vec![0.0; strikes.len()]);
    }
    let decay = -model.kappa * maturity;
    let span = complex::exp_ratio(decay.into()).re * maturity;
    let law = Level {
        scale: 0.5 * model.sigma * model.sigma * span / forward,
        remembered: model.start * libm::exp(decay) / forward,
    };
    // The put struck at 0 is worthless, which an infinite strike tells the integrator.
    let relative = |&strike: &f64| if strike > 0.0 { strike / forward - 1.0 } else { f64::NEG_INFINITY };
    let values = fourier::time_values(&[law], &strikes.iter().map(relative).collect::<Vec<_>>())?;
    Some(values[0].iter().map(|value| value * forward).collect())
}

/// The final level over its mean, less 1.
struct Level {
    /// The reciprocal of the power at which the moments explode.
    scale: f64,
    /// The share of the mean that comes from today's level.
    remembered: f64,
}

impl Law for Level {
    const POLE: f64 = 0.0;

    fn cumulant(&self, z: Complex) -> Complex {
        let s = z * self.scale;
        z * ((complex::log_ratio(-s) - 1.0) * (1.0 - self.remembered) + s / (1.0 - s) * self.remembered)
    }

    fn has_moment(&self, power: f64) -> bool {
        power * self.scale < 1.0
    }

    fn is_certain(&self) -> bool {
        self.scale < 1e-20
    }
}
