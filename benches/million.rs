//! A million small jobs with a short retention, on loopback. The client shares the server's cores. It takes some
//! minutes, on Linux.
//!
//!     cargo bench --bench million [-- JOBS]

#[path = "../tests/support/mod.rs"]
mod support;
#[path = "../tests/support/timing.rs"]
mod timing;

use std::cell::Cell;

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use self::support::requests::small;
use self::support::server::Server;
use self::timing::seconds;

const CONNECTIONS: usize = 64;
const SETTINGS: [&str; 2] = ["--retention", "2s"];
const STAGES: u64 = 10;

fn main() {
    let jobs: u64 = std::env::args().skip(1).find_map(|argument| argument.parse().ok()).unwrap_or(1_000_000);
    let jobs_per_stage = jobs.div_ceil(STAGES);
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
