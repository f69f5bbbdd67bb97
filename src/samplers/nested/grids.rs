//! The value functions of one position, on a grid that has the horizon among its dates.
//!
//! A function marks the position at the horizon with no inner path, takes most of the noise out of those that check it, and decides on any
//! right. Only in the last can it leave a bias, so for a right each level has a finer one, and the levels show what is left.

use std::sync::Arc;

use super::position::{Grids, Processes, Simulated, StepEnds};
use crate::contracts::Product;
use crate::engine::compile::Compiler;
use crate::engine::grid::Grid;
use crate::engine::profile::Profile;
use crate::engine::value::chain::Chain;
use crate::engine::value::factors::Factors;
use crate::engine::value::{Plan, ValueFunction};
use crate::market::time::SAME_TIME;
use crate::models::process::Process;
use crate::samplers::path::hierarchy::Hierarchy;
use crate::samplers::path::restart;

/// The most nodes of one function at the least effort, if it has no right to decide on and if it has.
const MOST_NODES: [usize; 2] = [2 << 20, 8 << 20];
/// A portfolio's functions are made finer as far as they have this many nodes between them. A step's time grows as the square of its
/// nodes, so there is a most effort too: for a mark alone, for a right on the first level, and for a right on any level.
const AMPLE_NODES: usize = 1 << 20;
const MOST_EFFORTS: [u8; 3] = [4, 1, 6];
/// Where the martingale is an expansion, the steps after the horizon are this many for each date, as far as that is within these.
const STEPS_A_DATE: usize = 4;
const EXPANDED_STEPS: [usize; 2] = [16, 64];

impl Grids {
    /// The contract as a Markov chain, if a grid can hold it under this process.
    pub fn chain(process: &Process, product: &Product, profile: &Profile) -> Option<Chain> {
        Factors::exist(process, restart::scheme(process), profile.timeline.horizon).then_some(())?;
        Compiler::for_restarts(process).chain(product, profile)
    }

    /// Gives a position its grids, and the inner steps that those need, if it has few enough states and nodes.
    pub(super) fn add_to(position: &mut Simulated, horizon: f64) {
        let Some(chain) = Self::chain(&position.processes.pricing, &position.product, &position.profile) else {
            return;
        };
        let inner_steps = position.guided_steps(horizon);
        let grid = grid(position.early_times.iter().copied(), &inner_steps, 1);
        let most =
            if position.is_any_time() { usize::MAX } else { MOST_NODES[usize::from(position.profile.right.is_some())] };
        let plan = plan(&position.processes, true, &chain, &grid, 0, most).filter(|plan| plan.has_all_states);
        if let Some(nodes) = plan.map(|plan| plan.size()) {
            let efforts = [MOST_EFFORTS[usize::from(position.profile.right.is_some())]; 2];
            position.grids = Some(Self { chain, nodes, efforts, functions: Default::default() }.into());
            position.inner_steps = inner_steps;
        }
    }

    /// Sets its efforts, beside this many positions with grids in all. Each effort doubles the nodes.
    pub(super) fn share_room(&mut self, count: usize) {
        let effort_within = |nodes: usize| (nodes / (count * self.nodes)).max(1).ilog2();
        let first = effort_within(AMPLE_NODES).min(self.efforts[0].into());
        self.efforts =
            [first, effort_within(MOST_NODES[1]).clamp(first + 2, MOST_EFFORTS[2].into())].map(|effort| effort as u8);
    }

    /// One that is not yet known is rolled back, while any other thread that wants it waits. A level cuts refined steps into `parts`.
    pub(super) fn function(
        &self,
        position: &Simulated,
        outer_steps: &StepEnds,
        parts: usize,
        pricing_measure: bool,
    ) -> Arc<ValueFunction> {
        let halvings = if position.profile.right.is_some() { parts.ilog2() as u8 } else { 0 };
        let pricing_measure = pricing_measure || !position.processes.has_own_drift();
        let roll_back = || {
            let (grid, effort) = if position.is_any_time() {
                (grid(position.early_ends(outer_steps, parts), &position.inner_steps, parts), self.efforts[0])
            } else {
                let effort = (self.efforts[0] + halvings).min(self.efforts[1]);
                (grid(position.early_times.iter().copied(), &position.inner_steps, 1), effort)
            };
            let plan = plan(&position.processes, pricing_measure, &self.chain, &grid, effort, usize::MAX);
            Arc::new(plan.expect("there is no limit").roll_back(Factors::new(&position.processes.pricing), &self.chain))
        };
        self.functions
            .get_or_make((if position.profile.right.is_some() { parts } else { 1 }, pricing_measure), roll_back)
    }
}

impl Simulated {
    /// The inner steps of paths that follow a value function. An expansion follows a jump on a date only as closely as the last step
    /// before it is short.
    fn guided_steps(&self, horizon: f64) -> StepEnds {
        let (plain, timeline) = (&self.inner_steps, &self.profile.timeline);
        if Factors::new(&self.processes.pricing).is_gaussian || plain.count() == 0 {
            return plain.clone();
        }
        let ends = Vec::from_iter(plain.ends(1).map(|time| time - horizon));
        let mut times = Vec::from_iter(timeline.times().map(|time| time - horizon));
        times.sort_by(f64::total_cmp);
        let is_date = |end: &f64| {
            times
                .get(times.partition_point(|&time| time < end - SAME_TIME))
                .is_some_and(|&time| time <= end + SAME_TIME)
        };
        let dates = Vec::from_iter(ends.iter().copied().filter(is_date));
        let steps = (STEPS_A_DATE * dates.len()).clamp(EXPANDED_STEPS[0], EXPANDED_STEPS[1]).max(ends.len());
        let graded = Hierarchy::graded(&ends, &dates, steps, 1, 2).grid(0);
        StepEnds::new(horizon, graded.times[1..].iter().map(|time| time + horizon).collect(), 0.0, plain.is_refined)
    }
}

fn grid(early: impl Iterator<Item = f64>, late: &StepEnds, parts: usize) -> Grid {
    Grid::new([0.0].into_iter().chain(early).chain(late.ends(parts)).collect(), 1)
}

/// Its nodes lie where the paths go, under either measure.
fn plan(
    processes: &Processes,
    pricing_measure: bool,
    chain: &Chain,
    grid: &Grid,
    effort: u8,
    most: usize,
) -> Option<Plan> {
    let [factors, layout] = [&processes.pricing, processes.under(pricing_measure)].map(Factors::new);
    let plan = Plan::new(factors.process, factors.meshes(&layout, grid, effort), chain.on(grid, factors.process, 0.0));
    plan.with_states(&factors, chain, most)
}
