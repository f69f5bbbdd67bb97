//! The exact step of a surface's price, which is a known function of the time and of a Brownian motion.
//!
//! A path keeps that driver from step to step. It is found afresh from the price where a period starts, and wherever
//! something else has moved the price. The dividends to come are a fixed part of the price, so a step may cross an ex-date.
//! A quanto's adjustment is a constant drift of the driver.

use std::sync::Arc;

use super::Local;
use super::chart::{Chart, LEAST_MOVING, Legs};
use crate::market::surface::{FittedSurface, Split};
use crate::market::time::SAME_TIME;
use crate::models::law::Drift;
use crate::models::motion::{Dynamics, Layout, PathState, Setup, Step, Stride, Surprises};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::Points;

pub struct ExactStepper<'a, R: Real> {
    law: &'a Local,
    surface: &'a Arc<FittedSurface>,
    drift: Drift<'a>,
    /// Whether anything reads the volatility.
    shows_volatility: bool,
    legs: Legs,
    /// The paths, and the period and the time at which they were left, if they still stand there.
    points: Points<R>,
    left_at: Option<(usize, f64)>,
    surprises: Option<Box<Surprises<R>>>,
}

impl<'a, R: Real> ExactStepper<'a, R> {
    pub fn new(law: &'a Local, surface: &'a Arc<FittedSurface>, drift: Drift<'a>, setup: &Setup) -> Self {
        let (legs, points, left_at) = Default::default();
        let (shows_volatility, surprises) = (setup.watches || setup.hedges, setup.hedges.then(Box::default));
        Self { law, surface, drift, shows_volatility, legs, points, left_at, surprises }
    }

    /// Writes the volatility at the step's start, and for a hedge Milstein's two terms.
    fn show(&mut self, split: Split, state: &mut PathState<R>, dw: &Row<R>, years: f64) {
        let Points { value, slope, bend, .. } = &self.points;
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

    /// Takes a share of a step, to where a chart is.
    fn walk(&mut self, dw: &Row<R>, share: f64, years: f64, chart: &Chart) {
        let [share, drift] = [share, -self.law.quanto * share * years].map(R::of);
        vectorised!(set_lanes!(self.points.at, i => self.points.at[i] + dw[i].fma(share, drift)));
        chart.read(&mut self.points);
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
        let (Step { start, length: years, .. }, leg) = (*stride.step, self.legs.of(self.law, stride.step));
        let ([first, last], kept) = (leg.periods, self.left_at.filter(|&(_, time)| (time - start).abs() <= SAME_TIME));
        // What lies below the dividends to come only grows with the forward.
        let mut held_share = None;
        if kept.is_none() {
            let per_floor = R::of((1.0 - LEAST_MOVING) / leg.start.split.floor);
            vectorised! {
                let log_prices: Row<R> = lanes!(i => state.level[i] + state.dividend_shift[i]);
                leg.start.strip(&log_prices, &mut self.points.value);
                if leg.start.split.floor > 0.0 && (self.drift.jumps || !leg.is_unbroken) {
                    held_share = Some(lanes!(i => (log_prices[i].exponential() * per_floor).at_most(R::ONE)));
                }
            }
        }
        if kept.is_none_or(|(period, _)| period != first) {
            leg.start.invert(&mut self.points);
        }
        let (dw, chart) =
            (if let [_] = stride.pieces { &stride.increments[0] } else { &vectorised!(stride.total(0)) }, &leg.end);
        if self.shows_volatility {
            self.show(chart.split, state, dw, years);
        }
        // A grid that skips an expiry shares the increment among the periods, which finer levels put right.
        let (surface, mut from, mut rest) = (self.surface, self.law.today + start, 1.0);
        for (own, &until) in (first..last).zip(&surface.ends()[first..]) {
            let [before, after] = [own, own + 1].map(|period| Chart::new(surface, period, until, until));
            self.walk(dw, (until - from) / years, years, &before);
            after.invert(&mut self.points);
            (rest, from) = (rest - (until - from) / years, until);
        }
        self.walk(dw, rest, years, chart);
        self.left_at = (leg.is_unbroken && !self.drift.jumps).then_some((last, start + years));
        let (value, [floor, scale]) = (&self.points.value, [chart.split.floor, chart.split.scale].map(R::of));
        vectorised! {
            let log_prices = match &held_share {
                Some(held) => lanes!(i => value[i].exponential().fma(scale, held[i] * floor).logarithm()),
                None => chart.log_prices(value),
            };
            state.level = lanes!(i => log_prices[i] - state.dividend_shift[i]);
        }
    }

    fn driver(&self) -> Option<&Row<R>> {
        self.left_at.map(|_| &self.points.at)
    }

    fn transfer(&mut self, _: &mut Transfer<R>) {
        self.left_at = None;
    }

    fn surprises(&self) -> Option<&Surprises<R>> {
        self.surprises.as_deref()
    }
}
