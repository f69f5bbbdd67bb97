//! The SQLite file that holds the jobs and the pilot cache.

mod backup;
mod job_writes;
mod jobs;
mod pilot_cache;
mod pilots;
mod record;
mod room;
mod writer;

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, SqlSafeStr, SqlitePool};

pub use self::backup::back_up;
pub use self::jobs::Filter;
pub use self::pilot_cache::StoredPilots;
pub use self::record::{Idempotency, JobError, JobState, Record, Status, Timestamp};
use self::room::Room;
use self::writer::{Write, Writer};

/// How long to wait for another program's lock before a request is answered with 503.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);
/// The log grows for as long as a backup lasts, and is then cut back to this.
const KEPT_LOG_BYTES: u32 = 16 << 20;

/// The files of `migrations/`, in order. sqlx's macro for this would compile sqlx, tokio and SQLite a second time.
const MIGRATIONS: [(&str, &str); 1] = [("jobs and pilots", include_str!("../../migrations/0001_jobs_and_pilots.sql"))];

const SQLITE_READONLY: u32 = 8;
const SQLITE_IOERR: u32 = 10;
const SQLITE_FULL: u32 = 13;

/// The database could not be read or written. One failed commit is reported to every write that shared it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Database(Arc<sqlx::Error>),
    #[error("the database cannot grow: {0}")]
    NoRoom(Arc<io::Error>),
    #[error("there is no room for a result that is longer than the room kept for results")]
    LongResult,
}

impl StoreError {
    /// SQLite reports a quota, or a limit on a file's size, as an I/O error.
    fn may_be_full(&self) -> bool {
        match self {
            Self::Database(error) => matches!(result_code(error), Some(SQLITE_FULL | SQLITE_IOERR)),
            Self::NoRoom(_) | Self::LongResult => true,
        }
    }
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::NoRoom(Arc::new(error))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another Telescope server is using it; stop that one, or choose another file with --database")]
    InUse,
    #[error("a newer version of Telescope wrote it; upgrade, or choose another file with --database")]
    TooNew,
    #[error("it is read-only; the server must be able to write it, the files beside it, and their folder")]
    ReadOnly,
    #[error(transparent)]
    File(io::Error),
    #[error(transparent)]
    Database(sqlx::Error),
    #[error(transparent)]
    Migration(MigrateError),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Self::ReadOnly,
            _ => Self::File(error),
        }
    }
}

impl From<sqlx::Error> for OpenError {
    fn from(error: sqlx::Error) -> Self {
        if result_code(&error) == Some(SQLITE_READONLY) { Self::ReadOnly } else { Self::Database(error) }
    }
}

/// SQLite's primary result code, which is the low byte of its extended one.
fn result_code(error: &sqlx::Error) -> Option<u32> {
    Some(error.as_database_error()?.code()?.parse::<u32>().ok()? & 0xff)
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
        let mut writing = (options.clone().create_if_missing(true))
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("journal_size_limit", KEPT_LOG_BYTES.to_string());
        // Only a new file can be made able to shrink.
        if !path.metadata().is_ok_and(|file| file.len() > 0) {
            writing = writing.auto_vacuum(SqliteAutoVacuum::Incremental);
        }
        let mut connection = writing.connect().await?;
        migrator().run(&mut connection).await.map_err(|error| match error {
            MigrateError::VersionMissing(_) => OpenError::TooNew,
            MigrateError::Execute(error) => error.into(),
            error => OpenError::Migration(error),
        })?;
        // SQLite opens a read-only file without complaint. A full or locked one may recover, and so is let through.
        if let Err(error) = room::touch(&mut connection).await
            && result_code(&error) == Some(SQLITE_READONLY)
        {
            return Err(OpenError::ReadOnly);
        }
        let readers = SqlitePoolOptions::new()
            .max_connections(4)
            .test_before_acquire(false)
            .acquire_timeout(5 * BUSY_TIMEOUT)
            .connect_with(options.read_only(true))
            .await?;
        Ok(Self { readers, writer: Writer::start(connection, Room::open(path)?), _lock: Arc::new(lock) })
    }

    /// Whether a new job of the usual size could be stored now.
    pub async fn is_writable(&self) -> bool {
        self.writer.write(Write::Probe).await.is_ok()
    }

    /// Folds the write-ahead log into the file, so that the file alone is a whole copy.
    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

fn migrator() -> Migrator {
    let numbered = (1..).zip(MIGRATIONS).map(|(version, (description, sql))| {
        Migration::new(version, description.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    Migrator::with_migrations(numbered.collect())
}

fn beside(database: &Path, suffix: &str) -> PathBuf {
    let mut name = database.canonicalize().unwrap_or_else(|_| database.into()).into_os_string();
    name.push(suffix);
    name.into()
}

/// Locks a file of its own, since some systems confuse a lock on the database with SQLite's locks.
fn lock_beside(database: &Path) -> Result<File, OpenError> {
    let file = File::options().create(true).append(true).open(beside(database, "-lock"))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(OpenError::InUse),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}
