//! The OpenAPI document: what the routes declare, and what they have in common.

use serde_json::{Map, Value, json};
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;

use super::examples::EXAMPLES;
use super::problem::{MEDIA_TYPE, Problem};
use super::view::JobSummary;
use crate::tasks::calibration::Calibration;
use crate::tasks::input::schema::{Components, name_variants, reference, tagged_union};
use crate::tasks::pilot::PilotReport;
use crate::{Estimate, Kind};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Telescope",
        description = "Prices derivatives by multilevel Monte Carlo, with an error that includes bias. \
            Times are years from today or dates, rates are continuously compounded, and 0.2 means 20%.",
        license(name = "MIT", identifier = "MIT"),
    ),
    servers((url = "/", description = "The server that gave you this document")),
    tags(
        (name = "compute", description = "Each of these creates a job."),
        (name = "jobs", description = "Follow, cancel and read jobs."),
        (name = "operations", description = "Probes and metrics."),
    ),
    components(schemas(Problem, JobSummary, Estimate, PilotReport, Calibration)),
)]
struct Outline;

/// Which operations can give an error.
#[derive(Clone, Copy)]
enum Scope {
    All,
    Guarded,
    Readiness,
    OneJob,
    Creating,
    Versioned,
}

const ERRORS: &[(u16, Scope, &str)] = &[
    (400, Scope::Creating, "`malformed_json`: the body is not JSON."),
    (401, Scope::Guarded, "`unauthorized`: the API key is missing or wrong."),
    (403, Scope::All, "`origin_not_allowed` or `host_not_allowed`: the call comes from a page of another site."),
    (404, Scope::OneJob, "`not_found`: there is no such job."),
    (408, Scope::Creating, "`request_timeout`: the body came too slowly."),
    (409, Scope::Creating, "`idempotency_key_reused`: the key came before with another request."),
    (413, Scope::Creating, "`body_too_large`: the body is over 32 MiB, as sent or once decompressed."),
    (415, Scope::Creating, "`unsupported_encoding`: `Content-Encoding` is other than gzip."),
    (422, Scope::Versioned, "`invalid_request` or `invalid_parameter`: `errors` names each field at fault."),
    (429, Scope::Creating, "`queue_full`: no job was created."),
    (500, Scope::All, "`internal_error`: a bug in the server."),
    (503, Scope::Versioned, "`database_unavailable` or `shutting_down`: nothing was lost."),
    (503, Scope::Readiness, "`database_unavailable`, `queue_full` or `shutting_down`: a job would be refused."),
];

impl Scope {
    fn covers(self, path: &str, operation: &Value) -> bool {
        match self {
            Self::All => true,
            Self::Guarded => operation["security"].is_null(),
            Self::Readiness => path == "/readyz",
            Self::OneJob => path.contains("{id}"),
            Self::Creating => !operation["requestBody"].is_null(),
            Self::Versioned => path.starts_with("/v1/"),
        }
    }
}

/// The text of `openapi/openapi.json`.
pub fn document() -> String {
    let routes = OpenApiRouter::with_openapi(Outline::openapi()).merge(super::guarded_routes());
    let mut document = json!(routes.merge(super::probes::open_routes()).into_openapi());
    if let Some(components) = document["components"]["schemas"].as_object_mut() {
        name_variants(components);
        add_typed_jobs(components);
    }
    mark_doubles(&mut document["components"]["schemas"]);
    let description = "One of the server's `--api-key` values. A server that has none needs none.";
    document["components"]["securitySchemes"] =
        json!({"api_key": {"type": "http", "scheme": "bearer", "description": description}});
    document["security"] = json!([{"api_key": []}, {}]);
    for (path, methods) in document["paths"].as_object_mut().into_iter().flatten() {
        for operation in methods.as_object_mut().into_iter().flat_map(Map::values_mut) {
            add_common_parts(path, operation);
        }
    }
    // The API browser keeps this order, and a newcomer wants a price first.
    if let Some(paths) = document["paths"].as_object_mut() {
        for (at, kind) in Kind::ALL.into_iter().enumerate() {
            paths.shift_insert(at, route(kind), paths[&route(kind)].clone());
        }
    }
    for example in EXAMPLES {
        let operation = &mut document["paths"][route(example.kind)]["post"];
        let value: Value = serde_json::from_str(example.json).expect("the examples are JSON");
        operation["requestBody"]["content"]["application/json"]["examples"][example.name] =
            json!({"summary": example.title, "value": value});
    }
    format!("{document:#}\n")
}

fn route(kind: Kind) -> String {
    format!("/v1/{}s", kind.name())
}

/// A generated Go client would hold a number that has no format in single precision.
fn mark_doubles(schema: &mut Value) {
    match schema {
        Value::Object(fields) if fields.get("type").is_some_and(|kind| kind == "number") => {
            fields.entry("format").or_insert("double".into());
        }
        Value::Object(fields) => fields.values_mut().for_each(mark_doubles),
        Value::Array(items) => items.iter_mut().for_each(mark_doubles),
        _ => {}
    }
}

/// A job's schema for each kind, so that a client's `result` has the type of the route that it called.
fn add_typed_jobs(components: &mut Components) {
    let mut variants = Vec::new();
    for kind in Kind::ALL {
        let result = match kind {
            Kind::Price | Kind::Book | Kind::Risk | Kind::Flow => "Estimate",
            Kind::Pilot => "PilotReport",
            Kind::Calibration => "Calibration",
        };
        let mut job = components["JobSummary"].clone();
        job["description"] = format!("A {} job. Its `result` is set once it has succeeded.", kind.name()).into();
        job["properties"]["kind"] = json!({"type": "string", "enum": [kind.name()]});
        job["properties"]["request"] = reference(&format!("{kind:?}Request"));
        job["properties"]["result"] = json!({"oneOf": [{"type": "null"}, reference(result)]});
        if let Some(required) = job["required"].as_array_mut() {
            required.extend(["request".into(), "result".into()]);
        }
        components.insert(format!("{kind:?}Job"), job);
        variants.push((kind.name().into(), format!("{kind:?}Job")));
    }
    components.insert("Job".into(), tagged_union("kind", &variants));
    components["Job"]["description"] = "A job of any kind.".into();
}

fn add_common_parts(path: &str, operation: &mut Value) {
    if Scope::OneJob.covers(path, operation) {
        let id = json!({
            "name": "id", "in": "path", "required": true, "description": "The job's `id`.", "schema": {"type": "string"}
        });
        let others = operation["parameters"].as_array().into_iter().flatten().cloned();
        operation["parameters"] = [id].into_iter().chain(others).collect();
    }
    for &(status, scope, description) in ERRORS {
        if scope.covers(path, operation) {
            let mut response =
                json!({"description": description, "content": {MEDIA_TYPE: {"schema": reference("Problem")}}});
            if matches!(status, 429 | 503) {
                response["headers"]["Retry-After"] =
                    json!({"description": "Seconds to wait before trying again.", "schema": {"type": "integer"}});
            }
            operation["responses"][status.to_string()] = response;
        }
    }
}
