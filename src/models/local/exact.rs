//! The exact step of a surface's price, which is a known function of the time and of a Brownian motion.
//!
//! A path keeps that driver from step to step. It is found afresh from the price where a period starts, and wherever
//! something else has moved the price. A quanto's adjustment is a constant drift of the driver.

use super::Local;
use super::chart::{Chart, LEAST_MOVING};
use crate::market::surface::FittedSurface;
use crate::market::time::SAME_TIME;
use crate::models::law::Drift;
use crate::models::motion::{Dynamics, Layout, PathState, Setup, Stride, Surprises};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::Points;

pub struct ExactStepper<'a, R: Real> {
    law: &'a Local,
    surface: &'a FittedSurface,
    drift: Drift<'a>,
    /// Whether anything reads the volatility.
    shows_volatility: bool,
    chart: Chart<R>,
    /// The paths, and the period and the time at which they were left, if they still stand there.
    points: Points<R>,
    left_at: Option<(usize, f64)>,
    surprises: Option<Box<Surprises<R>>>,
}

impl<'a, R: Real> ExactStepper<'a, R> {
    pub fn new(law: &'a Local, surface: &'a FittedSurface, drift: Drift<'a>, setup: &Setup) -> Self {
        let (chart, points, left_at) = Default::default();
        let (shows_volatility, surprises) = (setup.smoothing || setup.hedges, setup.hedges.then(Box::default));
        Self { law, surface, drift, shows_volatility, chart, points, left_at, surprises }
    }

    fn enter(&mut self, period: usize, time: f64) {
        self.chart.take_map(self.surface, period, time);
        vectorised!(self.chart.map.invert(&mut self.points));
    }

    /// Writes the volatility at the step's start, and for a hedge Milstein's two terms.
    fn show(&mut self, state: &mut PathState<R>, dw: &Row<R>, years: f64) {
        let (Points { value, slope, bend, .. }, split) = (&self.points, self.chart.split);
        let [ratio, half_years, per_year] = [split.floor / split.scale, 0.5 * years, 1.0 / years].map(R::of);
        vectorised! {
            let mut shares = Row::splat(R::ONE);
            if split.floor > 0.0 {
                set_lanes!(shares, i => R::ONE / ratio.fma((-value[i]).exponential(), R::ONE));
            }
            state.volatility = lanes!(i => shares[i] * slope[i]);
            if let Some(Surprises { moves: [surprise, _], curvature, .. }) = self.surprises.as_deref_mut() {
                let volatility = &state.volatility;
                *curvature = lanes!(i => half_years * shares[i].fma(bend[i], volatility[i] * (slope[i] - volatility[i])));
                *surprise = lanes!(i => curvature[i].fma((dw[i] * per_year).fma(dw[i], -R::ONE), volatility[i] * dw[i]));
            }
        }
    }

    fn walk(&mut self, dw: &Row<R>, share: f64, years: f64, period: usize, until: f64) {
        let [share, drift] = [share, -self.law.quanto * share * years].map(R::of);
        self.chart.take_map(self.surface, period, until);
        vectorised! {
            set_lanes!(self.points.at, i => self.points.at[i] + dw[i].fma(share, drift));
            self.chart.map.read(&mut self.points);
        }
    }
}

impl<R: Real> Dynamics<R> for ExactStepper<'_, R> {
    fn layout(&self) -> Layout {
        Layout::brownian(1)
    }

    fn start(&mut self, state: &mut PathState<R>) {
        self.left_at = None;
        vectorised!(state.level = Row::splat(R::of(libm::log(self.drift.spot))));
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        let (surface, start, years) = (self.surface, self.law.today + stride.step.start, stride.step.length);
        // A grid that skips an ex-date has paid the dividend at the step's start.
        let (end, paid) = (start + years, start + years - SAME_TIME);
        let mut period = surface.period_at((start + SAME_TIME).min(end));
        let is_unbroken = !self.drift.jumps && surface.is_unbroken(start, end);
        let kept = self.left_at.filter(|&(_, time)| is_unbroken && (time - start).abs() <= SAME_TIME);
        // What lies below the dividends to come only grows with the forward.
        let mut held_share = None;
        if kept.is_none() {
            self.chart.split = surface.split(start, paid);
            vectorised! {
                let log_prices: Row<R> = lanes!(i => state.level[i] + state.dividend_shift[i]);
                self.chart.strip(&log_prices, &mut self.points.value);
                if self.chart.split.floor > 0.0 && !is_unbroken {
                    let per_floor = R::of((1.0 - LEAST_MOVING) / self.chart.split.floor);
                    held_share = Some(lanes!(i => (log_prices[i].exponential() * per_floor).at_most(R::ONE)));
                }
            }
        }
        if kept.is_none_or(|(own, _)| own != period) {
            self.enter(period, start);
        }
        self.chart.split = surface.split(end, paid);
        let dw = vectorised!(stride.total(0));
        if self.shows_volatility {
            self.show(state, &dw, years);
        }
        // A grid that skips an expiry shares the increment among the periods, which finer levels put right.
        let (mut from, mut rest) = (start, 1.0);
        while let Some(&until) = surface.ends().get(period).filter(|&&until| until < paid && period + 1 < surface.ends().len()) {
            self.walk(&dw, (until - from) / years, years, period, until);
            (rest, from, period) = (rest - (until - from) / years, until, period + 1);
            self.enter(period, from);
        }
        self.walk(&dw, rest, years, period, end);
        self.left_at = Some((period, end));
        let (value, [floor, scale]) = (&self.points.value, [self.chart.split.floor, self.chart.split.scale].map(R::of));
        vectorised! {
            let log_prices = match held_share {
                Some(held) => lanes!(i => value[i].exponential().fma(scale, held[i] * floor).logarithm()),
                None => self.chart.log_prices(value),
            };
            state.level = lanes!(i => log_prices[i] - state.dividend_shift[i]);
        }
    }

    fn transfer(&mut self, _: &mut Transfer<R>) {
        self.left_at = None;
    }

    fn surprises(&self) -> Option<&Surprises<R>> {
        self.surprises.as_deref()
    }
}
