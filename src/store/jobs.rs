//! The `jobs` table.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use sqlx::sqlite::SqliteRow;
use sqlx::{QueryBuilder, Row};
use uuid::Uuid;

use super::writer::Write;
use super::{Idempotency, JobState, Record, Status, Store, StoreError, Timestamp};
use crate::Kind;

/// Jobs deleted in one commit: few enough that new jobs hardly wait.
const PRUNE_BATCH: u32 = 200;

/// Which jobs to list.
pub struct Filter {
    pub status: Option<Status>,
    pub kind: Option<Kind>,
    pub older_than: Option<Uuid>,
    pub limit: u32,
}

impl Store {
    /// Returns false, and stores nothing, if another job has the idempotency key.
    pub async fn insert(&self, record: Record, idempotency: Option<Idempotency>) -> Result<bool, StoreError> {
        Ok(self.writer.write(Write::Insert(record, idempotency)).await? == 1)
    }

    pub async fn update(&self, record: Record) -> Result<(), StoreError> {
        self.writer.write(Write::Update(record)).await.map(drop)
    }

    /// Deletes old finished jobs, and returns their number.
    pub async fn prune(&self, finished_before: Timestamp) -> Result<u64, StoreError> {
        let (mut total, mut limit) = (0, PRUNE_BATCH);
        loop {
            match self.writer.write(Write::Prune { finished_before, limit }).await {
                Ok(deleted) if deleted < limit.into() => return Ok(total + deleted),
                Ok(deleted) => total += deleted,
                // A deletion needs room in the log, and a smaller one needs less.
                Err(error) if error.may_be_full() && limit > 1 => limit = limit.div_ceil(4),
                Err(error) => return Err(error),
            }
        }
    }

    pub async fn job(&self, id: Uuid) -> Result<Option<Record>, StoreError> {
        let query = sqlx::query("SELECT * FROM jobs WHERE id = ?").bind(id.to_string());
        Ok(query.try_map(read_record).fetch_optional(&self.readers).await?)
    }

    pub async fn has_finished(&self, id: Uuid) -> Result<bool, StoreError> {
        let query = sqlx::query("SELECT 1 FROM jobs WHERE id = ? AND finished_at IS NOT NULL").bind(id.to_string());
        Ok(query.fetch_optional(&self.readers).await?.is_some())
    }

    /// The id and fingerprint of the job that has this idempotency key.
    pub async fn job_with_key(&self, key: &str) -> Result<Option<(Uuid, Vec<u8>)>, StoreError> {
        let query = sqlx::query("SELECT id, fingerprint FROM jobs WHERE idempotency_key = ?").bind(key);
        let read = |row| Ok((read_id(&row)?, row.try_get("fingerprint")?));
        Ok(query.try_map(read).fetch_optional(&self.readers).await?)
    }

    /// Oldest first.
    pub async fn unfinished_jobs(&self) -> Result<Vec<Record>, StoreError> {
        let query = sqlx::query("SELECT * FROM jobs WHERE status IN ('queued', 'running') ORDER BY id");
        Ok(query.try_map(read_record).fetch_all(&self.readers).await?)
    }

    /// Newest first.
    pub async fn list_jobs(&self, filter: &Filter) -> Result<Vec<JobState>, StoreError> {
        let mut query = QueryBuilder::new(
            "SELECT id, kind, status, created_at, started_at, finished_at, crashes, progress, error FROM jobs WHERE TRUE",
        );
        if let Some(status) = filter.status {
            query.push(" AND status = ").push_bind(status.name());
        }
        if let Some(kind) = filter.kind {
            query.push(" AND kind = ").push_bind(kind.name());
        }
        if let Some(id) = filter.older_than {
            query.push(" AND id < ").push_bind(id.to_string());
        }
        query.push(" ORDER BY id DESC LIMIT ").push_bind(filter.limit);
        Ok(query.build().try_map(|row| read_state(&row)).fetch_all(&self.readers).await?)
    }
}

fn read_record(row: SqliteRow) -> sqlx::Result<Record> {
    Ok(Record {
        state: read_state(&row)?,
        request: read_json::<Box<RawValue>>(&row, "request")?.into(),
        result: read_json::<Option<Box<RawValue>>>(&row, "result")?.map(Arc::from),
    })
}

fn read_state(row: &SqliteRow) -> sqlx::Result<JobState> {
    Ok(JobState {
        id: read_id(row)?,
        kind: read_name(row, "kind")?,
        status: read_name(row, "status")?,
        created_at: Timestamp(row.try_get("created_at")?),
        started_at: row.try_get::<Option<_>, _>("started_at")?.map(Timestamp),
        finished_at: row.try_get::<Option<_>, _>("finished_at")?.map(Timestamp),
        crashes: row.try_get("crashes")?,
        progress: read_json(row, "progress")?,
        error: read_json(row, "error")?,
    })
}

fn read_id(row: &SqliteRow) -> sqlx::Result<Uuid> {
    Uuid::parse_str(row.try_get("id")?).map_err(sqlx::Error::decode)
}

fn read_name<T: DeserializeOwned>(row: &SqliteRow, column: &str) -> sqlx::Result<T> {
    serde_json::from_value(row.try_get::<String, _>(column)?.into()).map_err(sqlx::Error::decode)
}

fn read_json<T: DeserializeOwned>(row: &SqliteRow, column: &str) -> sqlx::Result<T> {
    serde_json::from_str(row.try_get::<Option<&str>, _>(column)?.unwrap_or("null")).map_err(sqlx::Error::decode)
}
