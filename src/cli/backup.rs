//! `telescope backup`.

use std::path::PathBuf;

use clap::Args;

use super::process::stop_signals;
use super::serve::Database;
use super::{Failure, cannot};
use crate::store::back_up;

#[derive(Args)]
pub(super) struct BackupOptions {
    /// Where to write the copy; it must not exist
    file: PathBuf,
    #[command(flatten)]
    source: Database,
}

impl BackupOptions {
    pub async fn back_up(self) -> Result<(), Failure> {
        let (database, mut signals) = (self.source.database, stop_signals()?);
        let attempt = format!("copy {} to {}", database.display(), self.file.display());
        tokio::select! {
            outcome = back_up(&database, &self.file) => outcome.map_err(cannot(attempt)),
            // Dropping the backup removes the part that it has written.
            _ = signals.recv() => Err(cannot(attempt)("interrupted")),
        }
    }
}
