//! Rough sizes of a position. They steer the sampling and serve as controls, so they need not be right.

use crate::contracts::Product;
use crate::engine::passes::magnitude::AVERAGE_SHARE;
use crate::engine::profile::Profile;
use crate::models::motion::Space;
use crate::models::process::Process;
use crate::numerics::normal::{cdf, density};

/// However far from the money, a position keeps this share of its size, because the horizon may bring it closer.
const LEAST_NEARNESS: f64 = 0.05;
const LEAST_DEVIATION: f64 = 1e-3;

/// Each is of the whole quantity.
#[derive(Clone, Copy, Debug)]
pub(super) struct Exposure {
    /// Its typical move by the horizon.
    pub size: f64,
    /// To its first asset, or 0 if nothing is known of that.
    pub delta: f64,
    /// The largest jump of its payoff as a function of the path.
    pub jump: f64,
}

impl Exposure {
    pub fn new(quantity: f64, product: &Product, process: &Process, profile: &Profile, horizon: f64) -> Self {
        let (asset, end) = (&process.assets[0], profile.timeline.horizon);
        let deviation = process.log_variance(end).sqrt().max(LEAST_DEVIATION);
        // Standard deviations into the money.
        let depth = |sign: f64, strike: f64| {
            sign * (Space::Log.level(asset.forward(end)) - Space::Log.level(strike)) / deviation
        };
        let option = |sign: f64, strike: f64, units: f64| {
            (depth(sign, strike), sign * units * cdf(depth(sign, strike) + 0.5 * sign * deviation))
        };
        let (depth, delta) = match product {
            Product::European(terms) => option(terms.option.sign(), terms.strike, 1.0),
            Product::Asian(terms) => {
                option(terms.option.sign(), terms.strike, profile.magnitude.holdings[0].abs() / AVERAGE_SHARE)
            }
            Product::Digital(terms) => {
                let (sign, depth) = (terms.option.sign(), depth(terms.option.sign(), terms.strike));
                (depth, sign * terms.payout * density(depth.clamp(-30.0, 30.0)) / (asset.spot * deviation))
            }
            Product::Barrier(terms) => (depth(terms.option.sign(), terms.strike), 0.0),
            _ => (f64::INFINITY, 0.0),
        };
        let held =
            process.assets.iter().zip(&profile.magnitude.holdings).map(|(asset, units)| units.abs() * asset.spot);
        let by_horizon = process.log_variance(horizon.min(end)).sqrt().clamp(LEAST_DEVIATION, 1.0);
        let fixed = if end > 0.0 { profile.magnitude.fixed_size } else { 0.0 };
        let moved = held.sum::<f64>() * by_horizon + 0.5 * fixed * (by_horizon / deviation).sqrt();
        let weight = quantity * process.discount(product.maturity().max(horizon)) / process.discount(horizon);
        Self {
            size: weight.abs() * cdf(depth + 1.0).max(LEAST_NEARNESS) * moved,
            delta: weight * delta,
            jump: if profile.is_discontinuous() { weight.abs() * profile.magnitude.fixed_size } else { 0.0 },
        }
    }
}
