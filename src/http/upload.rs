//! A request's body.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use flate2::bufread::MultiGzDecoder;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;

use super::Service;
use super::problem::Problem;
use crate::ParseError;

/// Holds the largest portfolio, even indented.
const MAX_BODY_BYTES: usize = 32 << 20;
/// A body up to this size is read sooner than another thread could be woken to do it.
const SMALL_BODY_BYTES: usize = 4096;
/// The requests that are read at once. One of the longest can take some hundreds of megabytes, and counts as half of them.
pub(super) const READERS: usize = 8;

/// The body, whatever its content type claims: curl calls JSON a form unless told otherwise.
pub(super) struct Upload {
    bytes: Bytes,
    gzipped: bool,
}

impl Upload {
    /// How many of the service's [`READERS`] it takes. A small one may need none.
    pub fn turns(&self) -> u32 {
        let most = if self.gzipped { MAX_BODY_BYTES } else { self.bytes.len() };
        if most <= SMALL_BODY_BYTES { 0 } else { most.div_ceil(2 * MAX_BODY_BYTES / READERS) as u32 }
    }

    pub fn decompress(&self) -> Result<Bytes, Problem> {
        if !self.gzipped {
            return Ok(self.bytes.clone());
        }
        let mut plain = Vec::new();
        match MultiGzDecoder::new(&self.bytes[..]).take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut plain) {
            Ok(..=MAX_BODY_BYTES) => Ok(plain.into()),
            Ok(_) => Err(too_large()),
            Err(error) => Err(malformed(format!("Content-Encoding says gzip, but the body is not: {error}"))),
        }
    }
}

impl FromRequest<Service> for Upload {
    type Rejection = Problem;

    async fn from_request(request: Request, service: &Service) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
            return Err(too_large());
        }
        let gzipped = is_gzipped(&parts.headers)?;
        match tokio::time::timeout(service.client_timeout, Limited::new(body, MAX_BODY_BYTES).collect()).await {
            Ok(Ok(body)) => {
                if let Some(Received(received)) = parts.extensions.get() {
                    received.store(true, Ordering::Relaxed);
                }
                Ok(Self { bytes: body.to_bytes(), gzipped })
            }
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
            Ok(Err(error)) => Err(malformed(format!("the body did not arrive whole: {error}"))),
            Err(_) => {
                let detail = format!("the body did not arrive within {:?}", service.client_timeout);
                Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", detail))
            }
        }
    }
}

fn is_gzipped(headers: &HeaderMap) -> Result<bool, Problem> {
    let lists = headers.get_all(header::CONTENT_ENCODING).iter();
    let mut codings = (lists.flat_map(|list| list.as_bytes().split(|&byte| byte == b',')))
        .map(|coding| coding.trim_ascii().to_ascii_lowercase())
        .filter(|coding| !coding.is_empty() && coding != b"identity");
    match (codings.next().as_deref(), codings.next()) {
        (None, _) => Ok(false),
        (Some(b"gzip" | b"x-gzip"), None) => Ok(true),
        _ => {
            let detail = "Content-Encoding must be gzip, or be left out";
            Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_encoding", detail))
        }
    }
}

fn too_large() -> Problem {
    let detail = format!("a request may have at most {} MiB, compressed or not", MAX_BODY_BYTES >> 20);
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail)
}

fn malformed(detail: String) -> Problem {
    ParseError::Malformed(detail).into()
}

/// Set once the whole body has been read.
#[derive(Clone, Default)]
struct Received(Arc<AtomicBool>);

/// A connection ends after a body that was not read. The client is told, so that it sends nothing more on it.
pub(super) async fn close_if_unread(mut request: Request, next: Next) -> Response {
    if request.body().is_end_stream() {
        return next.run(request).await;
    }
    let received = Received::default();
    request.extensions_mut().insert(received.clone());
    let mut response = next.run(request).await;
    if !received.0.load(Ordering::Relaxed) {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
