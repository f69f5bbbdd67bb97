//! Losing one broker of several.

use super::{ALONE, job};
use crate::support::nats::{Nats, WORKER_TASKS, urls, worker};
use crate::support::requests::{bits, endless};
use crate::support::server::Server;
use crate::support::{wait_for, wait_until};

fn wait_for_workers_to_compute(server: &Server) {
    // The replies that were on their way prove nothing.
    let (id, before) = (server.submit(&endless()), server.metric(WORKER_TASKS));
    wait_until("the workers to compute", || server.metric(WORKER_TASKS) > before + 4.0);
    server.cancel(&id);
}

/// The broker that leads the stream, once it has this many replicas and all are up to date.
fn leader(brokers: &[Nats], replicas: usize) -> usize {
    wait_for("the replicas", || {
        brokers.iter().position(|broker| {
            let cluster = &broker.report("/jsz?streams=true")["account_details"][0]["stream_detail"][0]["cluster"];
            let current = cluster["replicas"].as_array().into_iter().flatten().filter(|peer| peer["current"] == true);
            cluster["leader"] == broker.report("/varz")["server_name"] && current.count() + 1 == replicas
        })
    })
}

#[test]
#[ignore = "needs nats-server"]
fn the_queue_outlives_a_broker_of_three_that_dies_or_freezes() {
    for signal in ["KILL", "STOP"] {
        let brokers = Nats::cluster(3);
        let arguments = ["--nats", &urls(&brokers)];
        let (server, _worker) = (Server::start(&[&arguments[..], &["--threads", "1"]].concat()), worker(&arguments));
        wait_for_workers_to_compute(&server);
        brokers[leader(&brokers, 3)].process.signal(signal);
        wait_for_workers_to_compute(&server);
        assert_eq!(bits(server.price(&job())), *ALONE);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn the_setting_raises_the_replicas_of_a_queue_that_exists() {
    let brokers = Nats::cluster(3);
    let urls = urls(&brokers);
    let mut worker = worker(&["--nats", &urls, "--nats-replicas", "1"]);
    worker.logged_after("waiting for tasks");
    leader(&brokers, 1);
    let server = Server::start(&["--threads", "1", "--nats", &urls, "--nats-replicas", "3"]);
    leader(&brokers, 3);
    wait_for_workers_to_compute(&server);
}

#[test]
#[ignore = "needs nats-server"]
fn more_replicas_than_brokers_is_an_error_that_names_the_setting() {
    let nats = Nats::start(&[]);
    worker(&["--nats", &nats.url(), "--nats-replicas", "3"])
        .logged_after("cannot keep 3 replicas (see --nats-replicas)");
}

#[test]
#[ignore = "needs nats-server"]
fn a_frozen_broker_is_left_for_another_in_the_list() {
    let mut brokers = [Nats::start(&[]), Nats::start(&[])];
    brokers[1].process.kill();
    let arguments = ["--nats", &urls(&brokers)];
    let (server, _worker) = (Server::start(&[&arguments[..], &["--threads", "1"]].concat()), worker(&arguments));
    wait_for_workers_to_compute(&server);
    brokers[1].restart();
    brokers[0].process.signal("STOP");
    wait_for_workers_to_compute(&server);
}
