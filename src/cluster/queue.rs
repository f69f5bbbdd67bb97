//! The stream and consumer that hold the tasks, made to fit the account's limits.

use std::collections::HashMap;
use std::time::Duration;

use async_nats::Error;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::context::{CreateStreamErrorKind, GetStreamErrorKind};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{self, ConsumerErrorKind, Stream};
use serde::Deserialize;

use super::broker::Broker;

/// How long a worker may be silent before its task goes to another.
pub(super) const ACK_WAIT: Duration = Duration::from_secs(2);
/// A task that kills the workers that take it is left to the server after this many.
const MAX_DELIVERIES: i64 = 3;
/// Clears away the tasks of a server that died.
const MAX_TASK_AGE: Duration = Duration::from_secs(3600);
/// Each worker thread either waits for a task or holds one.
const MAX_WORKER_THREADS: i64 = 100_000;
/// The stream's size where the account demands one: ten thousand of the longest tasks.
const STREAM_BYTES: i64 = 64 << 20;
/// The fewest copies that outlive the loss of a broker.
const CLUSTER_REPLICAS: usize = 3;
const CONSUMER: &str = "workers";

impl Broker {
    /// The queue that all workers share, made if need be.
    pub(super) async fn queue(&self) -> Result<PullConsumer, Error> {
        if !self.is_connected() {
            return Err("not connected to the broker".into());
        }
        let stream = self.stream().await?;
        let consumer = |max_ack_pending| pull::Config {
            durable_name: Some(CONSUMER.into()),
            ack_wait: ACK_WAIT,
            max_deliver: MAX_DELIVERIES,
            max_waiting: MAX_WORKER_THREADS,
            max_ack_pending,
            ..Default::default()
        };
        let too_many = |kind| matches!(kind, ConsumerErrorKind::JetStream(error) if error.error_code() == ErrorCode::CONSUMER_MAX_PENDING_ACK_EXCESS);
        match stream.get_or_create_consumer(CONSUMER, consumer(MAX_WORKER_THREADS)).await {
            // Given 0, the broker picks a number within its limits.
            Err(error) if too_many(error.kind()) => Ok(stream.create_consumer(consumer(0)).await?),
            outcome => Ok(outcome?),
        }
    }

    async fn stream(&self) -> Result<Stream, Error> {
        let missing = |kind| matches!(kind, GetStreamErrorKind::JetStream(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND);
        let stream = match self.jetstream.get_stream(self.stream_name()).await {
            Err(error) if missing(error.kind()) => return self.create_stream().await,
            outcome => outcome?,
        };
        // The number is only ever raised, so that processes with different settings do not undo each other's.
        let config = &stream.cached_info().config;
        if let Some(num_replicas) = self.replicas.filter(|&wanted| wanted > config.num_replicas) {
            let raised = self.jetstream.update_stream(stream::Config { num_replicas, ..config.clone() }).await;
            raised.map_err(|error| format!("cannot keep {num_replicas} replicas (see --nats-replicas): {error}"))?;
        }
        Ok(stream)
    }

    async fn create_stream(&self) -> Result<Stream, Error> {
        let account: Account = match self.jetstream.request("INFO", &()).await? {
            Response::Ok(account) => account,
            Response::Err { error } => return Err(error.into()),
        };
        let create = |replicas| self.jetstream.create_stream(self.stream_config(&account, replicas));
        if self.replicas.is_none() && self.client.server_info().cluster.is_some() {
            match create(CLUSTER_REPLICAS).await {
                Err(error) if matches!(error.kind(), CreateStreamErrorKind::JetStream(_)) => {
                    tracing::warn!(%error, "cannot keep the queue on three brokers; trying one");
                }
                outcome => return Ok(outcome?),
            }
        }
        create(self.replicas.unwrap_or(1)).await.map_err(|error| match self.replicas {
            Some(replicas @ 2..) => format!("cannot keep {replicas} replicas (see --nats-replicas): {error}").into(),
            _ => error.into(),
        })
    }

    /// In memory if the account allows, since the server can make any task again.
    fn stream_config(&self, account: &Account, replicas: usize) -> stream::Config {
        let limits = account.tiers.get(&format!("R{replicas}")).map_or(&account.limits, |tier| &tier.limits);
        let (storage, in_all, in_one_stream) = if limits.max_memory == 0 {
            (stream::StorageType::File, limits.max_storage, limits.storage_max_stream_bytes)
        } else {
            (stream::StorageType::Memory, limits.max_memory, limits.memory_max_stream_bytes)
        };
        // Half is left for the stream of another engine version, which an upgrade needs.
        let bounds =
            [STREAM_BYTES, in_all / (2 * replicas as i64), in_one_stream].into_iter().filter(|&bytes| bytes > 0);
        stream::Config {
            name: self.stream_name(),
            subjects: vec![self.subject("tasks", "*")],
            retention: stream::RetentionPolicy::WorkQueue,
            discard: stream::DiscardPolicy::New,
            storage,
            num_replicas: replicas,
            max_bytes: bounds.min().filter(|_| limits.max_bytes_required || in_one_stream > 0).unwrap_or(-1),
            max_age: MAX_TASK_AGE,
            ..Default::default()
        }
    }
}

/// The part of `$JS.API.INFO` that every broker from 2.9 on gives.
#[derive(Deserialize)]
struct Account {
    limits: Limits,
    /// Limits for each number of replicas, such as `R3`, in place of the others.
    #[serde(default)]
    tiers: HashMap<String, Account>,
}

/// A negative number is no limit.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_memory: i64,
    max_storage: i64,
    memory_max_stream_bytes: i64,
    storage_max_stream_bytes: i64,
    max_bytes_required: bool,
}
