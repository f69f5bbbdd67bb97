//! A disk that is full, and a database that cannot be written.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::process::{BINARY, Process, telescope};
use crate::support::requests::{endless, many_payments, small};
use crate::support::server::Server;
use crate::support::wait_until;
use crate::with_sql;

/// A server none of whose files can pass 600 kB, or twice that where `sh` counts in kilobytes.
fn with_short_files(arguments: &[&str]) -> Server {
    with_file_limit(1200, arguments)
}

fn with_file_limit(blocks: u32, arguments: &[&str]) -> Server {
    let mut limited = Command::new("sh");
    limited.env_clear().args(["-c", &format!(r#"ulimit -f {blocks}; exec "$0" "$@""#), BINARY]);
    Server::start_in(TempDir::new().unwrap(), limited, arguments)
}

/// A server on a volume of its own, which only it can see.
fn on_volume(size: &str, arguments: &[&str]) -> Server {
    let script = format!(r#"mount -t tmpfs -o size={size} tmpfs "$PWD" && cd "$PWD" && exec "$0" "$@""#);
    let mut mounted = Command::new("unshare");
    mounted.args(["--map-root-user", "--mount", "sh", "-c", &script, BINARY]);
    Server::start_in(TempDir::new().unwrap(), mounted, arguments)
}

/// A job that takes about `kilobytes` in the database, and runs until it is stopped.
fn long(kilobytes: u32) -> Value {
    let (mut request, dates) = (endless(), 50 * kilobytes);
    request["product"]["observation_times"] = (1..=dates).map(|day| f64::from(day) / f64::from(dates + 1)).collect();
    request
}

/// Stores a job and cancels it. Returns whether it was taken.
fn takes(server: &Server, request: &Value) -> bool {
    let reply = server.post("/v1/prices?wait=0", request);
    if reply.status >= 400 {
        reply.problem(503, "database_unavailable");
        return false;
    }
    assert_eq!(server.cancel(&reply.id()).status, 200, "a job that was taken has room to end");
    true
}

fn fill(server: &Server, request: &Value) {
    wait_until("a refusal", || !takes(server, request));
}

#[test]
fn readiness_stays_off_while_the_disk_has_no_room_for_a_job() {
    let server = with_short_files(&[]);
    fill(&server, &endless());
    let stored = server.get("/v1/jobs?limit=1000").json()["jobs"].as_array().unwrap().len();
    assert!(stored > 200, "the log took the room, and left it for only {stored} jobs");
    for _ in 0..3 {
        server.get("/readyz").problem(503, "database_unavailable");
    }
}

#[test]
fn a_result_that_does_not_fit_fails_its_job_and_keeps_no_other_out() {
    let server = with_file_limit(2000, &[]);
    let mut request = many_payments(10_000);
    request["accuracy"] = json!({"max_cost": 1e6});
    let job = server.finished(&server.submit(&request)).json();
    assert_eq!((&job["status"], &job["error"]["code"]), (&json!("failed"), &json!("result_too_large")));
    assert_eq!(server.get("/readyz").status, 200);
    server.price(&small(1));
}

#[test]
fn a_job_that_holds_its_result_can_be_cancelled() {
    let server = Server::start(&["--pilot-cache-mib", "0"]);
    let refuse_results = "CREATE TRIGGER refusal BEFORE UPDATE ON jobs WHEN NEW.result IS NOT NULL
                          BEGIN SELECT RAISE(ABORT, 'no results'); END";
    with_sql(&server.database(), refuse_results, || ());
    let id = server.submit(&small(1));
    wait_until("the result to be refused", || server.metric("telescope_database_errors_total") > 0.0);
    assert_eq!(server.job(&id)["status"], "running");
    let job = server.cancel(&id).json();
    assert_eq!((&job["status"], &job["result"]), (&json!("cancelled"), &Value::Null));
}

#[test]
fn later_jobs_leave_a_long_one_the_room_to_end() {
    let server = with_file_limit(5000, &["--threads", "1", "--pilot-cache-mib", "0"]);
    let id = server.submit(&long(500));
    fill(&server, &long(20));
    assert_eq!(server.cancel(&id).json()["status"], "cancelled");
}

#[test]
fn a_full_database_takes_jobs_again_once_the_old_ones_expire() {
    let server = with_short_files(&["--retention", "2s"]);
    for _ in 0..2 {
        fill(&server, &long(20));
        wait_until("readiness", || server.get("/readyz").status == 200);
        server.price(&small(1));
    }
}

#[test]
fn the_pilot_cache_gives_its_room_to_jobs() {
    let server = with_short_files(&["--retention", "100ms"]);
    let mut strike = 50.0;
    wait_until("more pilots than the disk holds", || {
        let mut request = small(1);
        strike += 0.01;
        request["product"]["strike"] = json!(strike);
        server.post("/v1/prices", &request);
        server.metric("telescope_pilot_cache_bytes") > 1.5e6
    });
    wait_until("room for a long job", || takes(&server, &long(90)));
}

#[test]
#[ignore = "needs unshare, and the right to mount"]
fn a_small_volume_recovers_again_and_again_under_load() {
    let (server, done) = (on_volume("6m", &["--retention", "4s"]), AtomicBool::new(false));
    let request = long(100);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                wait_until("the end of the test", || {
                    server.post("/v1/prices?wait=0", &small(1));
                    done.load(Ordering::Relaxed)
                });
            });
        }
        for _ in 0..3 {
            wait_until("a refusal", || {
                let reply = server.post("/v1/prices?wait=0", &request);
                reply.status == 503 || server.cancel(&reply.id()).status == 503
            });
            wait_until("readiness", || server.get("/readyz").status == 200);
        }
        done.store(true, Ordering::Relaxed);
    });
    wait_until("every job to end and expire", || server.get("/v1/jobs").json()["jobs"] == json!([]));
    assert!(takes(&server, &long(800)), "the room of small jobs serves a long one");
}

#[test]
#[ignore = "needs unshare, and the right to mount"]
fn a_job_too_long_for_the_volume_keeps_no_other_out() {
    let server = on_volume("2m", &[]);
    for kilobytes in [1900, 1000, 700] {
        assert!(!takes(&server, &long(kilobytes)));
        assert_eq!(server.get("/readyz").status, 200);
        assert!(takes(&server, &long(100)));
    }
}

#[test]
#[ignore = "needs unshare, and the right to mount"]
fn old_jobs_make_room_on_a_volume_that_another_program_filled() {
    let server = on_volume("6m", &["--retention", "3s"]);
    (0..10).for_each(|_| assert!(takes(&server, &long(100))));
    let filler = format!("/proc/{}/cwd/filler", server.process.id());
    assert_eq!(std::fs::write(filler, vec![1; 6 << 20]).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    fill(&server, &long(100));
    wait_until("every job to expire", || server.get("/v1/jobs").json()["jobs"] == json!([]));
    assert!(takes(&server, &long(100)));
}

#[test]
fn a_read_only_database_is_refused_at_the_start() {
    let mut server = Server::start(&[]);
    server.process.terminate();
    // No permission stops root. SQLite reads, and does not write, a file whose write version is above 2.
    let mut bytes = std::fs::read(server.database()).unwrap();
    bytes[18] = 3;
    std::fs::write(server.database(), bytes).unwrap();
    let mut refused = Process::start(telescope(&["--listen", "127.0.0.1:0", "--database"]).arg(server.database()));
    assert_eq!(refused.exit_status().code(), Some(1));
    assert!(refused.log().contains("telescope.db: it is read-only"), "{}", refused.log());
}
