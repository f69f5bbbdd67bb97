//! Two workers of one thread against two local threads, what feeding them costs, and how long a frozen broker keeps
//! them away. It needs `nats-server` on the path, and takes about three minutes, on Linux.
//!
//!     cargo bench --bench cluster [-- SECONDS_PER_JOB]

#[path = "../tests/support/mod.rs"]
mod support;

use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use self::support::nats::{Nats, WORKER_TASKS, urls, worker};
use self::support::process::Process;
use self::support::requests::{bits, endless, sized};
use self::support::server::Server;
use self::support::{wait_for, wait_until};

const RUNS: usize = 3;

fn main() {
    let seconds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(10.0);
    {
        let nats = Nats::start(&[]);
        let server = nats.server();
        let workers = nats.workers(2, &server);
        compare_with_threads(&server, seconds);
        measure_feeding(&server, &nats, &workers, Duration::from_secs_f64(2.0 * seconds));
    }
    let absences = [(); RUNS].map(|()| absence_after_a_freeze());
    println!("Seconds from freezing one broker of three to a worker's next result: {absences:.1?} (target: 15)");
}

/// Freezes the broker that the worker uses.
fn absence_after_a_freeze() -> f64 {
    let brokers = Nats::cluster(3);
    let urls = urls(&brokers);
    let _worker = worker(&["--nats", &urls]);
    let in_use = wait_for("the worker", || brokers.iter().find(|broker| broker.report("/varz")["connections"] == 1));
    let server = Server::start(&["--threads", "1", "--nats", &urls]);
    server.submit(&endless());
    wait_until("the worker to begin", || server.metric(WORKER_TASKS) > 4.0);
    in_use.process.signal("STOP");
    let start = Instant::now();
    // A reply that was on its way does not count.
    sleep(Duration::from_secs(1));
    let before = server.metric(WORKER_TASKS);
    wait_until("the worker to return", || server.metric(WORKER_TASKS) > before);
    start.elapsed().as_secs_f64()
}

fn compare_with_threads(server: &Server, seconds: f64) {
    let timed = |server: &Server, request: &Value| {
        let start = Instant::now();
        let result = server.price(request);
        (start.elapsed().as_secs_f64(), bits(result))
    };
    let (local, probe_rmse) = (Server::start(&["--threads", "2"]), 2e-4);
    let request = sized(probe_rmse * (timed(&local, &sized(probe_rmse, 1)).0 / seconds).sqrt(), 1);
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..RUNS {
        let ((local_time, local_bits), (cluster_time, cluster_bits)) =
            (timed(&local, &request), timed(server, &request));
        assert_eq!(cluster_bits, local_bits);
        times[0].push(local_time);
        times[1].push(cluster_time);
    }
    let [local_time, cluster_time] = times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[RUNS / 2]
    });
    println!("Median of {RUNS}: two local threads {local_time:.2} s, two workers {cluster_time:.2} s, the same bits");
    println!("  ratio {:.3} (target: at most 1.15)", cluster_time / local_time);
    println!("  the workers computed {} tasks", server.metric(WORKER_TASKS));
}

/// What the server and broker spend while the workers compute.
fn measure_feeding(server: &Server, nats: &Nats, workers: &[Process], time: Duration) {
    let totals = || {
        let broker = nats.report("/varz");
        let both_ways =
            |what: &str| ["in", "out"].map(|way| broker[format!("{way}_{what}")].as_f64().unwrap()).iter().sum();
        [
            workers.iter().map(Process::cpu_seconds).sum(),
            both_ways("msgs"),
            both_ways("bytes"),
            nats.process.cpu_seconds(),
        ]
    };
    let begun = server.metric(WORKER_TASKS);
    server.submit(&endless());
    wait_until("the long rounds", || server.metric(WORKER_TASKS) > begun + 20.0);
    let (before, threads_before) = (totals(), server.process.thread_seconds());
    sleep(time);
    let (after, threads_after) = (totals(), server.process.thread_seconds());

    let worker_seconds = after[0] - before[0];
    let [messages, bytes, broker_time] = [1, 2, 3].map(|at| (after[at] - before[at]) / worker_seconds);
    // Each thread is compared with itself, since an idle one may end meanwhile.
    let [computing, feeding] = [true, false].map(|computes| {
        let threads = threads_after.iter().filter(|(name, _)| name.starts_with("batch-") == computes);
        threads.map(|(name, seconds)| seconds - threads_before.get(name).unwrap_or(&0.0)).sum::<f64>() / worker_seconds
    });
    println!("In the middle of a long job, for each second of worker time:");
    println!("  {messages:.0} messages and {:.1} kB into and out of the broker,", bytes / 1e3);
    println!("  {:.2} ms of the broker's time, and {:.2} ms of the server's;", broker_time * 1e3, feeding * 1e3);
    println!("  extrapolated, one core of the server feeds {:.0} worker cores (aim: 1000)", 1.0 / feeding);
    println!(
        "  {:.2} ms more go to the short rounds that the server computes itself, which makes it {:.0}",
        computing * 1e3,
        1.0 / (feeding + computing)
    );
}
