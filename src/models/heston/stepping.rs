//! Euler and Milstein steps on the price, with the variance fully truncated.

use super::Heston;
use crate::models::Scheme;
use crate::models::diffusion::MILSTEIN_CLEARANCE;
use crate::models::motion::{Appetite, Dynamics, Position, Stride, leave_last_piece};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Channel 0 is the asset's Brownian motion W, and channel 1 is independent of it.
pub struct Stepping<R: Real> {
    model: Heston,
    milstein: bool,
    /// It may go below zero, where only its positive part acts.
    variance: Row<R>,
}

impl<R: Real> Stepping<R> {
    pub fn new(model: &Heston, scheme: Scheme) -> Self {
        Self { model: model.clone(), milstein: scheme == Scheme::Milstein, variance: Row::default() }
    }

    fn step(&mut self, position: &mut Position<R>, stride: &Stride<R>, milstein: bool) {
        let Heston { rate, dividend_yield, kappa, theta, sigma, rho, .. } = self.model;
        let h = stride.step.length;
        let [growth, inflow, outflow, apart] =
            [(rate - dividend_yield) * h, kappa * theta * h, kappa * h, (1.0 - rho * rho).sqrt()].map(R::of);
        let [quarter_sigma, half] = if milstein { [0.25 * sigma, 0.5] } else { [0.0; 2] }.map(R::of);
        let near_zero = R::of(MILSTEIN_CLEARANCE * sigma * sigma * h);
        let [sigma, rho, h] = [sigma, rho, h].map(R::of);
        vectorised! {
            let (dw, other) = (stride.total(0), stride.total(1));
            let db: Row<R> = lanes!(i => dw[i].fma(rho, apart * other[i]));
            let (price, raw) = (&position.level, &self.variance);
            let root: Row<R> = lanes!(i => raw[i].positive_part().root());
            position.volatility = lanes!(i => root[i] * price[i]);
            position.level = lanes!(i => {
                // Milstein's terms without the Lévy area: ½v (ΔW² − h) + ¼σ (ΔW ΔB − ρh).
                let cross = quarter_sigma * (raw[i] - near_zero).indicator() * dw[i].fma(db[i], -rho * h);
                let second_order = (half * raw[i].positive_part()).fma(dw[i].fma(dw[i], -h), cross);
                price[i].fma(root[i].fma(dw[i], growth + second_order), price[i])
            });
            self.variance = lanes!(i => {
                let shock = root[i].fma(db[i], quarter_sigma * (raw[i] - near_zero).indicator() * db[i].fma(db[i], -h));
                shock.fma(sigma, raw[i].positive_part().fma(-outflow, raw[i] + inflow))
            });
        }
    }
}

impl<R: Real> Dynamics<R> for Stepping<R> {
    fn appetite(&self) -> Appetite {
        Appetite::brownian(2)
    }

    fn start(&mut self, position: &mut Position<R>) {
        vectorised! {
            position.level = Row::splat(R::of(self.model.spot));
            self.variance = Row::splat(R::of(self.model.v0));
        }
    }

    fn advance(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.step(position, stride, self.milstein);
    }

    /// Only Euler's step is Gaussian.
    fn finish(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.step(position, stride, false);
        leave_last_piece(position, stride);
    }
}
