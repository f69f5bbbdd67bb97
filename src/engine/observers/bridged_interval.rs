//! The end of a [safe interval](super::safe_interval) at a barrier that is watched continuously, for a control variate.
//!
//! It follows X, a log price that has the real one's Brownian motion and its final value, but drifts in proportion to
//! its variance. So a payoff on X has a formula whatever the curves.
//!
//! A shift s along the direction moves X at date i by s rᵢ, where rᵢ is the reach. Let uᵢ be the s that puts it on the barrier. With a unit
//! exponential E, the bridge between two dates touches if the product of its ends' distances is under σ²hE/2. A shift moves
//! no bridge, so that holds for every s up to the larger root of r₀r₁(s − u₀)(s − u₁) = σ²hE/2.
//!
//! Both rows are that end of the interval.

use super::Observer;
use super::direction::Direction;
use crate::models::motion::{PathState, Stride};
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

#[derive(Default)]
pub struct BridgedInterval<R: Real> {
    /// The logarithm of the barrier over the spot, which is not 0, and what X gains for each unit of variance.
    distance: f64,
    drift: f64,
    /// The direction's reach and variance before the step.
    before: [f64; 2],
    /// How far X is past the barrier, and that over r.
    excess: Row<R>,
    latest: Row<R>,
    /// The largest s at which a bridge touches, counted towards the safe side.
    overshoot: Row<R>,
    ends: [Row<R>; 2],
}

impl<R: Real> BridgedInterval<R> {
    pub fn new(distance: f64, drift: f64) -> Self {
        Self { distance, drift, ..Self::default() }
    }
}

impl<R: Real> Observer<R> for BridgedInterval<R> {
    fn start(&mut self, _: &PathState<R>) {
        self.before = [0.0; 2];
        vectorised!(self.excess = Row::splat(R::of(-self.distance.abs())));
    }

    fn follow(&mut self, direction: &Direction<R>, state: &PathState<R>, stride: &Stride<R>) {
        let [before, variance] = std::mem::replace(&mut self.before, [direction.known_reach, direction.variance]);
        let (reach, variance, side, is_first) =
            (direction.known_reach, direction.variance - variance, self.distance.signum(), before == 0.0);
        // No s moves today's price, so the first bridge's equation is linear.
        let spread = variance / (2.0 * reach * if is_first { self.distance.abs() } else { before });
        let [spread, drift, side, per_reach] = [spread, side * self.drift * variance, side, 1.0 / reach].map(R::of);
        let (volatility, exponential) = (side * state.volatility[0], &stride.bridges.rows[0]);
        vectorised! {
            let dw = if let [_] = stride.pieces { &stride.increments[0] } else { &stride.total(0) };
            set_lanes!(self.excess, i => self.excess[i] + dw[i].fma(volatility, drift));
            let now: Row<R> = lanes!(i => self.excess[i] * per_reach);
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
        let side = R::of(-self.distance.signum());
        vectorised!(self.ends = [lanes!(i => side * self.overshoot[i]); 2]);
    }

    fn rows(&self) -> &[Row<R>] {
        &self.ends
    }
}
