//! Jumps in the logarithm of a price, on top of any diffusion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::motion::{Chunk, Dynamics, Layout, Position, Space, Stride};
use super::traits::{Timing, Traits};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Added to the logarithm of the price, independently of all else. The drift keeps the forward.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Jumps {
    Merton(MertonJumps),
}

/// Normal jumps in the logarithm at Poisson times (Merton 1976).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MertonJumps {
    /// The mean number of jumps a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub intensity: f64,
    /// The mean of the logarithm of a jump.
    #[schema(minimum = -5, maximum = 5)]
    pub mean: f64,
    /// The standard deviation of the logarithm of a jump.
    #[schema(minimum = 0, maximum = 5)]
    pub volatility: f64,
}

impl MertonJumps {
    /// λ (E[jump] − 1): the growth a year that the jumps bring, and that the drift gives up.
    pub(crate) fn compensator(&self) -> f64 {
        self.intensity * libm::expm1(self.mean + 0.5 * self.volatility * self.volatility)
    }

    /// The variance a year that they add to the logarithm.
    pub(crate) fn variance(&self) -> f64 {
        self.intensity * (self.mean * self.mean + self.volatility * self.volatility)
    }

    /// How far one of them can take the price, as a fraction of it.
    pub(super) fn size(&self) -> f64 {
        if self.intensity > 0.0 { libm::expm1(self.mean.abs() + self.volatility).min(10.0) } else { 0.0 }
    }

    /// What becomes of a diffusion's scheme.
    pub(super) fn traits(&self, between: Traits) -> Traits {
        Traits {
            exact_between: false,
            variance_order: between.variance_order.min(1.5),
            differentiable: false,
            timing: between.timing.plus(Timing { draws: 2, drive: [0.8, 0.6, 0.8], step: 0.2 }),
            ..between
        }
    }
}

/// A diffusion step, then the step's jumps. Jumps multiply the price, so at the grid's times their order within the
/// step does not matter. Between those times it does, and finer levels remove that bias like any other.
pub struct Jumping<'a, R: Real> {
    jumps: MertonJumps,
    /// The rate that they are drawn at, and the logarithm of the likelihood ratio if that is not their own.
    drawn_intensity: f64,
    log_weight: Option<Row<R>>,
    space: Space,
    between: Box<dyn Dynamics<R> + 'a>,
    /// The diffusion's rows, after which come a normal, a word, and the channel of the logarithm of the jumps.
    before: Layout,
}

impl<'a, R: Real> Jumping<'a, R> {
    pub fn new(jumps: MertonJumps, space: Space, least_intensity: f64, between: Box<dyn Dynamics<R> + 'a>) -> Self {
        let is_raised = 0.0 < jumps.intensity && jumps.intensity < least_intensity;
        let drawn_intensity = if is_raised { least_intensity } else { jumps.intensity };
        Self {
            jumps,
            drawn_intensity,
            log_weight: is_raised.then(Row::default),
            space,
            before: between.layout(),
            between,
        }
    }

    fn jump(&self, position: &mut Position<R>, stride: &Stride<R>) {
        vectorised! {
            let jumps = stride.total(self.before.channels);
            if self.space == Space::Log {
                position.level = lanes!(i => position.level[i] + jumps[i]);
            } else {
                let factor = Space::Log.prices(&jumps);
                position.level = lanes!(i => position.level[i] * factor[i]);
                position.deviation = lanes!(i => position.deviation[i] * factor[i]);
            }
        }
    }
}

impl<R: Real> Dynamics<R> for Jumping<'_, R> {
    fn layout(&self) -> Layout {
        self.before.plus(Layout { brownians: 0, other_normals: 1, words: 1, channels: 1 })
    }

    fn start(&mut self, position: &mut Position<R>) {
        self.between.start(position);
        self.log_weight.iter_mut().for_each(|weight| *weight = Row::default());
        vectorised!(position.deviation = Row::default());
    }

    fn drive(&mut self, chunk: &mut Chunk<R>) {
        self.between.drive(chunk);
        let (MertonJumps { intensity, mean, volatility }, before) = (self.jumps, self.before);
        let (mean, volatility, compensator) = (R::of(mean), R::of(volatility), self.jumps.compensator());
        vectorised! {
            for (at, step) in chunk.steps.iter().enumerate() {
                let (normals, words, increments) = chunk.rows(at);
                let (count, z) = (poisson::<R>(self.drawn_intensity * step.length, &words[before.words]), &normals[before.normals()]);
                let drift = R::of(-compensator * step.length);
                increments[before.channels] = lanes!(i => count[i].fma(mean, (count[i].root() * volatility).fma(z[i], drift)));
                if let Some(weight) = &mut self.log_weight {
                    let (each, waiting) = (libm::log(intensity / self.drawn_intensity), (self.drawn_intensity - intensity) * step.length);
                    *weight = lanes!(i => count[i].fma(R::of(each), weight[i] + R::of(waiting)));
                }
            }
        }
    }

    fn advance(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.between.advance(position, stride);
        self.jump(position, stride);
    }

    fn log_weight(&self) -> Option<&Row<R>> {
        self.log_weight.as_ref()
    }

    fn independent_noise(&self) -> Option<&[Row<R>; 2]> {
        self.between.independent_noise()
    }

    fn finish(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.between.finish(position, stride);
        self.jump(position, stride);
    }
}

/// Poisson counts by inversion.
#[inline(always)]
fn poisson<R: Real>(mean: f64, words: &Row<u64>) -> Row<R> {
    let u = R::uniforms(words);
    // Counts nine standard deviations below the mean never come, and their chances would underflow.
    let mut jumps = (mean - 9.0 * mean.sqrt()).floor().max(0.0);
    let log_ways = if jumps > 0.0 { jumps * libm::log(mean) - libm::lgamma(jumps + 1.0) } else { 0.0 };
    let (mut count, mut chance) = (Row::splat(R::of(jumps)), libm::exp(log_ways - mean));
    let mut cdf = chance;
    while jumps < mean || chance > 1e-17 {
        let (threshold, mut any_above) = (R::of(cdf), false);
        for lane in 0..u.width() {
            any_above |= u[lane] > threshold;
        }
        if !any_above {
            break;
        }
        count = lanes!(i => count[i] + (u[i] - threshold).indicator());
        jumps += 1.0;
        chance *= mean / jumps;
        cdf += chance;
    }
    count
}
