//! The statements that change the `jobs` table. Only the writer runs them.

use serde_json::json;
use serde_json::value::RawValue;
use sqlx::SqliteConnection;

use super::{Idempotency, Record, Timestamp};

pub(super) async fn insert(
    connection: &mut SqliteConnection,
    Record { state, request, result }: &Record,
    idempotency: Option<&Idempotency>,
) -> sqlx::Result<u64> {
    let query = sqlx::query(
        "INSERT INTO jobs
         (id, kind, status, created_at, started_at, finished_at, idempotency_key, fingerprint, progress, error, result, request)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
    )
    .bind(state.id.to_string())
    .bind(state.kind.name())
    .bind(state.status.name())
    .bind(state.created_at.0)
    .bind(state.started_at.map(|time| time.0))
    .bind(state.finished_at.map(|time| time.0))
    .bind(idempotency.map(|idempotency| &idempotency.key))
    .bind(idempotency.map(|idempotency| &idempotency.fingerprint))
    .bind(json!(state.progress).to_string())
    .bind(state.error.as_ref().map(|error| json!(error).to_string()))
    .bind(result.as_deref().map(RawValue::get))
    .bind(request.get());
    Ok(query.execute(connection).await?.rows_affected())
}

pub(super) async fn update(
    connection: &mut SqliteConnection,
    Record { state, result, .. }: &Record,
) -> sqlx::Result<u64> {
    let query = sqlx::query(
        "UPDATE jobs SET status = ?, started_at = ?, finished_at = ?, crashes = ?, progress = ?, error = ?, result = ?
         WHERE id = ?",
    )
    .bind(state.status.name())
    .bind(state.started_at.map(|time| time.0))
    .bind(state.finished_at.map(|time| time.0))
    .bind(state.crashes)
    .bind(json!(state.progress).to_string())
    .bind(state.error.as_ref().map(|error| json!(error).to_string()))
    .bind(result.as_deref().map(RawValue::get))
    .bind(state.id.to_string());
    Ok(query.execute(connection).await?.rows_affected())
}

pub(super) async fn prune(
    connection: &mut SqliteConnection,
    finished_before: Timestamp,
    limit: u32,
) -> sqlx::Result<u64> {
    let query = sqlx::query("DELETE FROM jobs WHERE rowid IN (SELECT rowid FROM jobs WHERE finished_at < ? LIMIT ?)");
    Ok(query.bind(finished_before.0).bind(limit).execute(connection).await?.rows_affected())
}
