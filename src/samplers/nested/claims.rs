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
use crate::products::Product;

/// Pays `units` × S + `cash` if `sign` × (S − K) > 0. Both are of the whole position, and discounted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    /// Its place in the whole market.
    asset: usize,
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
        let (option, strike, payout) = match &position.product {
            Product::European(terms) => (terms.option, terms.strike, None),
            Product::Digital(terms) => (terms.option, terms.strike, Some(terms.payout)),
            _ => return None,
        };
        let (process, maturity, sign) = (&position.processes.pricing, position.product.maturity(), option.sign());
        let (asset, weight) =
            (&process.assets[0], position.quantity * process.discount(maturity) / process.discount(time));
        let is_lognormal =
            position.traits.is_lognormal() && asset.jumps.is_none() && asset.log_variance(maturity) > 0.0;
        (is_lognormal && maturity >= time - SAME_TIME).then(|| Self {
            asset: position.assets[0],
            sign,
            log_strike: Space::Log.level(strike),
            units: if payout.is_some() { 0.0 } else { weight * sign },
            cash: weight * payout.unwrap_or(-sign * strike),
            log_growth: asset.growth.integral(maturity) - asset.growth.integral(time),
            deviation: (asset.log_variance(maturity) - asset.log_variance(time)).max(0.0).sqrt(),
            delta: position.exposure.delta,
        })
    }

    #[inline(always)]
    fn add_value(&self, price: &Row<f64>, log_price: &Row<f64>, sum: &mut Row<f64>) {
        let Self { sign, log_strike, units, cash, log_growth, deviation, .. } = *self;
        let (scale, centre) = (sign / deviation.max(1e-100), log_strike - log_growth + 0.5 * deviation * deviation);
        let depth: Row<f64> = lanes!(i => (log_price[i] - centre) * scale);
        let chance = cdfs(&depth);
        set_lanes!(sum, i => chance[i].fma(cash, sum[i]));
        if units != 0.0 {
            let (tilted, units) = (cdfs(&lanes!(i => sign.fma(deviation, depth[i]))), units * log_growth.exponential());
            set_lanes!(sum, i => (tilted[i] * price[i]).fma(units, sum[i]));
        }
    }
}

/// The positions that are revalued in closed form.
#[derive(Debug)]
pub(super) struct Formulas {
    claims: Vec<Claim>,
    today: f64,
}

impl Formulas {
    pub fn new(positions: &[Simulated], horizon: f64) -> Self {
        let mut today = Row::default();
        for position in positions {
            let (claim, spot) = (Claim::of(position, 0.0), position.processes.pricing.assets[0].spot);
            let [price, log_price] = [spot, libm::log(spot)].map(Row::splat);
            vectorised!(claim.expect("the position is a claim").add_value(&price, &log_price, &mut today));
        }
        Self { claims: positions.iter().filter_map(|position| Claim::of(position, horizon)).collect(), today: today[0] }
    }

    /// The evaluations in one scenario.
    pub fn count(&self) -> usize {
        self.claims.len()
    }

    /// Today's value minus that in each scenario.
    pub fn loss(&self, prices: &[Prices]) -> Row<f64> {
        vectorised! {
            let mut value = Row::default();
            for claim in &self.claims {
                let Prices { price, log_price } = &prices[claim.asset];
                claim.add_value(price, log_price, &mut value);
            }
            lanes!(i => self.today - value[i])
        }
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
