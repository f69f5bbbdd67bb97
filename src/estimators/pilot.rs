//! Pilot samples: small, cached, and independent of the request's seed. They only steer.

use sha2::{Digest, Sha256};

use super::Executor;
use super::allocation::Work;
use super::batch::{Sampling, Span, Tally};
use super::cache::{PilotCache, PilotKey};
use super::evidence::Evidence;
use super::group::{Group, Members, Precision};
use super::sampler::Source;
use super::schedule::block_work;
use super::stop::{Halt, Stop};

/// The nominal time of one group at the least effort.
const GROUP_NANOS: f64 = 6e4;
/// Bounds on a group's blocks at the least effort. The lower gives way where one block is slow.
const BLOCKS: std::ops::RangeInclusive<f64> = 4.0..=32.0;
const SLOW_GROUP_NANOS: f64 = 1e6;

/// Where a run computes, what it may reuse, and when it must end.
#[derive(Clone, Copy)]
pub struct Workshop<'a> {
    pub executor: &'a dyn Executor,
    pub cache: &'a dyn PilotCache,
    pub stop: &'a Stop,
    pub engine_version: &'a str,
}

/// What pilots have asked for, and what of that was not in the cache. Plans may depend only on the first.
#[derive(Clone, Copy, Debug, Default)]
pub struct PilotWork {
    pub read: Work,
    pub computed: Work,
}

impl PilotWork {
    pub fn plus(self, other: Self) -> Self {
        Self { read: self.read.plus(other.read), computed: self.computed.plus(other.computed) }
    }
}

pub struct Pilot<'a> {
    workshop: Workshop<'a>,
    pub source: Source,
    pub sampling: Sampling,
    /// Multiplies the size of every group.
    effort: f64,
    problem: Sha256,
    pub evidence: Evidence,
    pub work: PilotWork,
    /// Whether the deadline applies. It does not until there is some plan, without which there is no answer at all.
    pub hurried: bool,
}

impl<'a> Pilot<'a> {
    pub fn new(workshop: Workshop<'a>, source: Source, sampling: Sampling, precision: Precision, effort: f64) -> Self {
        let problem = Sha256::new().chain_update(workshop.engine_version).chain_update([0]).chain_update(&*source.spec);
        let evidence = Evidence::new(&*source.sampler, precision);
        Self { workshop, source, sampling, effort, problem, evidence, work: PilotWork::default(), hurried: false }
    }

    /// Makes sure that the evidence holds this group, in each part of the precision.
    pub fn study(&mut self, group: &Group) -> Result<(), Halt> {
        let nanos = block_work(&*self.source.sampler, &self.evidence.bulk(group)).nanos;
        let least = BLOCKS.start().min(SLOW_GROUP_NANOS / nanos);
        let blocks = (GROUP_NANOS / nanos).clamp(least, *BLOCKS.end()) * self.effort;
        self.study_with(group, (blocks as u64).next_power_of_two())
    }

    pub fn study_with(&mut self, group: &Group, blocks: u64) -> Result<(), Halt> {
        let bulk_nanos = block_work(&*self.source.sampler, &self.evidence.bulk(group)).nanos;
        for &part in self.evidence.precision.parts() {
            let group = group.with_part(part);
            if self.evidence.blocks(&group) > 0 {
                continue;
            }
            // A correction that is far slower than the bulk gets fewer samples.
            let share = (8.0 * bulk_nanos / block_work(&*self.source.sampler, &group).nanos).min(1.0);
            let blocks = if share < 1.0 { ((blocks as f64 * share) as u64).next_power_of_two() } else { blocks };
            let tally = self.fetch(&group, blocks)?;
            self.evidence.add(&group, &tally);
            // A pair also tells what its fine level would be as the coarsest.
            let alone = Group::single(group.finest.clone()).with_part(part);
            if group.members == Members::Corners && group.finest.len() == 1 && self.evidence.blocks(&alone) == 0 {
                let signs = group.signs();
                self.evidence.add(&alone, &Tally(tally.0.iter().map(|moments| moments.finest_alone(&signs)).collect()));
            }
        }
        Ok(())
    }

    fn fetch(&mut self, group: &Group, blocks: u64) -> Result<Tally, Halt> {
        let sampler = &*self.source.sampler;
        let mut hasher = self.problem.clone();
        [group.label(), self.sampling as u64, blocks].iter().for_each(|word| hasher.update(word.to_le_bytes()));
        let key: PilotKey = hasher.finalize().into();
        let seed = u64::from_le_bytes(std::array::from_fn(|at| key[at]));
        let span = Span { group: group.clone(), sampling: self.sampling, seed, blocks: 0..blocks };
        let work = block_work(sampler, group).times(blocks as f64);
        let Workshop { executor, cache, stop, .. } = self.workshop;
        let stop = &if self.hurried { stop.clone() } else { stop.without_deadline() };
        let tally = cache.get_or_compute(&key, &|tally| span.accepts(sampler, tally), &mut || {
            let mut tally = Tally::default();
            let spans: Vec<_> = span.spans(sampler).collect();
            executor.run(&self.source, &spans, stop, &mut |_, part| tally.merge(&part))?;
            self.work.computed = self.work.computed.plus(work);
            Ok(tally)
        })?;
        self.work.read = self.work.read.plus(work);
        Ok(tally)
    }
}
