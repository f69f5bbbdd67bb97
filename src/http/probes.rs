//! What an orchestrator and a monitor ask.

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Service;
use super::problem::Problem;
use crate::ENGINE_VERSION;

pub(super) fn open_routes() -> OpenApiRouter<Service> {
    OpenApiRouter::new().routes(routes!(get_health)).routes(routes!(get_readiness))
}

pub(super) fn guarded_routes() -> OpenApiRouter<Service> {
    OpenApiRouter::new().routes(routes!(get_metrics))
}

/// The answer of a server that is well.
#[derive(Serialize, ToSchema)]
struct Health {
    /// Always `ok`.
    status: &'static str,
    version: &'static str,
    engine_version: &'static str,
}

const WELL: Json<Health> =
    Json(Health { status: "ok", version: env!("CARGO_PKG_VERSION"), engine_version: ENGINE_VERSION });

/// Check that the process is alive
#[utoipa::path(get, path = "/healthz", tag = "operations", security(()),
    responses((status = 200, description = "It is.", body = Health)))]
async fn get_health() -> Json<Health> {
    WELL
}

/// Check that jobs are accepted
#[utoipa::path(get, path = "/readyz", tag = "operations", security(()),
    responses((status = 200, description = "They are.", body = Health)))]
async fn get_readiness(State(service): State<Service>) -> Result<Json<Health>, Problem> {
    service.jobs.check_room().map_err(|refusal| Problem::from(refusal).unavailable())?;
    if service.jobs.is_writable().await {
        Ok(WELL)
    } else {
        Err(Problem::database_unavailable("the database is full or locked; the server's log has the details"))
    }
}

/// Read the metrics
#[utoipa::path(get, path = "/metrics", tag = "operations",
    responses((status = 200, description = "Prometheus text.", content_type = "text/plain", body = String)))]
async fn get_metrics(State(service): State<Service>) -> impl IntoResponse {
    service.jobs.update_gauges();
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], service.metrics.render())
}
