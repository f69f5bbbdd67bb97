//! Steps for one asset driven by one Brownian motion.

use super::Scheme;
use super::motion::{Appetite, Dynamics, Position, Setup, Stride, leave_last_piece};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Within this many σ²h of zero a square root has no useful expansion. Milstein's term there makes the bias fall
/// slowly and change sign, so it is left out.
pub const MILSTEIN_CLEARANCE: f64 = 2.0;

/// Euler or Milstein for dS = (`inflow` + `growth` S) dt + `volatility` S dW, or with √S in the last term.
#[derive(Clone, Copy)]
pub struct Diffusion {
    pub spot: f64,
    pub inflow: f64,
    pub growth: f64,
    pub volatility: f64,
    pub square_root: bool,
}

impl Diffusion {
    pub fn dynamics<R: Real>(self, setup: &Setup) -> Box<dyn Dynamics<R>> {
        Box::new(Stepper {
            model: self,
            milstein: setup.scheme == Scheme::Milstein,
            smoothing: setup.smoothing,
            state: Row::default(),
            terms: Coefficients::default(),
        })
    }

    /// The exact step of the logarithm, for no inflow and no square root.
    pub fn lognormal_dynamics<R: Real>(self, setup: &Setup) -> Box<dyn Dynamics<R>> {
        if setup.scheme == Scheme::Exact {
            Box::new(LogStepper { model: self, start: libm::log(self.spot) })
        } else {
            self.dynamics(setup)
        }
    }
}

struct Stepper<R: Real> {
    model: Diffusion,
    milstein: bool,
    smoothing: bool,
    /// A square-root process is fully truncated: this may go below zero, and only its positive part acts or is seen.
    state: Row<R>,
    terms: Coefficients<R>,
}

/// The terms of a step of one length. Grids repeat their lengths, so these are kept until it changes.
#[derive(Clone, Copy, Default)]
struct Coefficients<R> {
    length: f64,
    h: R,
    inflow: R,
    growth: R,
    volatility: R,
    /// Milstein adds ½ b b′ (ΔW² − h). This is ½ b b′, over S unless there is a square root.
    curvature: R,
    near_zero: R,
}

impl<R: Real> Coefficients<R> {
    #[cold]
    fn new(model: &Diffusion, length: f64) -> Self {
        let variance = model.volatility * model.volatility;
        Self {
            length,
            h: R::of(length),
            inflow: R::of(model.inflow * length),
            growth: R::of(model.growth * length),
            volatility: R::of(model.volatility),
            curvature: R::of(variance * if model.square_root { 0.25 } else { 0.5 }),
            near_zero: R::of(MILSTEIN_CLEARANCE * variance * length),
        }
    }
}

impl<R: Real> Stepper<R> {
    #[inline(always)]
    fn step(&mut self, position: &mut Position<R>, stride: &Stride<R>, milstein: bool) {
        if self.terms.length != stride.step.length {
            self.terms = Coefficients::new(&self.model, stride.step.length);
        }
        vectorised! {
            let Coefficients { h, inflow, growth, volatility, curvature, near_zero, .. } = self.terms;
            let (dw, level, curvature) = (stride.total(0), position.level, if milstein { curvature } else { R::ZERO });
            if self.model.square_root {
                position.volatility = lanes!(i => volatility * level[i].root());
                self.state = lanes!(i => {
                    let second_order = curvature * (level[i] - near_zero).indicator() * dw[i].fma(dw[i], -h);
                    self.state[i] + position.volatility[i].fma(dw[i], level[i].fma(growth, inflow + second_order))
                });
                position.level = lanes!(i => self.state[i].positive_part());
            } else {
                if self.smoothing {
                    position.volatility = lanes!(i => volatility * level[i]);
                }
                let drift = curvature.fma(-h, growth);
                position.level = lanes!(i => level[i].fma(dw[i].fma(dw[i].fma(curvature, volatility), drift), level[i] + inflow));
            }
        }
    }
}

impl<R: Real> Dynamics<R> for Stepper<R> {
    fn appetite(&self) -> Appetite {
        Appetite::brownian(1)
    }

    fn start(&mut self, position: &mut Position<R>) {
        let spot = R::of(self.model.spot);
        vectorised! {
            position.level = Row::splat(spot);
            if self.model.square_root {
                self.state = Row::splat(spot);
            }
        }
    }

    fn advance(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.step(position, stride, self.milstein);
    }

    /// Only Euler's step is Gaussian.
    fn finish(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.step(position, stride, false);
        if self.model.square_root {
            position.level = self.state;
        }
        leave_last_piece(position, stride);
    }
}

struct LogStepper {
    model: Diffusion,
    start: f64,
}

impl<R: Real> Dynamics<R> for LogStepper {
    fn appetite(&self) -> Appetite {
        Appetite::brownian(1)
    }

    fn start(&mut self, position: &mut Position<R>) {
        let (start, volatility) = (R::of(self.start), R::of(self.model.volatility));
        vectorised! {
            position.level = Row::splat(start);
            position.volatility = Row::splat(volatility);
        }
    }

    fn advance(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        let Diffusion { growth, volatility, .. } = self.model;
        let (drift, volatility) =
            (R::of((growth - 0.5 * volatility * volatility) * stride.step.length), R::of(volatility));
        vectorised! {
            let dw = stride.total(0);
            position.level = lanes!(i => position.level[i] + dw[i].fma(volatility, drift));
        }
    }
}
