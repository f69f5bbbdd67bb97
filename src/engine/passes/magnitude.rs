//! How large a payoff is and how it grows. These set error floors and finite differences, and never enter a price.

use super::Draft;
use super::claims::{Barrier, Shape};
use super::linear::{Atom, Term};

pub use super::sketch::Growth;

/// An average moves about 1/√3 as much as the final price.
pub const AVERAGE_SHARE: f64 = 0.6;

/// Its sums are in the money of the first payment.
#[derive(Clone, Debug, Default)]
pub struct Magnitude {
    /// The part of its variation that does not come from the assets', such as a fixed payout.
    pub fixed_size: f64,
    /// How far a rare path can move it, if that is further than its sizes suggest.
    pub rare_size: f64,
    /// The lesser of its mean gain and its mean loss.
    pub cancelling: f64,
    /// For each asset, the units of it that the payoff can move with.
    pub holdings: Vec<f64>,
    /// Whether it grows with a price without bound, and so inherits that price's heavy tail.
    pub unbounded: bool,
    pub growth: Option<Growth>,
    pub can_be_negative: bool,
}

impl Magnitude {
    pub fn of(draft: &Draft, can_be_negative: bool) -> Self {
        let by_formula =
            draft.shape.as_ref().filter(|_| !can_be_negative).and_then(|shape| Self::of_shape(shape, draft));
        by_formula.unwrap_or_else(|| Self::of_sketch(draft, can_be_negative))
    }

    /// Of a shape that cannot be negative, as it would be at the money. A cap is no option in that sense, since it may be
    /// far smaller than the prices.
    fn of_shape(shape: &Shape, &Draft { ref contract, process, horizon, .. }: &Draft) -> Option<Self> {
        let (option, mut holdings) = (shape.option(), vec![0.0_f64; process.assets.len()]);
        if option.units < 0.0 && option.strike.is_some() || option.on.is_empty() && shape.barrier.is_none() {
            return None;
        }
        for &Term { atom, weight, .. } in &option.on {
            let observed = |at: usize| contract.observations[at].of.asset();
            let (asset, share) = match atom {
                Atom::Price(series) | Atom::LogPrice(series) => (series.asset(), 1.0),
                Atom::Extreme { asset, .. } => (asset, 1.0),
                Atom::Average(at) | Atom::LogAverage(at) => (observed(at)?, AVERAGE_SHARE),
                Atom::Geometric(at, power) => {
                    let (asset, power) = (observed(at)?, f64::from_bits(power));
                    (asset, AVERAGE_SHARE * power * libm::pow(process.assets[asset].spot, power - 1.0))
                }
            };
            let units = option.units * weight * share;
            holdings[asset] = if units.abs() > holdings[asset].abs() { units } else { holdings[asset] };
        }
        let (mut fixed_size, mut unbounded) = (option.jump.abs(), option.grows());
        if let Some(Barrier { corridor, touched, at_touch, .. }) = &shape.barrier {
            // What is at stake at a barrier, if a path can plausibly get there.
            let asset = &process.assets[0];
            let reach = asset.forward(horizon).max(asset.spot) * libm::exp(6.0 * asset.log_variance(horizon).sqrt());
            let at_stake =
                corridor.barriers().map(|(barrier, _)| option.pays(barrier.min(reach)) - option.cash - option.jump);
            let most = option.units * option.strike.unwrap_or(0.0).max(asset.spot);
            fixed_size +=
                (touched.cash - shape.alive.cash).abs() + at_touch + at_stake.fold(0.0, f64::max).min(most.abs());
            unbounded &= touched.grows() || corridor.upper.is_none();
        }
        Some(Self { fixed_size, holdings, unbounded, ..Self::default() })
    }

    fn of_sketch(draft: &Draft, can_be_negative: bool) -> Self {
        let (scales, process) = (draft.scales(), draft.process);
        let jumps_per_deviation = process.jump_size() / process.log_variance(draft.horizon).sqrt().max(1e-3);
        Self {
            fixed_size: scales.typical,
            rare_size: scales.potential * if scales.is_unbounded { jumps_per_deviation.max(1.0) } else { 1.0 },
            cancelling: scales.cancelling,
            holdings: vec![0.0; process.assets.len()],
            unbounded: scales.is_unbounded,
            growth: scales.growth,
            can_be_negative,
        }
    }
}
