//! The running average of a path over a product's observations.

use super::contract::Terms;
use crate::models::motion::{Position, Space, Stride};
use crate::numerics::lanes::{Row, lanes};
use crate::numerics::real::Real;

/// A coarse Euler step can end below zero. A moderate floor keeps its logarithm from swamping the average.
const LEAST_PRICE: f64 = 1e-15;

/// Averages the price or its logarithm.
///
/// Observations inside a step are read off the straight line between its ends. With smoothing, what the Brownian
/// bridges add to that is Gaussian given the grid values, so one normal for the whole path stands for them all.
pub struct Averager<R: Real> {
    /// What is averaged, and what the scheme moves.
    space: Space,
    scheme_space: Space,
    smoothing: bool,
    today: R,
    has_steps: bool,
    latest: Row<R>,
    sum: Row<R>,
    bridge_variance: Row<R>,
}

impl<R: Real> Averager<R> {
    pub fn new(space: Space, terms: &Terms) -> Self {
        Self {
            space,
            scheme_space: terms.space,
            smoothing: terms.smoothing,
            today: R::of(if space == Space::Log { libm::log(terms.spot.max(LEAST_PRICE)) } else { terms.spot }),
            has_steps: terms.timeline.horizon > 0.0,
            latest: Row::default(),
            sum: Row::default(),
            bridge_variance: Row::default(),
        }
    }

    #[inline(always)]
    fn convert(&self, level: &Row<R>) -> Row<R> {
        match (self.scheme_space, self.space) {
            (Space::Log, Space::Price) => Space::Log.prices(level),
            (Space::Price, Space::Log) => lanes!(i => level[i].at_least(R::of(LEAST_PRICE)).logarithm()),
            _ => *level,
        }
    }

    /// Starts a path. With no steps to come, the average is today's value.
    #[inline(always)]
    pub fn start(&mut self) {
        self.latest = Row::splat(self.today);
        self.sum = Row::splat(if self.has_steps { R::ZERO } else { self.today });
        self.bridge_variance = Row::default();
    }

    #[inline(always)]
    pub fn observe(&mut self, position: &Position<R>, stride: &Stride<R>) {
        let (level, from, to) = (&position.level, &self.latest, self.convert(&position.level));
        let ([left, right], own) = (stride.step.weights.map(R::of), &position.volatility);
        let mut sum: Row<R> = lanes!(i => to[i].fma(right, from[i].fma(left, self.sum[i])));
        if self.smoothing && stride.step.spacing.is_some() {
            let volatility: Row<R> = match (self.scheme_space, self.space) {
                (Space::Log, Space::Price) => lanes!(i => own[i] * R::HALF * (from[i] + to[i])),
                (Space::Price, Space::Log) => {
                    // The floor bounds the logarithm's volatility where a step ends near zero.
                    let root = R::of(stride.step.length.sqrt());
                    lanes!(i => own[i] / level[i].at_least(own[i].magnitude().fma(root, R::TINY)))
                }
                _ => *own,
            };
            let unit_variance = R::of(stride.pieces.iter().map(|piece| piece.bridge_variance).sum());
            self.bridge_variance =
                lanes!(i => (volatility[i] * unit_variance).fma(volatility[i], self.bridge_variance[i]));
            if stride.pieces.len() > 1 {
                let bulge = bulge(stride);
                sum = lanes!(i => volatility[i].fma(bulge[i], sum[i]));
            }
        }
        (self.sum, self.latest) = (sum, to);
    }

    #[inline(always)]
    pub fn average(&self, normal: &Row<R>) -> Row<R> {
        if self.smoothing { lanes!(i => self.bridge_variance[i].root().fma(normal[i], self.sum[i])) } else { self.sum }
    }
}

/// What a unit bridge that follows the finest level's increments adds to the average, beyond the step's straight line.
/// An increment lifts every observation after it, and the line has already counted it with its right end's weight.
#[inline(always)]
fn bulge<R: Real>(stride: &Stride<R>) -> Row<R> {
    let (mut bulge, mut lifted) = (Row::<R>::default(), stride.step.weights[0]);
    for (at, piece) in stride.pieces.iter().enumerate() {
        let (weight, increment) = (R::of(lifted - piece.weights[0]), &stride.increments[at * stride.channels]);
        bulge = lanes!(i => increment[i].fma(weight, bulge[i]));
        lifted -= piece.weights[0] + piece.weights[1];
    }
    bulge
}
