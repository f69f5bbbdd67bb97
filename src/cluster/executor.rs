//! The server's side: choosing between its own threads and the workers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use async_nats::Error;
use tokio::runtime::Handle;

use super::broker::Broker;
use super::round::Round;
use super::session::{self, Setback};
use crate::estimators::Executor;
use crate::estimators::batch::{Span, Tally};
use crate::estimators::executor::LocalExecutor;
use crate::estimators::sampler::Source;
use crate::estimators::stop::{Halt, Stop};

/// A worker takes about this long over one span, so the server keeps a round that it can finish as soon.
const LOCAL_NANOS: f64 = 1.5e8;
const CENSUS_INTERVAL: Duration = Duration::from_millis(250);
/// The workers are taken to be gone when none has asked for a task for this long.
const ABSENCE: Duration = Duration::from_millis(1500);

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
        let mut round = Round::new(source, spans, deliver);
        let mut shareable = true;
        while let Some(mut task) = round.first_open(0) {
            if shareable && self.worker_threads.load(Ordering::Relaxed) > 0 {
                let shared =
                    self.runtime.block_on(session::share(&self.broker, &self.worker_threads, &mut round, stop));
                match shared {
                    Ok(()) => break,
                    Err(Setback::Halted(halt)) => return Err(halt),
                    Err(setback) => {
                        tracing::warn!(reason = %setback, "took work back from the workers");
                        // If the task itself is at fault, the server will meet the same error and report it.
                        shareable = !matches!(setback, Setback::WorkerFailed(_));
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

/// Keeps count of the workers' threads, from what JetStream knows of its consumer.
async fn keep_census(broker: Broker, worker_threads: Arc<AtomicUsize>) {
    let (mut census, mut last_news) = (Census::default(), None);
    loop {
        let count = census.take(&broker).await;
        let threads = *count.as_ref().unwrap_or(&0);
        worker_threads.store(threads, Ordering::Relaxed);
        metrics::gauge!("telescope_cluster_connected").set(u8::from(count.is_ok()));
        metrics::gauge!("telescope_cluster_worker_threads").set(threads as f64);
        let news = Some((count.is_ok(), threads > 0));
        match count {
            _ if news == last_news => {}
            Ok(0) => tracing::warn!("no workers; computing locally"),
            Ok(threads) => tracing::info!(threads, "workers are ready"),
            Err(error) => tracing::warn!(%error, "no broker; computing locally"),
        }
        last_news = news;
        tokio::time::sleep(CENSUS_INTERVAL).await;
    }
}

#[derive(Default)]
struct Census {
    deliveries: Option<u64>,
    last_sign_of_life: Option<Instant>,
}

impl Census {
    async fn take(&mut self, broker: &Broker) -> Result<usize, Error> {
        let queue = broker.queue().await.inspect_err(|_| *self = Self::default())?;
        let info = queue.cached_info();
        // A task that is held proves nothing, since its holder may be dead. Only the living ask for one.
        let deliveries = info.delivered.consumer_sequence;
        let delivered = self.deliveries.replace(deliveries).is_some_and(|before| deliveries > before);
        if delivered || info.num_waiting > 0 {
            self.last_sign_of_life = Some(Instant::now());
        }
        let present = self.last_sign_of_life.is_some_and(|seen| seen.elapsed() < ABSENCE);
        Ok(if present { (info.num_waiting + info.num_ack_pending).max(1) } else { 0 })
    }
}
