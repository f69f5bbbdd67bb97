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

struct Stepper<R> {
    model: Diffusion,
    milstein: bool,
    smoothing: bool,
    /// A square-root process is fully truncated: this may go below zero, and only its positive part acts or is seen.
    state: Row<R>,
}

impl<R: Real> Stepper<R> {
    fn step(&mut self, position: &mut Position<R>, stride: &Stride<R>, milstein: bool) {
        let Diffusion { inflow, growth, volatility, square_root, .. } = self.model;
        let h = stride.step.length;
        // Milstein adds ½ b b′ (ΔW² − h).
        let curvature = if milstein { volatility * volatility * if square_root { 0.25 } else { 0.5 } } else { 0.0 };
        let near_zero = R::of(MILSTEIN_CLEARANCE * volatility * volatility * h);
        let [inflow, growth, volatility, curvature, h] = [inflow * h, growth * h, volatility, curvature, h].map(R::of);
        if square_root {
            return vectorised! {
                let (dw, level) = (stride.total(0), &position.level);
                position.volatility = lanes!(i => volatility * level[i].root());
                self.state = lanes!(i => {
                    let second_order = curvature * (level[i] - near_zero).indicator() * dw[i].fma(dw[i], -h);
                    self.state[i] + position.volatility[i].fma(dw[i], level[i].fma(growth, inflow + second_order))
                });
                position.level = lanes!(i => self.state[i].positive_part());
            };
        }
        let (drift, smoothing) = (growth - curvature * h, self.smoothing);
        vectorised! {
            let (dw, level) = (stride.total(0), position.level);
            if smoothing {
                position.volatility = lanes!(i => volatility * level[i]);
            }
            position.level = lanes!(i => level[i].fma(dw[i].fma(dw[i].fma(curvature, volatility), drift), level[i] + inflow));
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
