//! A surface's price as a function of its driver at one time, read for a block.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, OnceLock};

use super::Local;
use crate::market::surface::{FittedSurface, Split};
use crate::market::time::SAME_TIME;
use crate::models::motion::{Space, Step};
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::{Points, Spline};

/// A jump can take a price below its dividends to come. This share of it then still moves.
pub const LEAST_MOVING: f64 = 1e-9;
/// The most legs that one reader keeps.
const MOST_KEPT: usize = 1024;

/// The points that it fills in are values of ln X, at values of the driver.
pub struct Chart {
    /// The map is dear to make, and a step that goes on from a driver never reads the one at its start. So it waits for its first reader.
    surface: Arc<FittedSurface>,
    period: usize,
    left: f64,
    map: OnceLock<Arc<Spline>>,
    inverse: Option<Arc<Spline>>,
    pub split: Split,
    log_scale: f64,
}

/// What one step reads of a surface. Any dividend in the step is still part of the price at its end.
pub struct Leg {
    pub start: Chart,
    pub end: Chart,
    /// The periods that it starts and ends in.
    pub periods: [usize; 2],
    /// Whether it goes on from the driver of the step before, and whether X stays as it is across the dividends at its end.
    pub carries_on: bool,
    pub is_unbroken: bool,
}

impl Leg {
    /// The law has a surface.
    pub fn new(law: &Local, &Step { start, length, .. }: &Step) -> Self {
        let (surface, start) = (law.surface().expect("only a surface has legs"), law.today + start);
        let (end, paid) = (start + length, start + SAME_TIME);
        let first = surface.period_at(paid.min(end));
        let last = surface.period_at(end - SAME_TIME).max(first);
        Self {
            start: Chart::new(surface, first, start, paid),
            end: Chart::new(surface, last, end, paid),
            periods: [first, last],
            carries_on: surface.carries_on(start),
            is_unbroken: length > SAME_TIME && surface.is_unbroken(start, end),
        }
    }
}

/// The legs that a reader has met. Each block of paths comes by the same steps again.
#[derive(Default)]
pub struct Legs(BTreeMap<[u64; 2], Arc<Leg>>);

impl Legs {
    pub fn of(&mut self, law: &Local, step: &Step) -> Arc<Leg> {
        let is_full = self.0.len() >= MOST_KEPT;
        match self.0.entry([step.start, step.length].map(f64::to_bits)) {
            Entry::Vacant(_) if is_full => Leg::new(law, step).into(),
            entry => entry.or_insert_with(|| Leg::new(law, step).into()).clone(),
        }
    }
}

impl Chart {
    /// In one period at a time, once the dividends up to `paid` are gone. These count from the surface's own today.
    pub fn new(surface: &Arc<FittedSurface>, period: usize, time: f64, paid: f64) -> Self {
        let (tables, left, split) = (surface.tables(period), surface.ends()[period] - time, surface.split(time, paid));
        let (inverse, log_scale) = (tables.inverse(left), libm::log(split.scale));
        Self { surface: surface.clone(), period, left, map: OnceLock::new(), inverse, split, log_scale }
    }

    fn map(&self) -> &Spline {
        self.map.get_or_init(|| self.surface.tables(self.period).map(self.left))
    }

    /// Writes ln X at some log prices.
    #[inline(always)]
    pub fn strip<R: Real>(&self, log_prices: &Row<R>, out: &mut Row<R>) {
        let [floor, least, log_scale] = [self.split.floor, LEAST_MOVING, self.log_scale].map(R::of);
        if self.split.floor > 0.0 {
            let prices: Row<R> = lanes!(i => log_prices[i].exponential());
            *out = lanes!(i => (prices[i] - floor).at_least(least * prices[i]).logarithm() - log_scale);
        } else {
            *out = lanes!(i => log_prices[i] - log_scale);
        }
    }

    /// Fills in some points from their values.
    pub fn invert<R: Real>(&self, points: &mut Points<R>) {
        match &self.inverse {
            Some(inverse) => vectorised!(inverse.read_backwards(points)),
            None => {
                let map = self.map();
                vectorised!(map.invert(points));
            }
        }
    }

    /// Fills in some points from their drivers.
    pub fn read<R: Real>(&self, points: &mut Points<R>) {
        let map = self.map();
        vectorised!(map.read(points));
    }

    /// Fills in some points from their log prices.
    pub fn locate<R: Real>(&self, log_prices: &Row<R>, points: &mut Points<R>) {
        vectorised!(self.strip(log_prices, &mut points.value));
        self.invert(points);
    }

    /// The log prices at some values of ln X.
    #[inline(always)]
    pub fn log_prices<R: Real>(&self, logarithms: &Row<R>) -> Row<R> {
        let [floor, scale, log_scale] = [self.split.floor, self.split.scale, self.log_scale].map(R::of);
        if self.split.floor > 0.0 {
            lanes!(i => logarithms[i].exponential().fma(scale, floor).logarithm())
        } else {
            lanes!(i => logarithms[i] + log_scale)
        }
    }

    /// Writes the price's own volatility at some prices.
    pub fn volatilities<R: Real>(&self, prices: &Row<R>, out: &mut Row<R>) {
        let (floor, mut points) = (R::of(self.split.floor), Points::default());
        self.locate(&vectorised!(Space::Price.logarithms(prices)), &mut points);
        vectorised!(
            set_lanes!(out, i => points.slope[i] * (R::ONE - floor / prices[i].at_least(R::TINY)).positive_part())
        );
    }
}
