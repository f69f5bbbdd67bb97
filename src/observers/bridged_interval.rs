//! The end of a [safe interval](super::safe_interval) at a barrier that is watched continuously, for a control variate.
//!
//! It follows X, a log price that has the real one's Brownian motion and its final value, but drifts in proportion to
//! its variance. So a payoff on X has a formula whatever the curves.
//!
//! Moving Z by s‖g‖ moves X at date i by s rᵢ, where rᵢ = ∫gσ dt. Let uᵢ be the s that puts it on the barrier. With a unit
//! exponential E, the bridge between two dates touches if the product of its ends' distances is under σ²hE/2. Z does not
//! move a bridge, so that holds for every s up to the larger root of r₀r₁(s − u₀)(s − u₁) = σ²hE/2.
//!
//! The rows are the interval's lower and upper ends.

use super::safe_interval::{FAR, Weight, Weights};
use super::{Arch, Observer};
use crate::models::motion::{PathState, Stride};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BridgedBarrier {
    /// The logarithm of the barrier over the spot, which is not 0.
    pub distance: f64,
    /// What X gains for each unit of variance.
    pub drift: f64,
    pub arch: Option<Arch>,
}

pub struct BridgedInterval<R: Real> {
    barrier: BridgedBarrier,
    weights: Weights<R>,
    /// ∫g dW.
    projection: Row<R>,
    /// How far X is past the barrier, and that over r.
    excess: Row<R>,
    latest: Row<R>,
    /// The largest s at which a bridge touches, counted towards the safe side.
    overshoot: Row<R>,
    rows: [Row<R>; 2],
}

impl<R: Real> BridgedInterval<R> {
    pub fn new(barrier: BridgedBarrier) -> Self {
        let (weights, zero) = (Weights::new(barrier.arch), Row::default());
        Self { barrier, weights, projection: zero, excess: zero, latest: zero, overshoot: zero, rows: [zero; 2] }
    }
}

impl<R: Real> Observer<R> for BridgedInterval<R> {
    fn start(&mut self, _: &PathState<R>) {
        self.weights.taken = 0;
        vectorised!((self.projection, self.excess) = (Row::default(), Row::splat(R::of(-self.barrier.distance.abs()))));
    }

    fn observe(&mut self, state: &PathState<R>, stride: &Stride<R>) {
        let (before, after) = (self.weights.latest(), self.weights.advance(state, stride.step));
        let (BridgedBarrier { distance, drift, .. }, variance) = (self.barrier, after.variance - before.variance);
        let is_first = self.weights.taken == 1;
        // No s moves today's price, so the first bridge's equation is linear.
        let spread = variance / (2.0 * after.reach * if is_first { distance.abs() } else { before.reach });
        let [spread, drift, side] = [spread, distance.signum() * drift * variance, distance.signum()].map(R::of);
        let (volatility, exponential) = (side * state.volatility[0], &stride.bridges.rows[0]);
        vectorised! {
            let dw = if let [_] = stride.pieces { &stride.increments[0] } else { &stride.total(0) };
            set_lanes!(self.projection, i => dw[i].fma(after.g, self.projection[i]));
            set_lanes!(self.excess, i => self.excess[i] + dw[i].fma(volatility, drift));
            let now: Row<R> = lanes!(i => self.excess[i] * after.over_reach);
            if is_first {
                self.overshoot = lanes!(i => spread.fma(exponential[i], now[i]));
            } else {
                set_lanes!(self.overshoot, i => {
                    // In this form the root keeps its digits where one end is far away.
                    let (gap, product) = (R::HALF * (now[i] - self.latest[i]).magnitude(), spread * exponential[i]);
                    let rise = product / (gap + gap.fma(gap, product + R::TINY).root());
                    self.overshoot[i].greater(now[i].greater(self.latest[i]) + rise)
                });
            }
            self.latest = now;
        }
    }

    fn update(&mut self, _: &Row<R>) {
        let Weight { norm, .. } = self.weights.latest();
        let [norm, over_norm, far] = [-self.barrier.distance.signum() * norm.sqrt(), 1.0 / norm.sqrt(), FAR].map(R::of);
        vectorised! {
            let end = lanes!(i => self.overshoot[i].fma(norm, self.projection[i] * over_norm).at_least(-far).at_most(far));
            self.rows = if self.barrier.distance < 0.0 { [end, Row::splat(far)] } else { [Row::splat(-far), end] };
        }
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.weights.taken);
        saved.rows([&mut self.projection, &mut self.excess, &mut self.latest, &mut self.overshoot]);
    }

    fn rows(&self) -> &[Row<R>] {
        &self.rows
    }
}
