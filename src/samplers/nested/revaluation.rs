//! One position's inner paths, restarted from what it has seen in each scenario.

use super::outer::Outer;
use super::position::Simulated;
use super::{Control, NestedSampler};
use crate::contracts::Product;
use crate::engine::draws::Increments;
use crate::graph::input::Series;
use crate::models::motion::Space;
use crate::numerics::checkpoint::Checkpoint;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::normal::cdfs;
use crate::numerics::real::Real;
use crate::samplers::path::restart::{Restartable, Segment, Timetable};
use crate::stop::Halt;

struct Level<'a> {
    paths: Restartable<'a>,
    /// The state at the horizon: in each scenario, in the one that each lane serves, and in the frozen market.
    scenarios: Checkpoint<f64>,
    selected: Checkpoint<f64>,
    frozen: Option<Checkpoint<f64>>,
    /// The units of the asset that hedge it, and their expected final price.
    hedge: Option<[Row<f64>; 2]>,
}

pub(super) struct Revaluation<'a> {
    sampler: &'a NestedSampler,
    position: &'a Simulated,
    segment: Segment<'a>,
    levels: Vec<Level<'a>>,
}

impl<'a> Revaluation<'a> {
    /// With a timetable for each level, the finest first.
    pub fn new(sampler: &'a NestedSampler, position: &'a Simulated, timetables: &[&'a Timetable]) -> Self {
        let (process, profile) = (position.processes.under(sampler.spec.pricing_measure), &position.profile);
        let level = |&timetable| {
            let mut paths = Restartable::new(process, profile, timetable);
            let frozen = (sampler.spec.control == Control::Frozen).then(|| {
                let mut frozen = Checkpoint::default();
                paths.wait_for_horizon();
                paths.transfer(&mut frozen.saving());
                frozen
            });
            Level { paths, scenarios: Checkpoint::default(), selected: Checkpoint::default(), frozen, hedge: None }
        };
        let segment = Segment::late(process, &position.processes.factors, timetables[0], profile);
        Self { sampler, position, segment, levels: timetables.iter().map(level).collect() }
    }

    /// Takes the position through a new block of scenarios.
    pub fn follow(&mut self, outer: &Outer, room: &mut Increments<f64>) {
        let increments = outer.segment.of_assets(&self.position.assets, room);
        for level in &mut self.levels {
            level.paths.walk_early(increments);
            level.paths.transfer(&mut level.scenarios.saving());
        }
    }

    /// From now on each lane serves the scenario in the lane that `owners` names.
    pub fn select(&mut self, owners: &Row<usize>) {
        for level in &mut self.levels {
            level.paths.transfer(&mut level.scenarios.restoring(owners));
            level.paths.transfer(&mut level.selected.saving());
            if self.sampler.spec.control == Control::Hedge {
                level.hedge = delta_hedge(self.position, &level.paths, self.sampler.spec.portfolio.horizon);
            }
        }
    }

    /// Adds `weight` times one sample of the position's fall in value to each level's loss.
    pub fn sample(&mut self, weight: f64, noise: &mut Noise, losses: &mut [Row<f64>]) -> Result<(), Halt> {
        let is_paired = self.sampler.spec.antithetic && self.position.inner_steps.count() > 0;
        let share = if is_paired { 0.5 * weight } else { weight };
        self.segment.draw(noise);
        self.walk(share, losses)?;
        if is_paired {
            self.segment.mirror();
            self.walk(share, losses)?;
        }
        Ok(())
    }

    fn walk(&mut self, share: f64, losses: &mut [Row<f64>]) -> Result<(), Halt> {
        let (position, of_scenario) = (self.position, -share * self.sampler.horizon_discount);
        for (Level { paths, selected, frozen, hedge, .. }, loss) in self.levels.iter_mut().zip(losses) {
            for (start, factor) in frozen.iter().map(|frozen| (frozen, share)).chain([(&*selected, of_scenario)]) {
                paths.transfer(&mut start.resuming());
                let amounts = paths.walk_late(&self.segment);
                let amounts = amounts.map_err(|fault| Halt::Failed(format!("/portfolio/{}{fault}", position.place)))?;
                vectorised! {
                    for (amount, weight) in amounts.iter().zip(&position.weights) {
                        let weight = factor * weight;
                        set_lanes!(loss, i => amount[i].fma(weight, loss[i]));
                    }
                }
            }
            if let Some([units, expected]) = hedge {
                let weight = of_scenario * position.weights[0];
                vectorised! {
                    let price = paths.walker.paths.price(Series::WithoutDividends(0));
                    set_lanes!(loss, i => (units[i] * (expected[i] - price[i])).fma(weight, loss[i]));
                }
            }
        }
        Ok(())
    }
}

/// Black's delta of a European option, held in the price without cash dividends, if that has a known mean.
fn delta_hedge(position: &Simulated, at_horizon: &Restartable, horizon: f64) -> Option<[Row<f64>; 2]> {
    let (Product::European(terms), process) = (&position.product, &position.processes.pricing) else { return None };
    let (asset, sign) = (&process.assets[0], terms.option.sign());
    let growth = libm::exp(asset.growth.integral(terms.maturity) - asset.growth.integral(horizon));
    let inflow = asset.forward(terms.maturity) - growth * asset.forward(horizon);
    let deviation = asset.log_variance(terms.maturity - horizon).sqrt().max(1e-9);
    let share = asset.share_after_dividends(terms.maturity).max(1e-9);
    let centre = Space::Log.level(terms.strike / share) - 0.5 * deviation * deviation;
    process.has_known_forwards().then(|| {
        vectorised! {
            let price = at_horizon.walker.paths.price(Series::WithoutDividends(0));
            let expected: Row<f64> = lanes!(i => price[i].fma(growth, inflow));
            let chance = cdfs(&lanes!(i => (expected[i].at_least(f64::TINY).logarithm() - centre) * (sign / deviation)));
            [lanes!(i => sign * share * chance[i]), expected]
        }
    })
}
