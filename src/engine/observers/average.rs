//! The running average of a path.

use super::looks::Looks;
use super::{Observer, ObserverSetup};
use crate::models::motion::{PathState, Space, Stride};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised, write};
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
    /// What is averaged, at the start of the step and at its end. The two take turns, which saves a copy.
    ends: [Row<R>; 2],
    latest: usize,
    /// Its volatility over the step.
    volatility: Row<R>,
    sum: Row<R>,
    bridge_variance: Row<R>,
    /// The sum with the bridges' part.
    smoothed: Row<R>,
}

impl<'a, R: Real> Average<'a, R> {
    pub fn new(averaged: Space, setup: ObserverSetup<'a>) -> Self {
        let zero = Row::default();
        Self {
            averaged,
            setup,
            ends: [zero; 2],
            latest: 0,
            volatility: zero,
            sum: zero,
            bridge_variance: zero,
            smoothed: zero,
        }
    }

    fn is_bridged(&self) -> bool {
        self.setup.bridges && self.setup.looks.inside
    }

    /// What a unit bridge that follows the finest level's increments adds to the average, beyond the step's straight
    /// line. An increment lifts every look after it, and the line has already counted it with its right end's weight.
    #[inline(always)]
    fn bulge(&self, stride: &Stride<R>, piece_looks: &Looks) -> Row<R> {
        let (mut bulge, mut lifted) = (Row::<R>::default(), self.setup.looks.of(stride.step).weights[0]);
        for (at, piece) in stride.pieces.iter().enumerate() {
            let [left, right] = piece_looks.of(piece).weights;
            let (weight, increment) = (R::of(lifted - left), &stride.increments[at * stride.channels]);
            set_lanes!(bulge, i => increment[i].fma(weight, bulge[i]));
            lifted -= left + right;
        }
        bulge
    }
}

/// From the scheme's space to the one that is averaged.
#[inline(always)]
fn convert<R: Real>(spaces: (Space, Space), level: &Row<R>, out: &mut Row<R>) {
    match spaces {
        (Space::Log, Space::Price) => set_lanes!(out, i => level[i].exponential()),
        (Space::Price, Space::Log) => set_lanes!(out, i => level[i].at_least(R::of(LEAST_PRICE)).logarithm()),
        _ => *out = *level,
    }
}

impl<R: Real> Observer<R> for Average<'_, R> {
    fn start(&mut self, state: &PathState<R>) {
        vectorised! {
            self.sum = Row::default();
            if self.setup.looks.inside {
                // Every path starts from one level, so one lane is converted.
                let today = state.level[0];
                self.ends[self.latest] = Row::splat(match (self.setup.space, self.averaged) {
                    (Space::Log, Space::Price) => today.exponential(),
                    (Space::Price, Space::Log) => today.at_least(R::of(LEAST_PRICE)).logarithm(),
                    _ => today,
                });
                self.bridge_variance = Row::default();
            }
        }
    }

    fn observe(&mut self, state: &PathState<R>, stride: &Stride<R>) {
        let (look, own) = (self.setup.looks.of(stride.step), &state.volatility);
        let [left, right] = look.weights.map(R::of);
        if !self.setup.looks.inside && !look.at_end {
            return;
        }
        vectorised! {
            let level = if look.spacing.is_some() { state.before_dividend() } else { &state.level };
            let ([a, b], spaces) = (&mut self.ends, (self.setup.space, self.averaged));
            let (from, to) = if self.latest == 0 { (&*a, b) } else { (&*b, a) };
            convert(spaces, level, to);
            set_lanes!(self.sum, i => to[i].fma(right, from[i].fma(left, self.sum[i])));
            if self.setup.bridges && look.spacing.is_some() {
                let volatility = &mut self.volatility;
                match spaces {
                    (Space::Log, Space::Price) => write(volatility, #[inline(always)] |i| own[i] * R::HALF * (from[i] + to[i])),
                    (Space::Price, Space::Log) => {
                        // The floor bounds the logarithm's volatility where a step ends near zero.
                        let root = R::of(stride.step.length.sqrt());
                        write(volatility, #[inline(always)] |i| own[i] / level[i].at_least(own[i].magnitude().fma(root, R::TINY)));
                    }
                    _ => *volatility = *own,
                }
                // A step that leaves some of its increments out has no bridge that follows them.
                let follows = stride.pieces.len() > 1 && stride.step.start >= self.setup.undrawn_until;
                let piece_looks = self.setup.piece_looks.filter(|_| follows);
                let of_pieces = |looks: &Looks| stride.pieces.iter().map(|piece| looks.of(piece).bridge_variance).sum();
                let unit = R::of(piece_looks.map_or(look.bridge_variance, of_pieces));
                set_lanes!(self.bridge_variance, i => (self.volatility[i] * unit).fma(self.volatility[i], self.bridge_variance[i]));
                if let Some(piece_looks) = piece_looks {
                    let bulge = self.bulge(stride, piece_looks);
                    set_lanes!(self.sum, i => self.volatility[i].fma(bulge[i], self.sum[i]));
                }
            }
            if self.setup.looks.inside {
                self.latest = 1 - self.latest;
                if state.went_ex {
                    convert(spaces, &state.level, &mut self.ends[self.latest]);
                }
            }
        }
    }

    fn update(&mut self, normal: &Row<R>) {
        if self.is_bridged() {
            vectorised!(self.smoothed = lanes!(i => self.bridge_variance[i].root().fma(normal[i], self.sum[i])));
        }
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows([&mut self.ends[self.latest], &mut self.sum, &mut self.bridge_variance]);
    }

    fn rows(&self) -> &[Row<R>] {
        std::slice::from_ref(if self.is_bridged() { &self.smoothed } else { &self.sum })
    }
}
