//! Euler and Milstein steps on the price, with the variance fully truncated.

use super::StochasticVariance;
use crate::models::Scheme;
use crate::models::law::Drift;
use crate::models::motion::{Dynamics, Layout, PathState, Stride, leave_last_piece};
use crate::models::square_root::SquareRoot;
use crate::models::stepper::MILSTEIN_CLEARANCE;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Channel 0 is the asset's Brownian motion W, and channel 1 is independent of it.
pub struct Stepping<'a, R: Real> {
    drift: Drift<'a>,
    model: StochasticVariance,
    milstein: bool,
    /// It may go below zero, where only its positive part acts.
    variance: Row<R>,
}

impl<'a, R: Real> Stepping<'a, R> {
    pub fn new(drift: Drift<'a>, model: StochasticVariance, scheme: Scheme) -> Self {
        Self { drift, model, milstein: scheme == Scheme::Milstein, variance: Row::default() }
    }

    fn step(&mut self, state: &mut PathState<R>, stride: &Stride<R>, milstein: bool) {
        let StochasticVariance { variance: SquareRoot { kappa, theta, sigma, .. }, rho, quanto } = self.model;
        let h = stride.step.length;
        let [growth, inflow, outflow, apart] =
            [self.drift.growth.mean(stride.step.start, h) * h, kappa * theta * h, kappa * h, (1.0 - rho * rho).sqrt()]
                .map(R::of);
        let [quarter_sigma, half] = if milstein { [0.25 * sigma, 0.5] } else { [0.0; 2] }.map(R::of);
        let near_zero = R::of(MILSTEIN_CLEARANCE * sigma * sigma * h);
        let [sigma, rho, quanto, h] = [sigma, rho, quanto * h, h].map(R::of);
        vectorised! {
            let (dw, other) = (stride.total(0), stride.total(1));
            let db: Row<R> = lanes!(i => dw[i].fma(rho, apart * other[i]));
            let (price, raw) = (&state.level, &self.variance);
            let root: Row<R> = lanes!(i => raw[i].positive_part().root());
            state.volatility = lanes!(i => root[i] * price[i]);
            state.level = lanes!(i => {
                // Milstein's terms without the Lévy area: ½v (ΔW² − h) + ¼σ (ΔW ΔB − ρh).
                let cross = quarter_sigma * (raw[i] - near_zero).indicator() * dw[i].fma(db[i], -rho * h);
                let second_order = (half * raw[i].positive_part()).fma(dw[i].fma(dw[i], -h), cross);
                price[i].fma(root[i].fma(dw[i] - quanto, growth + second_order), price[i])
            });
            self.variance = lanes!(i => {
                let shock = root[i].fma(db[i], quarter_sigma * (raw[i] - near_zero).indicator() * db[i].fma(db[i], -h));
                shock.fma(sigma, raw[i].positive_part().fma(-outflow, raw[i] + inflow))
            });
        }
    }
}

impl<R: Real> Dynamics<R> for Stepping<'_, R> {
    fn layout(&self) -> Layout {
        Layout::brownian(2)
    }

    fn start(&mut self, state: &mut PathState<R>) {
        vectorised! {
            state.level = Row::splat(R::of(self.drift.spot));
            self.variance = Row::splat(R::of(self.model.variance.start));
        }
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.step(state, stride, self.milstein);
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows([&mut self.variance]);
    }

    fn variance(&self) -> Option<&Row<R>> {
        Some(&self.variance)
    }

    /// Only Euler's step is Gaussian.
    fn finish(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.step(state, stride, false);
        leave_last_piece(state, stride);
    }
}
