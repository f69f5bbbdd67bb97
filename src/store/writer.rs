//! The one connection that writes. Writes that arrive together share a commit, and so one wait for the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sqlx::{Connection, SqliteConnection};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::pilots::PilotChange;
use super::{Idempotency, Record, StoreError, Timestamp, jobs, pilots};

const MAX_WRITES_PER_COMMIT: usize = 256;

pub(super) enum Write {
    Insert(Record, Option<Idempotency>),
    Update(Record),
    Prune {
        finished_before: Timestamp,
    },
    Pilots(Vec<PilotChange>),
    /// Needs the lock and a page of the log, and changes nothing.
    Probe,
}

impl Write {
    /// Returns the number of jobs that were changed.
    async fn apply(&self, connection: &mut SqliteConnection) -> sqlx::Result<u64> {
        match self {
            Self::Insert(record, idempotency) => jobs::insert(connection, record, idempotency.as_ref()).await,
            Self::Update(record) => jobs::update(connection, record).await,
            Self::Prune { finished_before } => jobs::prune(connection, *finished_before).await,
            Self::Pilots(changes) => pilots::apply(connection, changes).await.map(|()| 0),
            Self::Probe => sqlx::query("PRAGMA user_version = 0").execute(connection).await.map(|_| 0),
        }
    }
}

type Order = (Write, oneshot::Sender<Result<u64, StoreError>>);

#[derive(Clone)]
pub(super) struct Writer {
    orders: mpsc::Sender<Order>,
    healthy: Arc<AtomicBool>,
    closing: CancellationToken,
}

impl Writer {
    pub fn start(connection: SqliteConnection) -> Self {
        let (orders, inbox) = mpsc::channel(MAX_WRITES_PER_COMMIT);
        let writer = Self { orders, healthy: Arc::new(AtomicBool::new(true)), closing: CancellationToken::new() };
        tokio::spawn(serve(connection, inbox, writer.healthy.clone(), writer.closing.clone()));
        writer
    }

    /// Returns once the write is on disk, with the number of jobs that it changed.
    pub async fn write(&self, write: Write) -> Result<u64, StoreError> {
        let (reply, outcome) = oneshot::channel();
        self.orders.send((write, reply)).await.map_err(|_| sqlx::Error::PoolClosed)?;
        outcome.await.map_err(|_| sqlx::Error::PoolClosed)?
    }

    pub fn is_healthy(&self) -> bool {
        self.healthy.load(Ordering::Relaxed)
    }

    pub async fn close(&self) {
        self.closing.cancel();
        self.orders.closed().await;
    }
}

async fn serve(
    mut connection: SqliteConnection,
    mut inbox: mpsc::Receiver<Order>,
    healthy: Arc<AtomicBool>,
    closing: CancellationToken,
) {
    let mut orders = Vec::new();
    while let Some(1..) = closing.run_until_cancelled(inbox.recv_many(&mut orders, MAX_WRITES_PER_COMMIT)).await {
        let outcome = commit(&mut connection, &orders).await.map_err(StoreError::from);
        healthy.store(outcome.is_ok(), Ordering::Relaxed);
        if let Err(error) = &outcome {
            metrics::counter!("telescope_database_errors_total").increment(1);
            tracing::error!(%error, "cannot write to the database");
        }
        for (at, (_, reply)) in orders.drain(..).enumerate() {
            reply.send(outcome.as_ref().map(|changed| changed[at]).map_err(Clone::clone)).ok();
        }
    }
    if let Err(error) = connection.close().await {
        tracing::warn!(%error, "cannot close the database");
    }
}

async fn commit(connection: &mut SqliteConnection, orders: &[Order]) -> sqlx::Result<Vec<u64>> {
    // A lone statement is its own transaction, which saves two trips to SQLite's thread.
    if let [(write, _)] = orders
        && !matches!(write, Write::Pilots(_))
    {
        return Ok(vec![write.apply(connection).await?]);
    }
    // sqlx's own transactions lose count when SQLite rolls back by itself, as it does on a full disk.
    let outcome = transact(connection, orders).await;
    if outcome.is_err() {
        sqlx::query("ROLLBACK").execute(connection).await.ok();
    }
    outcome
}

async fn transact(connection: &mut SqliteConnection, orders: &[Order]) -> sqlx::Result<Vec<u64>> {
    sqlx::query("BEGIN IMMEDIATE").execute(&mut *connection).await?;
    let mut changed = Vec::with_capacity(orders.len());
    for (write, _) in orders {
        changed.push(write.apply(connection).await?);
    }
    sqlx::query("COMMIT").execute(connection).await?;
    Ok(changed)
}
