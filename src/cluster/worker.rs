//! The worker's side: each thread pulls a task, computes it, replies, and acknowledges.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Error;
use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::{AckKind, Message};
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::broadcast;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::broker::Broker;
use super::queue::ACK_WAIT;
use super::round::tally_all;
use super::specs::Sources;
use super::wire::{Reply, Task};
use crate::estimators::batch::Tally;
use crate::estimators::executor::LocalExecutor;
use crate::stop::{Halt, Stop};

const PULL_EXPIRY: Duration = Duration::from_secs(2);
/// A broker that freezes does not report the expiry.
const PULL_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// Withdrawals that a thread may have yet to look at. One that it misses costs no more than a task's time.
const WITHDRAWAL_BACKLOG: usize = 64;

struct Worker {
    broker: Broker,
    executor: Arc<LocalExecutor>,
    sources: Sources,
    /// The subjects on which withdrawals arrive.
    withdrawals: broadcast::Sender<String>,
    leaving: CancellationToken,
}

/// Works until `leaving` is set, and then hands back the tasks in hand.
pub async fn work(broker: Broker, executor: LocalExecutor, leaving: CancellationToken) -> Result<(), Error> {
    let threads = executor.threads();
    let notices = broker.client.subscribe(broker.subject("withdrawn", "*")).await?;
    let withdrawals = broadcast::Sender::new(WITHDRAWAL_BACKLOG);
    let worker = Worker { broker, executor: Arc::new(executor), sources: Sources::default(), withdrawals, leaving };
    let relay = notices.for_each(async |notice| drop(worker.withdrawals.send(notice.subject.to_string())));
    tokio::select! {
        _ = join_all((0..threads).map(|thread| worker.keep_working(thread))) => {}
        () = relay => return Err("the connection to the broker closed".into()),
    }
    timeout(RETRY_DELAY, worker.broker.client.flush()).await.ok();
    Ok(())
}

impl Worker {
    async fn keep_working(&self, thread: usize) {
        let mut complaint = None;
        while !self.leaving.is_cancelled() {
            let outcome = match self.leaving.run_until_cancelled(self.broker.queue()).await {
                Some(Ok(queue)) => {
                    if thread == 0 {
                        tracing::info!(threads = self.executor.threads(), "waiting for tasks");
                    }
                    complaint = None;
                    self.work_through(&queue).await
                }
                Some(Err(error)) => Err(error),
                None => return,
            };
            if let Err(error) = outcome {
                if thread == 0 && complaint.replace(error.to_string()) != complaint {
                    tracing::warn!(%error, "cannot reach the queue; retrying");
                }
                sleep(RETRY_DELAY).await;
            }
        }
    }

    /// Returns when the worker leaves, or when the queue may have to be made again.
    async fn work_through(&self, queue: &PullConsumer) -> Result<(), Error> {
        let mut link_changed = std::pin::pin!(self.broker.link_changed());
        loop {
            let mut withdrawals = self.withdrawals.subscribe();
            let pull = async { queue.batch().max_messages(1).expires(PULL_EXPIRY).messages().await?.try_next().await };
            let message = tokio::select! {
                biased;
                () = self.leaving.cancelled() => return Ok(()),
                () = &mut link_changed => return Err("the connection was lost".into()),
                message = timeout(PULL_TIMEOUT, pull) => message.map_err(|_| "the queue does not answer")??,
            };
            if let Some(message) = message {
                let ack = self.handle(&message, &mut withdrawals).await;
                message.ack_with(ack).await?;
            }
        }
    }

    async fn handle(&self, message: &Message, withdrawals: &mut broadcast::Receiver<String>) -> AckKind {
        let Ok(task) = serde_json::from_slice::<Task>(&message.payload) else {
            tracing::warn!("dropped a malformed task");
            return AckKind::Term;
        };
        let (stop, start) = (Stop::default(), Instant::now());
        let withdrawal = self.broker.subject("withdrawn", &task.session);
        let withdrawn = async { while withdrawals.recv().await.ok().as_ref() != Some(&withdrawal) {} };
        let ack = tokio::select! {
            tallies = self.compute(&task, stop.clone()) => self.reply(&task, tallies, start.elapsed()).await,
            () = keep_alive(message) => AckKind::Nak(None),
            () = self.leaving.cancelled() => AckKind::Nak(None),
            () = withdrawn => AckKind::Term,
        };
        stop.cancel.cancel();
        ack
    }

    async fn compute(&self, task: &Task, stop: Stop) -> Result<Vec<Tally>, Error> {
        let source = self.sources.get(&self.broker, task).await?;
        let (executor, spans) = (self.executor.clone(), task.spans.clone());
        let tallies = tokio::task::spawn_blocking(move || tally_all(&*executor, &source, &spans, &stop)).await?;
        tallies.map_err(|halt| if let Halt::Failed(reason) = halt { reason.into() } else { "stopped".into() })
    }

    async fn reply(&self, task: &Task, tallies: Result<Vec<Tally>, Error>, time: Duration) -> AckKind {
        match &tallies {
            Ok(_) => tracing::debug!(task.session, task.number, seconds = time.as_secs_f64(), "computed a task"),
            Err(error) => tracing::warn!(task.session, task.number, %error, "cannot compute a task"),
        }
        let reply = Reply { tallies: tallies.map_err(|error| error.to_string()), micros: time.as_micros() as u64 };
        let (client, subject) = (&self.broker.client, self.broker.subject("replies", &task.session));
        for piece in reply.pieces(task.number, client.max_payload()) {
            if client.publish(subject.clone(), piece.into()).await.is_err() {
                return AckKind::Nak(None);
            }
        }
        AckKind::Ack
    }
}

/// Tells JetStream that the task is still in hand, for as long as that can be done.
async fn keep_alive(message: &Message) {
    loop {
        sleep(ACK_WAIT / 4).await;
        if message.ack_with(AckKind::Progress).await.is_err() {
            return;
        }
    }
}
