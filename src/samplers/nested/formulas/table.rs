//! The value at the horizon of all the vanilla options on one asset, tabulated in its log price and its volatility.
//!
//! A scenario then costs the same however many options there are, and even if each takes a Fourier integral. The rare
//! one that falls outside the table is valued by the formulas themselves.

use crate::analytic::book::{FourierBook, Vanilla};
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::numerics::cubic_table::{CubicTable, Nodes};
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::samplers::nested::claims::Claim;
use crate::samplers::nested::outer::Prices;
use crate::samplers::nested::position::Simulated;

/// An option needs this share of the horizon still to live there, or its kink is too sharp for a table.
const LEAST_LIFE: f64 = 0.05;
/// The table reaches this many standard deviations, and this many typical jumps beyond them.
const REACH: f64 = 5.0;
const JUMP_REACH: f64 = 3.0;
/// The error as a share of the sum of the options' typical moves: in one variable, and in two, where nodes are dear.
const TOLERANCES: [f64; 2] = [1e-8, 1e-5];
/// In the log price, and in the volatility.
const FIRST_NODES: [usize; 2] = [64, 12];
const MOST_NODES: [usize; 2] = [1 << 14, 1 << 9];
/// The most Fourier terms, or their worth in Black's formulas, for one table. They take about a second.
const MOST_TERMS: usize = 1 << 30;
const TERMS_IN_A_CLAIM: usize = 4;
/// The nominal nanoseconds of a reading, in one variable and in two.
const NANOS: [f64; 2] = [3.0, 10.0];

#[derive(Debug)]
pub(super) struct Table {
    pub asset: usize,
    pub today: f64,
    options: Options,
    table: CubicTable,
}

impl Table {
    pub fn may_hold(position: &Simulated, horizon: f64) -> bool {
        let asset = &position.processes.pricing.assets[0];
        position.vanilla_terms().is_some()
            && matches!(asset.diffusion, Diffusion::Lognormal(_) | Diffusion::Heston(_))
            && position.traits.proportional
            && asset.law().keeps_forward()
            && position.product.maturity() >= (1.0 + LEAST_LIFE) * horizon
    }

    /// `moving` is the asset as the scenarios move it. There is none if the formulas are quicker, or too hard to follow.
    pub fn new(positions: &[Simulated], moving: &AssetProcess, horizon: f64) -> Option<Self> {
        let (options, nodes) = (Options::new(positions, horizon)?, nodes(moving, horizon));
        if matches!(&options, Options::Black(claims) if claims.len() == 1) {
            return None;
        }
        let mut terms_left = MOST_TERMS;
        let values = |log_prices: &[f64], volatility: f64| {
            let (values, terms) = options.values(log_prices, volatility * volatility);
            terms_left = terms_left.checked_sub(terms)?;
            Some(values)
        };
        let size: f64 = positions.iter().map(|position| position.exposure.size).sum();
        let table = CubicTable::fit(nodes, MOST_NODES, TOLERANCES[usize::from(nodes[1].count > 1)] * size, values)?;
        let variance = if let Diffusion::Heston(law) = &moving.diffusion { law.variance.start } else { 0.0 };
        let today = Options::new(positions, 0.0)?.values(&[libm::log(moving.spot)], variance).0[0];
        Some(Self { asset: positions[0].assets[0], today, options, table })
    }

    pub fn nanos(&self) -> f64 {
        NANOS[usize::from(self.table.has_second_variable())]
    }

    pub fn error(&self) -> f64 {
        self.table.error
    }

    pub fn value(&self, Prices { log_price, .. }: &Prices, variance: Option<&Row<f64>>) -> Row<f64> {
        let (mut value, volatility) = vectorised! {
            let mut volatility = Row::default();
            if let Some(variance) = variance {
                volatility = lanes!(i => variance[i].positive_part().root());
            }
            (self.table.at(log_price, &volatility), volatility)
        };
        for lane in (0..LANES).filter(|&lane| !self.table.holds(log_price[lane], volatility[lane])) {
            value[lane] = self.options.values(&[log_price[lane]], volatility[lane] * volatility[lane]).0[0];
        }
        value
    }
}

/// Where nearly all the scenarios end. The root of a Heston variance has a volatility of σ/2.
fn nodes(asset: &AssetProcess, horizon: f64) -> [Nodes; 2] {
    /// Keeps an interval open where nothing is random.
    const LEAST_REACH: f64 = 1e-4;
    let (mut variance, mut volatility) = (asset.log_variance(horizon), Nodes::NONE);
    let centre = libm::log(asset.forward(horizon)) - 0.5 * variance;
    if let Diffusion::Heston(law) = &asset.diffusion {
        let (process, decay) = (law.variance, libm::exp(-law.variance.kappa * horizon));
        let mean = (process.theta + (process.start - process.theta) * decay).sqrt();
        let reach = 0.5 * REACH * process.sigma * horizon.min(1.0 / process.kappa).sqrt() + LEAST_REACH;
        volatility = Nodes { low: (mean - reach).max(0.0), high: mean + reach, count: FIRST_NODES[1] };
        variance = variance.max((mean + 0.5 * reach).powi(2) * horizon);
    }
    let of_jumps = asset.jumps.map_or(0.0, |jumps| JUMP_REACH * libm::log1p(jumps.size()));
    let reach = REACH * variance.sqrt() + of_jumps + LEAST_REACH;
    [Nodes { low: centre - reach, high: centre + reach, count: FIRST_NODES[0] }, volatility]
}

/// Options on one asset, as they are seen from some time.
#[derive(Debug)]
enum Options {
    Black(Vec<Claim>),
    Fourier(FourierBook),
}

impl Options {
    fn new(positions: &[Simulated], time: f64) -> Option<Self> {
        if let Some(claims) = positions.iter().map(|position| Claim::of(position, time)).collect() {
            return Some(Self::Black(claims));
        }
        let mut process = positions[0].processes.pricing.clone();
        process.age(time);
        let vanilla = |position: &Simulated| {
            let (sign, strike, payout) = position.vanilla_terms()?;
            let (weight, maturity) = (position.weight_at(time), position.product.maturity() - time);
            Some(Vanilla {
                weight: weight * payout.unwrap_or(1.0),
                sign,
                strike,
                maturity,
                is_digital: payout.is_some(),
            })
        };
        FourierBook::new(&process.assets[0], positions.iter().map(vanilla).collect::<Option<_>>()?).map(Self::Fourier)
    }

    /// Their sum at each log price, and the work that took.
    fn values(&self, log_prices: &[f64], variance: f64) -> (Vec<f64>, usize) {
        match self {
            Self::Black(claims) => {
                let values = |some: &[f64]| {
                    let log_price: Row<f64> = lanes!(i => some[i % some.len()]);
                    let prices = Prices { price: lanes!(i => libm::exp(log_price[i])), log_price };
                    vectorised!(Claim::value_of(claims, &prices)).0.into_iter().take(some.len())
                };
                (
                    log_prices.chunks(LANES).flat_map(values).collect(),
                    TERMS_IN_A_CLAIM * claims.len() * log_prices.len(),
                )
            }
            Self::Fourier(book) => book.values(log_prices, variance),
        }
    }
}
