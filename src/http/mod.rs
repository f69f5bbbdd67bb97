//! The HTTP API.

mod access;
mod connections;
mod create;
mod document;
mod examples;
mod extract;
mod jobs;
mod metrics;
mod observe;
mod pages;
mod probes;
mod problem;
mod report;
mod upload;
mod view;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::IntoResponse;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::sync::Semaphore;
use tower_http::CompressionLevel;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::compression::predicate::SizeAbove;
use tower_http::compression::{CompressionLayer, DefaultPredicate, Predicate};
use utoipa_axum::router::OpenApiRouter;

pub use self::access::Access;
pub use self::connections::serve;
pub use self::document::document;
pub use self::metrics::install_metrics;
use self::problem::Problem;
use crate::jobs::Jobs;

/// A smaller reply fits in a packet or two, and would only be delayed by compression.
const COMPRESS_ABOVE_BYTES: u16 = 2048;

/// What the handlers share.
#[derive(Clone)]
pub struct Service {
    jobs: Arc<Jobs>,
    metrics: PrometheusHandle,
    client_timeout: Duration,
    readers: Arc<Semaphore>,
}

impl Service {
    pub fn new(jobs: Arc<Jobs>, metrics: PrometheusHandle, client_timeout: Duration) -> Self {
        Self { jobs, metrics, client_timeout, readers: Arc::new(Semaphore::new(upload::READERS)) }
    }

    pub fn router(self, access: Access) -> Router {
        let (cors, access) = (access.cors(), Arc::new(access));
        let compression = CompressionLayer::new()
            .quality(CompressionLevel::Fastest)
            .compress_when(DefaultPredicate::new().and(SizeAbove::new(COMPRESS_ABOVE_BYTES.into())));
        // A request meets the layers from the last to the first.
        Router::from(guarded_routes())
            .route_layer(from_fn_with_state(access.clone(), access::require_key))
            .merge(probes::open_routes())
            .merge(pages::routes())
            .fallback(async || Problem::not_found("there is no such route; see /docs"))
            .method_not_allowed_fallback(async || Problem::method_not_allowed())
            .layer(CatchPanicLayer::custom(|_| Problem::internal().into_response()))
            .layer(cors)
            .layer(from_fn_with_state(access, access::refuse_other_sites))
            .layer(compression)
            .layer(from_fn(upload::close_if_unread))
            .layer(from_fn(observe::observe))
            .with_state(self)
    }
}

/// The routes that need an API key, if the server has any.
fn guarded_routes() -> OpenApiRouter<Service> {
    create::routes().merge(jobs::routes()).merge(report::routes()).merge(probes::guarded_routes())
}
