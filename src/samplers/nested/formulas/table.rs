//! The value at the horizon of all the vanilla options on one asset, as a polynomial in its log price and volatility
//! (Gaß, Glau, Mahlstedt and Mair 2018).
//!
//! A scenario then costs the same however many options there are, and even if each takes a Fourier integral. The rare
//! one that falls outside the table is valued by the formulas themselves.

use crate::analytic;
use crate::estimators::stop::Halt;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::numerics::chebyshev::{Interpolant, Nodes};
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::products::{European, Product};
use crate::samplers::nested::claims::Claim;
use crate::samplers::nested::outer::Prices;
use crate::samplers::nested::position::Simulated;

/// An option needs this share of the horizon still to live there, or its kink is too sharp for a polynomial.
const LEAST_LIFE: f64 = 0.25;
/// The table reaches this many standard deviations, and this many typical jumps beyond them.
const REACH: f64 = 5.0;
const JUMP_REACH: f64 = 3.0;
/// As a share of the sum of the options' typical moves.
const TOLERANCE: f64 = 1e-6;
/// In the log price, and in the volatility.
const FIRST_NODES: [usize; 2] = [32, 8];
const MOST_NODES: [usize; 2] = [512, 64];
/// The most Fourier prices for one table, which take about a second.
const MOST_FOURIER_PRICES: usize = 400_000;

#[derive(Debug)]
pub(super) struct Table {
    pub asset: usize,
    pub today: f64,
    options: Options,
    interpolant: Interpolant,
}

impl Table {
    pub fn may_hold(position: &Simulated, horizon: f64) -> bool {
        let asset = &position.processes.pricing.assets[0];
        let has_transform = matches!(asset.diffusion, Diffusion::Lognormal(_) | Diffusion::Heston(_))
            && position.traits.proportional
            && asset.law().keeps_forward();
        let has_formula = has_transform && matches!(position.product, Product::European(_));
        (has_formula || Claim::of(position, horizon).is_some())
            && position.product.maturity() >= (1.0 + LEAST_LIFE) * horizon
    }

    /// `moving` is the asset as the scenarios move it. There is none if the formulas are quicker, or too hard to follow.
    pub fn new(positions: &[Simulated], moving: &AssetProcess, horizon: f64) -> Option<Self> {
        let (options, asset) = (Options::new(positions, horizon), &positions[0].processes.pricing.assets[0]);
        let mut allowance = match &options {
            Options::Black(claims) if claims.len() == 1 => return None,
            Options::Black(_) => usize::MAX,
            Options::Fourier { .. } => MOST_FOURIER_PRICES / positions.len(),
        };
        let values = |log_prices: &[f64], volatility| {
            allowance = allowance.checked_sub(log_prices.len())?;
            options.values(log_prices, Some(volatility))
        };
        let tolerance = TOLERANCE * positions.iter().map(|position| position.exposure.size).sum::<f64>();
        let interpolant = Interpolant::fit(nodes(moving, horizon), MOST_NODES, tolerance, values)?;
        let today = Options::new(positions, 0.0).values(&[libm::log(asset.spot)], None)?[0];
        Some(Self { asset: positions[0].assets[0], today, options, interpolant })
    }

    pub fn terms(&self) -> usize {
        self.interpolant.terms()
    }

    pub fn error(&self) -> f64 {
        self.interpolant.error
    }

    pub fn value(&self, Prices { log_price, .. }: &Prices, variance: Option<&Row<f64>>) -> Result<Row<f64>, Halt> {
        let (mut value, volatility) = vectorised! {
            let volatility = if let Some(variance) = variance { lanes!(i => variance[i].positive_part().root()) } else { Row::default() };
            (self.interpolant.at(log_price, &volatility), volatility)
        };
        for lane in (0..LANES).filter(|&lane| !self.interpolant.holds(log_price[lane], volatility[lane])) {
            let failure =
                || Halt::Failed("an extreme scenario has no Fourier price; pin an estimator to simulate it".into());
            value[lane] = self.options.values(&[log_price[lane]], Some(volatility[lane])).ok_or_else(failure)?[0];
        }
        Ok(value)
    }
}

/// Where nearly all the scenarios end. The root of a Heston variance has a volatility of σ/2.
fn nodes(asset: &AssetProcess, horizon: f64) -> [Nodes; 2] {
    let (mut variance, mut volatility) = (asset.log_variance(horizon), Nodes::NONE);
    let centre = libm::log(asset.forward(horizon)) - 0.5 * variance;
    if let Diffusion::Heston(law) = &asset.diffusion {
        let (process, decay) = (law.variance, libm::exp(-law.variance.kappa * horizon));
        let mean = (process.theta + (process.start - process.theta) * decay).sqrt();
        let reach = 0.5 * REACH * process.sigma * horizon.min(1.0 / process.kappa).sqrt() + 1e-6;
        let [low, high] = [(mean - reach).max(0.0), mean + reach];
        // Rounding must not leave a variance of zero outside.
        volatility = Nodes { centre: low.midpoint(high), half_width: 0.500_001 * (high - low), count: FIRST_NODES[1] };
        variance = variance.max(mean.midpoint(high).powi(2) * horizon);
    }
    let of_jumps = asset.jumps.map_or(0.0, |jumps| JUMP_REACH * libm::log1p(jumps.size()));
    [Nodes { centre, half_width: REACH * variance.sqrt() + of_jumps + 1e-6, count: FIRST_NODES[0] }, volatility]
}

/// Options on one asset, as they are seen from some time.
#[derive(Debug)]
enum Options {
    Black(Vec<Claim>),
    /// Each with its discounted quantity, in the order of the years that they have left.
    Fourier {
        asset: Box<AssetProcess>,
        options: Vec<(f64, European)>,
    },
}

impl Options {
    fn new(positions: &[Simulated], time: f64) -> Self {
        if let Some(claims) = positions.iter().map(|position| Claim::of(position, time)).collect() {
            return Self::Black(claims);
        }
        let mut process = positions[0].processes.pricing.clone();
        process.age(time);
        let option = |position: &Simulated| {
            let Product::European(terms) = &position.product else { unreachable!("only Black's formula has digitals") };
            (position.weight_at(time), European { maturity: terms.maturity - time, ..terms.clone() })
        };
        let mut options = Vec::from_iter(positions.iter().map(option));
        options.sort_by(|a, b| a.1.maturity.total_cmp(&b.1.maturity));
        Self::Fourier { asset: process.assets.remove(0).into(), options }
    }

    /// Without a volatility, a random one is today's.
    fn values(&self, log_prices: &[f64], volatility: Option<f64>) -> Option<Vec<f64>> {
        match self {
            Self::Black(claims) => {
                let values = |some: &[f64]| {
                    let log_price: Row<f64> = lanes!(i => some[i % some.len()]);
                    let prices = Prices { price: lanes!(i => libm::exp(log_price[i])), log_price };
                    vectorised!(Claim::value_of(claims, &prices)).0.into_iter().take(some.len())
                };
                Some(log_prices.chunks(LANES).flat_map(values).collect())
            }
            Self::Fourier { asset, options } => {
                let mut asset = (**asset).clone();
                if let (Diffusion::Heston(law), Some(volatility)) = (&mut asset.diffusion, volatility) {
                    law.variance.start = volatility * volatility;
                }
                fourier_values(&asset, options, log_prices)
            }
        }
    }
}

/// A price that is λ times the spot makes an option worth λ times one whose strike is divided by λ.
fn fourier_values(asset: &AssetProcess, options: &[(f64, European)], log_prices: &[f64]) -> Option<Vec<f64>> {
    let ratios = Vec::from_iter(log_prices.iter().map(|&log_price| libm::exp(log_price) / asset.spot));
    let mut values = vec![0.0; ratios.len()];
    for options in options.chunk_by(|a, b| a.1.maturity == b.1.maturity) {
        let (maturity, forward) = (options[0].1.maturity, asset.forward(options[0].1.maturity));
        let strikes = options.iter().flat_map(|(_, terms)| ratios.iter().map(|ratio| terms.strike / ratio));
        let time_values = analytic::smile(asset, maturity, &Vec::from_iter(strikes))?;
        for ((weight, terms), time_values) in options.iter().zip(time_values.chunks(ratios.len())) {
            for ((value, ratio), time_value) in values.iter_mut().zip(&ratios).zip(time_values) {
                *value +=
                    weight * (analytic::intrinsic(terms.option, ratio * forward, terms.strike) + ratio * time_value);
            }
        }
    }
    Some(values)
}
