//! The average of a log price, with a Gaussian part of it left for the payoff to integrate.
//!
//! An increment of the log price enters the average with the weight w of the looks after it. Under a random variance,
//! the noise that is independent of that variance is not drawn, and adds Σ w² times its own variance. Under a known
//! volatility that would leave nothing to simulate, so the part is the average's projection on W(T), which holds three
//! quarters of its variance.

use super::average::Average;
use super::{Observer, ObserverSetup};
use crate::models::motion::{PathState, Space, Stride};
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

pub struct ConditionalAverage<'a, R: Real> {
    setup: ObserverSetup<'a>,
    /// Whether the volatility is known.
    is_projected: bool,
    drawn: Average<'a, R>,
    /// The weight of the looks still to come.
    to_come: f64,
    /// Under a known volatility: the average's covariance with W so far, and the time.
    covariance: f64,
    time: f64,
    /// W so far, or under a random variance the average's undrawn variance.
    sum: Row<R>,
    /// [`PathState::undrawn`] before the step.
    undrawn: Row<R>,
    /// The Gaussian's mean and standard deviation.
    rows: [Row<R>; 2],
}

impl<'a, R: Real> ConditionalAverage<'a, R> {
    pub fn new(is_projected: bool, setup: ObserverSetup<'a>) -> Self {
        // Undrawn noise has undrawn bridges.
        let (drawn, zero) =
            (Average::new(Space::Log, ObserverSetup { bridges: is_projected, ..setup }), Row::default());
        Self {
            setup,
            is_projected,
            drawn,
            to_come: 1.0,
            covariance: 0.0,
            time: 0.0,
            sum: zero,
            undrawn: zero,
            rows: [zero; 2],
        }
    }
}

impl<R: Real> Observer<R> for ConditionalAverage<'_, R> {
    fn start(&mut self, state: &PathState<R>) {
        self.drawn.start(state);
        (self.to_come, self.covariance, self.time) = (1.0, 0.0, 0.0);
        vectorised!((self.sum, self.undrawn) = (Row::default(), Row::default()));
    }

    fn observe(&mut self, state: &PathState<R>, stride: &Stride<R>) {
        self.drawn.observe(state, stride);
        let (look, h) = (self.setup.looks.of(stride.step), stride.step.length);
        let weight = self.to_come - look.weights[0];
        self.to_come = weight - look.weights[1];
        if self.is_projected {
            self.covariance += weight * h * state.volatility[0].wide();
            self.time += h;
            vectorised! {
                let dw = stride.total(0);
                set_lanes!(self.sum, i => self.sum[i] + dw[i]);
            }
        } else {
            let share = R::of(weight * weight + look.bridge_variance / h);
            vectorised! {
                set_lanes!(self.sum, i => (state.undrawn[i] - self.undrawn[i]).fma(share, self.sum[i]));
                set_lanes!(self.undrawn, i => state.undrawn[i]);
            }
        }
    }

    fn update(&mut self, normal: &Row<R>) {
        self.drawn.update(normal);
        let drawn = &self.drawn.rows()[0];
        vectorised! {
            self.rows = if self.is_projected {
                let [slope, deviation] = [-self.covariance / self.time, self.covariance / self.time.sqrt()].map(R::of);
                [lanes!(i => self.sum[i].fma(slope, drawn[i])), Row::splat(deviation)]
            } else {
                [*drawn, lanes!(i => self.sum[i].root())]
            };
        }
    }

    fn rows(&self) -> &[Row<R>] {
        &self.rows
    }
}
