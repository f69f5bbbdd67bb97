//! The natural scales of a contract under a model. Error floors and finite differences are fractions of these.

use crate::models::process::{Input, Process};
use crate::products::contract::{Profile, Reading, Watch};

/// Beyond this variance of the log price, samples under-represent the upper tail that carries a call's value.
const HEAVY_TAIL: f64 = 1.0;
/// With no volatility the value bends only at its kinks, and differences are taken over this fraction of the spot.
const LEAST_BEND: f64 = 1e-3;

#[derive(Clone, Debug)]
pub struct Sizes {
    /// Whether anything is left to chance.
    pub random: bool,
    /// Roughly the discounted payoff's standard deviation when it is at the money.
    pub typical: f64,
    /// How much further a rare path can take it.
    pub rare_factor: f64,
    /// The further factor from the lognormal tail of an unbounded payoff.
    pub tail_factor: f64,
    /// Whether that tail is too heavy to fit a control variate to.
    pub heavy_tailed: bool,
    /// The changes in the spot, in the spot's logarithm and in the volatility over which the value bends.
    pub spot_bend: f64,
    pub relative_bend: f64,
    pub volatility_bend: f64,
}

impl Sizes {
    pub fn new(process: &dyn Process, profile: &Profile, weights: &[f64], discount: f64) -> Self {
        let (horizon, spot) = (profile.timeline.horizon, process.input(Input::Spot));
        let variance = process.log_variance(horizon);
        let holdings = process.forwards().into_iter().zip(weights.iter().chain(&[1.0]));
        let level: f64 =
            holdings.map(|(forward, weight)| weight.abs() * forward.at(horizon).max(forward.at(0.0))).sum();
        let deviation = variance.sqrt().clamp(LEAST_BEND, 1.0);
        let size = |deviation: f64| (discount * (profile.fixed_size + profile.exposure * level * deviation)).max(1e-30);

        let mut bend = deviation;
        if let (Some(kink), Watch::Dates(dates)) = (profile.kink, &profile.timeline.watch) {
            // Near a discrete barrier, the value bends within the move up to the first date.
            let first_move = process.log_variance(dates.first().copied().unwrap_or(horizon)).sqrt();
            bend = bend.min(first_move.max(0.5 * libm::log(spot / kink).abs()));
        }
        let relative_bend = (bend * process.smoothness()).clamp(LEAST_BEND, 0.5);
        // A mean-reverting asset may start at or near zero, far from the level where it will be.
        let spot_scale =
            if weights.is_empty() && process.forwards()[0].constant > 0.0 { spot.max(0.1 * level) } else { spot };
        // An average is less exposed to the tail than the final price is.
        let tail_variance = f64::from(profile.unbounded)
            * variance
            * if matches!(profile.reading, Reading::Average { .. }) { 0.5 } else { 1.0 };
        Self {
            random: variance > 0.0 && horizon > 0.0,
            typical: size(deviation),
            rare_factor: size(deviation.max(process.jump_size())) / size(deviation),
            tail_factor: (2.0 * unsampled_tail(tail_variance) / deviation).max(1.0),
            heavy_tailed: tail_variance > HEAVY_TAIL,
            spot_bend: relative_bend * spot_scale.max(1e-12),
            relative_bend,
            volatility_bend: process.input(Input::Volatility).max(0.01),
        }
    }
}

/// How far beyond the largest of some 300,000 lognormal samples a larger one lies on average, as a multiple of their
/// mean. That is the size of the hit that such a run has missed.
fn unsampled_tail(log_variance: f64) -> f64 {
    let deviation = log_variance.sqrt().min(10.0);
    let largest = f64::max(4.5, deviation + 2.5);
    libm::exp(deviation * (largest - 0.5 * deviation)) * deviation / (largest - deviation)
}
