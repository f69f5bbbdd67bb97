//! The parts of a request, read as strictly as its body, and refused in the same form.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Query, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use utoipa::IntoParams;
use uuid::Uuid;

use super::Service;
use super::problem::Problem;
use crate::Invalid;
use crate::jobs::Watch;
use crate::tasks::input::Shape;

/// Holds the largest portfolio, even indented.
const MAX_BODY_BYTES: usize = 32 << 20;
const MAX_KEY_LENGTH: usize = 255;

/// The query string, checked against the parameters that the OpenAPI document shows.
pub(super) struct Parameters<T>(pub T);

/// For routes that take no query, and so refuse one.
#[derive(Default, Deserialize, IntoParams)]
pub(super) struct Nothing {}

impl<T: Default + DeserializeOwned + IntoParams, S: Sync> FromRequestParts<S> for Parameters<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        if parts.uri.query().is_none() {
            return Ok(Self(T::default()));
        }
        read_query(parts).map(Self).map_err(|faults| {
            let mut invalid = Invalid::default();
            invalid.nest("/query", Err(faults));
            Problem::invalid_parameter(invalid)
        })
    }
}

fn read_query<T: DeserializeOwned + IntoParams>(parts: &Parts) -> Result<T, Invalid> {
    let Query(pairs) =
        Query::<Vec<(String, String)>>::try_from_uri(&parts.uri).map_err(|error| Invalid::at("", error.body_text()))?;
    let mut given = Map::new();
    for (name, text) in pairs {
        let number = text.parse().ok().map(Value::Number);
        if given.insert(name.clone(), number.unwrap_or(text.into())).is_some() {
            return Err(Invalid::at(format!("/{name}"), "is given twice"));
        }
    }
    let known = T::into_params(|| None).into_iter().map(|parameter| (parameter.name, json!(parameter.schema)));
    Shape::compile(&json!({"type": "object", "properties": Map::from_iter(known)}), &Map::new()).read(given.into())
}

/// The job that the path names.
pub(super) struct NamedJob(pub Watch);

impl FromRequestParts<Service> for NamedJob {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> Result<Self, Problem> {
        let missing = || Problem::not_found("there is no such job; finished jobs are deleted after a time");
        let Path(id) = Path::<String>::from_request_parts(parts, service).await.map_err(|_| missing())?;
        let id = Uuid::parse_str(&id).map_err(|_| missing())?;
        service.jobs.watch(id).await?.map(Self).ok_or_else(missing)
    }
}

pub(super) struct IdempotencyKey(pub Option<String>);

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let mut given = parts.headers.get_all("idempotency-key").iter();
        match (given.next().map(|key| key.to_str()), given.next()) {
            (None, _) => Ok(Self(None)),
            (Some(Ok(key)), None) if (1..=MAX_KEY_LENGTH).contains(&key.len()) => Ok(Self(Some(key.into()))),
            _ => {
                let detail = format!("must be given once, as 1 to {MAX_KEY_LENGTH} ASCII characters");
                Err(Problem::invalid_parameter(Invalid::at("/headers/Idempotency-Key", detail)))
            }
        }
    }
}

/// The body, whatever its content type claims: curl calls JSON a form unless told otherwise.
pub(super) struct Upload(pub Bytes);

impl FromRequest<Service> for Upload {
    type Rejection = Problem;

    async fn from_request(request: Request, service: &Service) -> Result<Self, Problem> {
        let too_large = || {
            let detail = format!("a request may have at most {} MiB", MAX_BODY_BYTES >> 20);
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail)
        };
        if request.body().size_hint().lower() > MAX_BODY_BYTES as u64 {
            return Err(too_large());
        }
        let malformed = |detail| Problem::from(crate::ParseError::Malformed(detail));
        if request.headers().get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
            return Err(malformed("the body must not be compressed; leave out Content-Encoding".into()));
        }
        let body = Limited::new(request.into_body(), MAX_BODY_BYTES).collect();
        match tokio::time::timeout(service.client_timeout, body).await {
            Ok(Ok(body)) => Ok(Self(body.to_bytes())),
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
            Ok(Err(error)) => Err(malformed(format!("the body did not arrive whole: {error}"))),
            Err(_) => {
                let detail = format!("the body did not arrive within {:?}", service.client_timeout);
                Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", detail))
            }
        }
    }
}
