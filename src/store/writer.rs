//! The one connection that writes. Writes that arrive together share a commit, and so one wait for the disk.

use std::collections::HashMap;

use sqlx::{Connection, SqliteConnection};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::pilots::PilotChange;
use super::room::{self, Room};
use super::{Idempotency, Record, StoreError, Timestamp, job_writes, pilots};

const MAX_WRITES_PER_COMMIT: usize = 256;
/// New jobs leave this much room, for the results of the jobs before them.
const SPARE_BYTES: u64 = 256 << 10;
/// A probe asks for the room that a new job of this size would need.
const PROBE_BYTES: u64 = 16 << 10;

/// Enough for a job's table and its four indexes each to split on four levels.
const SPLIT_BYTES: u64 = 20 * 4096;

pub(super) enum Write {
    Insert(Record, Option<Idempotency>),
    Update(Record),
    Prune {
        finished_before: Timestamp,
        limit: u32,
    },
    /// Dropped when the disk is full.
    Pilots(Vec<PilotChange>),
    /// Succeeds if a new job would, and changes nothing.
    Probe,
}

impl Write {
    /// About how much it writes.
    fn bytes(&self) -> u64 {
        match self {
            Self::Insert(record, _) | Self::Update(record) => record.bytes() as u64,
            Self::Prune { .. } | Self::Pilots(_) => 0,
            Self::Probe => PROBE_BYTES,
        }
    }

    /// A server can be ready for new jobs and have no room for such a result.
    fn has_long_result(&self) -> bool {
        let (Self::Insert(record, _) | Self::Update(record)) = self else { return false };
        record.result.as_ref().is_some_and(|result| result.get().len() as u64 > SPARE_BYTES)
    }

    /// The most by which it makes the database grow.
    fn growth(&self) -> Option<u64> {
        matches!(self, Self::Insert(..) | Self::Update(_)).then(|| 2 * self.bytes() + SPLIT_BYTES)
    }

    /// The room that must be left after it, if the longest unfinished job has `longest` bytes. A row is updated by
    /// writing it again, in the log and in the file, and the room that one update frees serves the next.
    fn spare(&self, longest: u64) -> u64 {
        let for_updates = SPARE_BYTES + 2 * self.bytes().max(longest);
        match self {
            Self::Update(_) | Self::Prune { .. } => 0,
            Self::Insert(..) => for_updates,
            Self::Probe => for_updates + self.bytes(),
            Self::Pilots(_) => for_updates + SPARE_BYTES,
        }
    }
}

/// The number of jobs that a write changed.
type Outcome = Result<u64, StoreError>;
type QueuedWrite = (Write, oneshot::Sender<Outcome>);

#[derive(Clone)]
pub(super) struct Writer {
    queue: mpsc::Sender<QueuedWrite>,
    closing: CancellationToken,
}

impl Writer {
    pub fn start(connection: SqliteConnection, room: Room) -> Self {
        let (queue, inbox) = mpsc::channel(MAX_WRITES_PER_COMMIT);
        let closing = CancellationToken::new();
        tokio::spawn(
            Committer { connection, room, proven: false, unfinished: HashMap::new() }.serve(inbox, closing.clone()),
        );
        Self { queue, closing }
    }

    /// Returns once the write is on disk.
    pub async fn write(&self, write: Write) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        self.queue.send((write, reply)).await.map_err(|_| sqlx::Error::PoolClosed)?;
        outcome.await.map_err(|_| sqlx::Error::PoolClosed)?
    }

    pub async fn close(&self) {
        self.closing.cancel();
        self.queue.closed().await;
    }
}

struct Committer {
    connection: SqliteConnection,
    room: Room,
    /// Whether the last commit succeeded. A probe then need not wait for the disk.
    proven: bool,
    /// The bytes of each stored job that has yet to end.
    unfinished: HashMap<Uuid, u64>,
}

impl Committer {
    async fn serve(mut self, mut inbox: mpsc::Receiver<QueuedWrite>, closing: CancellationToken) {
        let mut queue = Vec::new();
        while let Some(1..) = closing.run_until_cancelled(inbox.recv_many(&mut queue, MAX_WRITES_PER_COMMIT)).await {
            let (writes, replies): (Vec<_>, Vec<_>) = queue.drain(..).unzip();
            let outcomes = self.write_all(&writes).await;
            if let Some(error) = outcomes.iter().find_map(|outcome| outcome.as_ref().err()) {
                metrics::counter!("telescope_database_errors_total").increment(1);
                tracing::error!(%error, "cannot write to the database");
            }
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                reply.send(outcome).ok();
            }
        }
        if let Err(error) = self.connection.close().await {
            tracing::warn!(%error, "cannot close the database");
        }
    }

    async fn write_all(&mut self, writes: &[Write]) -> Vec<Outcome> {
        match self.commit(writes).await {
            Ok(changed) => changed.into_iter().map(Ok).collect(),
            Err(error) if error.may_be_full() && self.room.empty_log(&mut self.connection).await.is_ok() => {
                // A job that does not fit must not hold up the deletion that would make room for it.
                let mut outcomes = Vec::with_capacity(writes.len());
                for write in writes {
                    outcomes.push(self.write_on_full_disk(write).await);
                }
                outcomes
            }
            Err(error) => vec![Err(error); writes.len()],
        }
    }

    /// Makes what room it can, by the cheapest means first.
    async fn write_on_full_disk(&mut self, write: &Write) -> Outcome {
        let wanted = SPARE_BYTES + write.bytes() + 2 * write.bytes().max(self.longest_unfinished());
        let mut attempt = 0;
        loop {
            let error = match self.commit(std::slice::from_ref(write)).await {
                Ok(changed) => return Ok(changed[0]),
                Err(error) if error.may_be_full() => error,
                Err(error) => return Err(error),
            };
            self.room.empty_log(&mut self.connection).await?;
            match (attempt, write, &error) {
                (_, Write::Pilots(_), _) => return Ok(0),
                (0, ..) => {}
                (1, ..) => self.room.drop_pilots(&mut self.connection, wanted).await?,
                // The file had its room, so it is the log that lacks some.
                (2, _, StoreError::Database(_)) => self.room.shrink_file(&mut self.connection, wanted).await?,
                _ if write.has_long_result() => return Err(StoreError::LongResult),
                _ => return Err(error),
            }
            attempt += 1;
        }
    }

    async fn commit(&mut self, writes: &[Write]) -> Result<Vec<u64>, StoreError> {
        // sqlx's own transactions lose count when SQLite rolls back by itself, as it does on a full disk.
        let outcome = self.transact(writes).await;
        // A deletion that finds nothing to delete writes nothing, and so proves nothing.
        self.proven = outcome.is_ok() && (self.proven || !matches!(writes, [Write::Prune { .. }]));
        if outcome.is_err() {
            sqlx::query("ROLLBACK").execute(&mut self.connection).await.ok();
        }
        for (write, changed) in writes.iter().zip(outcome.iter().flatten()) {
            if let (Write::Insert(Record { state, .. }, _) | Write::Update(Record { state, .. }), 1) = (write, changed)
            {
                if state.status.is_final() {
                    self.unfinished.remove(&state.id);
                } else {
                    self.unfinished.insert(state.id, write.bytes());
                }
            }
        }
        outcome
    }

    fn longest_unfinished(&self) -> u64 {
        self.unfinished.values().copied().max().unwrap_or(0)
    }

    async fn transact(&mut self, writes: &[Write]) -> Result<Vec<u64>, StoreError> {
        let longest = self.longest_unfinished();
        let spare = writes.iter().map(|write| write.spare(longest)).max().unwrap_or(0);
        let fits = self.room.is_sure_to_fit(writes.iter().map(Write::growth).sum(), spare)?;
        if let ([only], true) = (writes, fits) {
            // One statement is a transaction of its own, and each further one is a round trip to SQLite's thread.
            return Ok(vec![self.apply(only).await?]);
        }
        sqlx::query("BEGIN IMMEDIATE").execute(&mut self.connection).await?;
        let mut changed = Vec::with_capacity(writes.len());
        for write in writes {
            changed.push(self.apply(write).await?);
        }
        if !fits {
            self.room.reserve(&mut self.connection, spare).await?;
        }
        sqlx::query("COMMIT").execute(&mut self.connection).await?;
        Ok(changed)
    }

    async fn apply(&mut self, write: &Write) -> sqlx::Result<u64> {
        let connection = &mut self.connection;
        match write {
            Write::Insert(record, idempotency) => job_writes::insert(connection, record, idempotency.as_ref()).await,
            Write::Update(record) => job_writes::update(connection, record).await,
            Write::Prune { finished_before, limit } => job_writes::prune(connection, *finished_before, *limit).await,
            Write::Pilots(changes) => pilots::apply(connection, changes).await.map(|()| 0),
            Write::Probe if self.proven => Ok(0),
            Write::Probe => room::touch(connection).await.map(|()| 0),
        }
    }
}
