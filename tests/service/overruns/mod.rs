//! No legal request outlasts its time, its cancellation or its client, or takes the server's memory.
//!
//! The tests that read the clock need the machine to themselves, so `.ci/run overruns` runs them one at a time.

#![cfg(target_os = "linux")]

mod large;

use std::io::Write;
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use self::large::{DIRECTIONS, book, heston, market, note, option, price};
use crate::support::process::run;
use crate::support::requests::small;
use crate::support::server::Server;
use crate::support::wait_until;

const MAX_SECONDS: f64 = 0.25;
/// The grace that the manual states, and what it takes to wind a job up and store its result.
const MARGIN: f64 = 1.0 + 0.1 * MAX_SECONDS + 0.75;
const MEMORY_MIB: f64 = 1024.0;

/// The seconds until the server computes no more.
fn seconds_to_rest(server: &Server) -> f64 {
    const LOOK: f64 = 0.05;
    let start = Instant::now();
    wait_until("the server to rest", || {
        let before = server.process.cpu_seconds();
        sleep(Duration::from_secs_f64(LOOK));
        (server.process.cpu_seconds() - before).abs() < 0.1 * LOOK
    });
    start.elapsed().as_secs_f64() - LOOK
}

fn is_too_large(fault: &Value) -> bool {
    fault["code"] == "invalid_request" && fault["errors"][0]["detail"].as_str().unwrap().contains("MiB of memory")
}

#[test]
#[ignore = "reads the clock"]
fn requests_that_are_large_in_any_direction_end_in_time_and_stop_when_cancelled() {
    let (mut random, mut cancelled) = (StdRng::seed_from_u64(1), 0);
    for direction in DIRECTIONS {
        let server = Server::start(&["--max-memory-mib", &MEMORY_MIB.to_string()]);
        let size = (direction.most as f64 * 10_f64.powf(-random.random::<f64>())) as usize;
        let (what, path) = (format!("{size} {}", direction.name), format!("/v1/{}?wait=0", direction.route));
        let (request, start) = (direction.lasting(size, MAX_SECONDS), Instant::now());
        let reply = server.post(&path, &request);
        let answered = start.elapsed().as_secs_f64();
        assert!(answered < 2.0 + 1e-6 * request.to_string().len() as f64, "{what} were checked for {answered} s");
        if reply.status == 422 {
            assert!(is_too_large(&reply.json()), "{what}: {}", reply.text);
            continue;
        }
        let id = reply.id();
        wait_until("its end", || {
            server.get("/v1/jobs").json()["jobs"][0]["finished_at"].is_string() || start.elapsed().as_secs() > 20
        });
        let (took, error) = (start.elapsed().as_secs_f64() - answered, server.job(&id)["error"].take());
        assert!(took < MAX_SECONDS + MARGIN, "{what} took {took} s");
        assert!(error.is_null() || error["code"] == "out_of_time" || is_too_large(&error), "{what}: {error}");

        let id = server.post(&path, &direction.lasting(size, 1000.0)).id();
        sleep(Duration::from_secs_f64(random.random()));
        cancelled += usize::from(server.job(&id)["status"] == "running");
        server.send("POST", &format!("/v1/jobs/{id}/cancel"), &[], b"");
        let (stopped, peak) = (seconds_to_rest(&server), server.process.peak_megabytes());
        assert!(stopped < 1.0 && peak < MEMORY_MIB, "{what} went on for {stopped} s, and took {peak} MB");
    }
    assert!(cancelled > DIRECTIONS.len() / 2, "only {cancelled} were long enough to cancel");
}

/// It takes minutes to check.
fn wide_notes() -> Value {
    book(market(250, json!(0.2)), 2000, |share| note(100, 1.0 + share))
}

#[test]
#[ignore = "reads the clock"]
fn a_check_holds_up_no_other_request_and_ends_when_its_client_leaves() {
    let server = Server::start(&[]);
    // A longer request may be checked for longer: this one for five seconds.
    let body = format!("{}{}", wide_notes(), " ".repeat(7 << 20));
    let head = format!("POST /v1/books HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    let mut clients = [(); 3].map(|()| TcpStream::connect(&server.address).unwrap());
    clients.iter_mut().for_each(|client| client.write_all((head.clone() + &body).as_bytes()).unwrap());
    wait_until("the checks to start", || server.process.cpu_seconds() > 1.0);
    let (other, start) = (format!("{}{}", small(1), " ".repeat(10_000)), Instant::now());
    server.send("POST", "/v1/prices", &[], other.as_bytes()).result();
    assert!(start.elapsed().as_secs_f64() < 1.0);
    drop(clients);
    assert!(seconds_to_rest(&server) < 1.0);
    assert_eq!(server.get("/v1/jobs").json()["jobs"].as_array().unwrap().len(), 1);
}

#[test]
fn a_job_with_no_estimate_in_its_time_says_so() {
    let mut request = wide_notes();
    request["accuracy"] = json!({"max_seconds": 0.01});
    let job = Server::start(&[]).post("/v1/books?wait=100", &request).json();
    assert_eq!((&job["status"], &job["error"]["code"]), (&json!("failed"), &json!("out_of_time")));
    let output = run(&["book", "-"], request.to_string().as_bytes());
    assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("max_seconds"));
}

#[test]
fn monitors_that_each_replay_a_long_history_are_refused() {
    let fixings = DIRECTIONS.iter().find(|direction| direction.name == "fixings").unwrap();
    let mut request = (fixings.request)(fixings.most);
    for at in 20..500 {
        request["product"]["monitors"][format!("m{at}")] = request["product"]["monitors"]["m1"].clone();
        request["product"]["events"][0]["do"].as_array_mut().unwrap().push(format!("pay m{at}").into());
    }
    let output = run(&["price", "-"], request.to_string().as_bytes());
    assert!(output.status.code() == Some(3) && String::from_utf8_lossy(&output.stderr).contains("operations"));
}

#[test]
fn a_job_that_would_not_fit_is_refused_with_its_size() {
    let flow = json!({"field": {"dimension": 2, "variance": 1, "correlation_length": 0.1, "modes": 20_000}});
    let problem = Server::start(&["--max-memory-mib", "256"]).post("/v1/flows", &flow).problem(422, "invalid_request");
    assert!(is_too_large(&problem) && problem["errors"][0]["detail"].as_str().unwrap().contains("may take 128 MiB"));
    let output = run(&["flow", "-", "--max-memory-mib", "256"], flow.to_string().as_bytes());
    assert!(output.status.code() == Some(3) && String::from_utf8_lossy(&output.stderr).contains("may take 128 MiB"));
}

/// No check can tell how fine its grids will have to be.
#[test]
fn a_job_that_outgrows_the_memory_fails_and_takes_no_other_with_it() {
    let mut greedy = price(market(1, heston()), option("american", json!({"exercise_times": {"count": 50, "end": 1}})));
    greedy["accuracy"] = json!({"rmse": 1e-7, "max_seconds": 1000});
    let server = Server::start(&["--max-memory-mib", "80"]);
    let (other, id) = (server.submit(&crate::support::requests::endless()), server.submit(&greedy));
    // Whichever runs alone first, the endless one has to make way.
    wait_until("one to wait its turn", || [&other, &id].iter().any(|id| server.job(id)["status"] == "queued"));
    assert_eq!(server.cancel(&other).json()["status"], "cancelled");
    assert_eq!(server.finished(&id).json()["error"]["code"], "out_of_memory");
    server.price(&small(1));
    let output = run(&["price", "-", "--max-memory-mib", "80"], greedy.to_string().as_bytes());
    assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("--max-memory-mib"));
}
