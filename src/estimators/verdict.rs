//! The test that ends a run. It reads the main run's own samples, and no forecast.

use super::bias::Bias;
use super::corrections::PROBABLE;
use super::evidence::Evidence;
use super::schedule::{ACCEPTED_BIAS_SHARE, Design, Target};

/// An estimate of one quantity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figure {
    pub value: f64,
    pub standard_error: f64,
    pub bias: f64,
}

impl Figure {
    pub fn measure(design: &Design, evidence: &Evidence, quantity: usize) -> Self {
        let variance: f64 = design.terms.iter().map(|term| evidence.variance_of(term, quantity)).sum();
        let bias = Bias::measure(evidence, design.estimator, &design.shape, quantity).size;
        Self { value: design.value(evidence, quantity), standard_error: variance.sqrt(), bias }
    }

    pub fn rmse(&self) -> f64 {
        libm::hypot(self.standard_error, self.bias)
    }

    /// Once its errors have fallen by a factor: the largest that it may well be if `side` is 1, and the least if that is −1.
    pub fn foreseen(&self, factor: f64, side: f64) -> Self {
        let value = (self.value.abs() + side * PROBABLE * self.rmse()).max(0.0).copysign(self.value);
        Self { value, standard_error: self.standard_error / factor, bias: self.bias / factor }
    }
}

/// Returns the largest multiple of what its target allows that any error or any bias reaches. A run ends at 1 or less.
pub fn shortfall(figures: &[Figure], targets: &[Target]) -> f64 {
    let shortfalls = figures
        .iter()
        .zip(targets)
        .map(|(figure, target)| figure.rmse().max(figure.bias / ACCEPTED_BIAS_SHARE) / target.tolerance(figure.value));
    shortfalls.fold(0.0, f64::max)
}
