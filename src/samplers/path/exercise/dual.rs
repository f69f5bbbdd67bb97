//! The gap between a policy's value and the dual bound of Andersen and Broadie (2004).
//!
//! Let aₖ be an offer's value less that of going on under the policy, and Bₖ the sum of those that the policy took before
//! it. A sample of the gap is the greatest of −B at the end, −Bₖ at each offer taken, and aₖ − Bₖ at each one refused.
//! Inner paths estimate each aₖ. Their noise only raises the bound, so it holds on every level, and their number is the
//! level (Belomestny, Schoenmakers and Dickmann 2013). An offer that the policy finds far from mattering gets fewer
//! (Broadie, Du and Moallemi 2011).

use serde::{Deserialize, Serialize};

use super::stepwise::Stepwise;
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::numerics::checkpoint::Checkpoint;
use crate::numerics::lanes::{LANES, Row};
use crate::numerics::noise::Noise;
use crate::samplers::path::policy::Policy;
use crate::samplers::path::policy::holder::Role;
use crate::samplers::path::{PathSampler, PathSpec};
use crate::stop::{Halt, heed};

/// Each level has this many times the inner paths at the boundary, and twice as many far from it.
const REFINEMENT: usize = 4;
/// An offer within this many standard errors of mattering has all its level's inner paths.
const REACH: f64 = 2.0;
/// Bounds on those of level 0.
const FIRST_PATHS: [f64; 2] = [4.0, 1024.0];

/// Paths whose spec holds one policy, and the level of their time steps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DualSpec {
    pub paths: PathSpec,
    pub level: u8,
    /// The error that is wanted, which sizes the inner samples.
    pub rmse: f64,
}

/// Its quantities are the gap, and the steps that a sample took.
pub struct DualSampler {
    paths: PathSampler,
    level: u8,
    /// The inner paths at the boundary on level 0.
    first: usize,
}

impl DualSampler {
    /// Level 2, the first from which a bias can be judged, aims at a quarter of the error that is wanted.
    pub fn new(DualSpec { paths, level, rmse }: DualSpec) -> Self {
        let sampler = Self { paths: PathSampler::new(paths), level, first: 1 };
        let first = 4.0 * sampler.policy().inner_bias / rmse / REFINEMENT.pow(DIFFERENCES_NEEDED.into()) as f64;
        Self { first: (first.clamp(FIRST_PATHS[0], FIRST_PATHS[1]) as usize).next_power_of_two(), ..sampler }
    }

    fn policy(&self) -> &Policy {
        self.paths.spec.exercise.as_ref().expect("the spec holds a policy").policy(0, 0)
    }

    /// A power of two, for an offer that is this many standard deviations from mattering.
    fn inner_paths(&self, level: u8, distance: f64) -> usize {
        let most = (self.first * REFINEMENT.pow(level.into())) as f64;
        ((REACH * most.sqrt() / distance).min(most) as usize)
            .next_power_of_two()
            .max(1 << level.saturating_sub(DIFFERENCES_NEEDED))
    }

    /// For a typical offer, a standard deviation from mattering, half way along.
    fn paths_per_sample(&self, level: u8) -> f64 {
        1.0 + 0.25 * (self.policy().stages.len() * self.inner_paths(level, 1.0)) as f64
    }
}

impl Sampler for DualSampler {
    fn axes(&self) -> Vec<Axis> {
        vec![Axis {
            refinement: REFINEMENT as f64,
            // Offers at the boundary give order 1, but those far from it lead at first, and fall faster.
            weak_order: 1.5,
            variance_order: 1.0,
            has_expansion: false,
            first_resolved: 0,
            exact: false,
            max_level: 8,
        }]
    }

    /// A policy that errs by more than the noise of sixteen inner paths would show it on the training's many. But no fit
    /// follows a jump in the value of going on, and in a narrow band beside one it can lose the payoff's whole size.
    fn scales(&self) -> Vec<f64> {
        let of_jump = f64::from(self.jumps()) * self.paths.sizes.typical;
        vec![f64::from(self.paths.sizes.random) * of_jump.max(0.25 * self.policy().deviation), 0.0]
    }

    fn jumps(&self) -> bool {
        self.paths.profile().is_discontinuous()
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        self.paths_per_sample(resolutions[0][0]) * self.paths.cost(&[vec![self.level]])
    }

    fn nanos(&self, resolutions: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
        self.paths_per_sample(resolutions[0][0]) * self.paths.nanos(&[vec![self.level]], arithmetic, sampling)
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        let paths = |role| Stepwise::new(&self.paths, 0, self.level, role);
        Box::new(DualKernel {
            sampler: self,
            levels: [resolutions[0][0], resolutions[resolutions.len() - 1][0]],
            outer: paths(Role::Waits(self.policy().ranking)),
            inner: paths(Role::Follows(self.policy())),
            checkpoint: Checkpoint::default(),
            steps: 0,
        })
    }
}

/// An offer on one outer path.
struct Open {
    lane: usize,
    value: f64,
    advantage: f64,
    /// Its inner paths, and the sets that they make on the coarse level.
    count: usize,
    sets: usize,
    /// Of the value of going on, by set.
    sums: [f64; REFINEMENT],
}

/// One outer path's sample so far, on one set of inner paths.
#[derive(Clone, Copy, Default)]
struct Gap {
    /// B.
    taken: f64,
    greatest: f64,
}

impl Gap {
    /// It starts from 0, which is what the first offer taken gives, or the end if none is.
    fn add(&mut self, advantage: f64, is_taken: bool) {
        self.greatest = self.greatest.max(if is_taken { 0.0 } else { advantage } - self.taken);
        self.taken += if is_taken { advantage } else { 0.0 };
    }

    fn sample(self) -> f64 {
        self.greatest.max(-self.taken)
    }
}

struct DualKernel<'a> {
    sampler: &'a DualSampler,
    /// The fine and the coarse, which may be the same.
    levels: [u8; 2],
    outer: Stepwise<'a>,
    inner: Stepwise<'a>,
    checkpoint: Checkpoint<f64>,
    steps: usize,
}

impl DualKernel<'_> {
    /// Those that are surest to be taken come first, so that a block's inner paths tend to end together. `taken` is B
    /// by the policy's own advantages.
    fn open_offers(&mut self, taken: &mut Row<f64>) -> Vec<Open> {
        let (policy, holder) = (self.sampler.policy(), self.outer.holder());
        holder.consult(policy);
        let deviation = policy.stages[holder.stage].deviation.max(f64::MIN_POSITIVE);
        let open = |lane: usize| {
            let (value, advantage) = (holder.regressors.rows[0][lane], holder.advantage[lane]);
            let distance = (taken[lane] + advantage.abs()) / deviation;
            taken[lane] += advantage.max(0.0);
            let [count, coarse] = self.levels.map(|level| self.sampler.inner_paths(level, distance));
            Open { lane, value, advantage, count, sets: (count / coarse).min(REFINEMENT), sums: [0.0; REFINEMENT] }
        };
        let mut offers = Vec::from_iter((0..LANES).filter(|&lane| holder.amounts.flag[lane] > 0.0).map(open));
        offers.sort_by(|a, b| b.advantage.total_cmp(&a.advantage));
        offers
    }

    fn run_inner_paths(&mut self, offers: &mut [Open], noise: &mut Noise) -> Result<(), Halt> {
        self.outer.transfer(&mut self.checkpoint.saving());
        let (mut origins, mut owners) = (Row::default(), Vec::with_capacity(LANES));
        let (mut at, mut started) = (0, 0);
        while at < offers.len() {
            heed();
            owners.clear();
            while owners.len() < LANES && at < offers.len() {
                origins[owners.len()] = offers[at].lane;
                owners.push((at, started & (offers[at].sets - 1)));
                (at, started) = if started + 1 == offers[at].count { (at + 1, 0) } else { (at, started + 1) };
            }
            let last = origins[owners.len() - 1];
            origins.0[owners.len()..].fill(last);
            self.inner.transfer(&mut self.checkpoint.restoring(&origins));
            self.steps += self.inner.continue_to_end(noise);
            let holder = self.inner.holder();
            for (lane, &(offer, set)) in owners.iter().enumerate() {
                offers[offer].sums[set] += holder.total[lane] - holder.gains[lane];
            }
        }
        Ok(())
    }
}

impl Kernel for DualKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let (mut fine, mut coarse) = ([Gap::default(); LANES], [[Gap::default(); REFINEMENT]; LANES]);
        let mut taken = Row::default();
        self.steps = self.outer.steps();
        self.outer.start(noise);
        while self.outer.next_offer(noise)? {
            let mut offers = self.open_offers(&mut taken);
            self.run_inner_paths(&mut offers, noise)?;
            for Open { lane, value, advantage, count, sets, sums } in offers {
                fine[lane].add(value - sums.iter().sum::<f64>() / count as f64, advantage > 0.0);
                for (set, gap) in coarse[lane].iter_mut().enumerate() {
                    gap.add(value - sums[set % sets] / (count / sets) as f64, advantage > 0.0);
                }
            }
        }
        let (gaps, steps) = out.split_at_mut(out.len() / 2);
        gaps[0] = Row(fine.map(Gap::sample));
        gaps[1..].fill(Row(coarse.map(|sets| sets.map(Gap::sample).iter().sum::<f64>() / REFINEMENT as f64)));
        steps.fill(Row::default());
        steps[0] = Row::splat(self.steps as f64);
        Ok(())
    }
}
