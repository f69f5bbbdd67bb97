//! Outer scenarios: the market's increments up to the horizon, and its prices there.

use super::NestedSampler;
use crate::graph::input::Series;
use crate::numerics::lanes::{Row, vectorised};
use crate::numerics::noise::Noise;
use crate::samplers::path::restart::{Restartable, Segment};

/// One asset at the horizon.
#[derive(Clone, Default)]
pub(super) struct Prices {
    pub price: Row<f64>,
    pub log_price: Row<f64>,
}

impl Prices {
    pub fn fixed(price: f64) -> Self {
        Self { price: Row::splat(price), log_price: Row::splat(libm::log(price)) }
    }
}

/// A block of scenarios as one level sees it.
pub(super) struct Scenarios<'a> {
    /// All the assets, with what the formulas observe of them.
    pub market: Restartable<'a>,
    /// By asset.
    pub prices: Vec<Prices>,
}

pub(super) struct Outer<'a> {
    pub segment: Segment<'a>,
    /// The finest first.
    pub levels: Vec<Scenarios<'a>>,
}

impl<'a> Outer<'a> {
    pub fn new(sampler: &'a NestedSampler, levels: &[u8]) -> Self {
        let (portfolio, finest) = (sampler.portfolio(), &sampler.timetables(levels[0]).market);
        let process = portfolio.market.under(sampler.spec.pricing_measure);
        let scenarios = |&level: &u8| {
            let timetable = &sampler.timetables(level).market;
            let prices = vec![Prices::default(); process.assets.len()];
            Scenarios { market: Restartable::observing(process, &portfolio.formulas.observations, timetable), prices }
        };
        Self {
            segment: Segment::early(process, &portfolio.market.factors, finest, portfolio.bridges),
            levels: levels.iter().map(scenarios).collect(),
        }
    }

    pub fn simulate(&mut self, noise: &mut Noise) {
        self.segment.draw_from_today(noise);
        // An inner sample may serve any lane's scenario, and so belongs to no one scramble.
        noise.skip_coordinates();
        for Scenarios { market, prices } in &mut self.levels {
            market.walk_early(&self.segment.increments);
            vectorised! {
                for (series, prices) in (0..).map(Series::Price).zip(prices) {
                    (prices.price, prices.log_price) = (market.walker.paths.price(series), market.walker.paths.log_price(series));
                }
            }
        }
    }
}
