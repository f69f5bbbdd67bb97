//! The steps of [`exact`](super::exact), backwards.
//!
//! A step reads the map twice: its inverse at the start, and the map itself at the end. Where the next step starts from the same
//! driver the two readings all but cancel, so only their difference goes to the map's numbers.

use super::Local;
use super::chart::Legs;
use crate::market::surface::{COLUMNS, FittedSurface, Split};
use crate::models::backward::{Backward, StepSlopes};
use crate::models::law::Drift;
use crate::models::motion::Step;
use crate::numerics::lanes::{LANES, Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::Points;

/// Two readings that differ by less than this share, in double precision and in single, differ by rounding.
const ROUNDING: [f64; 2] = [1e-7, 3e-4];

pub struct ExactBackward<'a, R: Real> {
    law: &'a Local,
    surface: &'a FittedSurface,
    jumps: bool,
    legs: Legs,
    /// The step after this one: its period and its start, the paths there, X, and the slope by ln X that it gives them.
    later: Option<(usize, f64)>,
    points: Points<R>,
    prices: Row<R>,
    by_start: Row<R>,
    /// The later steps' slope by the logarithm of the forward's growth.
    by_growth: Row<R>,
    /// For each lane, the slopes by the numbers of the period's map.
    by_map: Vec<R>,
}

impl<'a, R: Real> ExactBackward<'a, R> {
    pub fn new(law: &'a Local, surface: &'a FittedSurface, drift: Drift<'_>) -> Self {
        let (legs, later, points, prices, by_start, by_growth, by_map) = Default::default();
        Self { law, surface, jumps: drift.jumps, legs, later, points, prices, by_start, by_growth, by_map }
    }

    /// Takes a slope by ln X, at the drivers of its points, to the map's numbers.
    fn add_reading(&mut self, period: usize, time: f64, slope: &Row<R>) {
        let tables = self.surface.tables(period);
        self.by_map.resize(tables.width() * slope.width(), R::ZERO);
        tables.add_slopes(self.surface.ends()[period] - time, &self.points.at, slope, &mut self.by_map);
    }

    /// Takes the later step's first reading. The slopes of its period are done, unless that is the one to go on in.
    fn close(&mut self, next: Option<usize>, own: &mut [Row<R>]) {
        let Some((period, time)) = self.later.take() else { return };
        self.add_reading(period, time, &vectorised!(lanes!(i => -self.by_start[i])));
        if next != Some(period) {
            let (rows, width) = (&mut own[self.surface.places(period)], self.surface.tables(period).width());
            vectorised! {
                for (chunk, rows) in rows.chunks_mut(COLUMNS).enumerate() {
                    // Whole runs are copied and then dealt out by shuffles, as in a gather.
                    let mut runs = [[R::ZERO; COLUMNS]; 2 * LANES];
                    for (run, own) in runs.iter_mut().zip(self.by_map.chunks(width)) {
                        *run = own.as_chunks().0[chunk];
                    }
                    let (runs, mut columns) = (std::hint::black_box(&runs), [Row::<R>::default(); COLUMNS]);
                    for i in 0..columns[0].width() {
                        for at in 0..COLUMNS {
                            columns[at][i] = runs[i][at];
                        }
                    }
                    for (row, column) in rows.iter_mut().zip(&columns) {
                        set_lanes!(row, i => row[i] + column[i]);
                    }
                }
            }
            self.by_map.clear();
        }
    }
}

impl<R: Real> Backward<R> for ExactBackward<'_, R> {
    fn start(&mut self) {
        self.by_growth = Row::default();
    }

    fn step(&mut self, step: &Step, start: &Row<R>, dw: &Row<R>, slopes: &mut StepSlopes<R>, own: &mut [Row<R>]) {
        let (leg, (by_quanto, own)) =
            (self.legs.of(self.law, step), own.split_first_mut().expect("the quanto is first"));
        let (period, is_unbroken) = (leg.periods[0], leg.is_unbroken && !self.jumps);
        let is_carried = is_unbroken && self.later.is_some_and(|(later, _)| later == period);
        let [years, drift, rounding] =
            [step.length, -self.law.quanto * step.length, ROUNDING[usize::from(R::APPROXIMATE)]].map(R::of);
        let (chart, mut first) = (&leg.start, Points::default());
        if is_carried {
            vectorised!(first.at = lanes!(i => self.points.at[i] - (dw[i] + drift)));
            chart.read(&mut first);
        } else {
            self.close(Some(period), own);
            chart.locate(start, &mut first);
            vectorised!(self.points.at = lanes!(i => first.at[i] + dw[i] + drift));
            leg.end.read(&mut self.points);
            vectorised! {
                (self.prices, self.by_start) = (lanes!(i => self.points.value[i].exponential()), Row::default());
            }
        }
        // The price at the end is the step's growth times D + (F − D) X, with both parts as they were at the start.
        let (Split { floor, scale, growth, dividend }, StepSlopes { level, noise, growth: by_step_growth, .. }) =
            (chart.split, slopes);
        let ([floor, scale, growth], mut net) = ([floor, scale, growth].map(R::of), Row::<R>::default());
        let (by_scale, by_floors) = own.split_first_mut().expect("the scale is next");
        vectorised! {
            let before: Row<R> = lanes!(i => first.value[i].exponential());
            // A price that lies below its dividends only grows.
            let moves: Row<R> = if is_unbroken { Row::splat(R::ONE) } else { lanes!(i => (start[i].exponential() - floor).indicator()) };
            let by_floors = &mut by_floors[dividend];
            *by_step_growth = lanes!(i => level[i] + self.by_growth[i]);
            for i in 0..dw.width() {
                let by_price = moves[i] * level[i] / self.prices[i].fma(scale, floor);
                let by_end = by_price * scale * self.prices[i];
                let by_driver = by_end * self.points.slope[i];
                let by_start = by_driver / first.slope[i];
                let (by_spot, change) = (by_start / (scale * before[i]), by_end - self.by_start[i]);
                net[i] = if change.magnitude() > rounding * by_end.magnitude() { change } else { R::ZERO };
                (noise[i], by_quanto[i]) = (noise[i] + by_driver, by_driver.fma(-years, by_quanto[i]));
                (by_scale[i], by_floors[i]) = (by_scale[i] + by_end - by_start, (by_price - by_spot).fma(growth, by_floors[i]));
                self.by_growth[i] = (by_price - by_spot).fma(floor, self.by_growth[i] + by_end - by_start);
                level[i] = by_spot.fma(floor, level[i].fma(R::ONE - moves[i], by_start));
                self.by_start[i] = by_start;
            }
            self.prices = before;
        }
        self.add_reading(period, step.start + step.length, &net);
        (self.points, self.later) = (first, Some((period, step.start)));
        if step.start == 0.0 {
            self.close(None, own);
        }
    }
}
