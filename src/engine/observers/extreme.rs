//! The highest or lowest price of a path.

use super::bridge::CONTINUITY_CORRECTION;
use super::range::Side;
use super::{Observer, ObserverSetup};
use crate::models::motion::{PathState, Step, Stride};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

pub struct Extreme<'a, R: Real> {
    setup: ObserverSetup<'a>,
    side: R,
    peak_today: R,
    /// The largest value of `side` times the level.
    peak: Row<R>,
    price: Row<R>,
}

impl<'a, R: Real> Extreme<'a, R> {
    pub fn new(side: f64, setup: ObserverSetup<'a>) -> Self {
        // Any price that is seen is further than these.
        let so_far = if side > 0.0 { 0.0 } else { f64::MAX };
        let (peak_today, zero) = (R::of(side * setup.space.level(so_far)), Row::default());
        Self { setup, side: R::of(side), peak_today, peak: zero, price: zero }
    }
}

impl<R: Real> Observer<R> for Extreme<'_, R> {
    fn start(&mut self, _: &PathState<R>) {
        vectorised!(self.peak = Row::splat(self.peak_today));
    }

    fn see_peak(&mut self, _: Side, peak: &Row<R>, state: &PathState<R>, step: &Step) {
        let (highest, volatility) = (&mut self.peak, &state.volatility);
        let shift = R::of(-CONTINUITY_CORRECTION * self.setup.looks.of(step).spacing.unwrap_or(0.0).sqrt());
        vectorised!(*highest = lanes!(i => highest[i].greater(volatility[i].magnitude().fma(shift, peak[i]))));
    }

    fn observe(&mut self, state: &PathState<R>, stride: &Stride<R>) {
        let (side, highest) = (self.side, &mut self.peak);
        if self.setup.looks.of(stride.step).at_end && (!self.setup.sees_bridge(stride.step) || state.went_ex) {
            vectorised!(set_lanes!(highest, i => highest[i].greater(side * state.level[i])));
        }
    }

    fn update(&mut self, _: &Row<R>) {
        vectorised!(self.price = self.setup.space.prices(&lanes!(i => self.side * self.peak[i])));
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows([&mut self.peak]);
    }

    fn rows(&self) -> &[Row<R>] {
        std::slice::from_ref(&self.price)
    }
}
