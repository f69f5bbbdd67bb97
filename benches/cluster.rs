//! Two workers of one thread against two local threads, and what feeding them costs. It needs `nats-server` on
//! the path, and takes about a minute, on Linux.
//!
//!     cargo bench --bench cluster [-- SECONDS_PER_JOB]

#[path = "../tests/support/mod.rs"]
mod support;

use std::time::Instant;

use serde_json::Value;

use self::support::nats::{Nats, SERVER_TASKS, WORKER_TASKS};
use self::support::requests::{bits, sized};
use self::support::server::Server;

const RUNS: usize = 3;

fn main() {
    let seconds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(10.0);
    let local = Server::start(&["--threads", "2"]);
    let nats = Nats::start(&[]);
    let server = nats.server();
    let _workers = nats.workers(2, &server);

    let probe_rmse = 3e-4;
    let request = sized(probe_rmse * (timed(&local, &sized(probe_rmse, 1)).0 / seconds).sqrt(), 1);
    let gauges = || {
        let broker = nats.report("/varz");
        let both_ways =
            |what: &str| ["in", "out"].iter().map(|way| broker[format!("{way}_{what}")].as_f64().unwrap()).sum();
        [both_ways("msgs"), both_ways("bytes"), server.process.cpu_seconds(), nats.process.cpu_seconds()]
    };
    let (mut times, mut used) = ([Vec::new(), Vec::new()], [0.0; 4]);
    for _ in 0..RUNS {
        let (local_time, local_bits) = timed(&local, &request);
        let before = gauges();
        let (cluster_time, cluster_bits) = timed(&server, &request);
        used.iter_mut().zip(gauges()).zip(before).for_each(|((used, after), before)| *used += after - before);
        assert_eq!(cluster_bits, local_bits);
        times[0].push(local_time);
        times[1].push(cluster_time);
    }
    let [local_time, cluster_time] = times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[RUNS / 2]
    });
    println!(
        "Median of {RUNS}: two local threads {local_time:.2} s, two workers {cluster_time:.2} s, with the same bits"
    );
    println!("  ratio {:.3} (target: at most 1.15)", cluster_time / local_time);

    let worker_seconds = server.metric("telescope_cluster_worker_microseconds_total") / 1e6;
    let [messages, bytes, server_time, broker_time] = used.map(|amount| amount / worker_seconds);
    let tasks = server.metric(WORKER_TASKS) / worker_seconds;
    println!("For each second of worker time ({} tasks fell to the server):", server.metric(SERVER_TASKS));
    println!("  {tasks:.1} tasks; {messages:.0} messages and {:.1} kB into and out of the broker", bytes / 1e3);
    println!("  {:.2} ms of the server's time and {:.2} ms of the broker's", server_time * 1e3, broker_time * 1e3);
    println!("Extrapolated, one core of each feeds {:.0} worker cores (aim: 1000)", 1.0 / server_time.max(broker_time));
    println!("  These times include the fixed costs of polling and of the job's first rounds, so the figure is low.");
}

fn timed(server: &Server, request: &Value) -> (f64, String) {
    let start = Instant::now();
    let result = server.price(request);
    (start.elapsed().as_secs_f64(), bits(result))
}
