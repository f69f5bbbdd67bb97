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
use crate::samplers::path::restart::{Guidance, Restartable, Segment, Timetable};
use crate::stop::Halt;

struct Level<'a> {
    paths: Restartable<'a>,
    /// The state at the horizon: in each scenario, in the one that each lane serves, and in the frozen market.
    scenarios: Checkpoint<f64>,
    selected: Checkpoint<f64>,
    frozen: Option<Checkpoint<f64>>,
    /// The units of the asset that hedge it, and their expected final price.
    hedge: Option<[Row<f64>; 2]>,
    mark: Row<f64>,
}

pub(super) struct Revaluation<'a> {
    sampler: &'a NestedSampler,
    position: &'a Simulated,
    segment: Segment<'a>,
    levels: Vec<Level<'a>>,
}

impl<'a> Revaluation<'a> {
    /// With a level and its timetable for each resolution, the finest first.
    pub fn new(sampler: &'a NestedSampler, position: &'a Simulated, timetables: &[(u8, &'a Timetable)]) -> Self {
        let (spec, portfolio, profile) = (&sampler.spec, sampler.portfolio(), &position.profile);
        let processes @ [process, _] = [spec.pricing_measure, true].map(|measure| position.processes.under(measure));
        let is_frozen = spec.control == Control::Frozen
            && position.grids.is_none()
            && !(portfolio.is_marked && position.has_mark());
        let level = |&(level, timetable): &(u8, &'a Timetable)| {
            let of_grids = position.grids.as_ref().map(|grids| {
                let function =
                    grids.function(position, &portfolio.outer_steps, sampler.parts(level), spec.pricing_measure);
                Guidance::Function(function, &grids.chain)
            });
            let mut paths = match of_grids.or_else(|| Some(Guidance::Policy(spec.policy(position.place)?))) {
                Some(guidance) => Restartable::guided(processes, profile, timetable, guidance),
                None => Restartable::new(process, profile, timetable),
            };
            let frozen = is_frozen.then(|| {
                let mut frozen = Checkpoint::default();
                paths.wait_for_horizon();
                paths.transfer(&mut frozen.saving());
                frozen
            });
            let (scenarios, selected, hedge, mark) = Default::default();
            Level { paths, scenarios, selected, frozen, hedge, mark }
        };
        let segment = Segment::late(process, &position.processes.factors, timetables[0].1, profile);
        let levels = timetables.iter().take(if position.has_levels { usize::MAX } else { 1 }).map(level).collect();
        Self { sampler, position, segment, levels }
    }

    /// Takes the position through a new block of scenarios.
    pub fn follow(&mut self, outer: &Outer, room: &mut Increments<f64>) -> Result<(), Halt> {
        let (position, increments) = (self.position, outer.segment.of_assets(&self.position.assets, room));
        for Level { paths, scenarios, mark, .. } in &mut self.levels {
            paths.walk_early(increments);
            if self.sampler.portfolio().is_marked && position.has_mark() {
                *mark = Row::default();
                add_amounts(position, paths.mark(), -self.sampler.horizon_discount, mark)?;
            }
            paths.transfer(&mut scenarios.saving());
        }
        Ok(())
    }

    /// What it adds to the loss of the resolution at this place with no inner path, which is nothing if it has no mark.
    pub fn mark(&self, at: usize) -> &Row<f64> {
        &self.levels[at.min(self.levels.len() - 1)].mark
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
        let is_paired =
            self.sampler.spec.antithetic && self.position.inner_steps.count() > 0 && self.position.grids.is_none();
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
        let served = losses.chunks_mut(if position.has_levels { 1 } else { usize::MAX });
        for (Level { paths, selected, frozen, hedge, .. }, losses) in self.levels.iter_mut().zip(served) {
            let loss = &mut Row::default();
            for (start, factor) in frozen.iter().map(|frozen| (frozen, share)).chain([(&*selected, of_scenario)]) {
                paths.transfer(&mut start.resuming());
                add_amounts(position, paths.walk_late(&self.segment), factor, loss)?;
            }
            if let Some([units, expected]) = hedge {
                let weight = of_scenario * position.weights[0];
                vectorised! {
                    let price = paths.walker.paths.price(Series::WithoutDividends(0));
                    set_lanes!(loss, i => (units[i] * (expected[i] - price[i])).fma(weight, loss[i]));
                }
            }
            losses.iter_mut().for_each(|total| vectorised!(set_lanes!(total, i => total[i] + loss[i])));
        }
        Ok(())
    }
}

/// Adds `factor` times the value at the horizon of a position's payments to a loss.
fn add_amounts(
    position: &Simulated,
    amounts: Result<&[Row<f64>], String>,
    factor: f64,
    loss: &mut Row<f64>,
) -> Result<(), Halt> {
    let amounts = amounts.map_err(|fault| Halt::Failed(format!("/portfolio/{}{fault}", position.place)))?;
    vectorised! {
        for (amount, weight) in amounts.iter().zip(&position.weights) {
            let weight = factor * weight;
            set_lanes!(loss, i => amount[i].fma(weight, loss[i]));
        }
    }
    Ok(())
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
