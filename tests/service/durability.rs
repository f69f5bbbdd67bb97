//! No acknowledged job is lost.

use std::process::Command;
use std::sync::Mutex;
use std::thread;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::process::{BINARY, run, telescope};
use crate::support::requests::{bits, endless, sized, small};
use crate::support::server::Server;
use crate::support::wait_until;
use crate::with_sql;

#[test]
fn every_acknowledged_job_survives_twenty_kills_with_the_bits_of_an_undisturbed_run() {
    let mut server = Server::start(&["--max-running", "2"]);
    let mut unseeded = sized(3e-3, 0);
    unseeded["seed"] = Value::Null;
    let body = unseeded.to_string();
    let acknowledged = Mutex::new(Vec::new());
    let mut interrupting_kills = 0;
    for kill in 0..20 {
        let (client, enough) = (server.clone(), acknowledged.lock().unwrap().len() + 4 + kill % 5);
        thread::scope(|scope| {
            for wait in [0.0, 0.002, 0.005, 1.0] {
                let (client, body, acknowledged) = (&client, &body, &acknowledged);
                scope.spawn(move || {
                    while let Ok(reply) =
                        client.try_send("POST", &format!("/v1/prices?wait={wait}"), &[], body.as_bytes())
                    {
                        acknowledged.lock().unwrap().push((reply.id(), reply.json()["request"].take()));
                        thread::sleep(std::time::Duration::from_millis(5));
                    }
                });
            }
            wait_until("some jobs", || acknowledged.lock().unwrap().len() >= enough);
            server.process.kill();
        });
        server.restart();
        interrupting_kills += usize::from(server.process.log().contains("resuming unfinished jobs"));
        // A job that is running at five deaths in a row is taken for their cause, so the backlog clears now and then.
        if kill % 4 == 3 {
            wait_until("the backlog", || {
                server.metric("telescope_jobs_queued") + server.metric("telescope_jobs_running") == 0.0
                    && acknowledged.lock().unwrap().iter().all(|(id, _)| server.finished(id).status == 200)
            });
        }
    }
    assert!(interrupting_kills >= 10, "only {interrupting_kills} kills interrupted a job");
    let undisturbed = Server::start(&[]);
    for (id, request) in acknowledged.into_inner().unwrap() {
        assert_eq!(bits(server.finished(&id).result()), bits(undisturbed.price(&request)));
    }
}

#[test]
fn a_job_that_is_stored_with_its_result_outlives_a_kill() {
    let mut server = Server::start(&[]);
    let jobs: Vec<_> = (0..5).map(|seed| server.post("/v1/prices", &small(seed))).collect();
    server.restart();
    assert!(!server.process.log().contains("resuming unfinished jobs"));
    jobs.iter().for_each(|job| assert_eq!(server.job(&job.id()), job.json()));
}

#[test]
fn a_job_that_runs_at_five_deaths_is_failed_and_takes_no_other_with_it() {
    let mut server = Server::start(&["--threads", "1"]);
    let ids = [server.submit(&endless()), server.submit(&endless())];
    let running = |server: &Server| ids.each_ref().map(|id| u32::from(server.job(id)["status"] == "running"));
    // After two deaths the jobs run one at a time, and either may be first.
    let mut deaths = [0; 2];
    while !deaths.contains(&5) {
        wait_until("the jobs to run", || running(&server).iter().sum::<u32>() == if deaths[0] < 2 { 2 } else { 1 });
        deaths.iter_mut().zip(running(&server)).for_each(|(deaths, ran)| *deaths += ran);
        server.restart();
    }
    let (culprit, other) = if deaths[0] == 5 { (&ids[0], &ids[1]) } else { (&ids[1], &ids[0]) };
    wait_until("one to fail", || server.job(culprit)["error"]["code"] == "crashed");
    wait_until("the other to run", || server.job(other)["status"] == "running");
}

#[test]
fn sigterm_lets_jobs_finish_and_refuses_new_ones() {
    let mut server = Server::start(&["--threads", "1", "--drain-timeout", "100s"]);
    let id = server.submit(&endless());
    server.process.signal("TERM");
    wait_until("the drain", || server.get("/readyz").status == 503);
    server.post("/v1/prices", &small(1)).problem(503, "shutting_down");
    assert_eq!(server.job(&id)["status"], "running");
    assert_eq!(server.cancel(&id).json()["status"], "cancelled");
    assert!(server.process.exit_status().success());
}

#[test]
fn a_job_that_outlasts_the_drain_resumes_however_often_that_happens() {
    let mut server = Server::start(&["--threads", "1", "--drain-timeout", "0s"]);
    let client = server.clone();
    let waiter = thread::spawn(move || client.post("/v1/prices?wait=100", &endless()));
    wait_until("the job", || server.get("/v1/jobs").json()["jobs"][0]["status"] == "running");
    assert!(server.process.terminate().success());
    let reply = waiter.join().unwrap();
    assert_eq!((reply.status, reply.json()["status"].as_str()), (202, Some("queued")));
    for _ in 0..6 {
        server.restart();
        server.wait_for_status(&reply.id(), "running");
        assert!(server.process.terminate().success());
    }
}

#[test]
fn a_locked_database_gives_503_and_loses_nothing() {
    let server = Server::start(&["--threads", "1"]);
    let mut request = endless();
    request["accuracy"]["max_seconds"] = json!(1);
    let id = server.submit(&request);
    with_sql(&server.database(), "BEGIN IMMEDIATE", || {
        let refused = server.post("/v1/prices", &small(1));
        refused.problem(503, "database_unavailable");
        assert_eq!(refused.header("retry-after"), "1");
        // This one is already computing when it is refused.
        server.post("/v1/prices", &endless()).problem(503, "database_unavailable");
        server.get("/readyz").problem(503, "database_unavailable");
        assert_eq!(server.get("/healthz").status, 200);
    });
    assert_eq!(server.finished(&id).result()["converged"], false);
    assert_eq!(server.get("/readyz").status, 200);
    wait_until("the refused job to stop", || server.metric("telescope_jobs_running") == 0.0);
    assert_eq!(server.get("/v1/jobs").json()["jobs"].as_array().unwrap().len(), 1);
}

#[test]
fn a_full_disk_gives_503_and_loses_nothing() {
    let mut limited = Command::new("sh");
    limited.env_clear().args(["-c", r#"ulimit -f 1200; exec "$0" "$@""#, BINARY]);
    let mut server = Server::start_in(TempDir::new().unwrap(), limited, &[]);
    let mut ids = Vec::new();
    let refused = loop {
        let reply = server.post("/v1/prices?wait=0", &small(1));
        if reply.status >= 400 {
            break reply;
        }
        ids.push(reply.id());
    };
    refused.problem(503, "database_unavailable");
    assert!(ids.len() > 1);
    server.restart();
    let expected = bits(server.price(&small(1)));
    assert!(ids.iter().all(|id| bits(server.finished(id).result()) == expected));
}

/// What a server prints when it refuses to start on the database of `other`.
fn refusal_to_start(other: &Server) -> String {
    let output = run(&["serve", "--listen", "127.0.0.1:0", "--database", other.database().to_str().unwrap()], b"");
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_second_server_on_the_same_file_is_refused() {
    let server = Server::start(&[]);
    assert!(refusal_to_start(&server).contains("another Telescope server is using it"));
    server.price(&small(1));
}

#[test]
fn a_file_from_a_newer_version_is_refused() {
    let mut server = Server::start(&[]);
    server.process.terminate();
    let newer = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                 VALUES (9999, 'from the future', TRUE, x'00', 0)";
    with_sql(&server.database(), newer, || ());
    assert!(refusal_to_start(&server).contains("a newer version of Telescope wrote it"));
}

/// The fixture was written by version 0.1.0, and must never be written again.
#[test]
fn a_file_of_the_first_format_still_serves_its_jobs() {
    let folder = TempDir::new().unwrap();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.db");
    std::fs::copy(fixture, folder.path().join("telescope.db")).unwrap();
    let server = Server::start_in(folder, telescope(&[]), &["--retention", "36500d"]);
    let page = server.get("/v1/jobs").json();
    let jobs = page["jobs"].as_array().unwrap().iter().rev().map(|job| server.finished(job["id"].as_str().unwrap()));
    let jobs: Vec<_> = jobs.collect();
    let statuses: Vec<_> = jobs.iter().map(|job| job.json()["status"].take()).collect();
    assert_eq!(statuses, ["succeeded", "cancelled", "succeeded"], "the last was stored unfinished");
    let retried = server.send("POST", "/v1/prices", &[("idempotency-key", "first")], small(1).to_string().as_bytes());
    assert_eq!(retried.id(), jobs[0].id());
    assert!(server.get(&format!("/v1/jobs/{}/report", jobs[0].id())).text.contains("Interval"));
}
