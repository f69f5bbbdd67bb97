//! European and digital options on a lognormal price, whose value at the horizon is Black's formula (1976).

use super::outer::Prices;
use super::position::Simulated;
use super::subsample::Subsample;
use crate::market::time::SAME_TIME;
use crate::models::motion::Space;
use crate::numerics::lanes::{LANES, Row, lanes, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::normal::cdfs;
use crate::numerics::real::Real;

/// Pays `units` × S + `cash` if `sign` × (S − K) > 0. Both are of the whole position, and discounted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    /// Its place in the whole market.
    pub asset: usize,
    sign: f64,
    log_strike: f64,
    units: f64,
    cash: f64,
    /// The logarithm of the forward over the price, and the standard deviation of the log price at maturity.
    log_growth: f64,
    deviation: f64,
    delta: f64,
}

impl Claim {
    /// A position as it is seen from `time`, if it is such an option and has not matured before.
    pub fn of(position: &Simulated, time: f64) -> Option<Self> {
        let (sign, strike, payout) = position.vanilla_terms()?;
        Self::paying(position, time, sign, strike, payout.map_or([sign, -sign * strike], |payout| [0.0, payout]))
    }

    /// For each unit of a position, at its maturity and on its asset, if that is lognormal.
    pub fn paying(position: &Simulated, time: f64, sign: f64, strike: f64, [units, cash]: [f64; 2]) -> Option<Self> {
        let (asset, maturity) = (&position.processes.pricing.assets[0], position.product.maturity());
        let is_lognormal =
            position.traits.is_lognormal() && asset.jumps.is_none() && asset.log_variance(maturity) > 0.0;
        (is_lognormal && maturity >= time - SAME_TIME).then(|| Self {
            asset: position.assets[0],
            sign,
            log_strike: Space::Log.level(strike),
            units: units * position.weight_at(time),
            cash: cash * position.weight_at(time),
            log_growth: asset.growth.integral(maturity) - asset.growth.integral(time),
            deviation: (asset.log_variance(maturity) - asset.log_variance(time)).max(0.0).sqrt(),
            delta: position.exposure.delta,
        })
    }

    /// The sum of some claims on one asset.
    #[inline(always)]
    pub fn value_of(claims: &[Self], Prices { price, log_price }: &Prices) -> Row<f64> {
        let mut sum = Row::<f64>::default();
        for &Self { sign, log_strike, units, cash, log_growth, deviation, .. } in claims {
            let (scale, centre) = (sign / deviation.max(1e-100), log_strike - log_growth + 0.5 * deviation * deviation);
            let depth: Row<f64> = lanes!(i => (log_price[i] - centre) * scale);
            let chance = cdfs(&depth);
            set_lanes!(sum, i => chance[i].fma(cash, sum[i]));
            if units != 0.0 {
                let (tilted, units) =
                    (cdfs(&lanes!(i => sign.fma(deviation, depth[i]))), units * log_growth.exponential());
                set_lanes!(sum, i => (tilted[i] * price[i]).fma(units, sum[i]));
            }
        }
        sum
    }
}

/// A different claim in each lane, weighted for its chance, and one normal for its final price.
#[derive(Default)]
pub(super) struct DrawnClaims {
    asset: Row<usize>,
    sign: Row<f64>,
    log_strike: Row<f64>,
    units: Row<f64>,
    cash: Row<f64>,
    delta: Row<f64>,
    /// The mean of the log return to maturity, and what the normal adds to it.
    drift: Row<f64>,
    shock: Row<f64>,
}

impl DrawnClaims {
    pub fn draw(&mut self, claims: &[Claim], subsample: &Subsample, noise: &mut Noise) {
        let mut words = Row::default();
        noise.filler_words(&mut words);
        noise.filler_normals(&mut self.shock);
        for lane in 0..LANES {
            let at = subsample.draw(words[lane]);
            let (claim, weight) = (&claims[at], subsample.weight(at));
            (self.asset[lane], self.sign[lane], self.log_strike[lane]) = (claim.asset, claim.sign, claim.log_strike);
            (self.units[lane], self.cash[lane]) = (weight * claim.units, weight * claim.cash);
            self.delta[lane] = weight * claim.delta;
            self.drift[lane] = claim.log_growth - 0.5 * claim.deviation * claim.deviation;
            self.shock[lane] *= claim.deviation;
        }
    }

    /// The payoff from the prices in the lanes `owners` of the scenarios, averaged with its mirror image's if
    /// `antithetic`, and the delta times those prices.
    pub fn payoff(&self, prices: &[Prices], owners: &Row<usize>, antithetic: bool) -> [Row<f64>; 2] {
        let log_price: Row<f64> = lanes!(i => prices[self.asset[i]].log_price[owners[i] % LANES]);
        let held = lanes!(i => self.delta[i] * prices[self.asset[i]].price[owners[i] % LANES]);
        let directions = &[1.0, -1.0][..1 + usize::from(antithetic)];
        let (mut paid, share) = (Row::<f64>::default(), 1.0 / directions.len() as f64);
        vectorised! {
            for &direction in directions {
                paid = lanes!(i => {
                    let end = self.shock[i].fma(direction, log_price[i] + self.drift[i]);
                    let pays = (self.sign[i] * (end - self.log_strike[i])).indicator();
                    (share * pays).fma(end.exponential().fma(self.units[i], self.cash[i]), paid[i])
                });
            }
        }
        [paid, held]
    }
}
