//! The errors of a sum of independent runs, and the share of its tolerance that each should have.

use crate::estimators::driver::Figure;
use crate::tasks::estimate::Quantity;

/// A bias that is measured with its sign may still be this share off, which does not cancel against another's.
const DOUBT: f64 = 0.5;

/// Variances add. So do the biases that the levels measure, with their signs, and the variances of the noise in those. Any
/// other bias, such as half the gap between two bounds, may have the same sign in every run.
#[derive(Clone, Copy, Default)]
pub struct Sum {
    value: f64,
    unit: f64,
    variance: f64,
    signed: f64,
    variance_of_signed: f64,
    /// What those would come to if they all had one sign.
    sizes: f64,
    unsigned: f64,
}

impl Sum {
    pub fn add(&mut self, Quantity { figure, unit, lean }: Quantity) {
        let size = libm::hypot(lean.signed, lean.noise);
        self.value += figure.value;
        self.unit += unit;
        self.variance += figure.standard_error * figure.standard_error;
        self.signed += lean.signed;
        self.variance_of_signed += lean.noise * lean.noise + (DOUBT * lean.signed).powi(2);
        self.sizes += size;
        self.unsigned += (figure.bias - size).max(0.0);
    }

    pub fn total(&self) -> Quantity {
        let measured = (self.signed * self.signed + self.variance_of_signed).sqrt().min(self.sizes);
        let figure = Figure { value: self.value, standard_error: self.variance.sqrt(), bias: measured + self.unsigned };
        Quantity { figure, unit: self.unit, ..Quantity::ZERO }
    }
}

/// One run's part in one sum, and the work that it took.
pub struct Term {
    pub sum: usize,
    pub quantity: Quantity,
    pub work: f64,
}

/// For each term, the error that meets its sum's aim for the least work, if its errors all scale alike.
///
/// A run that reached e for the work w takes w (e/ε)² to reach ε, so ε is best in proportion to (w e²)^¼.
pub fn shares(terms: &[Term], aims: &[f64]) -> Vec<f64> {
    let mut sums = vec![Sum::default(); aims.len()];
    let weights = Vec::from_iter(terms.iter().map(|&Term { sum, quantity, work }| {
        let error = quantity.figure.rmse();
        let weight = (work.max(1.0).sqrt() * error.max(1e-3 * aims[sum])).sqrt();
        sums[sum].add(quantity.times(if error > 0.0 { weight / error } else { 0.0 }));
        weight
    }));
    let share =
        |(term, weight): (&Term, f64)| aims[term.sum] * (weight / sums[term.sum].total().figure.rmse()).min(1.0);
    terms.iter().zip(weights).map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimators::bias::Lean;

    #[test]
    fn measured_biases_cancel_or_add_with_their_signs_and_others_only_add() {
        let bias_of = |each: &[[f64; 3]]| {
            let mut sum = Sum::default();
            for &[signed, noise, bias] in each.iter().cycle().take(100) {
                let figure = Figure { value: 0.0, standard_error: 0.0, bias };
                sum.add(Quantity { figure, unit: 0.0, lean: Lean { signed, noise } });
            }
            sum.total().figure.bias
        };
        assert_eq!(bias_of(&[[1.0, 0.0, 1.0]]), 100.0);
        assert_eq!(bias_of(&[[1.0, 0.0, 1.0], [-1.0, 0.0, 1.0]]), 5.0);
        assert_eq!(bias_of(&[[0.0, 1.0, 1.0]]), 10.0);
        assert_eq!(bias_of(&[[0.0, 1.0, 3.0]]), 210.0);
    }
}
