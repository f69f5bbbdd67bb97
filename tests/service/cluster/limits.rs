//! An account with JetStream limits works, or the log names the limit.

use telescope::cluster::{Broker, Security, work};
use telescope::estimators::executor::LocalExecutor;
use tokio_util::sync::CancellationToken;

use super::{ALONE, job};
use crate::support::nats::{Nats, SERVER_TASKS, WORKER_TASKS};
use crate::support::requests::bits;
use crate::support::server::Server;
use crate::support::wait_until;

fn broker_with(limits: &str) -> Nats {
    Nats::configured(&format!("no_auth_user: desk, accounts {{ DESK {{ users: [{{user: desk}}], {limits} }} }}"))
}

#[test]
#[ignore = "needs nats-server"]
fn the_queue_is_made_to_fit_the_account() {
    for limits in [
        "max_mem: 1M, max_streams: 1, max_consumers: 1, max_bytes_required: true, max_ack_pending: 10",
        "max_mem: 0, max_file: 10M, max_bytes_required: true",
        "max_mem: 1G, memory_max_stream_bytes: 100K",
    ] {
        let nats = broker_with(&format!("jetstream {{ {limits} }}"));
        let server = nats.server();
        let _workers = nats.workers(1, &server);
        assert_eq!(bits(server.price(&job())), *ALONE);
        assert!(server.metric(WORKER_TASKS) > 0.0 && server.metric(SERVER_TASKS) == 0.0, "{limits}");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_limit_that_leaves_no_room_for_the_queue_is_named() {
    let named = |nats: &Nats, limit| {
        Server::start(&["--nats", &nats.url()]).process.logged_after(limit);
        crate::support::nats::worker(&["--nats", &nats.url()]).logged_after(limit);
    };
    named(&broker_with(""), "not enabled for account");

    let nats = broker_with("jetstream { max_streams: 1 }");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let other_version = runtime.block_on(Broker::connect(&nats.url(), Security::default(), "another")).unwrap();
    runtime.spawn(work(other_version, LocalExecutor::new(1).unwrap(), CancellationToken::new()));
    wait_until("the only stream", || nats.report("/jsz")["streams"] == 1);
    named(&nats, "maximum number of streams");
}

#[test]
#[ignore = "needs nats-server"]
fn a_limit_that_leaves_no_room_for_a_task_is_named_and_the_server_computes() {
    let nats = broker_with("jetstream { max_mem: 100 }");
    let mut server = nats.server();
    let _workers = nats.workers(1, &server);
    assert_eq!(bits(server.price(&job())), *ALONE);
    let reason = server.process.logged_after("took work back");
    assert!(reason.contains("max_memory"), "{reason}");
}
