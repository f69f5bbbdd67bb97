//! The query, path and headers of a request, read as strictly as its body, and refused in the same form.

use std::convert::Infallible;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use utoipa::IntoParams;
use uuid::Uuid;

use super::Service;
use super::problem::Problem;
use crate::Invalid;
use crate::invalid::pointer_part;
use crate::jobs::Watch;
use crate::tasks::input::Shape;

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
            return Err(Invalid::at(format!("/{}", pointer_part(&name)), "is given twice"));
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
        let read = |key: &str| unquote(key).unwrap_or_else(|| key.into());
        match (given.next().map(|key| key.to_str().map(read)), given.next()) {
            (None, _) => Ok(Self(None)),
            (Some(Ok(key)), None) if (1..=MAX_KEY_LENGTH).contains(&key.len()) => Ok(Self(Some(key))),
            _ => {
                let detail = format!("must be given once, as 1 to {MAX_KEY_LENGTH} ASCII characters");
                Err(Problem::invalid_parameter(Invalid::at("/headers/Idempotency-Key", detail)))
            }
        }
    }
}

/// The text of a string as RFC 8941 writes it, which is how the IETF's draft has the key.
fn unquote(quoted: &str) -> Option<String> {
    let (mut rest, mut text) = (quoted.strip_prefix('"')?.strip_suffix('"')?.chars(), String::new());
    while let Some(next) = rest.next() {
        text.push(match next {
            '\\' => rest.next().filter(|escaped| matches!(escaped, '"' | '\\'))?,
            '"' => return None,
            plain => plain,
        });
    }
    Some(text).filter(|text| !text.is_empty())
}

/// The path under which a proxy shows the server, from `X-Forwarded-Prefix`. It is empty, or starts with a slash.
pub(super) struct Prefix(pub String);

impl<S: Sync> FromRequestParts<S> for Prefix {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let given = parts.headers.get("x-forwarded-prefix").and_then(|prefix| prefix.to_str().ok());
        // Anything but a plain path could make a link to another host.
        let is_plain = |prefix: &&str| {
            prefix.starts_with('/')
                && !prefix.contains("//")
                && prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~%".contains(&byte))
        };
        Ok(Self(given.filter(is_plain).unwrap_or_default().trim_end_matches('/').into()))
    }
}
