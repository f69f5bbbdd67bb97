//! Request ids, and each request's place in the log and the metrics.

use std::error::Error;
use std::io;
use std::time::Instant;

use axum::extract::{MatchedPath, Request};
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use tracing::{Instrument, Span};
use uuid::Uuid;

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_REQUEST_ID_LENGTH: usize = 128;
/// nginx's status for a client that hung up before its reply.
const HUNG_UP: u16 = 499;

/// Logs the path, and never the query or the headers, which may hold a key.
pub(super) async fn observe(request: Request, next: Next) -> Response {
    let start = Instant::now();
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    let id = (given.filter(|id| (1..=MAX_REQUEST_ID_LENGTH).contains(&id.len())))
        .map_or_else(|| Uuid::now_v7().to_string(), String::from);
    let route = request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let span = tracing::info_span!("request", request_id = id, method = %request.method(), path = request.uri().path());
    let mut entry = Entry { span, route, start, status: None };

    let mut response = next.run(request).instrument(entry.span.clone()).await;

    entry.status = Some(response.status());
    let headers = response.headers_mut();
    headers.extend(HeaderValue::try_from(id).map(|id| (REQUEST_ID, id)));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Recorded when it is dropped, since that is all that happens to a request whose client hangs up.
struct Entry {
    span: Span,
    route: String,
    start: Instant,
    status: Option<StatusCode>,
}

impl Drop for Entry {
    fn drop(&mut self) {
        let (span, route, seconds) = (&self.span, std::mem::take(&mut self.route), self.start.elapsed().as_secs_f64());
        let status = self.status.map_or(HUNG_UP, |status| status.as_u16());
        match (status, &*route) {
            (HUNG_UP, _) => tracing::info!(parent: span, status, seconds, "the client hung up"),
            (200, "/healthz" | "/readyz" | "/metrics") => tracing::debug!(parent: span, status, seconds, "answered"),
            _ => tracing::info!(parent: span, status, seconds, "answered"),
        }
        metrics::histogram!("telescope_http_request_duration_seconds", "route" => route.clone()).record(seconds);
        metrics::counter!("telescope_http_requests_total", "route" => route, "status" => status.to_string())
            .increment(1);
    }
}

/// Records what no route sees: a fault in a request's headers, or one after its reply has begun.
pub(super) fn broken_connection(error: &hyper::Error) {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    let reason = if error.is_timeout() {
        // That is how every idle connection ends.
        return tracing::debug!("closed an idle connection");
    } else if error.is_parse_too_large() {
        "headers_too_large"
    } else if error.is_parse() {
        "malformed"
    } else if cause.is_some_and(|cause| cause.kind() == io::ErrorKind::TimedOut) {
        "not_reading"
    } else {
        "hung_up"
    };
    tracing::info!(reason, "a connection broke");
    metrics::counter!("telescope_http_broken_connections_total", "reason" => reason).increment(1);
}
