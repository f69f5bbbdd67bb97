//! The chance that a path has touched no barrier, given its values on the grid: a product over the steps' Brownian
//! bridges (Glasserman 2004), and between two barriers by images (Kunitomo and Ikeda 1992).

use super::bridge::{CONTINUITY_CORRECTION, for_each_piece, staying_between, touching};
use super::range::Side;
use super::{Observer, ObserverSetup};
use crate::graph::input::Corridor;
use crate::models::motion::{PathState, Step, Stride};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::normal::scaled_mills_ratio;
use crate::numerics::real::Real;

pub struct Survival<'a, R: Real> {
    setup: ObserverSetup<'a>,
    corridor: Corridor,
    /// Each in the scheme's space, with its side.
    barriers: Vec<(R, R)>,
    follows_range: bool,
    latest: Row<R>,
    /// The chance of no touch, and today's value of 1 paid at the touch.
    rows: [Row<R>; 2],
}

impl<'a, R: Real> Survival<'a, R> {
    pub fn new(corridor: Corridor, setup: ObserverSetup<'a>) -> Self {
        let barriers =
            corridor.barriers().map(|(price, side)| (R::of(setup.space.level(price)), R::of(side))).collect();
        Self { setup, corridor, barriers, follows_range: false, latest: Row::default(), rows: [Row::default(); 2] }
    }

    /// Survival after the bridges of a step in which looks are `spacing` apart.
    #[inline(always)]
    fn after_bridges(&self, state: &PathState<R>, stride: &Stride<R>, spacing: f64) -> Row<R> {
        let (volatility, shift) = (&state.volatility, R::of(CONTINUITY_CORRECTION * spacing.sqrt()));
        let ((barrier, side), mut survival) = (self.barriers[0], self.rows[0]);
        // The distance from the first barrier is side × level + offset.
        let offset: Row<R> = lanes!(i => volatility[i].magnitude().fma(shift, -side * barrier));
        let precision: Row<R> = lanes!(i => R::ONE / (volatility[i] * volatility[i]).at_least(R::TINY));
        for_each_piece(
            stride,
            [&self.latest, state.before_dividend()],
            volatility,
            #[inline(always)]
            |piece, start, end| {
                let rate = R::of(-2.0 / stride.pieces[piece].length);
                survival = if let Some(&(upper, _)) = self.barriers.get(1) {
                    let width = lanes!(i => volatility[i].magnitude().fma(shift, upper + offset[i]));
                    let heights = [&lanes!(i => start[i] + offset[i]), &lanes!(i => end[i] + offset[i])];
                    let chance = staying_between(heights, &width, &lanes!(i => rate * precision[i]));
                    lanes!(i => survival[i] * chance[i])
                } else {
                    lanes!(i => {
                        let [a, b] = [start[i].fma(side, offset[i]).positive_part(), end[i].fma(side, offset[i]).positive_part()];
                        survival[i].fma(-touching(a, b, rate * precision[i]), survival[i])
                    })
                };
            },
        );
        survival
    }

    /// The mean share of a step after which its bridge touches the nearest barrier, if it does. From a distance a to a
    /// distance b on either side, in units of σ√h, it is a Φ(−c)/φ(c) with c = a + b.
    #[inline(always)]
    fn hit_share(&self, state: &PathState<R>, step: &Step) -> Row<R> {
        let (end, root) = (state.before_dividend(), R::of(step.length.sqrt()));
        let ([mut start, mut both], mut least) = ([Row::<R>::default(); 2], Row::splat(R::of(f64::INFINITY)));
        for &(barrier, side) in &self.barriers {
            for i in 0..least.width() {
                let (a, b) = ((side * (self.latest[i] - barrier)).positive_part(), side * (end[i] - barrier));
                (start[i], both[i]) = if a * b < least[i] { (a, a + b.magnitude()) } else { (start[i], both[i]) };
                least[i] = least[i].at_most(a * b);
            }
        }
        lanes!(i => {
            let deviation = (state.volatility[i].magnitude() * root).at_least(R::TINY);
            start[i] / both[i].at_least(R::TINY) * scaled_mills_ratio(both[i] / deviation)
        })
    }

    /// Moves to a new chance of survival. What it has lost was paid at this share of a step.
    #[inline(always)]
    fn fall_to(&mut self, survival: Row<R>, step: &Step, share: impl FnOnce(&Self) -> Row<R>) {
        if self.corridor.pays_at_hit {
            let [early, late] =
                [step.start, step.start + step.length].map(|time| -self.setup.process.rate.integral(time));
            let ([before, paid], share, [early, change]) = (&self.rows, share(self), [early, late - early].map(R::of));
            self.rows[1] =
                lanes!(i => (before[i] - survival[i]).fma(share[i].fma(change, early).exponential(), paid[i]));
        }
        self.rows[0] = survival;
    }
}

impl<R: Real> Observer<R> for Survival<'_, R> {
    fn start(&mut self, state: &PathState<R>) {
        vectorised! {
            (self.latest, self.rows[0]) = (state.level, Row::splat(R::ONE));
            if self.corridor.pays_at_hit {
                self.rows[1] = Row::default();
            }
        }
    }

    fn see_peak(&mut self, side: Side, peak: &Row<R>, _: &PathState<R>, step: &Step) {
        // The safe side of a barrier is away from the extreme that may touch it.
        let Some(&(barrier, safe_side)) = self.barriers.iter().find(|barrier| barrier.1 != R::of(side.sign())) else {
            return;
        };
        vectorised! {
            let survival = lanes!(i => self.rows[0][i] * (-safe_side * barrier - peak[i]).indicator());
            self.fall_to(survival, step, |_| Row::splat(R::HALF));
        }
    }

    fn see_survival(&mut self, chance: &Row<R>, step: &Step) {
        vectorised!(self.fall_to(lanes!(i => self.rows[0][i] * chance[i]), step, |_| Row::splat(R::HALF)));
    }

    fn observe(&mut self, state: &PathState<R>, stride: &Stride<R>) {
        let look = self.setup.looks.of(stride.step);
        let spacing = look.spacing.filter(|_| self.setup.bridges);
        vectorised! {
            if let Some(spacing) = spacing.filter(|_| !self.follows_range) {
                let survival = self.after_bridges(state, stride, spacing);
                self.fall_to(survival, stride.step, #[inline(always)] |own| own.hit_share(state, stride.step));
            }
            if look.at_end && (spacing.is_none() || state.went_ex) {
                let mut survival = self.rows[0];
                for &(barrier, side) in &self.barriers {
                    survival = lanes!(i => survival[i] * (side * (state.level[i] - barrier)).indicator());
                }
                self.fall_to(survival, stride.step, |_| Row::splat(R::ONE));
            }
            if self.setup.looks.inside {
                self.latest = state.level;
            }
        }
    }

    fn follow_range(&mut self, follows: bool) {
        self.follows_range = follows;
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows(self.rows.iter_mut().chain([&mut self.latest]));
    }

    fn rows(&self) -> &[Row<R>] {
        &self.rows
    }
}
