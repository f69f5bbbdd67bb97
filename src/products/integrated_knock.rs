//! A discretely observed barrier with one direction of its Brownian motion integrated out.
//!
//! Write the log price at date i as yᵢ + cᵢ Z, with Z = ∫g dW/‖g‖ and y independent of Z. Every cᵢ is positive, so given y
//! the path survives exactly when Z is past one threshold, and the payoff's expectation over Z is in closed form. That
//! is continuous, which a gamma needs and Sobol points reward. Taking g = 1/√t gives the first dates as much of Z as
//! the last.

use super::contract::{Payoff, Vanilla};
use super::{Barrier, Knock};
use crate::models::motion::{Position, Space, Stride};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::normal::cdf;
use crate::numerics::real::Real;

/// As good as infinity, in standard deviations.
const FAR: f64 = 1e3;

pub struct IntegratedKnock<R: Real> {
    vanilla: Vanilla<R>,
    log_strike: R,
    log_barrier: R,
    side: R,
    knocks_out: bool,
    rebate: R,
    /// The time, ∫g dt and ∫g² dt so far.
    sums: [f64; 3],
    /// ∫g dW.
    projection: Row<R>,
    /// The largest distance past the barrier at a date, over ∫g dt up to it.
    overshoot: Row<R>,
}

impl<R: Real> IntegratedKnock<R> {
    pub fn new(barrier: &Barrier) -> Self {
        Self {
            vanilla: Vanilla::new(barrier.option, barrier.strike),
            log_strike: R::of(Space::Log.level(barrier.strike)),
            log_barrier: R::of(Space::Log.level(barrier.barrier)),
            side: R::of(barrier.side()),
            knocks_out: barrier.knock == Knock::Out,
            rebate: R::of(barrier.rebate),
            sums: [0.0; 3],
            projection: Row::default(),
            overshoot: Row::default(),
        }
    }
}

impl<R: Real> Payoff<R> for IntegratedKnock<R> {
    fn start(&mut self, _: &Position<R>) {
        self.sums = [0.0; 3];
        vectorised!((self.projection, self.overshoot) = (Row::default(), Row::splat(R::of(-1e12))));
    }

    fn observe(&mut self, position: &Position<R>, stride: &Stride<R>) {
        let ([time, reach, norm], h) = (self.sums, stride.step.length);
        let g = 1.0 / (time + h).sqrt();
        self.sums = [time + h, reach + g * h, norm + g * g * h];
        let (g, factor, barrier) = (R::of(g), self.side / R::of(self.sums[1]), self.log_barrier);
        vectorised! {
            let dw = stride.total(0);
            self.projection = lanes!(i => dw[i].fma(g, self.projection[i]));
            if stride.step.observed {
                self.overshoot = lanes!(i => self.overshoot[i].at_least(factor * (barrier - position.level[i])));
            }
        }
    }

    fn settle(&mut self, position: &Position<R>, _: &Row<R>, out: &mut [Row<R>]) {
        let Self { vanilla: Vanilla { sign, strike }, log_strike, side, knocks_out, rebate, .. } = *self;
        let (norm, volatility) = (R::of(self.sums[2].sqrt()), position.volatility[0].at_least(R::TINY));
        // With u = side × Z, the final log price is y + tilt × u.
        let (tilt, far) = (side * volatility * R::of(self.sums[1]) / norm, R::of(FAR));
        let (to_u, to_threshold, over_tilt) = (side / norm, norm / volatility, R::ONE / tilt);
        vectorised! {
            let u: Row<R> = lanes!(i => self.projection[i] * to_u);
            let y: Row<R> = lanes!(i => u[i].fma(-tilt, position.level[i]));
            let forward: Row<R> = lanes!(i => (R::HALF * tilt).fma(tilt, y[i]).exponential());
            let touch: Row<R> = lanes!(i => self.overshoot[i].fma(to_threshold, u[i]).at_least(-far).at_most(far));
            let at_strike: Row<R> = lanes!(i => ((log_strike - y[i]) * over_tilt).at_least(-far).at_most(far));
            // The option pays for u on one side of `at_strike`, and is alive for u on one side of `touch`. Turn u
            // so that it pays above.
            let turn = sign * side;
            let mut above = [lanes!(i => turn * at_strike[i]), lanes!(i => (turn * at_strike[i]).at_least(turn * touch[i]))];
            for from in &mut above {
                *from = lanes!(i => sign * forward[i].fma(cdf(turn.fma(tilt, -from[i])), -strike * cdf(-from[i])));
            }
            let [option, beyond_touch] = &above;
            let alive_above = (turn > R::ZERO) == knocks_out;
            let paid = if alive_above { *beyond_touch } else { lanes!(i => option[i] - beyond_touch[i]) };
            let dead_side = if knocks_out { R::ONE } else { -R::ONE };
            out[0] = lanes!(i => rebate.fma(cdf(dead_side * touch[i]), paid[i]));
            for (control, row) in out[1..].iter_mut().zip([&forward, option]) {
                *control = *row;
            }
        }
    }
}
