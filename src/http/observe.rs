//! Request ids, the access log, and metrics.

use std::time::{Duration, Instant};

use axum::extract::{MatchedPath, Request};
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use tracing::Instrument;
use uuid::Uuid;

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_REQUEST_ID_LENGTH: usize = 128;
const BUCKET_SECONDS: [f64; 13] = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 3600.0];
/// Histograms keep every observation until their upkeep, so it must run even if no one reads the metrics.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

/// Makes this process record its metrics.
pub fn install_metrics() -> Result<PrometheusHandle, BuildError> {
    let handle = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS)?.install_recorder()?;
    for (name, help) in [
        ("telescope_samples_total", "Samples behind the estimates returned"),
        ("telescope_pilot_cache_hits_total", "Pilot groups read from the cache"),
        ("telescope_pilot_cache_misses_total", "Pilot groups computed"),
        ("telescope_database_errors_total", "Commits that failed"),
    ] {
        metrics::describe_counter!(name, help);
        metrics::counter!(name).absolute(0);
    }
    let upkept = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            upkept.run_upkeep();
        }
    });
    Ok(handle)
}

/// Logs the path, and never the query or the headers, which may hold a key.
pub(super) async fn observe(request: Request, next: Next) -> Response {
    let start = Instant::now();
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    let id = (given.filter(|id| (1..=MAX_REQUEST_ID_LENGTH).contains(&id.len())))
        .map_or_else(|| Uuid::now_v7().to_string(), String::from);
    let route = request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let span = tracing::info_span!("request", request_id = id, method = %request.method(), path = request.uri().path());

    let mut response = next.run(request).instrument(span.clone()).await;

    let (status, seconds) = (response.status(), start.elapsed().as_secs_f64());
    if status.is_success() && matches!(&*route, "/healthz" | "/readyz" | "/metrics") {
        tracing::debug!(parent: &span, status = status.as_u16(), seconds, "answered");
    } else {
        tracing::info!(parent: &span, status = status.as_u16(), seconds, "answered");
    }
    metrics::histogram!("telescope_http_request_duration_seconds", "route" => route.clone()).record(seconds);
    metrics::counter!("telescope_http_requests_total", "route" => route, "status" => status.as_str().to_owned())
        .increment(1);
    let headers = response.headers_mut();
    headers.extend(HeaderValue::try_from(id).map(|id| (REQUEST_ID, id)));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
