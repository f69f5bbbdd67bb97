//! The spans of one call to the executor, packed into tasks, whose results are delivered in order and once each.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::estimators::Executor;
use crate::estimators::batch::{Span, Tally};
use crate::estimators::sampler::Source;
use crate::stop::{Halt, Stop};

/// Spans share a task until it has its part of the round, within these bounds. The server's time goes by the task, so
/// long ones let it feed more workers.
const MIN_TASK_NANOS: f64 = 5e7;
pub(super) const MAX_TASK_NANOS: f64 = 5e8;
/// Threads idle for about half a task at the end of a round.
const TASKS_PER_THREAD: f64 = 16.0;
/// Keeps a reply to about 1 MiB, unless one span's is longer: a quantity's moments take up to 2 kB.
const MAX_MOMENTS_PER_TASK: usize = 480;
const MAX_SPANS_PER_TASK: usize = 16;

pub(super) struct Round<'a> {
    pub source: &'a Source,
    spans: &'a [Span],
    /// Each task's positions in `spans`.
    tasks: Vec<Range<usize>>,
    /// The first task that is not yet delivered.
    head: usize,
    /// Results that came before their turn.
    early: BTreeMap<usize, Vec<Tally>>,
    deliver: &'a mut dyn FnMut(usize, Tally),
}

impl<'a> Round<'a> {
    pub fn new(
        source: &'a Source,
        spans: &'a [Span],
        worker_threads: usize,
        deliver: &'a mut dyn FnMut(usize, Tally),
    ) -> Self {
        let (mut tasks, mut start, mut nanos) = (Vec::new(), 0, 0.0);
        let total: f64 = spans.iter().map(|span| span.nanos(&*source.sampler)).sum();
        let task_nanos =
            (total / TASKS_PER_THREAD / worker_threads.max(1) as f64).clamp(MIN_TASK_NANOS, MAX_TASK_NANOS);
        let most_spans = (MAX_MOMENTS_PER_TASK / source.sampler.scales().len()).clamp(1, MAX_SPANS_PER_TASK);
        for (span, end) in spans.iter().zip(1..) {
            nanos += span.nanos(&*source.sampler);
            if nanos >= task_nanos || end - start == most_spans || end == spans.len() {
                tasks.push(start..end);
                (start, nanos) = (end, 0.0);
            }
        }
        Self { source, spans, tasks, head: 0, early: BTreeMap::new(), deliver }
    }

    /// The first task without a result, from `start` on.
    pub fn first_open(&self, start: usize) -> Option<usize> {
        (start.max(self.head)..self.tasks.len()).find(|task| !self.early.contains_key(task))
    }

    pub fn spans(&self, task: usize) -> &'a [Span] {
        &self.spans[self.tasks[task].clone()]
    }

    pub fn nanos(&self, task: usize) -> f64 {
        self.spans(task).iter().map(|span| span.nanos(&*self.source.sampler)).sum()
    }

    /// Whether `tallies` has the shape of this task's answer.
    pub fn fits(&self, task: usize, tallies: &[Tally]) -> bool {
        let spans = self.spans(task);
        spans.len() == tallies.len()
            && spans.iter().zip(tallies).all(|(span, tally)| span.accepts(&*self.source.sampler, tally))
    }

    /// Takes the result of an open task, and delivers all that is now in turn.
    pub fn close(&mut self, task: usize, tallies: Vec<Tally>) {
        self.early.insert(task, tallies);
        while let Some(tallies) = self.early.remove(&self.head) {
            self.tasks[self.head].clone().zip(tallies).for_each(|(at, tally)| (self.deliver)(at, tally));
            self.head += 1;
        }
    }

    pub fn compute(&mut self, task: usize, executor: &dyn Executor, stop: &Stop) -> Result<(), Halt> {
        self.close(task, tally_all(executor, self.source, self.spans(task), stop)?);
        Ok(())
    }
}

pub(super) fn tally_all(
    executor: &dyn Executor,
    source: &Source,
    spans: &[Span],
    stop: &Stop,
) -> Result<Vec<Tally>, Halt> {
    let mut tallies = Vec::with_capacity(spans.len());
    executor.run(source, spans, stop, &mut |_, tally| tallies.push(tally))?;
    Ok(tallies)
}
