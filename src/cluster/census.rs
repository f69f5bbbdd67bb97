//! Counting the workers' threads, from what JetStream knows of its consumer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use async_nats::Error;
use async_nats::jetstream::consumer::PullConsumer;

use super::broker::Broker;

/// The first worker is looked for often. Later ones find tasks in the queue before they are counted.
const SEARCH_INTERVAL: Duration = Duration::from_millis(250);
const COUNT_INTERVAL: Duration = Duration::from_secs(1);
/// The workers are taken to be gone when none has asked for a task for this long.
const ABSENCE: Duration = Duration::from_millis(1500);
/// The same while tasks are held, which allows for a long task on a slow machine.
const ABSENCE_WITH_TASKS: Duration = Duration::from_secs(6);

pub(super) async fn keep_census(broker: Broker, worker_threads: Arc<AtomicUsize>) {
    let (mut census, mut last_news) = (Census::default(), None);
    loop {
        let count = census.take(&broker).await.inspect_err(|_| census = Census::default());
        let threads = *count.as_ref().unwrap_or(&0);
        worker_threads.store(threads, Ordering::Relaxed);
        metrics::gauge!("telescope_cluster_connected").set(u8::from(count.is_ok()));
        metrics::gauge!("telescope_cluster_worker_threads").set(threads as f64);
        // Each new error is logged, since a passing one often comes before the one that names the cause.
        let news = Some(count.as_ref().map(|&threads| threads > 0).map_err(Error::to_string));
        match count {
            _ if news == last_news => {}
            Ok(0) => tracing::warn!("no workers; computing locally"),
            Ok(threads) => tracing::info!(threads, "workers are ready"),
            Err(error) if broker.is_connected() => tracing::warn!(%error, "no queue on the broker; computing locally"),
            Err(error) => tracing::warn!(%error, "no broker; computing locally"),
        }
        last_news = news;
        tokio::time::sleep(if threads == 0 { SEARCH_INTERVAL } else { COUNT_INTERVAL }).await;
    }
}

#[derive(Default)]
struct Census {
    queue: Option<PullConsumer>,
    deliveries: Option<u64>,
    last_sign_of_life: Option<Instant>,
}

impl Census {
    async fn take(&mut self, broker: &Broker) -> Result<usize, Error> {
        let info = match &mut self.queue {
            Some(queue) if broker.is_connected() => queue.info().await?,
            queue => queue.insert(broker.queue().await?).cached_info(),
        };
        // A task that is held proves nothing, since its holder may be dead. Only the living ask for one.
        let deliveries = info.delivered.consumer_sequence;
        let delivered = self.deliveries.replace(deliveries).is_some_and(|before| deliveries > before);
        if delivered || info.num_waiting > 0 {
            self.last_sign_of_life = Some(Instant::now());
        }
        let absence = if info.num_ack_pending > 0 { ABSENCE_WITH_TASKS } else { ABSENCE };
        let present = self.last_sign_of_life.is_some_and(|seen| seen.elapsed() < absence);
        Ok(if present { (info.num_waiting + info.num_ack_pending).max(1) } else { 0 })
    }
}
