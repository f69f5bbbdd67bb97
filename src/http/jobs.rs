//! The routes of jobs that exist.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::Service;
use super::extract::{NamedJob, Nothing, Parameters};
use super::problem::Problem;
use super::view::JobSummary;
use crate::jobs::Watch;
use crate::store::{Filter, Record, Status};
use crate::{Invalid, Kind};

const DEFAULT_PAGE: u32 = 50;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// A job stops within milliseconds. Only a database that refuses writes makes a cancellation take this long.
const CANCEL_PATIENCE: Duration = Duration::from_secs(5);
/// The name of a job's last event, and its id.
const FINISHED: &str = "finished";

pub(super) fn routes() -> OpenApiRouter<Service> {
    OpenApiRouter::new()
        .routes(routes!(list_jobs))
        .routes(routes!(get_job))
        .routes(routes!(cancel_job))
        .routes(routes!(get_job_events))
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Listing {
    /// Only jobs with this status.
    #[param(inline)]
    status: Option<Status>,
    /// Only jobs of this kind.
    #[param(inline)]
    kind: Option<Kind>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
    /// The most jobs on a page.
    #[param(minimum = 1, maximum = 1000, default = 50)]
    limit: Option<u32>,
}

/// Jobs, newest first.
#[derive(Serialize, ToSchema)]
struct JobPage {
    jobs: Vec<JobSummary>,
    /// The `cursor` of the next page, or null on the last.
    #[schema(required)]
    next_cursor: Option<String>,
}

/// List jobs
///
/// Newest first, without their requests and results.
#[utoipa::path(get, path = "/v1/jobs", tag = "jobs", params(Listing),
    responses((status = 200, description = "One page of jobs.", body = JobPage)))]
async fn list_jobs(
    State(service): State<Service>,
    Parameters(listing): Parameters<Listing>,
) -> Result<Json<JobPage>, Problem> {
    let older_than = (listing.cursor.as_deref().map(Uuid::parse_str).transpose())
        .map_err(|_| Problem::invalid_parameter(Invalid::at("/query/cursor", "must be a page's `next_cursor`")))?;
    let limit = listing.limit.unwrap_or(DEFAULT_PAGE);
    let filter = Filter { status: listing.status, kind: listing.kind, older_than, limit: limit + 1 };
    let mut jobs = service.jobs.list(&filter).await?;
    let more = jobs.len() > limit as usize;
    jobs.truncate(limit as usize);
    let next_cursor = jobs.last().filter(|_| more).map(|last| last.id.to_string());
    Ok(Json(JobPage { jobs: jobs.into_iter().map(JobSummary::from).collect(), next_cursor }))
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Wait {
    /// Seconds to wait for the job to finish.
    #[param(minimum = 0, maximum = 3600, default = 0)]
    wait: Option<f64>,
}

/// Get a job
///
/// With `wait`, the reply comes as soon as the job finishes.
#[utoipa::path(get, path = "/v1/jobs/{id}", tag = "jobs", params(Wait),
    responses((status = 200, description = "The job, finished or not.", body = ref("#/components/schemas/Job"))))]
async fn get_job(Parameters(patience): Parameters<Wait>, NamedJob(mut job): NamedJob) -> Record {
    job.finished_within(Duration::from_secs_f64(patience.wait.unwrap_or(0.0))).await
}

/// Cancel a job
///
/// A job that has already finished stays as it is.
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", tag = "jobs",
    responses((status = 200, description = "The job, now finished.", body = ref("#/components/schemas/Job"))))]
async fn cancel_job(
    State(service): State<Service>,
    _: Parameters<Nothing>,
    NamedJob(mut job): NamedJob,
) -> Result<Record, Problem> {
    service.jobs.cancel(job.now().state.id);
    Some(job.finished_within(CANCEL_PATIENCE).await)
        .filter(|job| job.state.status.is_final())
        .ok_or_else(|| Problem::database_unavailable("the job was told to stop, but that is not yet stored"))
}

/// Follow a job
///
/// Server-sent events whose data is a `JobSummary`: `progress` at each change, up to ten a second, then `finished`.
#[utoipa::path(get, path = "/v1/jobs/{id}/events", tag = "jobs",
    responses(
        (status = 200, description = "The events.", content_type = "text/event-stream", body = String),
        (status = 204, description = "`Last-Event-ID` shows that the client has had the last event."),
    ))]
async fn get_job_events(_: Parameters<Nothing>, NamedJob(job): NamedJob, headers: HeaderMap) -> Response {
    // A browser's EventSource connects again whenever a stream ends, until it is given this status.
    if headers.get("last-event-id").is_some_and(|id| id == FINISHED) && job.now().state.status.is_final() {
        return StatusCode::NO_CONTENT.into_response();
    }
    let events = stream::unfold(Some((job, None)), async |following| {
        let (mut job, sent) = following?;
        let (summary, finished) = next_change(&mut job, sent).await?;
        let event = Event::default().event(if finished { FINISHED } else { "progress" }).json_data(&summary);
        let event = event.map(|event| if finished { event.id(FINISHED) } else { event });
        Some((event, (!finished).then_some((job, Some(summary)))))
    });
    // nginx would otherwise hold the events back until its buffer is full.
    ([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default())).into_response()
}

/// The job once it differs from `sent`, and whether it has finished. Nothing if the server stops first.
async fn next_change(job: &mut Watch, sent: Option<JobSummary>) -> Option<(JobSummary, bool)> {
    loop {
        let live = job.is_live();
        let state = job.finished_within(if sent.is_some() { PROGRESS_INTERVAL } else { Duration::ZERO }).await.state;
        let (finished, summary) = (state.status.is_final(), JobSummary::from(state));
        if sent.as_ref() != Some(&summary) {
            return Some((summary, finished));
        }
        if !live {
            return None;
        }
    }
}
