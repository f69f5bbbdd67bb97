//! A million small jobs with a short retention, on loopback. The client shares the server's cores. Given the binary
//! of another release, it first times the two in turns. It takes some minutes, on Linux.
//!
//!     cargo bench --bench million [-- [JOBS] [OTHER_BINARY]]

#[path = "../tests/support/mod.rs"]
mod support;
#[path = "../tests/support/timing.rs"]
mod timing;

use std::cell::Cell;
use std::path::Path;
use std::process::Command;

use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use self::support::requests::small;
use self::support::server::Server;
use self::timing::{race, seconds};

const CONNECTIONS: usize = 64;
const SETTINGS: [&str; 2] = ["--retention", "2s"];
const STAGES: u64 = 10;
const TURNS: usize = 5;
const JOBS_PER_TURN: u64 = 15_000;

fn main() {
    let arguments = || std::env::args().skip(1);
    if let Some(other) = arguments().find(|argument| Path::new(argument).is_file()) {
        beside(Path::new(&other));
    }
    let jobs = arguments().find_map(|argument| argument.parse().ok()).unwrap_or(1_000_000);
    if jobs >= STAGES {
        level_off(jobs / STAGES);
    }
}

fn beside(other: &Path) {
    let mut launcher = Command::new(other.canonicalize().unwrap());
    launcher.env_clear();
    let servers = [Server::start_in(TempDir::new().unwrap(), launcher, &SETTINGS), Server::start(&SETTINGS)];
    let [theirs, ours] =
        race(TURNS, |at| run_jobs(&servers[at], JOBS_PER_TURN)).map(|seconds| JOBS_PER_TURN as f64 / seconds);
    println!("Jobs a second, the median of {TURNS} turns: the other binary {theirs:.0}, this one {ours:.0}");
    println!("  ratio {:.2} (aim: 3.6, which is 5,000 against 1,400)", ours / theirs);
}

fn level_off(jobs_per_stage: u64) {
    let server = Server::start(&SETTINGS);
    println!("| Jobs | A second | Memory, MB | Database and log, MB |\n|---|---|---|---|");
    let stages = (1..=STAGES).map(|stage| {
        let time = seconds(|| run_jobs(&server, jobs_per_stage));
        let length = |extension| server.database().with_extension(extension).metadata().unwrap().len();
        let (memory, disk) = (server.process.resident_megabytes(), (length("db") + length("db-wal")) as f64 / 1e6);
        println!("| {} | {:.0} | {memory:.1} | {disk:.1} |", stage * jobs_per_stage, jobs_per_stage as f64 / time);
        [time, memory, disk]
    });
    let stages: Vec<_> = stages.collect();
    let time: f64 = stages.iter().map(|stage| stage[0]).sum();
    println!("{:.0} jobs a second in all, and every one succeeded", (STAGES * jobs_per_stage) as f64 / time);
    let (first, second) = stages.split_at(stages.len() / 2);
    for (name, at) in [("memory", 1), ("database", 2)] {
        let peak = |half: &[[f64; 3]]| half.iter().map(|stage| stage[at]).fold(0.0, f64::max);
        println!("  {name}, second half over first: {:.2} (target: at most 1.2)", peak(second) / peak(first));
    }
}

/// One thread drives all the connections, so that the client takes little of the cores.
fn run_jobs(server: &Server, count: u64) {
    let (seeds, mut request) = (Cell::new(0), small(0));
    request["seed"] = "SEED".into();
    let request = request.to_string();
    let connection = async || {
        let mut socket = BufReader::new(TcpStream::connect(&server.address).await.unwrap());
        while seeds.get() < count {
            let body = request.replace(r#""SEED""#, &seeds.replace(seeds.get() + 1).to_string());
            let reply = post(&mut socket, &body).await;
            assert!(reply.contains(r#""status":"succeeded""#), "{reply}");
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    runtime.block_on(join_all((0..CONNECTIONS).map(|_| connection())));
}

async fn post(socket: &mut BufReader<TcpStream>, body: &str) -> String {
    let request =
        format!("POST /v1/prices HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut head = String::new();
    while socket.read_line(&mut head).await.unwrap() > "\r\n".len() {}
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut reply = vec![0; length.expect("a reply")];
    socket.read_exact(&mut reply).await.unwrap();
    String::from_utf8(reply).unwrap()
}
