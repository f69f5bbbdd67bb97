//! The server's side: choosing between its own threads and the workers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::Handle;

use super::broker::Broker;
use super::census::keep_census;
use super::round::Round;
use super::session::{self, Interruption};
use crate::estimators::Executor;
use crate::estimators::batch::{Span, Tally};
use crate::estimators::executor::LocalExecutor;
use crate::estimators::sampler::Source;
use crate::stop::{Halt, Stop};

/// A worker takes about this long over one span, so the server keeps a round that it can finish as soon.
const LOCAL_NANOS: f64 = 1.5e8;

pub struct ClusterExecutor {
    broker: Broker,
    local: LocalExecutor,
    runtime: Handle,
    worker_threads: Arc<AtomicUsize>,
}

impl ClusterExecutor {
    /// Call this inside a tokio runtime, and the executor itself outside.
    pub fn start(broker: Broker, local: LocalExecutor) -> Self {
        let worker_threads = Arc::default();
        tokio::spawn(keep_census(broker.clone(), Arc::clone(&worker_threads)));
        Self { broker, local, runtime: Handle::current(), worker_threads }
    }
}

impl Executor for ClusterExecutor {
    fn share(&self, count: usize, task: &(dyn Fn(usize) + Sync)) {
        self.local.share(count, task);
    }

    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt> {
        let nanos: f64 = spans.iter().map(|span| span.nanos(&*source.sampler)).sum();
        if nanos < LOCAL_NANOS * self.local.threads() as f64 {
            return self.local.run(source, spans, stop, deliver);
        }
        let mut round = Round::new(source, spans, self.worker_threads.load(Ordering::Relaxed), deliver);
        let (mut shareable, stop) = (true, &stop.tightened());
        while let Some(mut task) = round.first_open(0) {
            if shareable && self.worker_threads.load(Ordering::Relaxed) > 0 {
                let shared =
                    self.runtime.block_on(session::share(&self.broker, &self.worker_threads, &mut round, stop));
                match shared {
                    Ok(()) => break,
                    Err(Interruption::Halted(halt)) => return Err(halt),
                    Err(interruption) => {
                        tracing::warn!(reason = %interruption, "took work back from the workers");
                        // If the task itself is at fault, the server will meet the same error and report it.
                        shareable = !matches!(interruption, Interruption::WorkerFailed(_));
                        task = round.first_open(0).unwrap_or(task);
                    }
                }
            }
            // One task at a time, so that workers who arrive are used at once.
            round.compute(task, &self.local, stop)?;
            metrics::counter!("telescope_cluster_tasks_total", "place" => "server").increment(1);
        }
        Ok(())
    }
}
