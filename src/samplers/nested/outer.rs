//! Outer scenarios: the market's increments up to the horizon, and its prices there.

use super::NestedSampler;
use crate::models::paths::{Paths, Series};
use crate::numerics::lanes::{Row, vectorised};
use crate::numerics::noise::Noise;
use crate::samplers::path::restart::{Segment, Timetable};

/// One asset at the horizon.
#[derive(Clone, Default)]
pub(super) struct Prices {
    pub price: Row<f64>,
    pub log_price: Row<f64>,
}

/// A block of scenarios as one level sees it.
pub(super) struct Scenarios<'a> {
    timetable: &'a Timetable,
    paths: Paths<'a, f64>,
    /// The finest level's steps in each of its own.
    pub pieces: usize,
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
        let parts = |level| portfolio.outer_steps.parts(sampler.parts(level));
        let scenarios = |&level: &u8| {
            let timetable = &sampler.timetables(level).market;
            let prices = vec![Prices::default(); process.assets.len()];
            Scenarios {
                timetable,
                paths: timetable.paths(process, &[]),
                pieces: parts(levels[0]) / parts(level),
                prices,
            }
        };
        Self {
            segment: Segment::early(process, &portfolio.market.factors, finest, portfolio.has_extremes),
            levels: levels.iter().map(scenarios).collect(),
        }
    }

    pub fn simulate(&mut self, noise: &mut Noise) {
        self.segment.draw_from_today(noise);
        // An inner sample may serve any lane's scenario, and so belongs to no one scramble.
        noise.skip_coordinates();
        for Scenarios { timetable, paths, pieces, prices } in &mut self.levels {
            timetable.walk_early(paths, &self.segment.increments, *pieces);
            vectorised! {
                for (series, prices) in (0..).map(Series::Price).zip(prices) {
                    (prices.price, prices.log_price) = (paths.price(series), paths.log_price(series));
                }
            }
        }
    }
}
