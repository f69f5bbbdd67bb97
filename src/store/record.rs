//! A job as it is stored.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{FieldError, Kind, Progress};

#[derive(Clone, Debug)]
pub struct Record {
    pub state: JobState,
    /// With its seed, so that it gives the same bits whenever it runs.
    pub request: Arc<RawValue>,
    pub result: Option<Arc<RawValue>>,
}

impl Record {
    /// The length of its request and result.
    pub(super) fn bytes(&self) -> usize {
        self.request.get().len() + self.result.as_ref().map_or(0, |result| result.get().len())
    }
}

/// All of a job but its request and result, which can be long.
#[derive(Clone, Debug)]
pub struct JobState {
    pub id: Uuid,
    pub kind: Kind,
    pub status: Status,
    pub created_at: Timestamp,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    /// How many times the process died while this job was running.
    pub crashes: u32,
    pub progress: Progress,
    pub error: Option<JobError>,
}

impl JobState {
    pub fn queued(kind: Kind) -> Self {
        Self {
            id: Uuid::now_v7(),
            kind,
            status: Status::Queued,
            created_at: Timestamp::now(),
            started_at: None,
            finished_at: None,
            crashes: 0,
            progress: Progress::default(),
            error: None,
        }
    }

    pub fn start(&mut self) {
        (self.status, self.started_at) = (Status::Running, Some(Timestamp::now()));
    }

    pub fn requeue(&mut self) {
        (self.status, self.started_at, self.progress) = (Status::Queued, None, Progress::default());
    }

    pub fn finish(&mut self, status: Status) {
        (self.status, self.finished_at) = (status, Some(Timestamp::now()));
    }
}

/// Where a job stands. The last three are final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    pub fn is_final(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

/// Why a job failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct JobError {
    /// A stable name: `computation_failed`, `invalid_request`, `out_of_time`, `out_of_memory`, `result_too_large`,
    /// `internal_error` or `crashed`.
    pub code: String,
    pub detail: String,
    /// The fields at fault, if any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<FieldError>,
}

impl JobError {
    pub fn new(code: &str, detail: impl Into<String>) -> Self {
        Self { code: code.into(), detail: detail.into(), errors: Vec::new() }
    }
}

/// A client's `Idempotency-Key`, and a hash of the request that it came with.
#[derive(Clone, Debug)]
pub struct Idempotency {
    pub key: String,
    pub fingerprint: Vec<u8>,
}

/// Microseconds since 1970 in UTC.
#[derive(Clone, Copy, Debug)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Self {
        Self::ago(Duration::ZERO)
    }

    pub fn ago(age: Duration) -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_sub(age).as_micros() as i64)
    }

    pub fn seconds_since(self, earlier: Self) -> f64 {
        (self.0 - earlier.0) as f64 / 1e6
    }
}
