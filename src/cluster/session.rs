//! Sharing one round among the workers, until it is done or something goes wrong.

use std::collections::HashMap;
use std::error::Error;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_nats::jetstream::context::PublishError;
use async_nats::jetstream::{self, ErrorCode};
use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep_until, timeout_at};
use uuid::Uuid;

use super::broker::Broker;
use super::queue::ACK_WAIT;
use super::round::{MAX_TASK_NANOS, Round};
use super::specs;
use super::wire::{Label, Reply, Spec, Task, encode};
use crate::stop::{Halt, Stop};

/// Enough that no thread waits for work, and few enough that another job's tasks soon have their turn.
const TASKS_PER_THREAD: usize = 2;
/// How many times its nominal time a task may take, beside the time for JetStream to redeliver it.
const SLOWNESS: f64 = 10.0;
/// A round looks whether its job was cancelled after each tenth of its age, within these bounds.
const MIN_STOP_POLL: Duration = Duration::from_millis(10);
const MAX_STOP_POLL: Duration = Duration::from_millis(500);
/// async-nats lets only some thousands of publications go unconfirmed, among all jobs.
const MAX_RECEIPTS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub(super) enum Interruption {
    #[error("the job stopped")]
    Halted(Halt),
    #[error("the broker failed: {0}")]
    Broker(async_nats::Error),
    #[error("a task had no answer in time")]
    Stalled,
    #[error("a worker failed: {0}")]
    WorkerFailed(String),
}

impl Interruption {
    fn broker(error: impl Into<async_nats::Error>) -> Self {
        Self::Broker(error.into())
    }
}

pub(super) async fn share(
    broker: &Broker,
    worker_threads: &AtomicUsize,
    round: &mut Round<'_>,
    stop: &Stop,
) -> Result<(), Interruption> {
    let (id, text) = (Uuid::now_v7().simple().to_string(), round.source.spec.clone());
    // Replies sent while the connection is down are lost, and a broker that restarts forgets its queue.
    let link_changed = broker.link_changed();
    let exchange = async {
        let requests = broker.client.subscribe(broker.subject("specs", &id)).await.map_err(Interruption::broker)?;
        let session =
            Session { broker, id: &id, spec: specs::describe(&text), round, unsent: 0, awaited: HashMap::new() };
        tokio::select! {
            outcome = session.run(worker_threads) => outcome,
            () = specs::serve(broker, requests, &text) => Err(Interruption::broker("the connection closed")),
        }
    };
    let outcome = tokio::select! {
        outcome = exchange => outcome,
        () = link_changed => Err(Interruption::broker("the connection was lost")),
        halt = halted(stop) => Err(Interruption::Halted(halt)),
    };
    if outcome.is_err() {
        let broker = broker.clone();
        tokio::spawn(async move { broker.withdraw(&id).await });
    }
    outcome
}

async fn halted(stop: &Stop) -> Halt {
    let start = Instant::now();
    loop {
        if let Err(halt) = stop.check() {
            return halt;
        }
        let next = Instant::now() + (start.elapsed() / 10).clamp(MIN_STOP_POLL, MAX_STOP_POLL);
        sleep_until(stop.deadline.map_or(next, |deadline| next.min(deadline.into()))).await;
    }
}

/// The broker does not say which of an account's resources has run out.
fn name_limit(error: PublishError) -> async_nats::Error {
    match error.source().and_then(|cause| cause.downcast_ref()).map(jetstream::Error::error_code) {
        Some(ErrorCode::ACCOUNT_RESOURCES_EXCEEDED) => {
            format!("the account's max_memory, or max_storage if it has no memory, is used up: {error}").into()
        }
        _ => error.into(),
    }
}

struct Session<'a, 'round> {
    broker: &'a Broker,
    id: &'a str,
    spec: Spec,
    round: &'a mut Round<'round>,
    /// Every open task before this one has been sent.
    unsent: usize,
    /// The tasks that have been sent and not answered, each with the text so far of every reply to it that has begun.
    awaited: HashMap<usize, HashMap<u128, Vec<u8>>>,
}

impl Session<'_, '_> {
    async fn run(mut self, worker_threads: &AtomicUsize) -> Result<(), Interruption> {
        let subject = self.broker.subject("replies", self.id);
        let mut replies = self.broker.client.subscribe(subject).await.map_err(Interruption::broker)?;
        while let Some(head) = self.round.first_open(0) {
            // A short task may be queued behind other jobs' long ones.
            let nanos = self.round.nanos(head).max(MAX_TASK_NANOS);
            let patience = 2 * ACK_WAIT + Duration::from_nanos((SLOWNESS * nanos) as u64);
            let deadline = Instant::now() + patience;
            while self.round.first_open(0) == Some(head) {
                let window = TASKS_PER_THREAD * worker_threads.load(Ordering::Relaxed).max(1);
                self.send(window).await.map_err(Interruption::Broker)?;
                let mut reply =
                    timeout_at(deadline, replies.next()).await.ok().flatten().ok_or(Interruption::Stalled).map(Some)?;
                // All that have arrived are taken, so that one round trip to the broker replaces them all.
                while let Some(message) = reply {
                    self.receive(&message.payload)?;
                    reply = replies.next().now_or_never().flatten();
                }
            }
        }
        Ok(())
    }

    /// Sends tasks until `window` are awaited.
    async fn send(&mut self, window: usize) -> Result<(), async_nats::Error> {
        let mut receipts = Vec::new();
        while self.awaited.len() < window
            && let Some(number) = self.round.first_open(self.unsent)
        {
            let spans = self.round.spans(number).into();
            let task = Task { session: self.id.into(), number, spec: self.spec.clone(), spans };
            let subject = self.broker.subject("tasks", self.id);
            receipts.push(self.broker.jetstream.publish(subject, encode(&task).into()).await?.into_future());
            self.awaited.insert(number, HashMap::new());
            self.unsent = number + 1;
            if receipts.len() == MAX_RECEIPTS {
                try_join_all(receipts.drain(..)).await.map_err(name_limit)?;
            }
        }
        try_join_all(receipts).await.map_err(name_limit)?;
        Ok(())
    }

    fn receive(&mut self, message: &[u8]) -> Result<(), Interruption> {
        let dropped = |reason: &'static str| {
            metrics::counter!("telescope_cluster_dropped_replies_total", "reason" => reason).increment(1);
            Ok(())
        };
        let Some((Label { number, reply, offset, total }, piece)) = Label::split(message) else {
            return dropped("malformed");
        };
        let Some(replies) = self.awaited.get_mut(&number) else { return dropped("duplicate") };
        let text = replies.entry(reply).or_default();
        if offset != text.len() {
            return dropped(if offset < text.len() { "duplicate" } else { "malformed" });
        }
        text.extend_from_slice(piece);
        if text.len() < total {
            return Ok(());
        }
        match serde_json::from_slice(&std::mem::take(text)) {
            Ok(Reply { tallies: Err(reason), .. }) => Err(Interruption::WorkerFailed(reason)),
            Ok(Reply { tallies: Ok(tallies), micros }) if self.round.fits(number, &tallies) => {
                self.awaited.remove(&number);
                self.round.close(number, tallies);
                metrics::counter!("telescope_cluster_tasks_total", "place" => "worker").increment(1);
                metrics::counter!("telescope_cluster_worker_microseconds_total").increment(micros);
                Ok(())
            }
            _ => dropped("malformed"),
        }
    }
}
