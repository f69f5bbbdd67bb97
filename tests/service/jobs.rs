//! The life of a job, and fairness between jobs.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread;

use serde_json::Value;

use crate::support::requests::{bits, endless, example, sized, small};
use crate::support::server::Server;
use crate::support::wait_until;
use crate::with_sql;

#[test]
fn a_job_returns_the_seed_that_repeats_it() {
    let server = Server::start(&[]);
    let reply = server.post("/v1/prices", &example("asian"));
    let (job, result) = (reply.json(), reply.result());
    assert_eq!(job["request"]["seed"].as_u64().unwrap(), result["seed"].as_u64().unwrap());
    assert!(job["created_at"].as_str().unwrap() <= job["finished_at"].as_str().unwrap());
    assert_eq!(job["progress"]["fraction"], 1.0);
    assert_eq!(server.job(&reply.id()), job);
    assert_eq!(bits(server.price(&job["request"])), bits(result));
}

#[test]
fn an_unfinished_job_is_accepted_with_its_location_and_can_be_cancelled() {
    let server = Server::start(&["--threads", "1", "--max-running", "1"]);
    let reply = server.post("/v1/prices?wait=0.01", &endless());
    assert_eq!((reply.status, &reply.json()["result"]), (202, &Value::Null));
    assert_eq!(server.get(reply.header("location")).json()["status"], "running");
    let queued = server.submit(&endless());
    server.wait_for_status(&queued, "queued");
    for id in [queued, reply.id()] {
        let cancelled = server.cancel(&id).json();
        assert_eq!(cancelled["status"], "cancelled");
        assert_eq!(server.cancel(&id).json(), cancelled);
    }
    let done = server.post("/v1/prices", &small(1));
    assert_eq!(server.cancel(&done.id()).result(), done.result());
}

#[test]
fn jobs_are_listed_newest_first_by_cursor_and_filter() {
    let server = Server::start(&["--threads", "1"]);
    let mut ids: Vec<_> = (0..4).map(|seed| server.post("/v1/prices", &small(seed)).id()).collect();
    ids.push(server.post("/v1/pilots", &example("pilot")).id());
    ids.push(server.submit(&endless()));
    ids.reverse();
    let page = |query: &str| {
        let page = server.get(&format!("/v1/jobs?{query}")).json();
        let ids = page["jobs"].as_array().unwrap().iter().map(|job| job["id"].as_str().unwrap().to_owned());
        (Vec::from_iter(ids), page["next_cursor"].as_str().map(String::from))
    };
    let (first, cursor) = page("limit=3");
    assert_eq!(first, ids[..3]);
    assert_eq!(page(&format!("limit=3&cursor={}", cursor.unwrap())), (ids[3..].to_vec(), None));
    assert_eq!(page("status=running").0, ids[..1]);
    assert_eq!(page("kind=pilot").0, ids[1..2]);
    assert_eq!(page("kind=price&status=succeeded").0, ids[2..]);
}

#[test]
fn a_job_that_is_listed_as_succeeded_has_its_result() {
    let server = Server::start(&["--threads", "1"]);
    let id = server.submit(&endless());
    // This holds still the moment at which a job's end is committed, and its task has yet to hear of it.
    let end = r#"UPDATE jobs SET status = 'succeeded', finished_at = created_at, result = '{"value": 7}',
                 progress = '{"fraction": 1}'"#;
    with_sql(&server.database(), end, || ());
    let listed = server.get("/v1/jobs").json()["jobs"][0].take();
    assert_eq!(listed["status"], "succeeded");
    assert_eq!(server.get(&format!("/v1/jobs/{id}")).result()["value"], 7);
    assert_eq!(listed["progress"]["fraction"], 1.0);
}

#[test]
fn events_show_progress_and_end_with_the_job() {
    let server = Server::start(&["--threads", "1"]);
    let id = server.submit(&endless());
    let path = format!("/v1/jobs/{id}/events");
    let mut socket = TcpStream::connect(&server.address).unwrap();
    // HTTP/1.0 has no chunks, so the events arrive as plain lines.
    socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "content-type: text/event-stream"));
    let mut events = std::iter::from_fn(|| {
        let name = lines.find_map(|line| line.strip_prefix("event: ").map(String::from))?;
        Some((name, serde_json::from_str::<Value>(lines.next()?.strip_prefix("data: ")?).unwrap()))
    });
    let (name, job) = events.find(|(_, job)| job["progress"]["value"].is_number()).unwrap();
    assert_eq!((name.as_str(), job["status"].as_str()), ("progress", Some("running")));
    server.cancel(&id);
    let (name, job) = events.last().unwrap();
    assert_eq!((name.as_str(), job["status"].as_str()), ("finished", Some("cancelled")));
    assert_eq!(server.get(&path).text.matches("event: ").count(), 1);
}

#[test]
fn an_idempotency_key_makes_one_job_even_at_once_and_across_a_restart() {
    let mut server = Server::start(&[]);
    let (request, key) = (example("asian"), [("idempotency-key", "'; DROP TABLE jobs; --")]);
    let ids: HashSet<_> = thread::scope(|scope| {
        let post = || server.send("POST", "/v1/prices", &key, request.to_string().as_bytes()).id();
        [(); 16].map(|()| scope.spawn(post)).map(|thread| thread.join().unwrap()).into()
    });
    server.restart();
    let indented = server.send("POST", "/v1/prices", &key, format!("{request:#}").as_bytes());
    assert_eq!(ids, HashSet::from([indented.id()]));
    server.send("POST", "/v1/prices", &key, small(1).to_string().as_bytes()).problem(409, "idempotency_key_reused");
    assert_eq!(server.get("/v1/jobs").json()["jobs"].as_array().unwrap().len(), 1);
}

#[test]
fn old_finished_jobs_are_deleted_and_unfinished_ones_are_not() {
    let mut server = Server::start(&["--threads", "1", "--retention", "200ms"]);
    let running = server.submit(&endless());
    let finished = format!("/v1/jobs/{}", server.post("/v1/prices", &small(1)).id());
    wait_until("the job to go", || server.get(&finished).status == 404);
    server.restart();
    server.wait_for_status(&running, "running");
}

#[test]
fn a_full_queue_answers_429_until_there_is_room() {
    let server = Server::start(&["--threads", "1", "--max-queued", "2"]);
    let keyed =
        || server.send("POST", "/v1/prices?wait=0", &[("idempotency-key", "k")], endless().to_string().as_bytes());
    let (first, _) = (keyed().id(), server.submit(&endless()));
    let refused = server.post("/v1/prices", &small(1));
    refused.problem(429, "queue_full");
    assert_eq!(refused.header("retry-after"), "1");
    server.get("/readyz").problem(503, "queue_full");
    assert_eq!(keyed().id(), first, "a retry needs no room");
    server.cancel(&first);
    server.price(&small(1));
}

#[test]
fn a_short_job_passes_a_backlog_of_long_ones() {
    let server = Server::start(&["--threads", "1", "--max-running", "1"]);
    let long: Vec<_> = (0..12).map(|_| server.submit(&endless())).collect();
    server.price(&small(1));
    assert!(long.iter().all(|id| server.job(id)["finished_at"].is_null()));
}

#[test]
fn a_job_that_outlasts_its_trial_waits_and_then_gives_the_same_bits() {
    let server = Server::start(&["--threads", "1", "--max-running", "1"]);
    let request = sized(6e-4, 5);
    let undisturbed = bits(server.price(&request));
    let blocker = server.submit(&endless());
    let id = server.submit(&request);
    wait_until("the trial to end", || {
        let job = server.get(&format!("/v1/jobs/{id}?wait=0.5")).json();
        job["status"] == "queued" || job["status"] == "succeeded"
    });
    server.cancel(&blocker);
    assert_eq!(bits(server.finished(&id).result()), undisturbed);
}
