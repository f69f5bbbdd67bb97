//! The one adaptive driver: sample, judge the error, add samples or levels, and repeat (Giles 2008).

use super::allocation::Work;
use super::batch::{Sampling, Span};
use super::corrections::PROBABLE;
use super::cost_model::{Blocks, CostModel};
use super::evidence::Evidence;
use super::group::{Group, Members, Part};
use super::identities::{miss_between_levels, miss_of_controls};
use super::pilot::Resources;
use super::planner::{Plan, Planner};
use super::rule::Term;
use super::sampler::Source;
use super::schedule::{BIAS_SHARE, Design, Schedule, Scheduler};
pub use super::verdict::Figure;
use super::verdict::shortfall;
use crate::numerics::lanes::LANES;
use crate::stop::{Halt, Stop};

/// A long run goes in rounds, each at most this many times all the work before it, so that it is in balance
/// whenever time runs out.
const GROWTH: f64 = 5.0;
/// A few Sobol points hide how much better many will do, so a group's count grows by at most this factor in a round.
const SOBOL_GROWTH: u64 = 8;
/// The nominal time that the first round may take, which is short beside any deadline.
const FIRST_ROUND_NANOS: f64 = 5e7;
/// A run longer than this starts with its plan over `CAUTION`, because samples that a pessimistic pilot asked for
/// cannot be given back.
const CAUTIOUS_NANOS: f64 = 5e5;
const CAUTION: u64 = 4;
/// A level is added only if what is left of `max_cost` pays for this many blocks of it, for the pilot and the run.
const BLOCKS_OF_NEW_LEVEL: f64 = 4.0;
/// A further level at least halves a first-order bias, and so frees this share of its square for the variance.
const FREED_BY_LEVEL: f64 = 0.75;
/// A further level costs about this many times as much as the finest, at most.
const LEVEL_GROWTH: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Converged,
    OutOfTime,
    OutOfCost,
    /// The bias needs a finer level than the sampler has.
    OutOfLevels,
    /// One of the [`identities`](super::identities) failed. The value's bias includes the miss.
    InconsistentLevels,
    FalseControl,
}

impl Ending {
    pub fn is_breach(self) -> bool {
        matches!(self, Self::InconsistentLevels | Self::FalseControl)
    }
}

/// A finished run.
#[derive(Clone, Debug)]
pub struct Run {
    pub design: Design,
    pub evidence: Evidence,
    pub figures: Vec<Figure>,
    pub ending: Ending,
    /// All that the main run sampled, whether or not it is in the design.
    pub spent: Work,
}

impl Run {
    fn assess(design: &Design, evidence: &Evidence) -> Self {
        let figures = (0..evidence.scales.len()).map(|quantity| Figure::measure(design, evidence, quantity)).collect();
        Self {
            design: design.clone(),
            evidence: evidence.clone(),
            figures,
            ending: Ending::Converged,
            spent: Work::default(),
        }
    }

    /// Whether it shows that the run on an earlier design missed by more than that one's error.
    fn contradicts(&self, earlier: &Self) -> bool {
        let differs = |(now, then): (&Figure, &Figure)| {
            (now.value - then.value).abs() > PROBABLE * libm::hypot(now.standard_error, then.rmse())
        };
        self.figures.iter().zip(&earlier.figures).any(differs)
    }

    /// The blocks that each group took.
    pub fn blocks(&self) -> Blocks {
        self.design
            .groups(&self.evidence)
            .into_iter()
            .map(|group| (group.clone(), self.evidence.blocks(&group)))
            .collect()
    }
}

/// The samples of one request: a problem, its seed, and what has been drawn so far.
pub struct Driver<'a> {
    resources: Resources<'a>,
    source: Source,
    cost_model: CostModel,
    seed: u64,
    evidence: Evidence,
    spent: Work,
    /// Says from the [foreseen](Figure::foreseen) figures that the run will be of no use. It then ends as if its cost were spent.
    /// They give it the benefit of the doubt: those with a target are large, and those that measure errors small.
    pub is_futile: &'a dyn Fn(Vec<Figure>) -> bool,
}

impl<'a> Driver<'a> {
    pub fn new(resources: Resources<'a>, source: Source, planner: &Planner, seed: u64) -> Self {
        let evidence = planner.pilot.evidence.afresh(&*source.sampler);
        let cost_model = CostModel::new(&source, planner.pilot.cost_model.sampling);
        Self { resources, source, cost_model, seed, evidence, spent: Work::default(), is_futile: &|_| false }
    }

    /// Repeats an earlier run's design and counts on another problem with the same axes. With the same seed, the two
    /// share their random numbers.
    pub fn replay(
        resources: Resources<'a>,
        source: Source,
        run: &Run,
        sampling: Sampling,
        seed: u64,
    ) -> Result<Run, Halt> {
        let evidence = run.evidence.afresh(&*source.sampler);
        let mut driver = Self {
            resources,
            cost_model: CostModel::new(&source, sampling),
            source,
            seed,
            evidence,
            spent: Work::default(),
            is_futile: &|_| false,
        };
        driver.sample(&run.blocks(), resources.stop, &mut |_| ())?;
        Ok(Run { spent: driver.spent, ..Run::assess(&run.design, &driver.evidence) })
    }

    /// Runs a plan to its targets. `report` hears the share of the work done, and the latest estimate.
    pub fn run(
        mut self,
        planner: &mut Planner,
        plan: Plan,
        max_cost: f64,
        report: &dyn Fn(f64, Option<&Figure>),
    ) -> Result<Run, Halt> {
        let Plan { mut design, schedule } = plan;
        let targets = planner.targets.clone();
        let mut expected = schedule.work.nanos * schedule.shortfall * schedule.shortfall;
        let mut wanted = self.opening(&schedule, FIRST_ROUND_NANOS, max_cost);
        let mut best: Option<Run> = None;
        let ending = loop {
            let latest = best.as_ref().map(|run| run.figures[0]);
            let sampled = self.sample(&wanted, self.resources.stop, &mut |spent| {
                report((spent / expected).min(0.99), latest.as_ref())
            });
            let out_of_time = sampled == Err(Halt::OutOfTime);
            if !out_of_time {
                sampled?;
            } else if best.is_none() {
                self.sample(
                    &wanted.keys().map(|group| (group.clone(), 1)).collect(),
                    &self.resources.stop.without_deadline(),
                    &mut |_| (),
                )?;
            } else if wanted.keys().any(|group| self.evidence.blocks(group) == 0) {
                break Ending::OutOfTime;
            }

            let run = Run::assess(&design, &self.evidence);
            let short = shortfall(&run.figures, &targets);
            let hopeful =
                |(at, figure): (usize, &Figure)| figure.foreseen(short, if at < targets.len() { 1.0 } else { -1.0 });
            let foreseen = run.figures.iter().enumerate().map(hopeful).collect();
            // A new level can start out worse than the old design, but later evidence on the same design is better.
            let replaces = |best: &Run| {
                best.design == design || short < shortfall(&best.figures, &targets) || run.contradicts(best)
            };
            if short <= 1.0 || best.as_ref().is_none_or(replaces) {
                best = Some(run);
            }
            if short <= 1.0 {
                break Ending::Converged;
            } else if out_of_time {
                break Ending::OutOfTime;
            } else if (self.is_futile)(foreseen) {
                break Ending::OutOfCost;
            }

            let budget = Work { nanos: FIRST_ROUND_NANOS.max(GROWTH * self.spent.nanos), cost: max_cost };
            let scheduler = Scheduler { cost_model: &self.cost_model, targets: &targets, budget };
            let schedule = scheduler.next_round(&design, &self.evidence);
            expected = (schedule.work.nanos * schedule.shortfall * schedule.shortfall).max(self.spent.nanos);
            let left = Work { cost: (max_cost - self.spent.cost) / BLOCKS_OF_NEW_LEVEL, ..Work::UNLIMITED };
            let grown = planner.grown(design.estimator, &design.shape, &schedule.remedies, left);
            if let Some(shape) = grown.filter(|_| self.wants_level(&design, &schedule)) {
                let plan = match planner.weigh(design.estimator, shape, budget) {
                    Err(Halt::OutOfTime) => break Ending::OutOfTime,
                    plan => plan?,
                };
                wanted = self.opening(&plan.schedule, budget.nanos / GROWTH, max_cost);
                design = plan.design;
                continue;
            }
            let blocks = self.restrained(self.trust_first(schedule.blocks));
            // Rounding up to whole nets, and the checks of the bias, may double what the schedule was given.
            wanted = self.affordable(blocks, Work { nanos: 2.0 * budget.nanos, cost: max_cost });
            if wanted.iter().all(|(group, &blocks)| blocks <= self.evidence.blocks(group)) {
                let levels_left =
                    planner.grown(design.estimator, &design.shape, &schedule.remedies, Work::UNLIMITED).is_some();
                let by_bias = schedule.bias_share > BIAS_SHARE && !levels_left;
                break if by_bias || max_cost.is_infinite() { Ending::OutOfLevels } else { Ending::OutOfCost };
            }
        };
        let mut run = best.expect("a round is assessed before the run can end");
        let met =
            run.figures.iter().zip(&targets).all(|(figure, target)| figure.rmse() <= target.tolerance(figure.value));
        let (ending, miss) = self.breach(&run).unwrap_or((if met { Ending::Converged } else { ending }, 0.0));
        run.figures[0].bias += miss;
        Ok(Run { ending, spent: self.spent, ..run })
    }

    /// The identity that the samples break, and by how much. Levels that disagree would make a control look false too.
    fn breach(&self, run: &Run) -> Option<(Ending, f64)> {
        let of_controls = || {
            let taken = run.figures[self.source.sampler.control_quantity()?];
            Some((Ending::FalseControl, miss_of_controls(taken.value, taken.rmse())?))
        };
        miss_between_levels(&self.evidence).map(|miss| (Ending::InconsistentLevels, miss)).or_else(of_controls)
    }

    /// Whether the bias is too large, or squeezes the variance by more than another level would cost.
    fn wants_level(&self, design: &Design, schedule: &Schedule) -> bool {
        let squared = schedule.bias_share * schedule.bias_share;
        let saving = (FREED_BY_LEVEL * squared * schedule.work.nanos).min(schedule.work.nanos - self.spent.nanos);
        let finest = design.terms.last().map(|term| &term.group.finest);
        let mut top = schedule.blocks.clone();
        top.retain(|group, _| Some(&group.finest) == finest);
        schedule.bias_share > BIAS_SHARE
            || (self.evidence.axes.len() == 1 && saving > LEVEL_GROWTH * self.cost_model.total(&top).nanos)
    }

    /// Returns the first samples of a design, which rest on the pilot's forecast alone.
    fn opening(&self, schedule: &Schedule, nanos: f64, max_cost: f64) -> Blocks {
        let share = if schedule.work.nanos > CAUTIOUS_NANOS { CAUTION } else { 1 };
        let first = |blocks: u64| self.whole_net((blocks / share).max(blocks.min(2)));
        let blocks = schedule.blocks.iter().map(|(group, &blocks)| (group.clone(), first(blocks))).collect();
        self.affordable(blocks, Work { nanos: self.spent.nanos + nanos, cost: max_cost })
    }

    /// Under Sobol sampling, the power of two at or below a count.
    fn whole_net(&self, blocks: u64) -> u64 {
        if self.cost_model.sampling == Sampling::Sobol { 1 << blocks.ilog2() } else { blocks }
    }

    /// A trusted variance vouches for finer differences, or bounds the hits that they may have missed. So where that trust
    /// costs less than the samples that they want for such hits, it comes first, and they wait a round.
    fn trust_first(&self, mut blocks: Blocks) -> Blocks {
        let (evidence, nanos) = (&self.evidence, |group: &Group| self.cost_model.block(group).nanos);
        let added = |group: &Group, blocks: u64| nanos(group) * blocks.saturating_sub(evidence.blocks(group)) as f64;
        let is_untrusted = |group: &&Group| group.part != Part::Correction && !evidence.is_trusted(group, 0);
        let mut untrusted = Vec::from_iter(blocks.keys().filter(is_untrusted).cloned());
        untrusted.sort_by(|a, b| nanos(a).total_cmp(&nanos(b)));
        let Some((cheapest, finer)) = untrusted.split_first() else { return blocks };
        let waiting = finer.iter().filter(|group| {
            let term = Term::difference((*group).clone());
            group.members == Members::Corners
                && evidence.unseen(&term, 0).variance > evidence.measured_variance(&term, 0).0
        });
        let to_trust = (evidence.count_to_trust(cheapest, 0) as u64).div_ceil(LANES as u64).next_power_of_two();
        if added(cheapest, to_trust) < waiting.clone().map(|group| added(group, blocks[group])).sum() {
            blocks.insert(cheapest.clone(), to_trust.max(blocks[cheapest]));
            blocks.extend(waiting.map(|group| (group.clone(), evidence.blocks(group))));
        }
        blocks
    }

    /// A group that needs far more Sobol points gets them in stages.
    fn restrained(&self, mut blocks: Blocks) -> Blocks {
        for (group, blocks) in blocks.iter_mut().filter(|_| self.cost_model.sampling == Sampling::Sobol) {
            *blocks = (SOBOL_GROWTH * self.evidence.blocks(group).next_power_of_two()).min(*blocks);
        }
        blocks
    }

    /// Scales the new samples down until all the work fits the budget, but leaves no group without a block.
    fn affordable(&self, mut blocks: Blocks, budget: Work) -> Blocks {
        let least = |group: &_| self.evidence.blocks(group).max(1);
        let sum = |count: &dyn Fn(&_, u64) -> u64| {
            self.cost_model.total(&blocks.iter().map(|(g, &b)| (g.clone(), count(g, b))).collect())
        };
        let sure = self.spent.plus(sum(&|group, _| least(group) - self.evidence.blocks(group)));
        let extra = sum(&|group, blocks| blocks.saturating_sub(least(group)));
        let share = ((budget.nanos - sure.nanos) / extra.nanos).min((budget.cost - sure.cost) / extra.cost);
        if share < 1.0 {
            for (group, blocks) in &mut blocks {
                let scaled = least(group) + (blocks.saturating_sub(least(group)) as f64 * share.max(0.0)) as u64;
                *blocks = self.whole_net(scaled).max(least(group));
            }
        }
        blocks
    }

    /// Brings each group up to its wanted blocks. What was computed before a halt is kept.
    fn sample(&mut self, wanted: &Blocks, stop: &Stop, report: &mut dyn FnMut(f64)) -> Result<(), Halt> {
        let sampler = &*self.source.sampler;
        let mut spans = Vec::new();
        // The finest group has the longest blocks, and starts first.
        for (group, &end) in wanted.iter().rev() {
            let start = self.evidence.blocks(group);
            let half = if self.cost_model.sampling == Sampling::Sobol { start.max(end / 2) } else { start };
            for blocks in [start..half, half..end].into_iter().filter(|blocks| !blocks.is_empty() && start < end) {
                let whole = Span { group: group.clone(), sampling: self.cost_model.sampling, seed: self.seed, blocks };
                let progress = |span: &Span| (span.blocks.start - start) as f64 / (end - start) as f64;
                spans.extend(whole.spans(sampler).map(|span| (progress(&span), span)));
            }
        }
        // The groups advance together, so that a deadline leaves them in proportion.
        spans.sort_by(|a, b| a.0.total_cmp(&b.0));
        let spans: Vec<Span> = spans.into_iter().map(|(_, span)| span).collect();
        self.resources.executor.run(&self.source, &spans, stop, &mut |at, tally| {
            let Span { group, blocks, .. } = &spans[at];
            if self.cost_model.sampling == Sampling::Sobol && blocks.start == wanted[group] / 2 {
                self.evidence.remember(group);
            }
            self.evidence.add(group, &tally);
            self.spent = self.spent.plus(self.cost_model.block(group).times(tally.blocks() as f64));
            report(self.spent.nanos);
        })
    }
}
