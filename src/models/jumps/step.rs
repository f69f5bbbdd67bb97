//! The steps of a price that jumps.
//!
//! Every law here is a normal whose mean and variance are multiples of a random clock: the count of the jumps, or a
//! gamma or inverse Gaussian time. Its increments are exact, and add up over the pieces of a coarser step.

use super::merton::poisson;
use super::{Jumps, MertonJumps};
use crate::models::motion::{Chunk, Dynamics, Layout, PathState, Space, Step, Stride, Surprises};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// A diffusion step, then the step's jumps. Their order within the step matters between the grid's times, and to a
/// local volatility. Finer levels remove that bias like any other.
pub struct Jumping<'a, R: Real> {
    jumps: Jumps,
    compensator: f64,
    /// The rate that Merton's are drawn at, and the logarithm of the likelihood ratio if that is not their own.
    drawn_intensity: f64,
    log_weight: Option<Row<R>>,
    space: Space,
    between: Box<dyn Dynamics<R> + 'a>,
    /// The diffusion's rows, after which come those of [`Jumps::layout`].
    before: Layout,
}

impl<'a, R: Real> Jumping<'a, R> {
    pub fn new(jumps: Jumps, space: Space, least_intensity: f64, between: Box<dyn Dynamics<R> + 'a>) -> Self {
        let intensity = if let Jumps::Merton(law) = jumps { law.intensity } else { 0.0 };
        let is_raised = 0.0 < intensity && intensity < least_intensity;
        Self {
            jumps,
            compensator: jumps.compensator(),
            drawn_intensity: if is_raised { least_intensity } else { intensity },
            log_weight: is_raised.then(Row::default),
            space,
            before: between.layout(),
            between,
        }
    }

    fn jump(&self, state: &mut PathState<R>, stride: &Stride<R>) {
        vectorised! {
            let jumps = stride.total(self.before.channels);
            if self.space == Space::Log {
                state.level = lanes!(i => state.level[i] + jumps[i]);
            } else {
                let factor = Space::Log.prices(&jumps);
                state.level = lanes!(i => state.level[i] * factor[i]);
                state.deviation = lanes!(i => state.deviation[i] * factor[i]);
            }
        }
    }
}

impl<R: Real> Dynamics<R> for Jumping<'_, R> {
    fn layout(&self) -> Layout {
        self.before.plus(self.jumps.layout())
    }

    fn start(&mut self, state: &mut PathState<R>) {
        self.between.start(state);
        self.log_weight.iter_mut().for_each(|weight| *weight = Row::default());
        vectorised!(state.deviation = Row::default());
    }

    fn drive(&mut self, chunk: &mut Chunk<R>) {
        self.between.drive(chunk);
        let (before, [mean, volatility]) = (self.before, self.jumps.per_tick());
        vectorised! {
            for (at, &Step { length, .. }) in chunk.steps.iter().enumerate() {
                let (normals, words, increments) = chunk.rows(at);
                let (z, words) = (&normals[before.normals()..], &words[before.words..]);
                let clock = match self.jumps {
                    Jumps::Merton(_) => poisson::<R>(self.drawn_intensity * length, &words[0]),
                    Jumps::VarianceGamma(law) => law.clock(length, &z[1], words),
                    Jumps::Nig(law) => law.clock(length, &z[1], words),
                };
                let [mean, volatility, drift] = [mean, volatility, -self.compensator * length].map(R::of);
                increments[before.channels] = lanes!(i => clock[i].fma(mean, (clock[i].root() * volatility).fma(z[0][i], drift)));
                if let (Some(weight), Jumps::Merton(MertonJumps { intensity, .. })) = (&mut self.log_weight, self.jumps) {
                    let (each, waiting) = (libm::log(intensity / self.drawn_intensity), (self.drawn_intensity - intensity) * length);
                    *weight = lanes!(i => clock[i].fma(R::of(each), weight[i] + R::of(waiting)));
                }
            }
        }
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.between.advance(state, stride);
        self.jump(state, stride);
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        self.between.transfer(saved);
    }

    fn variance(&self) -> Option<&Row<R>> {
        self.between.variance()
    }

    fn surprises(&self) -> Option<&Surprises<R>> {
        self.between.surprises()
    }

    fn log_weight(&self) -> Option<&Row<R>> {
        self.log_weight.as_ref()
    }

    fn finish(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.between.finish(state, stride);
        self.jump(state, stride);
    }
}
