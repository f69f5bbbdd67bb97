//! Fitting a policy, backwards from the last offer.
//!
//! Each stage has two regressions. The first fits the value of going on together with its hedge (Potters, Bouchaud and
//! Sestovic 2001), from the next stage's fit, so that noise does not pile up. Taking the hedge's gains out leaves the second, of the advantage of exercise, little noise. That one
//! weighs the paths near the boundary most (Ibáñez and Velasco 2018), since only the advantage's sign is used.

use std::f64::consts::PI;
use std::sync::{Mutex, PoisonError};

use super::records::{
    ALIVE, Chunk, FITTED, Layout, ROOT_WEIGHT, VALUE, bandwidth, sampled, step_back, subtract_hedge, weigh,
    weighted_paths,
};
use super::stepwise::Stepwise;
use crate::estimators::Executor;
use crate::numerics::lanes::{LANES, Row, set_lanes, vectorised, write};
use crate::numerics::noise::Noise;
use crate::samplers::path::PathSampler;
use crate::samplers::path::policy::basis::Basis;
use crate::samplers::path::policy::holder::Role;
use crate::samplers::path::policy::least_squares::NormalEquations;
use crate::samplers::path::policy::regressors::MOST_RANKED_ASSETS;
use crate::samplers::path::policy::{Fit, Policy, Stage};
use crate::stop::{Halt, heed};

/// The most memory that a training's paths take.
pub const MOST_BYTES: usize = 512 << 20;
/// The blocks that one thread takes at a time, and that the least effort has. Each further effort has four times more.
const CHUNK_BLOCKS: usize = 64;
/// The fewest paths that a regression has for each of its terms.
const PATHS_PER_TERM: usize = 24;
/// The terms of each function in the first regression at the least effort, and the most of them all together.
const FUNCTION_TERMS: usize = 18;
const MOST_HEDGE_TERMS: usize = 320;

/// A term is at most 1, so these are the weights, in paths, of the belief that it is not needed. They matter only for a
/// term that next to no path reaches.
const HEDGE_RIDGE: f64 = 1e-3;
const ADVANTAGE_RIDGE: f64 = 1e-5;

pub struct Training<'a> {
    pub sampler: &'a PathSampler,
    pub scenario: usize,
    pub level: u8,
    pub effort: u8,
    pub executor: &'a dyn Executor,
}

impl Training<'_> {
    /// Whether a greater effort would have more paths within [`MOST_BYTES`].
    pub fn can_improve(&self) -> bool {
        let layout = self.layout(self.rankings()[0]);
        self.blocks(layout, self.effort + 1) > self.blocks(layout, self.effort)
    }

    /// Of several rankings, the one whose hedge leaves least noise at the least effort is the one to use.
    /// `on_work` hears of each part of the work, in steps of one path.
    pub fn run(&self, on_work: &dyn Fn(f64)) -> Result<Policy, Halt> {
        let rankings = self.rankings();
        if let [only] = rankings[..] {
            return self.fit(only, on_work);
        }
        let trials = rankings.into_iter().map(|ranking| Training { effort: 0, ..*self }.fit(ranking, on_work));
        let trials = trials.collect::<Result<Vec<_>, _>>()?;
        let best = trials.into_iter().min_by(|a, b| a.deviation.total_cmp(&b.deviation)).expect("there are several");
        if self.effort == 0 { Ok(best) } else { self.fit(best.ranking, on_work) }
    }

    fn rankings(&self) -> Vec<Option<usize>> {
        let rankings = self.sampler.scenarios[self.scenario].trade.profile.right.as_ref().map(|right| &right.rankings);
        match rankings.filter(|all| all.first().is_some_and(|first| first.len() <= MOST_RANKED_ASSETS)) {
            Some(all) => (0..all.len()).map(Some).collect(),
            None => vec![None],
        }
    }

    fn layout(&self, ranking: Option<usize>) -> Layout {
        let mut paths = Stepwise::new(self.sampler, self.scenario, self.level, Role::Waits(ranking));
        let offers = self.sampler.scenarios[self.scenario].trade.profile.right.as_ref().and_then(|right| right.offers);
        let (steps, regressors) = (paths.steps(), &paths.holder().regressors);
        let stages = offers.map_or(steps, |offers| offers + 1);
        Layout { regressors: regressors.rows.len(), innovations: regressors.innovations.len(), stages, steps }
    }

    /// A power of two, as Sobol points want.
    fn blocks(&self, layout: Layout, effort: u8) -> usize {
        let fitting = MOST_BYTES / (layout.stages * layout.width() * size_of::<Row<f64>>());
        (CHUNK_BLOCKS << (2 * effort)).min(1 << fitting.max(1).ilog2())
    }

    /// Of the advantage's first regressor. More would fit the noise.
    fn knots(&self) -> usize {
        4 + 3 * usize::from(self.effort)
    }

    fn fit(&self, ranking: Option<usize>, on_work: &dyn Fn(f64)) -> Result<Policy, Halt> {
        let layout = self.layout(ranking);
        let blocks = self.blocks(layout, self.effort);
        let chunks = Vec::from_iter((0..blocks.div_ceil(CHUNK_BLOCKS)).map(|_| Mutex::new(Chunk::new())));
        let simulate = |at: usize, chunk: &mut Chunk| {
            self.simulate(ranking, layout, at * CHUNK_BLOCKS, blocks.min(CHUNK_BLOCKS)).map(|paths| *chunk = paths)
        };
        self.each(&chunks, simulate).into_iter().collect::<Result<(), _>>()?;

        let (mut stages, mut pooled, mut inner_bias) = (Vec::with_capacity(layout.stages), [0.0; 2], 0.0);
        for _ in 0..layout.stages {
            heed();
            let hedge = self.fit_hedge(&chunks, layout);
            let (advantage, bandwidth) = self.fit_advantage(&chunks, layout, &hedge).unzip();
            let sums = self.each(&chunks, |_, chunk| step_back(chunk, layout, advantage.as_ref()));
            let [weight, squares] = sums.into_iter().fold([0.0; 2], |a, b| [a[0] + b[0], a[1] + b[1]]);
            pooled = [pooled[0] + weight, pooled[1] + squares];
            // The weights add up to π b ρ for each path.
            inner_bias += bandwidth.map_or(0.0, |b| 0.5 * squares / (PI * b * (blocks * LANES) as f64));
            // The hedge's first function is the value of going on, which has done its job.
            let hedge = Fit { coefficients: hedge.coefficients[hedge.basis.terms()..].into(), ..hedge };
            stages.push(Stage { advantage, hedge, deviation: self.deviation([weight, squares]) });
            on_work((blocks * LANES * layout.steps) as f64 / layout.stages as f64);
        }
        stages.reverse();
        let policy =
            Policy { ranking, stages, deviation: self.deviation(pooled), inner_bias: inner_bias.min(f64::MAX) };
        if pooled[1].is_finite() { Ok(policy) } else { Err(Halt::overflow()) }
    }

    /// Too few paths show nothing, and the payoff's own size stands in.
    fn deviation(&self, [weight, squares]: [f64; 2]) -> f64 {
        if weight >= PATHS_PER_TERM as f64 { (squares / weight).sqrt() } else { self.sampler.sizes.typical }
    }

    /// Runs a job on each chunk, on this machine's threads.
    fn each<T: Send>(&self, chunks: &[Mutex<Chunk>], job: impl Fn(usize, &mut Chunk) -> T + Sync) -> Vec<T> {
        let results = Vec::from_iter(chunks.iter().map(|_| Mutex::new(None)));
        self.executor.share(chunks.len(), &|at| *locked(&results[at]) = Some(job(at, &mut locked(&chunks[at]))));
        results.iter().map(|result| locked(result).take().expect("every job ran")).collect()
    }

    /// The same numbers serve every scenario and every request, so that a Greek's policies differ little.
    fn simulate(&self, ranking: Option<usize>, layout: Layout, first: usize, blocks: usize) -> Result<Chunk, Halt> {
        let mut paths = Stepwise::new(self.sampler, self.scenario, self.level, Role::Waits(ranking));
        let mut noise = Noise::sobol(u64::from_le_bytes(*b"training"), first as u64);
        let mut chunk = Vec::from_iter((0..layout.stages).map(|_| Vec::with_capacity(blocks * layout.width())));
        for _ in 0..blocks {
            heed();
            paths.start(&mut noise);
            for records in &mut chunk {
                let holder = paths.holder();
                records.extend_from_slice(&holder.regressors.rows);
                let flags = [holder.amounts.flag, holder.amounts.alive];
                holder.total = Row::default();
                paths.next_offer(&mut noise)?;
                let holder = paths.holder();
                records.extend_from_slice(&holder.regressors.innovations);
                records.extend_from_slice(&flags);
                records.extend_from_slice(&[holder.total, holder.total, Row::default()]);
            }
            noise.next_block();
        }
        Ok(chunk)
    }

    /// The value of going on, and then the units of each innovation, all on one basis.
    fn fit_hedge(&self, chunks: &[Mutex<Chunk>], layout: Layout) -> Fit {
        let functions = 1 + layout.innovations;
        let most_terms = ((functions * FUNCTION_TERMS) << self.effort).min(MOST_HEDGE_TERMS);
        let knots = 2 * self.knots();
        let basis = sampled(&mut locked(&chunks[0]), layout, [ALIVE, FITTED], |samples| {
            Basis::new(
                samples,
                knots,
                most_terms.min(chunks.len() * weighted_paths(samples) / PATHS_PER_TERM) / functions,
            )
        });
        // An error in the hedge only adds variance, so it takes fewer paths than the policy does.
        let needed = &chunks[..chunks.len().min(1 << self.effort)];
        let equations = self.regress(needed, layout, &basis, functions, [ALIVE, FITTED]);
        Fit { coefficients: equations.solve(HEDGE_RIDGE), basis }
    }

    /// The columns are the basis, then the basis times each innovation up to `functions` in all, then the value.
    fn regress(
        &self,
        chunks: &[Mutex<Chunk>],
        layout: Layout,
        basis: &Basis,
        functions: usize,
        [weight, value]: [usize; 2],
    ) -> NormalEquations {
        let terms = basis.terms();
        let of_chunk = |_, chunk: &mut Chunk| {
            let records = chunk.last_mut().expect("a stage is left");
            NormalEquations::new(terms * functions + 1, records.len() / layout.width(), |block, columns| {
                let (regressors, innovations, rest) =
                    layout.split(&mut records[block * layout.width()..][..layout.width()]);
                let ((plain, others), root) = (columns.split_at_mut(terms), &rest[weight]);
                let (target, others) = others.split_last_mut().expect("the value has a column");
                vectorised! {
                    basis.evaluate(regressors, plain);
                    for term in &mut *plain {
                        set_lanes!(term, i => term[i] * root[i]);
                    }
                    for (columns, innovation) in others.chunks_mut(terms).zip(innovations) {
                        for (column, term) in columns.iter_mut().zip(&*plain) {
                            write(column, #[inline(always)] |i| term[i] * innovation[i]);
                        }
                    }
                    write(target, #[inline(always)] |i| rest[value][i] * root[i]);
                }
            })
        };
        self.each(chunks, of_chunk).into_iter().reduce(NormalEquations::plus).expect("there is a chunk")
    }

    /// A path weighs 1/(1 + a²/b²), where a is its advantage by the first fit. It also gives b, the median of |a|.
    fn fit_advantage(&self, chunks: &[Mutex<Chunk>], layout: Layout, hedge: &Fit) -> Option<(Fit, f64)> {
        self.each(chunks, |_, chunk| subtract_hedge(chunk, layout, hedge));
        let bandwidth = bandwidth(&mut locked(&chunks[0]), layout)?;
        self.each(chunks, |_, chunk| weigh(chunk, layout, bandwidth));
        let basis = sampled(&mut locked(&chunks[0]), layout, [ROOT_WEIGHT, VALUE], |samples| {
            Basis::new(samples, self.knots(), chunks.len() * weighted_paths(samples) / PATHS_PER_TERM)
        });
        let equations = self.regress(chunks, layout, &basis, 1, [ROOT_WEIGHT, VALUE]);
        Some((Fit { coefficients: equations.solve(ADVANTAGE_RIDGE), basis }, bandwidth))
    }
}

fn locked<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
