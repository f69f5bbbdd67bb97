//! The running average of a path.

use super::{Observer, ObserverSetup};
use crate::models::motion::{Position, Space, Stride};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// A coarse Euler step can end below zero. A moderate floor keeps its logarithm from swamping the average.
const LEAST_PRICE: f64 = 1e-15;

/// Averages the price or its logarithm.
///
/// Observations inside a step are read off the straight line between its ends. With smoothing, what the Brownian
/// bridges add to that is Gaussian given the grid values, so one normal for the whole path stands for them all.
pub struct Average<'a, R: Real> {
    averaged: Space,
    setup: ObserverSetup<'a>,
    latest: Row<R>,
    sum: Row<R>,
    bridge_variance: Row<R>,
    /// The sum with the bridges' part.
    smoothed: Row<R>,
}

impl<'a, R: Real> Average<'a, R> {
    pub fn new(averaged: Space, setup: ObserverSetup<'a>) -> Self {
        let zero = Row::default();
        Self { averaged, setup, latest: zero, sum: zero, bridge_variance: zero, smoothed: zero }
    }

    fn is_bridged(&self) -> bool {
        self.setup.smoothing && self.setup.looks.inside
    }

    #[inline(always)]
    fn convert(&self, level: &Row<R>) -> Row<R> {
        match (self.setup.space, self.averaged) {
            (Space::Log, Space::Price) => Space::Log.prices(level),
            (Space::Price, Space::Log) => lanes!(i => level[i].at_least(R::of(LEAST_PRICE)).logarithm()),
            _ => *level,
        }
    }

    /// What a unit bridge that follows the finest level's increments adds to the average, beyond the step's straight
    /// line. An increment lifts every look after it, and the line has already counted it with its right end's weight.
    #[inline(always)]
    fn bulge(&self, stride: &Stride<R>) -> Row<R> {
        let (mut bulge, mut lifted) = (Row::<R>::default(), self.setup.looks.of(stride.step).weights[0]);
        for (at, piece) in stride.pieces.iter().enumerate() {
            let [left, right] = self.setup.piece_looks.of(piece).weights;
            let (weight, increment) = (R::of(lifted - left), &stride.increments[at * stride.channels]);
            set_lanes!(bulge, i => increment[i].fma(weight, bulge[i]));
            lifted -= left + right;
        }
        bulge
    }
}

impl<R: Real> Observer<R> for Average<'_, R> {
    fn start(&mut self, position: &Position<R>) {
        vectorised! {
            self.sum = Row::default();
            if self.setup.looks.inside {
                // Every path starts from one level, so one lane is converted.
                let today = position.level[0];
                self.latest = Row::splat(match (self.setup.space, self.averaged) {
                    (Space::Log, Space::Price) => today.exponential(),
                    (Space::Price, Space::Log) => today.at_least(R::of(LEAST_PRICE)).logarithm(),
                    _ => today,
                });
                self.bridge_variance = Row::default();
            }
        }
    }

    fn observe(&mut self, position: &Position<R>, stride: &Stride<R>) {
        let (look, own) = (self.setup.looks.of(stride.step), &position.volatility);
        let [left, right] = look.weights.map(R::of);
        if !self.setup.looks.inside && !look.at_end {
            return;
        }
        vectorised! {
            let level = if look.spacing.is_some() { position.before_dividend() } else { &position.level };
            let converted;
            let to = if self.setup.space == self.averaged { level } else { converted = self.convert(level); &converted };
            let from = &self.latest;
            set_lanes!(self.sum, i => to[i].fma(right, from[i].fma(left, self.sum[i])));
            if self.setup.smoothing && look.spacing.is_some() {
                let volatility: &Row<R> = match (self.setup.space, self.averaged) {
                    (Space::Log, Space::Price) => &lanes!(i => own[i] * R::HALF * (from[i] + to[i])),
                    (Space::Price, Space::Log) => {
                        // The floor bounds the logarithm's volatility where a step ends near zero.
                        let root = R::of(stride.step.length.sqrt());
                        &lanes!(i => own[i] / level[i].at_least(own[i].magnitude().fma(root, R::TINY)))
                    }
                    _ => own,
                };
                let unit = R::of(stride.pieces.iter().map(|piece| self.setup.piece_looks.of(piece).bridge_variance).sum());
                set_lanes!(self.bridge_variance, i => (volatility[i] * unit).fma(volatility[i], self.bridge_variance[i]));
                if stride.pieces.len() > 1 {
                    let bulge = self.bulge(stride);
                    set_lanes!(self.sum, i => volatility[i].fma(bulge[i], self.sum[i]));
                }
            }
            if self.setup.looks.inside {
                self.latest = if position.went_ex { self.convert(&position.level) } else { *to };
            }
        }
    }

    fn update(&mut self, normal: &Row<R>) {
        if self.is_bridged() {
            vectorised!(self.smoothed = lanes!(i => self.bridge_variance[i].root().fma(normal[i], self.sum[i])));
        }
    }

    fn transfer(&mut self, state: &mut Transfer<R>) {
        state.rows([&mut self.latest, &mut self.sum, &mut self.bridge_variance]);
    }

    fn rows(&self) -> &[Row<R>] {
        std::slice::from_ref(if self.is_bridged() { &self.smoothed } else { &self.sum })
    }
}
