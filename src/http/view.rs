//! A job as clients see it.

use axum::Json;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::value::RawValue;
use time::{Duration, UtcDateTime};
use utoipa::ToSchema;

use crate::store::{JobError, JobState, Record, Status, Timestamp};
use crate::{Kind, Progress};

/// A job without its request and result.
#[derive(PartialEq, Serialize, ToSchema)]
pub(super) struct JobSummary {
    #[schema(example = "019b3a52-7c1e-7d30-9c4f-5a1e0b6d2f88")]
    id: String,
    kind: Kind,
    status: Status,
    #[schema(format = DateTime)]
    created_at: String,
    /// When the latest run began.
    #[schema(format = DateTime, required)]
    started_at: Option<String>,
    #[schema(format = DateTime, required)]
    finished_at: Option<String>,
    progress: Progress,
    /// Set if the job failed.
    #[schema(required)]
    error: Option<JobError>,
}

impl From<JobState> for JobSummary {
    fn from(state: JobState) -> Self {
        Self {
            id: state.id.to_string(),
            kind: state.kind,
            status: state.status,
            created_at: rfc3339(state.created_at),
            started_at: state.started_at.map(rfc3339),
            finished_at: state.finished_at.map(rfc3339),
            progress: state.progress,
            error: state.error,
        }
    }
}

/// The OpenAPI document gives this a schema for each kind, with the types of its request and result.
#[derive(Serialize)]
struct Job<'a> {
    #[serde(flatten)]
    summary: JobSummary,
    request: &'a RawValue,
    result: Option<&'a RawValue>,
}

impl IntoResponse for Record {
    fn into_response(self) -> Response {
        Json(Job { summary: self.state.into(), request: &self.request, result: self.result.as_deref() }).into_response()
    }
}

/// Always with six decimals, so that times sort as text.
pub(super) fn rfc3339(timestamp: Timestamp) -> String {
    let time = UtcDateTime::UNIX_EPOCH.saturating_add(Duration::microseconds(timestamp.0));
    let (hour, minute, second, micro) = time.as_hms_micro();
    format!("{}T{hour:02}:{minute:02}:{second:02}.{micro:06}Z", time.date())
}
