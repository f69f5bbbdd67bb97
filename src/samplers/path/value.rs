//! The value functions that a sampler's paths follow. Each is a pure function of the spec, so it is rolled back wherever it
//! is first needed, and no table travels to a worker.

use std::sync::{Arc, Mutex, PoisonError};

use super::PathSampler;
use super::greeks::Bump;
use crate::engine::value::chain::Chain;
use crate::engine::value::factors::Factors;
use crate::engine::value::{Plan, ValueFunction};
use crate::estimators::sampler::Kernel;
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::memo::Memo;
use crate::models::Model;
use crate::numerics::lanes::Row;
use crate::numerics::noise::Noise;
use crate::stop::Halt;

/// The most nodes of all a sampler's value functions, whose tables then take up to 512 MB.
pub const MOST_NODES: usize = 32 << 20;

/// The scenario, the effort, and the times and the parts of the steps.
type Key = (Bump, u8, Vec<f64>, usize);
type Slot = Arc<Mutex<Option<Arc<ValueFunction>>>>;

/// The value functions of one case, which all its samplers share.
#[derive(Debug, Default)]
pub struct ValueFunctions(Memo<Key, Slot>);

impl ValueFunctions {
    /// A new effort drops those of the others.
    fn slot(&self, key: Key) -> Slot {
        self.0.retain(|other| other.1 == key.1);
        self.0.get_or_make(key, Slot::default)
    }
}

impl PathSampler {
    /// A scenario's factors and chain. The spec has a grid.
    pub(super) fn markovian(&self, scenario: usize) -> (Factors<'_>, Arc<Chain>) {
        let own = &self.scenarios[scenario];
        let chain = self.spec.case.chain(own.bump).or_else(|| self.spec.case.chain(Bump::Nothing));
        (Factors::new(&own.trade.process), chain.expect("a spec has a grid only for a chain"))
    }

    /// The level on whose steps this one's value function is rolled back. On given dates all levels share that of the
    /// first. Under exercise at any time each level is another contract.
    fn value_level(&self, level: u8) -> u8 {
        if self.exercises_any_time() { level } else { 0 }
    }

    /// There is none if all the scenarios' would have more than `most` nodes between them.
    fn plan(&self, scenario: usize, level: u8, most: usize) -> Option<Plan> {
        let ((factors, chain), own) = (self.markovian(scenario), &self.scenarios[scenario]);
        let passed = if let Bump::Time(years) = own.bump { years } else { 0.0 };
        let grid = &own.level(self.value_level(level)).grid;
        let meshes = factors.meshes(&factors, grid, self.spec.grid.unwrap_or(0));
        let plan = Plan::new(factors.process, meshes, chain.on(grid, factors.process, passed));
        plan.with_states(&factors, &chain, most / self.scenarios.len())
    }

    /// Whether the value functions that a run needs at the least hold every state, and have at most this many nodes.
    pub fn has_room(&self, most: usize) -> bool {
        if self.exercises_any_time() {
            return self.grid_nodes().take(self.fewest_value_levels()).sum::<usize>() <= most;
        }
        self.plan(0, 0, most).is_some_and(|plan| plan.has_all_states)
    }

    /// Under exercise at any time, the levels of dates from which the bias can be judged. Each extrapolation takes two.
    pub fn fewest_value_levels(&self) -> usize {
        usize::from(self.first_judged() + DIFFERENCES_NEEDED) + 2
    }

    fn slot(&self, scenario: usize, level: u8) -> Slot {
        let own = &self.scenarios[scenario];
        let grid = &own.level(self.value_level(level)).grid;
        self.spec.case.value_functions.slot((own.bump, self.spec.grid.unwrap_or(0), grid.times.clone(), grid.parts))
    }

    /// One that is not yet known is rolled back, while any other thread that wants it waits.
    pub fn value_function(&self, scenario: usize, level: u8) -> Result<Arc<ValueFunction>, Halt> {
        let (slot, (factors, chain)) = (self.slot(scenario, level), self.markovian(scenario));
        let mut known = slot.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(function) = &*known {
            return Ok(function.clone());
        }
        // A bumped scenario may have a few more nodes than the one that was seen to fit.
        let too_large = || Halt::Failed("/method/grid: the value function would not fit in the memory allowed".into());
        let plan = self.plan(scenario, level, 2 * MOST_NODES).ok_or_else(too_large)?;
        Ok(known.insert(plan.roll_back(factors, &chain).into()).clone())
    }

    /// Today's value under another model of the same kind, on this one's own nodes, so that it is smooth in the model's
    /// parameters. No path vouches for it. There is none if no grid can hold that model.
    pub fn value_under(&self, model: Model) -> Option<f64> {
        let ((layout, chain), process) = (self.markovian(0), &self.spec.case.process_under(&model.into()));
        if !Factors::exist(process, self.spec.scheme, self.spec.case.trade().horizon()) {
            return None;
        }
        let (factors, mut total) = (Factors::new(process), 0.0);
        let [fine, coarse] = self.hierarchy().extrapolation();
        let weights = if self.exercises_any_time() { vec![coarse, fine] } else { vec![1.0] };
        for (level, weight) in (0..).zip(weights) {
            let grid = &self.scenarios[0].level(level).grid;
            let meshes = factors.meshes(&layout, grid, self.spec.grid.unwrap_or(0));
            let plan = Plan::new(process, meshes, chain.on(grid, process, 0.0));
            total += weight * plan.with_states(&factors, &chain, MOST_NODES)?.roll_back(factors, &chain).today;
        }
        Some(self.profile().right.as_ref().map_or(total, |right| total.max(right.least_value())))
    }

    /// The nodes of the value functions of all the scenarios, on each level in turn, for a contract with one state.
    pub fn grid_nodes(&self) -> impl Iterator<Item = usize> {
        let (base, refinement) = (&self.scenarios[0], self.spec.refinement as usize);
        let parts = (0..=base.hierarchy.max_level()).map(move |level| refinement.pow(level.into()));
        let nodes = Factors::new(&base.trade.process).nodes(&base.level(0).grid, self.spec.grid.unwrap_or(0), parts);
        nodes.map(|nodes| nodes * self.scenarios.len())
    }

    /// Rolls back those that a kernel on these levels needs. Any that another thread is at work on come last, so that the threads
    /// share them out.
    pub(super) fn roll_back(&self, levels: &[u8]) -> Result<(), Halt> {
        let needed = (0..self.scenarios.len()).flat_map(|at| levels.iter().map(move |&level| (at, level)));
        let free = needed.clone().filter(|&(scenario, level)| self.slot(scenario, level).try_lock().is_ok());
        free.chain(needed).try_for_each(|(scenario, level)| self.value_function(scenario, level).map(drop))
    }
}

/// The kernel of a sampler whose value functions do not fit.
pub struct Failing(pub Halt);

impl Kernel for Failing {
    fn sample(&mut self, _: &mut Noise, _: &mut [Row<f64>]) -> Result<(), Halt> {
        Err(self.0.clone())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::estimators::batch::{Sampling, Span};
    use crate::estimators::group::Group;
    use crate::samplers::path::PathSpec;
    use crate::samplers::path::policy::Exercise;
    use crate::samplers::path::trade::Case;
    use crate::samplers::testing::plain_spec;
    use crate::stop::Stop;

    /// Longstaff and Schwartz's put on 50 dates, under a volatility and at a strike.
    fn sampler(volatility: &Value, strike: f64) -> PathSampler {
        let model =
            json!({"type": "market", "rate": 0.06, "assets": [{"name": "A", "spot": 36, "volatility": volatility}]});
        let times = Vec::from_iter((1..=50).map(|date| f64::from(date) / 50.0));
        let product =
            json!({"type": "american", "option": "put", "strike": strike, "maturity": 1, "exercise_times": times});
        let case = Case::new(
            serde_json::from_value(model).unwrap(),
            serde_json::from_value(product).unwrap(),
            Default::default(),
        );
        let (scheme, exercise) = (case.trade().process.schemes()[0], Exercise { hedges: true, ..Exercise::default() });
        PathSampler::new(PathSpec { grid: Some(0), exercise: Some(exercise), ..plain_spec(case, scheme) })
    }

    /// A number takes a convolution, and a table of one volatility takes differences and an expansion.
    #[test]
    fn a_spoilt_value_function_parts_the_bounds_and_they_still_hold_the_value() {
        const VALUE: f64 = 4.477_811;
        let table = |level: f64| json!({"type": "local", "times": [0], "spots": [36], "volatilities": [[level]]});
        for of_level in [&(|level: f64| json!(level)) as &dyn Fn(f64) -> Value, &table] {
            let bounds = |volatility: f64, strike: f64| {
                let (own, other) = (sampler(&of_level(0.2), 40.0), sampler(&of_level(volatility), strike));
                *own.slot(0, 0).lock().unwrap() = Some(other.value_function(0, 0).unwrap());
                let span = Span { group: Group::single(vec![0]), sampling: Sampling::Pseudo, seed: 1, blocks: 0..2000 };
                let moments = span.compute(&own, &Stop::default()).unwrap().0;
                let [[lower, below], [upper, above]] =
                    [0, 1].map(|at| [moments[at].mean[0], (moments[at].variance() / moments[at].count).sqrt()]);
                assert!(lower - 4.0 * below <= VALUE && VALUE <= upper + 4.0 * above, "{lower} to {upper}");
                assert!(below.max(above) < 0.02);
                upper - lower
            };
            assert!(bounds(0.2, 40.0) < 0.005);
            for (volatility, strike) in [(0.2, 39.0), (0.2, 43.0), (0.1, 40.0), (0.45, 40.0), (0.02, 30.0)] {
                assert!(bounds(volatility, strike) > 0.1, "{volatility}, {strike}");
            }
        }
    }
}
