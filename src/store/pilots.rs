//! The `pilots` table.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use sqlx::SqliteConnection;

use super::{Store, StoreError};
use crate::estimators::cache::PilotKey;

/// A tally as JSON, and when it was last used.
#[derive(Clone)]
pub(super) struct Entry {
    pub tally: Arc<[u8]>,
    pub used: i64,
}

pub(super) enum PilotChange {
    Put(PilotKey, Entry),
    Delete(Vec<u8>),
}

pub(super) struct Contents {
    /// Least recently used first.
    pub sound: Vec<(PilotKey, Entry)>,
    /// The keys of the rows that fail their checksum.
    pub damaged: Vec<Vec<u8>>,
}

impl Store {
    pub(super) async fn pilots(&self) -> Result<Contents, StoreError> {
        let query =
            sqlx::query_as::<_, (Vec<u8>, i64, Vec<u8>, Vec<u8>)>("SELECT key, used, checksum, tally FROM pilots");
        let (mut sound, mut damaged) = (Vec::new(), Vec::new());
        for (key, used, sum, tally) in query.fetch_all(&self.readers).await? {
            match PilotKey::try_from(&key[..]) {
                Ok(key) if sum == checksum(&key, &tally) => sound.push((key, Entry { tally: tally.into(), used })),
                _ => damaged.push(key),
            }
        }
        sound.sort_by_key(|(_, entry)| entry.used);
        Ok(Contents { sound, damaged })
    }
}

pub(super) async fn apply(connection: &mut SqliteConnection, changes: &[PilotChange]) -> sqlx::Result<()> {
    for change in changes {
        let query = match change {
            PilotChange::Put(key, Entry { tally, used }) => {
                sqlx::query("REPLACE INTO pilots (key, used, checksum, tally) VALUES (?, ?, ?, ?)")
                    .bind(&key[..])
                    .bind(used)
                    .bind(checksum(key, tally))
                    .bind(&tally[..])
            }
            PilotChange::Delete(key) => sqlx::query("DELETE FROM pilots WHERE key = ?").bind(key),
        };
        query.execute(&mut *connection).await?;
    }
    Ok(())
}

/// Deletes the `count` rows that were written first, and returns how many there were.
pub(super) async fn drop_some(connection: &mut SqliteConnection, count: u32) -> sqlx::Result<u64> {
    let query = sqlx::query("DELETE FROM pilots WHERE rowid IN (SELECT rowid FROM pilots ORDER BY rowid LIMIT ?)");
    Ok(query.bind(count).execute(connection).await?.rows_affected())
}

fn checksum(key: &PilotKey, tally: &[u8]) -> Vec<u8> {
    Sha256::new().chain_update(key).chain_update(tally).finalize().to_vec()
}
