//! A barrier on dates, while a [`Direction`] is integrated (after Achtsis, Cools and Nuyens 2013).
//!
//! A shift x along the direction moves the log price of date i by x Rᵢ, and every reach Rᵢ is positive. So the path
//! survives exactly when x is in one interval, whose ends are the rows. The grid has to hold every date.

use super::direction::Direction;
use super::{Observer, ObserverSetup};
use crate::graph::input::Corridor;
use crate::models::motion::{PathState, Space, Stride};
use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::real::Real;

pub struct SafeInterval<'a, R: Real> {
    setup: ObserverSetup<'a>,
    /// The logarithms of the lower and the upper barrier.
    barriers: [Option<R>; 2],
    ends: [Row<R>; 2],
}

impl<'a, R: Real> SafeInterval<'a, R> {
    pub fn new(corridor: Corridor, setup: ObserverSetup<'a>) -> Self {
        let barriers = [corridor.lower, corridor.upper].map(|price| price.map(|price| R::of(Space::Log.level(price))));
        Self { setup, barriers, ends: [Row::default(); 2] }
    }
}

impl<R: Real> Observer<R> for SafeInterval<'_, R> {
    fn start(&mut self, _: &PathState<R>) {
        vectorised!(self.ends = [Row::splat(R::of(-1e30)), Row::splat(R::of(1e30))]);
    }

    fn follow(&mut self, direction: &Direction<R>, state: &PathState<R>, stride: &Stride<R>) {
        let (level, at_end, per_reach) =
            (&state.level, self.setup.looks.of(stride.step).at_end, R::of(1.0 / direction.known_reach));
        vectorised! {
            for ((end, barrier), side) in self.ends.iter_mut().zip(self.barriers).zip([R::ONE, -R::ONE]) {
                match (barrier.filter(|_| at_end), direction.random_reach.as_deref()) {
                    (Some(barrier), Some(reach)) => set_lanes!(end, i => side * (side * end[i]).greater(side * (barrier - level[i]) / reach[i])),
                    (Some(barrier), None) if side > R::ZERO => set_lanes!(end, i => end[i].greater((barrier - level[i]) * per_reach)),
                    (Some(barrier), None) => set_lanes!(end, i => end[i].at_most((barrier - level[i]) * per_reach)),
                    (None, _) => {}
                }
            }
        }
    }

    fn rows(&self) -> &[Row<R>] {
        &self.ends
    }
}
