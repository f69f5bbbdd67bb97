//! A surface's price as a function of its driver at one time, read for a block.

use super::Local;
use crate::market::surface::{FittedSurface, Split};
use crate::numerics::lanes::{Row, lanes, set_lanes};
use crate::numerics::real::Real;
use crate::numerics::spline::{Points, Spline};

/// A jump can take a price below its dividends to come. This share of it then still moves.
pub const LEAST_MOVING: f64 = 1e-9;

/// The points that it fills in are values of ln X, at values of the driver.
#[derive(Default)]
pub struct Chart<R> {
    pub map: Spline<R>,
    pub split: Split,
}

impl<R: Real> Chart<R> {
    /// Takes the map of one period at a time. This time, and the others here, are counted from the surface's own today.
    pub fn take_map(&mut self, surface: &FittedSurface, period: usize, time: f64) {
        surface.tables(period).write(surface.ends()[period] - time, &mut self.map);
    }

    /// Goes to a time of a step that holds no expiry and no ex-date, and whose middle is at another. The law has a surface.
    pub fn move_to(&mut self, law: &Local, time: f64, middle: f64) {
        let surface = law.surface().expect("only a surface has a chart");
        let [time, middle] = [time, middle].map(|time| law.today + time);
        self.take_map(surface, surface.period_at(middle), time);
        self.split = surface.split(time, middle);
    }

    /// Writes ln X at some log prices.
    #[inline(always)]
    pub fn strip(&self, log_prices: &Row<R>, out: &mut Row<R>) {
        let [floor, least, log_scale] = [self.split.floor, LEAST_MOVING, libm::log(self.split.scale)].map(R::of);
        if self.split.floor > 0.0 {
            let prices: Row<R> = lanes!(i => log_prices[i].exponential());
            *out = lanes!(i => (prices[i] - floor).at_least(least * prices[i]).logarithm() - log_scale);
        } else {
            *out = lanes!(i => log_prices[i] - log_scale);
        }
    }

    /// Fills in some points from their log prices.
    #[inline(always)]
    pub fn locate(&self, log_prices: &Row<R>, points: &mut Points<R>) {
        self.strip(log_prices, &mut points.value);
        self.map.invert(points);
    }

    /// The log prices at some values of ln X.
    #[inline(always)]
    pub fn log_prices(&self, logarithms: &Row<R>) -> Row<R> {
        if self.split.floor > 0.0 {
            let [floor, scale] = [self.split.floor, self.split.scale].map(R::of);
            lanes!(i => logarithms[i].exponential().fma(scale, floor).logarithm())
        } else {
            let log_scale = R::of(libm::log(self.split.scale));
            lanes!(i => logarithms[i] + log_scale)
        }
    }

    /// Writes the price's own volatility at some prices.
    #[inline(always)]
    pub fn volatilities(&self, prices: &Row<R>, out: &mut Row<R>) {
        let (floor, mut points) = (R::of(self.split.floor), Points::default());
        self.locate(&lanes!(i => prices[i].at_least(R::TINY).logarithm()), &mut points);
        set_lanes!(out, i => points.slope[i] * (R::ONE - floor / prices[i].at_least(R::TINY)).positive_part());
    }
}
