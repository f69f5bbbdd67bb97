//! Where batches run.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

use super::batch::{Span, Tally};
use super::sampler::Source;
use crate::stop::{Halt, Stop, heed};

/// The one seam between the driver and the machines that compute for it.
pub trait Executor: Send + Sync {
    /// Hands each span's position and tally to `deliver`, in order. A span's tally is its batches merged in order.
    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt>;

    /// Runs `task` once for each number below `count`, on this machine and under the stop in force. They start in order, and may
    /// overlap.
    fn share(&self, count: usize, task: &(dyn Fn(usize) + Sync)) {
        (0..count).for_each(task);
    }
}

/// Each thread's share of a wave. Jobs take turns on the pool between waves.
const WAVE_NANOS: f64 = 8e6;
/// Less work than this is done sooner on the calling thread than by waking the pool.
const INLINE_NANOS: f64 = 1.5e5;
/// Nor does less work than this wait for the pool. The caller starts on it, and an idle pool joins in.
const SHORT_RUN_NANOS: f64 = 1e7;

/// This machine's threads.
pub struct LocalExecutor {
    pool: ThreadPool,
    runs_on_pool: AtomicUsize,
}

impl LocalExecutor {
    /// A pool of `threads` threads, or one for each core if that is 0.
    pub fn new(threads: usize) -> Result<Self, ThreadPoolBuildError> {
        let pool = ThreadPoolBuilder::new().num_threads(threads).thread_name(|at| format!("batch-{at}")).build()?;
        Ok(Self { pool, runs_on_pool: AtomicUsize::new(0) })
    }

    pub fn threads(&self) -> usize {
        self.pool.current_num_threads()
    }

    /// Maps the items on this thread and on up to `helpers` of the pool's, which take tens of microseconds to wake.
    fn map_with_helpers<T: Sync, R: Send + Sync>(
        &self,
        items: &[T],
        helpers: usize,
        map: impl Fn(&T) -> R + Sync,
    ) -> Vec<R> {
        let (next, results) = (AtomicUsize::new(0), items.iter().map(|_| OnceLock::new()).collect::<Vec<_>>());
        let work = || {
            for at in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&at| at < items.len())
            {
                results[at].get_or_init(|| map(&items[at]));
            }
        };
        self.pool.in_place_scope(|scope| {
            (0..helpers.min(items.len().saturating_sub(1))).for_each(|_| scope.spawn(|_| work()));
            work();
        });
        results.into_iter().map(|result| result.into_inner().expect("every item was taken")).collect()
    }
}

/// Counts a run for as long as it lives, through errors and panics.
struct Occupancy<'a>(&'a AtomicUsize);

impl<'a> Occupancy<'a> {
    fn new(runs: &'a AtomicUsize) -> Self {
        runs.fetch_add(1, Ordering::Relaxed);
        Self(runs)
    }
}

impl Drop for Occupancy<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Executor for LocalExecutor {
    fn share(&self, count: usize, task: &(dyn Fn(usize) + Sync)) {
        let is_busy = self.runs_on_pool.load(Ordering::Relaxed) > 0;
        let helpers = if is_busy { 0 } else { self.threads().min(count).saturating_sub(1) };
        let (_occupancy, next) = ((helpers > 0).then(|| Occupancy::new(&self.runs_on_pool)), AtomicUsize::new(0));
        let work = || {
            for at in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&at| at < count) {
                heed();
                task(at);
            }
            Ok::<_, Halt>(())
        };
        // A task may wait for a pilot that needs the pool, so it must not hold one of the pool's threads.
        let stop = Stop::in_force();
        std::thread::scope(|scope| {
            (0..helpers).for_each(|_| _ = std::thread::Builder::new().spawn_scoped(scope, || stop.enforce(work)));
            work().ok();
        });
        // Whatever interrupted a helper holds for this thread too, which must not go on with a task missing.
        heed();
    }

    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt> {
        let (sampler, stop) = (&*source.sampler, &stop.tightened());
        let total: f64 = spans.iter().map(|span| span.nanos(sampler)).sum();
        let busy = self.runs_on_pool.load(Ordering::Relaxed) > 0;
        let is_short = total < SHORT_RUN_NANOS;
        let helpers = if busy || total < INLINE_NANOS { 0 } else { self.threads() - 1 };
        let _occupancy = (!is_short || helpers > 0).then(|| Occupancy::new(&self.runs_on_pool));
        let mut batches =
            spans.iter().enumerate().flat_map(|(at, span)| span.batches(sampler).map(move |batch| (at, batch)));
        let mut tally = Tally::default();
        loop {
            let (mut wave, mut nanos) = (Vec::new(), 0.0);
            while (nanos < WAVE_NANOS * self.threads() as f64 || wave.len() < 4 * self.threads())
                && let Some((at, batch)) = batches.next()
            {
                nanos += batch.nanos(sampler);
                wave.push((at, batch));
            }
            if wave.is_empty() {
                return Ok(());
            }
            let compute = |(_, batch): &(usize, Span)| batch.compute(sampler, stop);
            let results: Vec<_> = if is_short {
                self.map_with_helpers(&wave, helpers, compute)
            } else {
                self.pool.install(|| wave.par_iter().with_max_len(1).map(compute).collect())
            };
            for ((at, batch), result) in wave.iter().zip(results) {
                tally.merge(&result?);
                if batch.blocks.end == spans[*at].blocks.end {
                    deliver(*at, std::mem::take(&mut tally));
                }
            }
        }
    }
}
