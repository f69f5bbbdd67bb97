//! Euler and Milstein steps for one asset driven by one Brownian motion.

use super::Scheme;
use super::law::Drift;
use super::motion::{Dynamics, Layout, PathState, Setup, Stride, leave_last_piece};
use crate::market::term_structure::TermStructure;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Within this many σ²h of zero a square root has no useful expansion. Milstein's term there makes the bias fall
/// slowly and change sign, so it is left out.
pub const MILSTEIN_CLEARANCE: f64 = 2.0;

/// The volatility of the price.
#[derive(Clone, Copy)]
pub enum Elasticity<'a> {
    /// σ(t) S, for this forward variance σ².
    Proportional(&'a TermStructure),
    /// σ √S.
    SquareRoot(f64),
}

pub struct Stepper<'a, R: Real> {
    drift: Drift<'a>,
    elasticity: Elasticity<'a>,
    milstein: bool,
    smoothing: bool,
    /// A square-root process is fully truncated: this may go below zero, and only its positive part acts or is seen.
    state: Row<R>,
    terms: Coefficients<R>,
}

/// The terms of a step. Grids repeat their steps, so these are kept until the step's length or rates change.
#[derive(Clone, Copy, Default)]
struct Coefficients<R> {
    /// The length, the growth rate and the variance that they are made from.
    inputs: [f64; 3],
    h: R,
    inflow: R,
    growth: R,
    volatility: R,
    /// Milstein adds ½ b b′ (ΔW² − h). This is ½ b b′, over S unless there is a square root.
    curvature: R,
    near_zero: R,
}

impl<'a, R: Real> Stepper<'a, R> {
    pub fn new(drift: Drift<'a>, elasticity: Elasticity<'a>, setup: &Setup) -> Self {
        let (milstein, smoothing) = (setup.scheme == Scheme::Milstein, setup.smoothing);
        Self { drift, elasticity, milstein, smoothing, state: Row::default(), terms: Coefficients::default() }
    }

    fn is_square_root(&self) -> bool {
        matches!(self.elasticity, Elasticity::SquareRoot(_))
    }

    #[cold]
    fn coefficients(&self, inputs @ [length, growth, variance]: [f64; 3]) -> Coefficients<R> {
        Coefficients {
            inputs,
            h: R::of(length),
            inflow: R::of(self.drift.inflow * length),
            growth: R::of(growth * length),
            volatility: R::of(variance.sqrt()),
            curvature: R::of(variance * if self.is_square_root() { 0.25 } else { 0.5 }),
            near_zero: R::of(MILSTEIN_CLEARANCE * variance * length),
        }
    }

    #[inline(always)]
    fn step(&mut self, state: &mut PathState<R>, stride: &Stride<R>, milstein: bool) {
        let (start, length) = (stride.step.start, stride.step.length);
        let variance = match self.elasticity {
            Elasticity::Proportional(variance) => variance.mean(start, length).max(0.0),
            Elasticity::SquareRoot(sigma) => sigma * sigma,
        };
        let inputs = [length, self.drift.growth.mean(start, length), variance];
        if self.terms.inputs != inputs {
            self.terms = self.coefficients(inputs);
        }
        vectorised! {
            let Coefficients { h, inflow, growth, volatility, curvature, near_zero, .. } = self.terms;
            let (dw, level, curvature) = (stride.total(0), state.level, if milstein { curvature } else { R::ZERO });
            if self.is_square_root() {
                state.volatility = lanes!(i => volatility * level[i].root());
                self.state = lanes!(i => {
                    let second_order = curvature * (level[i] - near_zero).indicator() * dw[i].fma(dw[i], -h);
                    self.state[i] + state.volatility[i].fma(dw[i], level[i].fma(growth, inflow + second_order))
                });
                state.level = lanes!(i => self.state[i].positive_part());
            } else {
                if self.smoothing {
                    state.volatility = lanes!(i => volatility * level[i]);
                }
                let drift = curvature.fma(-h, growth);
                state.level = lanes!(i => level[i].fma(dw[i].fma(dw[i].fma(curvature, volatility), drift), level[i] + inflow));
            }
        }
    }
}

impl<R: Real> Dynamics<R> for Stepper<'_, R> {
    fn layout(&self) -> Layout {
        Layout::brownian(1)
    }

    fn start(&mut self, state: &mut PathState<R>) {
        let spot = R::of(self.drift.spot);
        vectorised! {
            state.level = Row::splat(spot);
            if self.is_square_root() {
                self.state = Row::splat(spot);
            }
        }
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.step(state, stride, self.milstein);
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows([&mut self.state]);
    }

    /// Only Euler's step is Gaussian.
    fn finish(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.step(state, stride, false);
        if self.is_square_root() {
            state.level = self.state;
        }
        leave_last_piece(state, stride);
    }
}
