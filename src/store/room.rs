//! Room on the disk.
//!
//! A commit goes to the write-ahead log, and a checkpoint later copies it into the database file. If the disk is
//! too full for that copy, the log can never be emptied, and so not even a deletion can be written. So the file is
//! made long enough before each commit. SQLite ignores the zeros at its end, and trims them at a checkpoint.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sqlx::{Row, SqliteConnection};

use super::{StoreError, beside, pilots};

/// The log always has this much of the disk, which is enough to delete some jobs.
const LOG_BYTES: u64 = 512 << 10;
/// Pages or pilots moved in one commit: few enough for the log's own room.
const STEP: u32 = 16;
const STEP_BYTES: u64 = STEP as u64 * 4096;

/// The file is lengthened by this much more than it needs.
const GROWTH_BYTES: u64 = 256 << 10;

pub(super) struct Room {
    /// Closing any handle on the file drops SQLite's locks on it, so this must outlive the connections.
    file: Arc<File>,
    log: PathBuf,
    /// The pages take at most this many bytes, if that is known.
    most_used: Option<u64>,
}

impl Room {
    pub fn open(database: &Path) -> io::Result<Self> {
        let file = File::options().append(true).open(database)?;
        let room = Self { file: Arc::new(file), log: beside(database, "-wal"), most_used: None };
        room.reserve_log();
        Ok(room)
    }

    /// Counts a transaction that adds at most `growth` bytes, if that is known, and says whether the file is sure to be
    /// long enough for it with `spare` bytes over. If not, it must [`Self::reserve`].
    pub fn is_sure_to_fit(&mut self, growth: Option<u64>, spare: u64) -> io::Result<bool> {
        self.most_used = self.most_used.zip(growth).map(|(used, growth)| used + growth);
        let length = self.file.metadata()?.len();
        Ok(self.most_used.is_some_and(|used| used + spare <= length))
    }

    /// Makes the file long enough for the open transaction, with `spare` bytes of it unused.
    pub async fn reserve(&mut self, connection: &mut SqliteConnection, spare: u64) -> Result<(), StoreError> {
        let (size, unused) = sizes(connection).await?;
        self.most_used = Some(size);
        let length = size + spare.saturating_sub(unused);
        if self.file.metadata()?.len() < length {
            let file = self.file.clone();
            // In steps, so that few commits wait for it. A disk that is nearly full gives only what is needed.
            let grow = move || lengthen(&file, length + GROWTH_BYTES).or_else(|_| lengthen(&file, length));
            tokio::task::spawn_blocking(grow).await.map_err(io::Error::other)??;
        }
        Ok(())
    }

    /// Copies the log into the file, and gives the disk back what the log took beyond its own room.
    pub async fn empty_log(&self, connection: &mut SqliteConnection) -> Result<(), StoreError> {
        let long = self.log.metadata()?.len() > LOG_BYTES;
        let checkpoint = if long { "PRAGMA wal_checkpoint(TRUNCATE)" } else { "PRAGMA wal_checkpoint(RESTART)" };
        let blocked: bool = sqlx::query_scalar(checkpoint).fetch_one(connection).await?;
        self.reserve_log();
        if blocked { Err(io::Error::other("another program is reading it").into()) } else { Ok(()) }
    }

    /// Deletes about `bytes` of the stored pilots, which would otherwise keep their room for ever.
    pub async fn drop_pilots(&self, connection: &mut SqliteConnection, bytes: u64) -> Result<(), StoreError> {
        let goal = sizes(connection).await?.1 + bytes;
        while sizes(connection).await?.1 < goal && pilots::drop_some(connection, STEP).await? > 0 {
            self.empty_log(connection).await?;
        }
        Ok(())
    }

    /// Gives the disk back up to `bytes` of the file's unused pages, so that the log can hold a long write.
    pub async fn shrink_file(&self, connection: &mut SqliteConnection, bytes: u64) -> Result<(), StoreError> {
        // A checkpoint trims the file only if there is something in the log.
        touch(connection).await?;
        self.empty_log(connection).await?;
        for _ in 0..bytes.div_ceil(STEP_BYTES) {
            let before = sizes(connection).await?;
            sqlx::query(sqlx::AssertSqlSafe(format!("PRAGMA incremental_vacuum({STEP})")))
                .execute(&mut *connection)
                .await?;
            if sizes(connection).await? == before {
                break;
            }
            self.empty_log(connection).await?;
        }
        Ok(())
    }

    /// A disk that is already full must not stop the server from starting, or from reading.
    fn reserve_log(&self) {
        File::options().append(true).open(&self.log).and_then(|log| lengthen(&log, LOG_BYTES)).ok();
    }
}

/// Writes a page, and changes nothing.
pub(super) async fn touch(connection: &mut SqliteConnection) -> sqlx::Result<()> {
    sqlx::query("PRAGMA user_version = 0").execute(connection).await.map(drop)
}

/// The bytes of all the database's pages, and of the unused ones.
async fn sizes(connection: &mut SqliteConnection) -> sqlx::Result<(u64, u64)> {
    // As tables in one SELECT these take several times as long, and many commits ask.
    let rows =
        sqlx::raw_sql("PRAGMA page_size; PRAGMA page_count; PRAGMA freelist_count").fetch_all(connection).await?;
    let number = |at: usize| rows.get(at).ok_or(sqlx::Error::RowNotFound)?.try_get::<u64, _>(0);
    Ok((number(0)? * number(1)?, number(0)? * number(2)?))
}

/// `file` is open for appending, so this cannot overwrite what SQLite wrote.
fn lengthen(mut file: &File, length: u64) -> io::Result<()> {
    let missing = length.saturating_sub(file.metadata()?.len());
    io::copy(&mut io::repeat(0).take(missing), &mut file).map(drop)
}
