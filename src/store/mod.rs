//! The SQLite file that holds the jobs and the pilot cache.

mod jobs;
mod pilot_cache;
mod pilots;
mod record;
mod writer;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sqlx::migrate::MigrateError;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, SqlitePool};

pub use self::jobs::Filter;
pub use self::pilot_cache::StoredPilots;
pub use self::record::{Idempotency, JobError, JobState, Record, Status, Timestamp};
use self::writer::Writer;

/// How long to wait for another program's lock before a request is answered with 503.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

/// The database could not be read or written. One failed commit is reported to every write that shared it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(Arc<sqlx::Error>);

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self(Arc::new(error))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another Telescope server is using it; stop that one, or choose another file with --database")]
    InUse,
    #[error("a newer version of Telescope wrote it; upgrade, or choose another file with --database")]
    TooNew,
    #[error(transparent)]
    File(#[from] std::io::Error),
    #[error(transparent)]
    Database(#[from] sqlx::Error),
    #[error(transparent)]
    Migration(MigrateError),
}

/// A handle on the database. Clones share its connections.
#[derive(Clone)]
pub struct Store {
    readers: SqlitePool,
    writer: Writer,
    _lock: Arc<File>,
}

impl Store {
    /// Opens the file or creates it, and brings its format up to date.
    pub async fn open(path: &Path) -> Result<Self, OpenError> {
        let lock = lock_beside(path)?;
        let options = SqliteConnectOptions::new().filename(path).busy_timeout(BUSY_TIMEOUT).disable_statement_logging();
        let mut connection = (options.clone().create_if_missing(true))
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .connect()
            .await?;
        sqlx::migrate!().run(&mut connection).await.map_err(|error| match error {
            MigrateError::VersionMissing(_) => OpenError::TooNew,
            error => OpenError::Migration(error),
        })?;
        let readers = SqlitePoolOptions::new()
            .max_connections(4)
            .test_before_acquire(false)
            .acquire_timeout(5 * BUSY_TIMEOUT)
            .connect_with(options.read_only(true))
            .await?;
        Ok(Self { readers, writer: Writer::start(connection), _lock: Arc::new(lock) })
    }

    /// Whether the last write succeeded. After one that did not, this tries another.
    pub async fn is_writable(&self) -> bool {
        self.writer.is_healthy() || self.writer.write(writer::Write::Probe).await.is_ok()
    }

    /// Folds the write-ahead log into the file, so that the file alone is a whole copy.
    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

/// Locks a file of its own, since some systems confuse a lock on the database with SQLite's locks.
fn lock_beside(database: &Path) -> Result<File, OpenError> {
    let mut name = database.canonicalize().unwrap_or_else(|_| database.into()).into_os_string();
    name.push("-lock");
    let file = File::options().create(true).append(true).open(PathBuf::from(name))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(OpenError::InUse),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}
