//! What an operator sees.

use serde_json::Value;

use crate::support::requests::{endless, small};
use crate::support::server::Server;
use crate::support::wait_until;

#[test]
fn metrics_count_jobs_samples_cache_hits_and_the_queue() {
    let server = Server::start(&["--threads", "1", "--max-running", "1"]);
    let results = [server.price(&small(1)), server.price(&small(2))];
    let levels = results.iter().flat_map(|result| result["levels"].as_array().unwrap());
    assert_eq!(
        server.metric("telescope_samples_total"),
        levels.map(|level| level["samples"].as_f64().unwrap()).sum::<f64>()
    );
    assert!(server.metric("telescope_pilot_cache_hits_total") > 0.0);
    assert_eq!(server.metric(r#"telescope_jobs_total{kind="price",status="succeeded"}"#), 2.0);
    assert_eq!(server.metric(r#"telescope_http_request_duration_seconds_count{route="/v1/prices"}"#), 2.0);
    (0..3).for_each(|_| drop(server.submit(&endless())));
    wait_until("the gauges", || {
        (server.metric("telescope_jobs_running"), server.metric("telescope_jobs_queued")) == (1.0, 2.0)
    });
}

#[test]
fn the_log_is_json_and_carries_each_request_id() {
    let server = Server::start(&[]);
    let given = r#"mine", "level": "ERROR"#;
    assert_eq!(server.send("GET", "/v1/jobs", &[("x-request-id", given)], b"").header("x-request-id"), given);
    let drawn = server.get("/v1/jobs");
    let lines: Vec<Value> = server.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let ids: Vec<_> = lines.iter().filter_map(|line| line["span"]["request_id"].as_str()).collect();
    assert_eq!(ids, [given, drawn.header("x-request-id")]);
}

#[test]
fn long_replies_are_compressed_on_request() {
    let server = Server::start(&[]);
    let get = |path| server.send("GET", path, &[("accept-encoding", "gzip")], b"");
    assert_eq!(get("/openapi.json").header("content-encoding"), "gzip");
    assert_eq!(get("/healthz").header("content-encoding"), "");
    assert_eq!(server.get("/openapi.json").json()["info"]["title"], "Telescope");
}
