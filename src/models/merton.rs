//! Merton's jump diffusion.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::motion::{Appetite, Dynamics, Position, Setup, Space, Step, Stride, scale_brownians};
use super::process::{Forward, Input, Process, Timing, Traits};
use super::{BlackScholes, Scheme};
use crate::invalid::{Invalid, Warning};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Black-Scholes with lognormal jumps at Poisson times. The drift allows for the jumps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Merton {
    /// Today's price of the asset.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub spot: f64,
    /// The continuously compounded interest rate a year; 0.05 means 5%.
    #[schema(minimum = -100, maximum = 100)]
    pub rate: f64,
    /// The continuously compounded yield a year.
    #[serde(default)]
    #[schema(minimum = -100, maximum = 100, default = 0)]
    pub dividend_yield: f64,
    /// The volatility a year; 0.2 means 20%.
    #[schema(minimum = 0, maximum = 500)]
    pub volatility: f64,
    /// The mean number of jumps a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub jump_intensity: f64,
    /// The mean of the logarithm of a jump.
    #[schema(minimum = -5, maximum = 5)]
    pub jump_mean: f64,
    /// The standard deviation of the logarithm of a jump.
    #[schema(minimum = 0, maximum = 5)]
    pub jump_volatility: f64,
}

/// The chance of no jump in a step, e^(−λh), has to stay a normal number.
const MOST_JUMPS: f64 = 500.0;

impl Merton {
    fn without_jumps(&self) -> BlackScholes {
        BlackScholes {
            spot: self.spot,
            rate: self.rate,
            dividend_yield: self.dividend_yield,
            volatility: self.volatility,
        }
    }

    pub(super) fn dynamics<R: Real>(&self, setup: &Setup) -> Box<dyn Dynamics<R>> {
        let mut between = self.without_jumps();
        between.dividend_yield +=
            self.jump_intensity * libm::expm1(self.jump_mean + 0.5 * self.jump_volatility * self.jump_volatility);
        Box::new(Jumping {
            model: self.clone(),
            space: self.traits(setup.scheme).space,
            between: between.dynamics(setup),
        })
    }
}

impl Process for Merton {
    fn schemes(&self) -> Vec<Scheme> {
        self.without_jumps().schemes()
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        Traits {
            exact_between: false,
            variance_order: 1.5,
            differentiable: false,
            timing: Timing { draws: 3, drive: [1.0, 0.7, 1.0], step: 0.6 },
            ..Traits::lognormal(scheme)
        }
    }

    fn input(&self, input: Input) -> f64 {
        input.among(self.spot, self.volatility, self.rate)
    }

    fn bump(&mut self, input: Input, amount: f64) {
        *input.among(&mut self.spot, &mut self.volatility, &mut self.rate) += amount;
    }

    fn forwards(&self) -> Vec<Forward> {
        self.without_jumps().forwards()
    }

    fn log_variance(&self, time: f64) -> f64 {
        (self.volatility.powi(2) + self.jump_intensity * (self.jump_mean.powi(2) + self.jump_volatility.powi(2))) * time
    }

    fn smoothness(&self) -> f64 {
        if self.volatility > 0.0 { (self.volatility / self.log_variance(1.0).sqrt()).max(0.1) } else { 0.1 }
    }

    fn jump_size(&self) -> f64 {
        if self.jump_intensity > 0.0 { libm::expm1(self.jump_mean.abs() + self.jump_volatility).min(10.0) } else { 0.0 }
    }

    fn longest_step(&self, _: Scheme) -> f64 {
        10.0 / self.jump_intensity
    }

    fn check(&self, horizon: f64) -> Result<(), Invalid> {
        if self.jump_intensity * horizon > MOST_JUMPS {
            return Err(Invalid::at(
                "/jump_intensity",
                format!("gives over {MOST_JUMPS} jumps in the contract's life"),
            ));
        }
        Ok(())
    }

    fn doubts(&self) -> Vec<Warning> {
        self.without_jumps().doubts()
    }
}

/// A diffusion step, then the step's jumps. Jumps multiply the price, so at the grid's times their order within the
/// step does not matter. Between those times it does, and finer levels remove that bias like any other.
struct Jumping<R> {
    model: Merton,
    space: Space,
    between: Box<dyn Dynamics<R>>,
}

/// The channel that holds the sum of the logarithms of the jumps.
const JUMPS: usize = 1;

impl<R: Real> Jumping<R> {
    fn jump(&self, position: &mut Position<R>, stride: &Stride<R>) {
        vectorised! {
            let jumps = stride.total(JUMPS);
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

impl<R: Real> Dynamics<R> for Jumping<R> {
    fn appetite(&self) -> Appetite {
        Appetite { brownians: 1, other_normals: 1, words: 1, channels: 2 }
    }

    fn start(&mut self, position: &mut Position<R>) {
        self.between.start(position);
        vectorised!(position.deviation = Row::default());
    }

    fn drive(&mut self, steps: &[Step], normals: &[Row<R>], words: &[Row<u64>], increments: &mut [Row<R>]) {
        scale_brownians(self.appetite(), steps, normals, increments);
        let (mean, volatility) = (R::of(self.model.jump_mean), R::of(self.model.jump_volatility));
        vectorised! {
            for (at, step) in steps.iter().enumerate() {
                let (count, z) = (poisson::<R>(self.model.jump_intensity * step.length, &words[at]), &normals[2 * at + 1]);
                increments[2 * at + JUMPS] = lanes!(i => count[i].fma(mean, count[i].root() * volatility * z[i]));
            }
        }
    }

    fn advance(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.between.advance(position, stride);
        self.jump(position, stride);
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
    let (mut count, mut jumps, mut chance) = (Row::<R>::default(), 0.0, libm::exp(-mean));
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
