//! The same cumulants over many short periods, several times sooner.
//!
//! With B = p/q the Riccati equation is linear in (p, q), and ∫B = (2/σ²)(½∫β − ln q). Over a short period its matrix is a
//! series in d², so a pass over the dates takes no root, quotient or logarithm until its end. Each function gives `None`
//! where a period is too long for that.

use std::f64::consts::TAU;

use super::LogMean;
use crate::analytic::Period;
use crate::analytic::complex::{self, Complex};
use crate::models::HestonVolatility;

/// The two terms of ∫B cancel as σ → 0. Up to this κθ/σ², a cumulant loses no more than four digits.
const MOST_CANCELLING: f64 = 1e3;

/// (p, q).
type Pair = [Complex; 2];

fn applied([first, second]: &[Pair; 2], [p, q]: Pair) -> Pair {
    [first[0] * p + second[0] * q, first[1] * p + second[1] * q]
}

/// Whether q moved by so little that it cannot have gone round zero.
fn is_near(before: Complex, after: Complex) -> bool {
    (after - before).norm_sqr() < 0.5 * before.norm_sqr()
}

impl LogMean<'_> {
    /// The columns of the matrix that takes (p, q) back over a period.
    #[inline(always)]
    fn matrix(&self, u: Complex, length: f64) -> Option<[Pair; 2]> {
        let HestonVolatility { kappa, sigma, rho, .. } = self.model;
        let [cosh, ratio] = complex::cosh_and_sinh_ratio(self.discriminant(u) * (0.25 * length * length))?;
        let sinh = ratio * (0.5 * length);
        let damping = (kappa - u * (rho * sigma)) * sinh;
        Some([[cosh - damping, sinh * (-sigma * sigma)], [u * (u - 1.0) * sinh, cosh + damping]])
    }

    pub(super) fn short_cumulant(&self, z: Complex) -> Option<Complex> {
        let HestonVolatility { v0, kappa, theta, sigma, rho } = self.model;
        // One period gains nothing, and a calibration's differences need its every digit.
        if self.periods.len() == 1 || kappa * theta > MOST_CANCELLING * sigma * sigma {
            return None;
        }
        let (mut pair, mut turns) = ([Complex::default(), Complex::from(1.0)], 0.0);
        let (mut time, mut weighted_time) = (0.0, 0.0);
        for &Period { length, weight } in self.periods.iter().rev() {
            let before = pair[1];
            pair = applied(&self.matrix(z * weight, length)?, pair);
            if !is_near(before, pair[1]) {
                return None;
            }
            if before.re < 0.0 {
                turns += f64::from(pair[1].im.is_sign_negative()) - f64::from(before.im.is_sign_negative());
            }
            (time, weighted_time) = (time + length, weighted_time + weight * length);
        }
        let log = complex::log(pair[1]) + Complex::new(0.0, TAU * turns);
        let integral = (kappa * time - z * (rho * sigma * weighted_time) - log * 2.0) / (sigma * sigma);
        Some(integral * (kappa * theta) + pair[0] / pair[1] * v0).filter(|cumulant| cumulant.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_agree_with_the_closed_form_however_often_q_turns() {
        let periods = Period::between(&Vec::from_iter((1..=200).map(|at| 0.01 * f64::from(at + at / 7))));
        for (sigma, rho) in [(0.01, 0.3), (0.5, -0.7), (1.5, 0.9), (1.0, -1.0)] {
            let law = LogMean::new(&HestonVolatility { v0: 0.09, kappa: 1.5, theta: 0.04, sigma, rho }, &periods);
            for z in
                [Complex::new(0.5, 0.0), Complex::new(-0.4, 3.0), Complex::new(0.0, 30.0), Complex::new(0.5, -25.0)]
            {
                let miss = (law.short_cumulant(z).unwrap() - law.closed_cumulant(z)).l1_norm();
                assert!(miss < 1e-10, "{sigma}, {rho} at {z}: {miss}");
            }
        }
    }
}
