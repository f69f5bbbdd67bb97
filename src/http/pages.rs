//! What a browser loads. None of it needs a key, and none of it comes from another host.

use std::sync::{Arc, LazyLock};

use axum::extract::Path;
use axum::http::header;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Json, Router};
use utoipa_swagger_ui::Config;

use super::Service;
use super::examples::EXAMPLES;
use super::problem::Problem;

const PLAYGROUND_STYLE: &str = concat!(include_str!("assets/base.css"), include_str!("assets/playground.css"));
/// The report, which the playground shows in a frame, inherits this policy and has its styles inline.
const POLICY: &str = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

static DOCUMENT: LazyLock<String> = LazyLock::new(super::document);

pub(super) fn routes() -> Router<Service> {
    let asset = |media_type: &str, text: &'static str| {
        let media_type = format!("{media_type}; charset=utf-8");
        get(([(header::CONTENT_TYPE, media_type), (header::CONTENT_SECURITY_POLICY, POLICY.into())], text))
    };
    Router::new()
        .route("/", asset("text/html", include_str!("assets/playground.html")))
        .route("/playground/style.css", asset("text/css", PLAYGROUND_STYLE))
        .route("/playground/playground.js", asset("text/javascript", include_str!("assets/playground.js")))
        .route("/playground/editor.js", asset("text/javascript", include_str!("assets/editor.js")))
        .route("/playground/examples.json", get(async || Json(EXAMPLES)))
        .route("/openapi.json", get(async || ([(header::CONTENT_TYPE, "application/json")], DOCUMENT.as_str())))
        .route("/docs", get(async || Redirect::to("docs/")))
        .route("/docs/", get(async || api_browser("")))
        .route("/docs/swagger-initializer.js", asset("text/javascript", include_str!("assets/swagger-initializer.js")))
        .route("/docs/{file}", get(async |Path(file): Path<String>| api_browser(&file)))
}

/// Whether this is one of the playground's files, which are the same on every server.
pub(super) fn is_asset(path: &str) -> bool {
    path.starts_with("/playground/")
}

fn api_browser(file: &str) -> Result<Response, Problem> {
    let file = utoipa_swagger_ui::serve(file, Arc::new(Config::default())).map_err(|_| Problem::internal())?;
    let file = file.ok_or_else(|| Problem::not_found("there is no such file"))?;
    Ok(([(header::CONTENT_TYPE, file.content_type)], file.bytes).into_response())
}
