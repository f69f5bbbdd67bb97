//! A continuous barrier on a lognormal price with constant coefficients (Reiner and Rubinstein 1991).
//!
//! Let G be the value of the option less the rebate, paid only on the safe side of the barrier B. Paid only on paths
//! that stay there, it is worth G(S) − (B/S)ᵏ G(B²/S), where k = 2 growth/σ² − 1.

use crate::contracts::knock::Knocks;
use crate::contracts::{Direction, Knock, PaidAt, Product};
use crate::market::time::SAME_TIME;
use crate::models::diffusion::Diffusion;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::samplers::nested::claims::Claim;
use crate::samplers::nested::outer::Prices;
use crate::samplers::nested::position::Simulated;

/// Bounds on k and on the logarithm of (B/S)ᵏ today. Beyond them the reflected term is a product of a huge number and a
/// chance too small to be accurate.
const LARGEST_POWER: f64 = 50.0;

#[derive(Debug)]
pub(super) struct BarrierFormula {
    pub asset: usize,
    /// +1 if it is above the barrier.
    pub safe_side: f64,
    barrier: f64,
    power: f64,
    /// G, negated if the option knocks in.
    if_safe: Vec<Claim>,
    /// What a touch leaves: the rebate, or the option.
    rebate: f64,
    option: Option<Claim>,
}

impl BarrierFormula {
    /// A position as it is seen from `time`, if it is such an option, is watched and untouched today and matures later.
    pub fn of(position: &Simulated, time: f64) -> Option<Self> {
        let Product::Barrier(terms) = &position.product else { return None };
        let asset = &position.processes.pricing.assets[0];
        let Diffusion::Lognormal(law) = &asset.diffusion else { return None };
        let power = 2.0 * asset.growth.mean(0.0, 0.0) / law.variance.mean(0.0, 0.0) - 1.0;
        let applies = position.profile.timeline.is_continuous()
            && terms.terms().monitoring.watches_spot()
            && (terms.rebate_paid == PaidAt::Maturity || terms.rebate == 0.0)
            && terms.maturity > time + SAME_TIME
            && asset.growth.is_flat()
            && law.variance.is_flat()
            && power.abs() * libm::log(terms.barrier / asset.spot).abs().max(1.0) <= LARGEST_POWER;
        let (sign, strike, barrier) = (terms.option.sign(), terms.strike, terms.barrier);
        let option = Claim::paying(position, time, sign, strike, [sign, -sign * strike]).filter(|_| applies)?;

        let safe_side = if terms.direction == Direction::Down { 1.0 } else { -1.0 };
        let (knocks_in, strike_is_safe) = (terms.knock == Knock::In, safe_side * (strike - barrier) > 0.0);
        // The option's linear part is paid from one of these prices on, and taken back from the other.
        let [at_barrier, at_strike] = match (sign == safe_side, strike_is_safe) {
            (true, true) => [0.0, sign],
            (true, false) => [sign, 0.0],
            (false, true) => [sign, -sign],
            (false, false) => [0.0, 0.0],
        };
        let beyond = |(price, units, rebate): (f64, f64, f64)| {
            let pays = [units, -units * strike - rebate].map(|amount| if knocks_in { -amount } else { amount });
            Claim::paying(position, time, safe_side, price, pays).filter(|_| pays != [0.0; 2])
        };
        Some(Self {
            asset: position.assets[0],
            if_safe: [(barrier, at_barrier, terms.rebate), (strike, at_strike, 0.0)]
                .into_iter()
                .filter_map(beyond)
                .collect(),
            rebate: if knocks_in { 0.0 } else { terms.rebate * position.weight_at(time) },
            option: knocks_in.then_some(option),
            safe_side,
            barrier,
            power,
        })
    }

    pub fn claims(&self) -> usize {
        2 * self.if_safe.len() + 1
    }

    /// `extreme` is the furthest that the price has gone towards the barrier.
    pub fn value(&self, prices: &Prices, extreme: &Row<f64>) -> Row<f64> {
        let (barrier, log_barrier) = (self.barrier, libm::log(self.barrier));
        vectorised! {
            let distance: Row<f64> = lanes!(i => log_barrier - prices.log_price[i]);
            let reflected = Prices {
                price: lanes!(i => barrier * barrier / prices.price[i]),
                log_price: lanes!(i => log_barrier + distance[i]),
            };
            let (direct, image) = (Claim::value_of(&self.if_safe, prices), Claim::value_of(&self.if_safe, &reflected));
            let option = Claim::value_of(self.option.as_slice(), prices);
            lanes!(i => {
                let factor = (self.power * distance[i]).at_most(4.0 * LARGEST_POWER).at_least(-4.0 * LARGEST_POWER).exponential();
                let untouched = factor.fma(-image[i], direct[i]);
                self.rebate + option[i] + if self.safe_side * (extreme[i] - barrier) > 0.0 { untouched } else { 0.0 }
            })
        }
    }
}
