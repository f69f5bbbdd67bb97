//! Copying a database, whether or not a server is using it.

use std::fs::File;
use std::io;
use std::path::Path;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("there is no such database; name it with --database")]
    Missing,
    #[error("that file exists; choose another name")]
    Exists,
    #[error(transparent)]
    File(#[from] io::Error),
    #[error(transparent)]
    Database(#[from] sqlx::Error),
}

/// Writes the database as it is at one moment to `copy`, which appears only once it is whole and on disk.
pub async fn back_up(database: &Path, copy: &Path) -> Result<(), BackupError> {
    if !database.try_exists()? {
        return Err(BackupError::Missing);
    }
    if copy.try_exists()? {
        return Err(BackupError::Exists);
    }
    // SQLite would read a relative name that starts with `file:` as a URI.
    let copy = std::path::absolute(copy)?;
    let folder = copy.parent().unwrap_or(&copy);
    // A folder of its own, so that an interrupted backup takes SQLite's journal away with it.
    let scratch = tempfile::Builder::new().prefix(".telescope-backup-").tempdir_in(folder)?;
    let partial = tempfile::NamedTempFile::new_in(&scratch)?;
    let name = partial.path().to_str().ok_or_else(|| io::Error::other("the folder's name is not UTF-8"))?;

    let mut connection = SqliteConnectOptions::new().filename(database).disable_statement_logging().connect().await?;
    // Unlike SQLite's backup API, this reads one snapshot, and does not start again when the server writes.
    sqlx::query("VACUUM INTO ?").bind(name).execute(&mut connection).await?;
    connection.close().await?;

    partial.as_file().sync_all()?;
    partial.persist_noclobber(&copy).map_err(io::Error::from)?;
    // Not every system can sync a folder.
    File::open(folder).and_then(|folder| folder.sync_all()).ok();
    Ok(())
}
