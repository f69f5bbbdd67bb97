//! Random surfaces that are free of arbitrage, because their quotes are the prices of a martingale.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::market::surface::{MAX_VOLATILITY, Slice, Surface};
use crate::numerics::black::{implied_deviation, time_value};

/// The law of a price that starts at 1.
enum Law {
    /// Lognormal prices, each with its chance, its mean and its volatility.
    Mixture(Vec<[f64; 3]>),
    /// Merton (1976). The jumps of the logarithm have a mean and a standard deviation.
    Merton { volatility: f64, intensity: f64, jump: [f64; 2] },
    /// Gatheral and Jacquier (2014), with φ = η / √(θ (1 + θ)). It has no arbitrage if η (1 + |ρ|) ≤ 2 and η² (1 + |ρ|) ≤ 4.
    Ssvi { volatility: f64, eta: f64, rho: f64 },
}

/// Its logarithm is uniform.
fn scale(random: &mut impl RngExt, least: f64, most: f64) -> f64 {
    least * libm::pow(most / least, random.random())
}

impl Law {
    fn draw(random: &mut impl RngExt) -> Self {
        let volatility = scale(random, 0.08, 0.5);
        match random.random_range(0..3) {
            0 => {
                let mut parts = vec![[1.0, 1.0, volatility]];
                for _ in 0..random.random_range(1..=2) {
                    let mean = libm::exp(volatility * random.random_range(-0.5..0.5));
                    parts.push([scale(random, 0.02, 1.0), mean, volatility * scale(random, 0.5, 4.0)]);
                }
                let [total, mean] =
                    parts.iter().fold([0.0; 2], |sums, own| [sums[0] + own[0], sums[1] + own[0] * own[1]]);
                Self::Mixture(parts.iter().map(|own| [own[0] / total, own[1] * total / mean, own[2]]).collect())
            }
            1 => {
                let jump = [random.random_range(-0.3..0.2), scale(random, 0.05, 0.3)];
                Self::Merton { volatility, intensity: scale(random, 0.1, 2.0), jump }
            }
            _ => {
                let rho: f64 = random.random_range(-0.9..0.9);
                Self::Ssvi { volatility, eta: random.random_range(0.3..1.0) * 2.0 / (1.0 + rho.abs()), rho }
            }
        }
    }

    /// The implied volatility times the root of the time, at the logarithm of a strike.
    fn deviation(&self, time: f64, logarithm: f64) -> f64 {
        let strike = libm::exp(logarithm);
        let of_part = |chance: f64, mean: f64, variance: f64| {
            let exercised = if strike < 1.0 { strike - mean } else { mean - strike };
            chance * (time_value(mean, strike, variance) + exercised.max(0.0))
        };
        let value = match *self {
            Self::Mixture(ref parts) => parts.iter().map(|own| of_part(own[0], own[1], own[2].powi(2) * time)).sum(),
            Self::Merton { volatility, intensity, jump: [mean, deviation] } => {
                let (expected, growth) = (intensity * time, mean + 0.5 * deviation * deviation);
                let after = |count: f64| {
                    of_part(
                        libm::exp(count * libm::log(expected) - expected - libm::lgamma(count + 1.0)),
                        libm::exp(count * growth - expected * libm::expm1(growth)),
                        volatility * volatility * time + count * deviation * deviation,
                    )
                };
                (0..100).map(f64::from).map(after).sum()
            }
            Self::Ssvi { volatility, eta, rho } => {
                let theta = volatility * volatility * time;
                let x = eta * logarithm / (theta * (1.0 + theta)).sqrt();
                return (0.5 * theta * (1.0 + rho * x + (1.0 + x * (x + 2.0 * rho)).sqrt())).sqrt();
            }
        };
        implied_deviation(1.0, strike, value)
    }

    /// The logarithm of the strike that is so many of its own implied deviations from the forward. It stops short of a
    /// volatility that is refused, and of strikes beyond a thousand times the forward or a thousandth of it.
    fn reach(&self, time: f64, deviations: f64) -> f64 {
        let is_within = |logarithm: f64| {
            let own = self.deviation(time, logarithm);
            logarithm.abs() < deviations.abs() * own && own < MAX_VOLATILITY * time.sqrt()
        };
        let halves = (1..40).map(|at| libm::log(1e3).copysign(deviations) / 2f64.powi(at));
        halves.fold(0.0, |found, half| if is_within(found + half) { found + half } else { found })
    }

    /// It has 3 to 25 strikes, which are unevenly spaced and reach 1 to 4 deviations on each side.
    fn slice(&self, time: f64, random: &mut impl RngExt) -> Slice {
        let [low, high] = [-1.0, 1.0].map(|side| self.reach(time, side * random.random_range(1.0..4.0)));
        let last = scale(random, 2.0, 25.0) as u32;
        let logarithms = Vec::from_iter((0..=last).map(|at| {
            let place = (f64::from(at) + random.random_range(-0.3..0.3)) / f64::from(last);
            low + (high - low) * place.clamp(0.0, 1.0)
        }));
        Slice {
            time,
            strikes: logarithms.iter().map(|&own| libm::exp(own)).collect(),
            volatilities: logarithms.iter().map(|&own| self.deviation(time, own) / time.sqrt()).collect(),
        }
    }
}

/// Half of them have one slice, and the others up to four, from a week to ten years. The spot is 1, and nothing grows.
pub fn surface(seed: u64) -> Surface {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let (law, mut time) = (Law::draw(random), scale(random, 1.0 / 52.0, 10.0));
    let mut slices = Vec::new();
    for _ in 0..if random.random() { 1 } else { random.random_range(2..=4) } {
        if time <= 10.0 {
            slices.push(law.slice(time, random));
        }
        time *= scale(random, 1.1, 4.0);
    }
    Surface { slices, tolerance: None }
}
