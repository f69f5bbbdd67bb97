//! The routes that create jobs.

use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Service;
use super::extract::{IdempotencyKey, Parameters, Prefix};
use super::problem::Problem;
use super::upload::Upload;
use crate::jobs::Submission;
use crate::stop::{Cancel, Halt, Stop};
use crate::tasks::calibration::CalibrationRequest;
use crate::tasks::flow::FlowRequest;
use crate::tasks::pilot::PilotRequest;
use crate::tasks::price::PriceRequest;
use crate::tasks::price::book::BookRequest;
use crate::tasks::risk::RiskRequest;
use crate::{Kind, ParseError};

const DEFAULT_WAIT_SECONDS: f64 = 30.0;
/// How long a small request may be read on a thread that other connections share.
const INLINE_TIME: Duration = Duration::from_millis(3);

pub(super) fn routes() -> OpenApiRouter<Service> {
    OpenApiRouter::new()
        .routes(routes!(create_price))
        .routes(routes!(create_book))
        .routes(routes!(create_risk))
        .routes(routes!(create_flow))
        .routes(routes!(create_pilot))
        .routes(routes!(create_calibration))
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Patience {
    /// Seconds to wait for the job to finish. With 0, the reply comes as soon as the job is stored.
    #[param(minimum = 0, maximum = 3600, default = 30)]
    wait: Option<f64>,
}

macro_rules! create_route {
    ($name:ident, $path:literal, $kind:ident, $request:ident, $job:literal, $summary:literal) => {
        #[utoipa::path(
            post,
            path = $path,
            tag = "compute",
            summary = $summary,
            description = "Creates a job, and waits for it to finish.",
            request_body = $request,
            params(
                Patience,
                ("Idempotency-Key" = Option<String>, Header, nullable = false, min_length = 1, max_length = 255,
                    description = "Makes a retry safe: the same key and request give the job that they gave before."),
            ),
            responses(
                (status = 200, description = "The job has finished; its `status` says how.", body = ref($job)),
                (status = 202, description = "The job is stored, and has not finished yet.", body = ref($job),
                    headers(("Location" = String, description = "Where to ask for the job."))),
            ),
        )]
        async fn $name(
            State(service): State<Service>,
            Parameters(patience): Parameters<Patience>,
            IdempotencyKey(key): IdempotencyKey,
            Prefix(prefix): Prefix,
            body: Upload,
        ) -> Result<Response, Problem> {
            create(&service, Kind::$kind, patience, key, &prefix, body).await
        }
    };
}

create_route!(create_price, "/v1/prices", Price, PriceRequest, "#/components/schemas/PriceJob", "Price a contract");
create_route!(create_book, "/v1/books", Book, BookRequest, "#/components/schemas/BookJob", "Price a book of trades");
create_route!(
    create_risk,
    "/v1/risks",
    Risk,
    RiskRequest,
    "#/components/schemas/RiskJob",
    "Measure a portfolio's risk"
);
create_route!(create_flow, "/v1/flows", Flow, FlowRequest, "#/components/schemas/FlowJob", "Estimate a random flow");
create_route!(create_pilot, "/v1/pilots", Pilot, PilotRequest, "#/components/schemas/PilotJob", "Test convergence");
create_route!(
    create_calibration,
    "/v1/calibrations",
    Calibration,
    CalibrationRequest,
    "#/components/schemas/CalibrationJob",
    "Fit a model to quotes"
);

async fn create(
    service: &Service,
    kind: Kind,
    patience: Patience,
    key: Option<String>,
    prefix: &str,
    body: Upload,
) -> Result<Response, Problem> {
    let wait = Duration::from_secs_f64(patience.wait.unwrap_or(DEFAULT_WAIT_SECONDS));
    let submission = read(service, body, move |bytes| Submission::read(kind, bytes, key.clone(), wait)).await?;
    let start = Instant::now();
    let job = service.jobs.submit(submission).await?.finished_within(wait.saturating_sub(start.elapsed())).await;
    if job.state.status.is_final() {
        return Ok(job.into_response());
    }
    Ok((StatusCode::ACCEPTED, [(header::LOCATION, format!("{prefix}/v1/jobs/{}", job.state.id))], job).into_response())
}

/// Reads a body, on a thread of its own unless that is done at once. It stops if its client leaves.
async fn read(
    service: &Service,
    body: Upload,
    parse: impl Fn(&[u8]) -> Result<Submission, ParseError> + Send + 'static,
) -> Result<Submission, Problem> {
    let turns = body.turns();
    let attempt =
        move |stop: Stop| stop.enforce(|| Ok::<_, Halt>(body.decompress().and_then(|bytes| Ok(parse(&bytes)?))));
    if turns == 0
        && let Ok(outcome) = attempt(Stop { deadline: Some(Instant::now() + INLINE_TIME), ..Stop::default() })
    {
        return outcome;
    }
    let (stop, turn) = (Stop::default(), service.readers.clone().acquire_many_owned(turns.max(1)).await);
    let _on_hang_up = CancelOnDrop(stop.cancel.clone());
    let outcome = tokio::task::spawn_blocking(move || (attempt(stop), turn).0).await;
    outcome.ok().and_then(Result::ok).ok_or_else(Problem::internal)?
}

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
