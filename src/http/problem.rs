//! The one error body, as RFC 9457 lays it out.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::jobs::Refusal;
use crate::store::StoreError;
use crate::{FieldError, Invalid, ParseError};

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

/// Why a request was refused (RFC 9457).
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Problem {
    /// The name of the HTTP status.
    title: &'static str,
    /// The HTTP status.
    #[schema(minimum = 400, maximum = 599)]
    status: u16,
    /// A stable name for the kind of error.
    #[schema(example = "invalid_request")]
    code: &'static str,
    detail: String,
    /// The fields at fault. Pointers into the query string and the headers start with `/query` and `/headers`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    errors: Vec<FieldError>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self { title, status: status.as_u16(), code, detail: detail.into(), errors: Vec::new() }
    }

    pub fn invalid_parameter(invalid: Invalid) -> Self {
        Self::invalid("invalid_parameter", invalid)
    }

    fn invalid(code: &'static str, invalid: Invalid) -> Self {
        let problem = Self::new(StatusCode::UNPROCESSABLE_ENTITY, code, invalid.to_string());
        Self { errors: invalid.errors, ..problem }
    }

    pub fn not_found(detail: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", detail)
    }

    pub fn method_not_allowed() -> Self {
        let detail = "the Allow header lists this route's methods";
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail)
    }

    pub fn internal() -> Self {
        let detail = "the request hit a bug; the server's log has the details";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", detail)
    }

    /// The same, with the status that a probe understands.
    pub fn unavailable(self) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, self.code, self.detail)
    }

    pub fn database_unavailable(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "database_unavailable", detail)
    }
}

impl From<ParseError> for Problem {
    fn from(error: ParseError) -> Self {
        match error {
            ParseError::Malformed(detail) => Self::new(StatusCode::BAD_REQUEST, "malformed_json", detail),
            ParseError::Invalid(invalid) => Self::invalid("invalid_request", invalid),
        }
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::database_unavailable(format!("nothing was changed: {error}"))
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (status, code, detail) = match refusal {
            Refusal::QueueFull => (StatusCode::TOO_MANY_REQUESTS, "queue_full", "the queue is full; try again shortly"),
            Refusal::ShuttingDown => (StatusCode::SERVICE_UNAVAILABLE, "shutting_down", "the server is stopping"),
            Refusal::KeyReused => (
                StatusCode::CONFLICT,
                "idempotency_key_reused",
                "this Idempotency-Key came before with another request",
            ),
            Refusal::TooLarge(invalid) => return ParseError::Invalid(invalid).into(),
            Refusal::Store(error) => return error.into(),
        };
        Self::new(status, code, detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(self)).into_response();
        let (name, value) = match status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::UNSUPPORTED_MEDIA_TYPE => (header::ACCEPT_ENCODING, "gzip"),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
