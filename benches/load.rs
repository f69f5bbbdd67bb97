//! The server under load on loopback. The clients share its cores. It takes about 45 seconds, on Linux.
//!
//!     cargo bench --bench load [-- SECONDS_PER_PHASE]

#[path = "../tests/support/mod.rs"]
mod support;

use std::thread;
use std::time::{Duration, Instant};

use self::support::client::Client;
use self::support::requests::{endless, small};
use self::support::server::Server;

const CONNECTIONS: usize = 64;

fn main() {
    let phase = Duration::from_secs_f64(std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(10.0));
    let server = Server::start(&[]);
    let body = small(1).to_string();
    let small_job = |client: &Client| {
        let reply = client.try_send("POST", "/v1/prices", &[], body.as_bytes());
        reply.is_ok_and(|reply| reply.status == 200 && reply.text.contains(r#""status":"succeeded""#))
    };
    server.price(&small(1));

    println!("One client, warm cache");
    repeat(phase / 4, Duration::ZERO, || small_job(&server)).print("small job", "median under 3 ms");

    println!("{CONNECTIONS} connections of small warm jobs (target: 500 a second, no error, flat memory)");
    for _ in 0..4 {
        let start = Instant::now();
        let runs: Vec<_> = thread::scope(|scope| {
            let connection = || {
                let client = Client::new(&server.address);
                repeat(phase / 2, Duration::ZERO, || small_job(&client))
            };
            [(); CONNECTIONS].map(|()| scope.spawn(connection)).map(|thread| thread.join().unwrap()).into()
        });
        let errors: usize = runs.iter().map(|run| run.errors).sum();
        let done = runs.iter().map(|run| run.milliseconds.len()).sum::<usize>() - errors;
        let (rate, memory) = (done as f64 / start.elapsed().as_secs_f64(), server.process.resident_megabytes());
        println!("  {rate:.0} a second, {errors} errors, {memory:.1} MB resident");
    }

    println!("Every core busy, every slot taken, and more long jobs queued");
    let long: Vec<_> = (0..8).map(|_| server.submit(&endless())).collect();
    thread::sleep(Duration::from_secs(1));
    let pause = Duration::from_millis(5);
    repeat(phase / 2, pause, || server.get("/healthz").status == 200).print("/healthz", "99th percentile under 10 ms");
    repeat(phase, pause, || small_job(&server)).print("small job", "99th percentile under 100 ms");
    let mut cancellations = Timings::default();
    for id in &long {
        thread::sleep(Duration::from_millis(100));
        cancellations.time(|| server.cancel(id).json()["status"] == "cancelled");
    }
    cancellations.print("cancel", "under 100 ms");
    let before = server.process.cpu_seconds();
    thread::sleep(Duration::from_millis(500));
    println!(
        "  {:.1} ms of computing in the half second after the last",
        (server.process.cpu_seconds() - before) * 1e3
    );
}

#[derive(Default)]
struct Timings {
    milliseconds: Vec<f64>,
    errors: usize,
}

impl Timings {
    fn time(&mut self, succeeds: impl FnOnce() -> bool) {
        let start = Instant::now();
        self.errors += usize::from(!succeeds());
        self.milliseconds.push(start.elapsed().as_secs_f64() * 1e3);
    }

    fn print(mut self, name: &str, target: &str) {
        self.milliseconds.sort_by(f64::total_cmp);
        let count = self.milliseconds.len();
        let [median, tail, worst] =
            [0.5, 0.99, 1.0].map(|share| self.milliseconds[(share * count as f64).ceil() as usize - 1]);
        println!(
            "  {name}: median {median:.2} ms, 99th percentile {tail:.2} ms, worst {worst:.2} ms; \
             {} errors in {count} (target: {target})",
            self.errors
        );
    }
}

fn repeat(time: Duration, pause: Duration, succeeds: impl Fn() -> bool) -> Timings {
    let (start, mut timings) = (Instant::now(), Timings::default());
    while start.elapsed() < time {
        timings.time(&succeeds);
        thread::sleep(pause);
    }
    timings
}
