//! What an operator sees.

use std::io::Write;
use std::net::TcpStream;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::process::{Process, telescope};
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

#[test]
fn every_metric_has_help_and_is_in_the_manual() {
    let server = Server::start(&[]);
    server.price(&small(1));
    assert_eq!(server.undescribed_metrics(), [""; 0]);
    let (metrics, manual) = (server.get("/metrics").text, include_str!("../../docs/operations.md"));
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(name), "{name}");
    }
}

#[test]
fn a_client_that_hangs_up_is_logged_and_counted() {
    let server = Server::start(&["--threads", "1"]);
    let send = |text: &str| {
        let mut socket = TcpStream::connect(&server.address).unwrap();
        socket.write_all(text.as_bytes()).unwrap();
        socket
    };
    drop(send("POST /v1/prices HTTP/1.1\r\nHo"));
    let broken = r#"telescope_http_broken_connections_total{reason="hung_up"}"#;
    wait_until("the unfinished headers", || server.metric(broken) == 1.0);

    let body = endless().to_string();
    let head = "POST /v1/prices HTTP/1.1\r\nHost: localhost\r\nX-Request-Id: gone";
    let waiting = send(&format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
    wait_until("the job", || server.metric("telescope_jobs_running") == 1.0);
    drop(waiting);
    let requests = r#"telescope_http_requests_total{route="/v1/prices",status="499"}"#;
    wait_until("the request", || server.metric(requests) == 1.0);
    assert!(server.process.log().lines().any(|line| line.contains("hung up") && line.contains(r#""gone""#)));
    assert_eq!(server.undescribed_metrics(), [""; 0]);
    wait_until("the job to be kept", || server.get("/v1/jobs").json()["jobs"][0]["status"] == "running");
}

#[test]
fn no_setting_of_the_log_silences_it_by_mistake() {
    let with_log = |setting: &str| {
        let mut command = telescope(&[]);
        command.env("TELESCOPE_LOG", setting);
        command
    };
    let folder = TempDir::new().unwrap();
    for (setting, word) in [("verbose", "verbose"), ("info,warning", "warning"), ("telescope=loud", "loud")] {
        let mut refused = Process::start(with_log(setting).args(["--listen", "127.0.0.1:0"]).current_dir(&folder));
        assert_eq!(refused.exit_status().code(), Some(2));
        assert!(refused.log().contains("TELESCOPE_LOG") && refused.log().contains(word), "{}", refused.log());
    }
    for (setting, shows_debug) in
        [("", false), ("other=debug", false), ("DEBUG", true), ("warn, telescope=debug", true)]
    {
        let server = Server::start_in(TempDir::new().unwrap(), with_log(setting), &[]);
        server.get("/healthz");
        assert_eq!(server.process.log().contains("/healthz"), shows_debug, "{setting}");
    }
}
