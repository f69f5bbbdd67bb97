//! Pilot samples: small, cached, and independent of the request's seed. They only steer.

use sha2::{Digest, Sha256};

use super::Executor;
use super::allocation::Work;
use super::batch::{Sampling, Span, Tally};
use super::cache::{PilotCache, PilotKey};
use super::cost_model::{Blocks, CostModel};
use super::evidence::Evidence;
use super::group::{Group, Members, Precision};
use super::sampler::Source;
use crate::numerics::streams::derive_key;
use crate::stop::{Halt, Stop};

/// At an effort of 1, a group is sampled for about this nominal time.
const GROUP_NANOS: f64 = 6e4;
/// Its blocks then stay within these bounds. The lower gives way where it would take longer than `SLOW_GROUP_NANOS`,
/// and for a difference on Sobol points, whose pilot grows with its plan.
const BLOCKS: std::ops::RangeInclusive<f64> = 4.0..=32.0;
const SLOW_GROUP_NANOS: f64 = 2.5e5;
/// A correction's pilot takes at most this many times as long as its bulk's.
const CORRECTION_TIME: f64 = 8.0;

/// Where a run computes, what it may reuse, and when it must end.
#[derive(Clone, Copy)]
pub struct Resources<'a> {
    pub executor: &'a dyn Executor,
    pub cache: &'a dyn PilotCache,
    pub stop: &'a Stop,
    pub engine_version: &'a str,
    /// Hears the nominal time of each span that a pilot computes.
    pub on_pilot: &'a dyn Fn(f64),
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
    resources: Resources<'a>,
    pub source: Source,
    pub cost_model: CostModel,
    /// Multiplies the size of every group.
    effort: f64,
    problem: Sha256,
    pub evidence: Evidence,
    pub work: PilotWork,
    /// Whether the deadline applies. It does not until there is some plan, without which there is no answer at all.
    pub has_deadline: bool,
    /// The nominal time that it may read.
    pub allowance: f64,
}

impl<'a> Pilot<'a> {
    pub fn new(
        resources: Resources<'a>,
        source: Source,
        sampling: Sampling,
        precision: Precision,
        effort: f64,
    ) -> Self {
        let problem =
            Sha256::new().chain_update(resources.engine_version).chain_update([0]).chain_update(&*source.spec);
        let evidence = Evidence::new(&*source.sampler, precision);
        let cost_model = CostModel::new(&source, sampling);
        Self {
            resources,
            source,
            cost_model,
            effort,
            problem,
            evidence,
            work: PilotWork::default(),
            has_deadline: false,
            allowance: f64::INFINITY,
        }
    }

    /// Ends its reports, once the main run makes its own.
    pub fn silence(&mut self) {
        self.resources.on_pilot = &|_| ();
    }

    /// One block of the part of a group that takes most of its samples.
    pub fn bulk_work(&self, group: &Group) -> Work {
        self.cost_model.block(&self.evidence.bulk(group))
    }

    /// Makes sure that the evidence holds these groups, in each part of the precision.
    pub fn study(&mut self, groups: impl IntoIterator<Item = Group>) -> Result<(), Halt> {
        let unseen: Vec<Group> = groups.into_iter().filter(|group| !self.evidence.holds(group)).collect();
        let usual_blocks = |group: &Group| {
            let nanos = self.bulk_work(group).nanos;
            let grows = group.members == Members::Corners && self.cost_model.sampling == Sampling::Sobol;
            let least = if grows { 0.0 } else { BLOCKS.start().min(SLOW_GROUP_NANOS / nanos) };
            (((GROUP_NANOS / nanos).clamp(least, *BLOCKS.end()) * self.effort) as u64).next_power_of_two()
        };
        let orders = unseen.iter().flat_map(|group| self.orders(group, usual_blocks(group))).collect();
        self.sample(orders)
    }

    pub fn study_with(&mut self, group: &Group, blocks: u64) -> Result<(), Halt> {
        self.sample(self.orders(group, blocks))
    }

    /// The blocks for each part of a group whose bulk gets `blocks`.
    fn orders(&self, group: &Group, blocks: u64) -> Blocks {
        let order = |part: Group| {
            let share = CORRECTION_TIME * self.bulk_work(group).nanos / self.cost_model.block(&part).nanos;
            (part, if share < 1.0 { ((blocks as f64 * share) as u64).next_power_of_two() } else { blocks })
        };
        self.evidence.parts(group.clone()).map(order).collect()
    }

    /// Samples again each group that has far less than `share` of its planned blocks, and says whether there was one.
    ///
    /// How fast Sobol points converge, and what bias is left, show only at a fair fraction of the main run's size.
    pub fn deepen(&mut self, planned: &Blocks, share: f64) -> Result<bool, Halt> {
        // Powers of four let nearby tolerances share their entries in the cache.
        let wanted = |blocks: u64| 1 << (((blocks as f64 * share) as u64).max(1).ilog2() & !1);
        let mut orders: Blocks = planned.iter().map(|(group, &blocks)| (group.clone(), wanted(blocks))).collect();
        orders.retain(|group, blocks| *blocks > self.evidence.blocks(group));
        let deepens = !orders.is_empty();
        self.sample(orders).map(|()| deepens)
    }

    fn sample(&mut self, orders: Blocks) -> Result<(), Halt> {
        if self.work.read.nanos + self.cost_model.total(&orders).nanos > self.allowance {
            return Err(Halt::OverAllowance);
        }
        let spans = Vec::from_iter(orders.iter().map(|(group, &blocks)| self.keyed_span(group, blocks)));
        let (mut tallies, mut missing) = (vec![Tally::default(); spans.len()], Vec::new());
        self.fetch(&spans, 0, &mut tallies, &mut missing)?;
        for (at, ((group, blocks), tally)) in orders.into_iter().zip(tallies).enumerate() {
            let work = self.cost_model.block(&group).times(blocks as f64);
            let computed = if missing.contains(&at) { work } else { Work::default() };
            self.work = self.work.plus(PilotWork { read: work, computed });
            // A pair also tells what its fine level would be as the coarsest.
            if group.members == Members::Corners && group.finest.len() == 1 {
                let (alone, signs) = (Group::single(group.finest.clone()).with_part(group.part), group.signs());
                self.evidence
                    .improve(&alone, Tally(tally.0.iter().map(|moments| moments.finest_alone(&signs)).collect()));
            }
            self.evidence.improve(&group, tally);
        }
        Ok(())
    }

    fn keyed_span(&self, group: &Group, blocks: u64) -> (PilotKey, Span) {
        let (mut hasher, words) = (self.problem.clone(), [group.label(), self.cost_model.sampling as u64, blocks]);
        words.iter().for_each(|word| hasher.update(word.to_le_bytes()));
        // The seed leaves the problem out, so that two spellings of one contract come to the same plan.
        let (key, seed): (PilotKey, _) = (hasher.finalize().into(), words.into_iter().fold(0, derive_key));
        (key, Span { group: group.clone(), sampling: self.cost_model.sampling, seed, blocks: 0..blocks })
    }

    /// Fills in the tallies from place `first` on, and lists the places that the cache lacks. Each of those is held
    /// while the rest are looked up, so that all are computed at once and share the threads. Every job holds its groups
    /// in the same order, so no two wait for each other.
    fn fetch(
        &self,
        spans: &[(PilotKey, Span)],
        first: usize,
        tallies: &mut [Tally],
        missing: &mut Vec<usize>,
    ) -> Result<(), Halt> {
        for (at, (key, span)) in spans.iter().enumerate().skip(first) {
            let accepts = |tally: &Tally| span.accepts(&*self.source.sampler, tally);
            tallies[at] = self.resources.cache.get_or_compute(key, &accepts, &mut || {
                missing.push(at);
                self.fetch(spans, at + 1, tallies, missing)?;
                Ok(std::mem::take(&mut tallies[at]))
            })?;
            if missing.contains(&at) {
                return Ok(());
            }
        }
        let (Resources { executor, stop, on_pilot, .. }, sampler) = (self.resources, &*self.source.sampler);
        // The finest group is the longest, and starts first.
        let pieces = missing.iter().rev().flat_map(|&at| spans[at].1.spans(sampler).map(move |piece| (at, piece)));
        let (places, pieces): (Vec<usize>, Vec<Span>) = pieces.unzip();
        if pieces.is_empty() {
            return Ok(());
        }
        let stop = &if self.has_deadline { stop.clone() } else { stop.without_deadline() };
        executor.run(&self.source, &pieces, stop, &mut |at, part| {
            tallies[places[at]].merge(&part);
            on_pilot(pieces[at].nanos(sampler));
        })
    }
}
