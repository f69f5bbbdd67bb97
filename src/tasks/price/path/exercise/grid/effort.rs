//! How fine a grid to use. Each effort has twice the nodes of the one before, and where an expansion needs them twice the
//! steps. A few paths on each show whether the next is worth having.

use super::{Attempt, GAP_SHARES, Solver};
use crate::estimators::batch::Span;
use crate::estimators::evidence::HIDDEN_HITS;
use crate::estimators::group::Group;
use crate::estimators::moments::Moments;
use crate::estimators::sampler::{Arithmetic, Sampler};
use crate::numerics::lanes::LANES;
use crate::samplers::path::value::MOST_NODES;
use crate::samplers::path::{PathSampler, PathSpec};
use crate::stop::{Halt, Stop};
use crate::tasks::problem::Problem;
use crate::tasks::settings::Sampling;

/// With more, the rounding errors of a table would show in its differences.
const MOST_EFFORT: u8 = 10;
/// The fewest blocks of paths that give a first idea of a grid. A dearer grid has paths that take as long as it did.
const PROBE_BLOCKS: usize = 4;
/// Judging the bias of exercise at any time takes about this many times the steps that the coarsest level's variance would.
const CHECKS: f64 = 50.0;
/// A further effort about triples the time of the grids, and takes two thirds off that of the paths.
const DEARER: f64 = 3.0;
/// A martingale is taken to leave this many times the share of the tail that it leaves of the usual moves, and at least the
/// second.
const TAIL_MARGIN: f64 = 4.0;
const LEAST_UNHEDGED: f64 = 1.0 / 256.0;

impl Solver<'_> {
    fn spec(&self, effort: u8) -> Option<PathSpec> {
        let problem = self.problem(self.asked.request, effort);
        problem.spec(&problem.exact, &problem.first_method()).ok().filter(|_| effort <= MOST_EFFORT)
    }

    /// Whether the value functions of this effort fit in memory, on the fewest levels that a run needs.
    pub(super) fn fits(&self, effort: u8) -> bool {
        self.spec(effort).is_some_and(|spec| PathSampler::new(spec).has_room(MOST_NODES))
    }

    /// The first effort from this one on that is not worth raising, or else the last that can be had.
    pub(super) fn choose(&mut self, effort: u8) -> Result<Attempt, Halt> {
        // The search may take a quarter of the time that is left, since the run needs the last grid again.
        let stop = self.context.stop_at(self.context.after_share(0.25));
        let (mut attempt, mut is_coarse) = self.probe(effort)?;
        while is_coarse {
            let effort = attempt.effort + 1;
            (attempt, is_coarse) = match stop.enforce(|| self.fits(effort).then(|| self.probe(effort)).transpose()) {
                Ok(Some(finer)) => finer,
                Ok(None) | Err(Halt::OutOfTime) => break,
                Err(halt) => return Err(halt),
            };
        }
        Ok(attempt)
    }

    /// Follows a grid on a few paths, which are the same for every seed, and says whether it is too coarse. Exercise at any
    /// time has a gap only in the limit of its levels, which takes a run to see.
    fn probe(&mut self, effort: u8) -> Result<(Attempt, bool), Halt> {
        let mut spec = self.spec(effort).expect("the effort fits");
        let hedges_all = spec.hedges() && spec.greeks.is_none() && spec.adjoint.is_none();
        spec.exercise.iter_mut().for_each(|exercise| exercise.hedges = true);
        let sampler = PathSampler::new(PathSpec { importance: None, adjoint: None, ..spec });
        let function = sampler.value_function(0, 0)?;
        let path_nanos = sampler.nanos(&[vec![0]], Arithmetic::Double, Sampling::Pseudo);
        let blocks = 0..PROBE_BLOCKS.max((function.nanos / (path_nanos * LANES as f64)) as usize) as u64;
        let span = Span { group: Group::single(vec![0]), sampling: Sampling::Pseudo, seed: 0, blocks };
        let moments = span.compute(&sampler, &Stop::in_force())?.0;
        self.costs[1] += moments[0].count * sampler.cost(&[vec![0]]);

        let [value, dual] = [0, sampler.dual_quantity().expect("a grid gives a dual")].map(|at| moments[at].mean[0]);
        let gap_share = if sampler.exercises_any_time() { 0.0 } else { self.gap_share(value, (dual - value).abs()) };
        // Powers of two let like requests share their pilots.
        let left = TAIL_MARGIN * moments[0].variance().sqrt() / sampler.units()[0];
        let unhedged_share = hedges_all.then(|| libm::exp2(libm::log2(left.clamp(LEAST_UNHEDGED, 1.0)).ceil()));
        let is_coarse = gap_share > GAP_SHARES[1] || self.is_noisy(effort, &sampler, &moments, function.nanos);
        Ok((Attempt { effort, value, gap_share, unhedged_share, narrowing: vec![] }, is_coarse))
    }

    /// Whether a grid that took `nanos` leaves so much variance that the paths would cost far more than the grids do.
    fn is_noisy(&self, effort: u8, sampler: &PathSampler, moments: &[Moments], nanos: f64) -> bool {
        let units = self.asked.floored_units(sampler);
        let targets =
            [self.asked.request.accuracy.target(units[0])].into_iter().chain(self.asked.further_targets(&units));
        // The paths that the variance needs, and those that the allowance for unseen events does.
        let (mut for_variance, mut for_rare_events) = (0.0_f64, 0.0_f64);
        for ((target, own), scale) in targets.take(units.len()).zip(moments).zip(sampler.scales()) {
            let tolerance = target.tolerance(own.mean[0]);
            for_variance = for_variance.max(own.variance() / (tolerance * tolerance));
            for_rare_events = for_rare_events.max(HIDDEN_HITS * scale / tolerance);
        }
        let mut grids = nanos * sampler.scenario_count() as f64;
        if sampler.exercises_any_time() {
            let nodes = Vec::from_iter(sampler.grid_nodes().take(sampler.fewest_value_levels()));
            (for_variance, grids) =
                (for_variance * CHECKS, grids * nodes.iter().sum::<usize>() as f64 / nodes[0] as f64);
        }
        // An effort that adds steps also makes each of the paths that rare events need dearer.
        let adds_steps =
            self.spec(effort + 1).is_none_or(|finer| finer.base_steps as usize > sampler.hierarchy().step_count(0));
        let paths = for_variance * sampler.nanos(&[vec![0]], Arithmetic::Double, Sampling::Sobol);
        paths > DEARER * grids && (for_variance > for_rare_events || !adds_steps)
    }
}
