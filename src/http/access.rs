//! Who may call: API keys, and the pages of other sites.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};
use tower_http::cors::{AllowHeaders, CorsLayer};

use super::observe::REQUEST_ID;
use super::pages;
use super::problem::Problem;

/// A browser lets a page add a header to a request for another origin only after a preflight, which has no such
/// header and is refused. So whatever a proxy has made of Host, a request with this one is from the server's origin.
const OWN_PAGE: &str = "x-telescope-page";

pub struct Access {
    /// Hashes have one length, so that comparing them does not give away the length of a key.
    key_hashes: Vec<[u8; 32]>,
    origins: Vec<HeaderValue>,
    /// Whether being on this machine is the only credential.
    local_only: bool,
}

impl Access {
    pub fn new(keys: &[String], origins: Vec<HeaderValue>, allow_unauthenticated: bool) -> Self {
        let key_hashes = keys.iter().map(|key| Sha256::digest(key).into()).collect();
        Self { key_hashes, origins, local_only: keys.is_empty() && !allow_unauthenticated }
    }

    pub(super) fn cors(&self) -> CorsLayer {
        CorsLayer::new()
            .allow_origin(self.origins.clone())
            .allow_methods([Method::GET, Method::POST])
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([header::LOCATION, header::RETRY_AFTER, REQUEST_ID])
    }

    fn admits(&self, headers: &HeaderMap) -> bool {
        let bearer = text(headers, "authorization").and_then(|value| value.split_once(' '));
        let given = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, key)| key.trim());
        self.key_hashes.is_empty()
            || given.map(Sha256::digest).is_some_and(|given| {
                self.key_hashes.iter().fold(Choice::from(0), |found, known| found | known[..].ct_eq(&given)).into()
            })
    }

    fn allows_origin(&self, headers: &HeaderMap) -> bool {
        let Some(origin) = headers.get(header::ORIGIN) else { return true };
        let site = origin.to_str().ok().and_then(|origin| origin.split_once("://")).map(|(_, site)| site);
        self.origins.contains(origin)
            || site.is_some_and(|site| Some(site) == text(headers, "host"))
            // A proxy may have rewritten Host, and a page cannot forge this header.
            || text(headers, "sec-fetch-site") == Some("same-origin")
            // Browsers send that one only over HTTPS and to localhost. The name is checked as Host would have been.
            || headers.contains_key(OWN_PAGE) && site.is_some_and(|site| self.allows_name(site))
    }

    fn allows_host(&self, headers: &HeaderMap) -> bool {
        text(headers, "host").is_none_or(|host| self.allows_name(host))
    }

    /// A page whose own name has been pointed at 127.0.0.1 looks same-origin, but for that name.
    fn allows_name(&self, name: &str) -> bool {
        let is_local = |authority: Authority| {
            let host = authority.host().to_ascii_lowercase();
            host.rsplit('.').next() == Some("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        };
        !self.local_only || name.parse().is_ok_and(is_local)
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

pub(super) async fn require_key(
    State(access): State<Arc<Access>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if !access.admits(request.headers()) {
        let detail = "send an API key of this server, as `Authorization: Bearer KEY`";
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail));
    }
    Ok(next.run(request).await)
}

/// CORS alone only hides the reply: the browser would still let any page start jobs.
pub(super) async fn refuse_other_sites(
    State(access): State<Arc<Access>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    // A browser names the origin when it fetches a module, and a page cannot add a header to that request.
    if !access.allows_origin(request.headers()) && !pages::is_asset(request.uri().path()) {
        let detail = "pages of this origin may not call the server; see --allow-origin";
        return Err(Problem::new(StatusCode::FORBIDDEN, "origin_not_allowed", detail));
    }
    if !access.allows_host(request.headers()) {
        let detail = "without --api-key or --allow-unauthenticated, call the server as localhost or by its IP address";
        return Err(Problem::new(StatusCode::FORBIDDEN, "host_not_allowed", detail));
    }
    Ok(next.run(request).await)
}
