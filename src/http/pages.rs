//! What a browser loads. None of it needs a key, and none of it comes from another host.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::extract::Path;
use axum::http::header;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use utoipa_swagger_ui::Config;

use super::Service;
use super::problem::Problem;

static DOCUMENT: LazyLock<String> = LazyLock::new(super::document);

pub(super) fn routes() -> Router<Service> {
    Router::new()
        .route("/openapi.json", get(async || ([(header::CONTENT_TYPE, "application/json")], DOCUMENT.as_str())))
        .route("/docs", get(async || Redirect::to("docs/")))
        .route("/docs/", get(async || api_browser("")))
        .route("/docs/{file}", get(async |Path(file): Path<String>| api_browser(&file)))
}

fn api_browser(file: &str) -> Result<Response, Problem> {
    // Left to itself, Swagger UI shows the document to a validator on the internet.
    let config = Config::from("../openapi.json").validator_url("none").use_base_layout().try_it_out_enabled(true);
    let file = utoipa_swagger_ui::serve(file, Arc::new(config)).map_err(|_| Problem::internal())?;
    let file = file.ok_or_else(|| Problem::not_found("there is no such file"))?;
    Ok(([(header::CONTENT_TYPE, file.content_type)], file.bytes).into_response())
}
