//! A job as one page, with its plots inline and no script. maud escapes every piece of text.

mod buckets;
mod chart;
mod heat_map;
mod intervals;
mod levels;
mod scenarios;
mod smiles;
mod value;

use axum::http::header;
use axum::response::{Html, IntoResponse};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Service;
use super::extract::{NamedJob, Nothing, Parameters};
use super::problem::Problem;
use super::view::rfc3339;
use crate::figures::{Summary, Table, printable_document, significant, to_precision_of, words};
use crate::store::{JobState, Record};
use crate::tasks::calibration::Calibration;
use crate::tasks::pilot::PilotReport;
use crate::{Estimate, Kind, Warning};

const STYLE: &str = concat!(include_str!("../assets/base.css"), include_str!("../assets/report.css"));
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
/// The most of a request that the page repeats, in bytes.
const MAX_REQUEST_SHOWN: usize = 50_000;

pub(super) fn routes() -> OpenApiRouter<Service> {
    OpenApiRouter::new().routes(routes!(get_job_report))
}

/// Show a job's report
///
/// One self-contained HTML page with plots.
#[utoipa::path(get, path = "/v1/jobs/{id}/report", tag = "jobs",
    responses((status = 200, description = "The page.", content_type = "text/html", body = String)))]
async fn get_job_report(_: Parameters<Nothing>, NamedJob(job): NamedJob) -> Result<impl IntoResponse, Problem> {
    let page = tokio::task::spawn_blocking(move || printable_document(&page(&job.now()).into_string()))
        .await
        .map_err(|_| Problem::internal())?;
    Ok(([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(page)))
}

fn page(Record { state, request, result }: &Record) -> Markup {
    let request: Value = read(request).unwrap_or_default();
    let text = format!("{request:#}");
    let shown = &text[..text.floor_char_boundary(MAX_REQUEST_SHOWN)];
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if !state.status.is_final() { meta http-equiv="refresh" content="2"; }
                link rel="icon" href="data:,";
                title { (title(state.kind)) " · Telescope" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                header { h1 { (title(state.kind)) } (subject(&request)) }
                (result.as_deref().and_then(|result| findings(state.kind, &request, result)).unwrap_or_else(|| standing(state)))
                details { summary { "Request" } pre { (shown) @if shown.len() < text.len() { "\n…" } } }
                footer { "Telescope job " (state.id) ", created " (rfc3339(state.created_at)) }
            }
        }
    }
}

fn read<T: DeserializeOwned>(json: &RawValue) -> Option<T> {
    serde_json::from_str(json.get()).ok()
}

fn title(kind: Kind) -> &'static str {
    match kind {
        Kind::Price => "Price",
        Kind::Book => "Book",
        Kind::Risk => "Portfolio risk",
        Kind::Flow => "Expected outflow",
        Kind::Pilot => "Convergence test",
        Kind::Calibration => "Calibration",
    }
}

/// What the job is about. A calibration's model is only a starting guess, so it is left to the findings.
fn subject(request: &Value) -> Markup {
    let request = ["price", "risk", "flow"].iter().find_map(|name| request.get(name)).unwrap_or(request);
    let parts = ["product", "measure", "field", "model"].iter().filter_map(|name| request.get(name));
    html! { @if request.get("quotes").is_none() { @for part in parts { p.muted { (words(part)) } } } }
}

fn findings(kind: Kind, request: &Value, result: &RawValue) -> Option<Markup> {
    Some(match kind {
        Kind::Price | Kind::Book | Kind::Risk | Kind::Flow => {
            let estimate: Estimate = read(result)?;
            let mut summary = Summary::of_estimate(&estimate);
            // The first fact is the value, which the headline gives.
            summary.facts.remove(0);
            let smiles = smiles::of_surfaces(&estimate.surface_fits, request);
            let buckets = estimate.sensitivities.as_ref().map(|each| buckets::of_sensitivities(each, request));
            let moves = match kind {
                Kind::Risk => Vec::from_iter(scenarios::of_risk(&estimate)),
                _ => scenarios::of_price(&estimate, request),
            };
            let plots = [
                moves,
                value::of_estimate(&estimate),
                buckets.unwrap_or_default(),
                smiles,
                levels::of_estimate(&estimate),
            ]
            .concat();
            html! {
                p.headline {
                    (to_precision_of(estimate.value, estimate.rmse)) " " span.muted { "± " (significant(estimate.rmse, 2)) }
                }
                (sections(&summary, &estimate.warnings, plots))
            }
        }
        Kind::Pilot => {
            let report: PilotReport = read(result)?;
            sections(&Summary::of_pilot(&report), &report.warnings, levels::of_pilot(&report))
        }
        Kind::Calibration => {
            let fit: Calibration = read(result)?;
            sections(&Summary::of_calibration(&fit), &fit.warnings, smiles::of_calibration(&fit))
        }
    })
}

/// For a job with no result to show.
fn standing(state: &JobState) -> Markup {
    html! {
        p.headline { (state.status.name()) }
        @if !state.status.is_final() { progress value=(state.progress.fraction) {} }
        @if let Some(error) = &state.error { p.notice.fault { code { (error.code) } " " (error.detail) } }
    }
}

fn sections(summary: &Summary, warnings: &[Warning], plots: Vec<Markup>) -> Markup {
    html! {
        @for warning in warnings { p.notice { code { (warning.code) } " " (warning.message) } }
        dl { @for (label, text) in &summary.facts { div { dt { (label) } dd { (text) } } } }
        div.plots { @for plot in plots { (plot) } }
        @for each in &summary.tables { (table(each)) }
    }
}

fn table(table: &Table) -> Markup {
    html! {
        h2 { (table.title) }
        div.scroll {
            table.figures {
                thead { tr { @for name in &table.header { th scope="col" { (name) } } } }
                tbody { @for row in &table.rows { tr { @for cell in row { td { (cell) } } } } }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use serde_json::value::to_raw_value;

    use super::*;
    use crate::store::{JobError, Status};

    #[test]
    fn text_from_a_request_stays_text() {
        let markup = "</pre><script>alert(1)</script>";
        let mut state = JobState::queued(Kind::Price);
        state.error = Some(JobError::new(markup, markup));
        state.finish(Status::Failed);
        let request = to_raw_value(&json!({"model": {"type": markup}, markup: 1})).unwrap().into();
        let page = page(&Record { state, request, result: None }).into_string();
        assert!(!page.contains("<script"));
        assert_eq!(page.matches("&lt;script&gt;").count(), 5);
    }
}
