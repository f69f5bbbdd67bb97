//! Whatever dies or misbehaves, the bits stay the same.

use futures_util::StreamExt;
use telescope::cluster::wire::{Reply, Task};
use telescope::estimators::batch::Tally;

use super::{ALONE, job, start_job, tasks_computed};
use crate::support::nats::{Nats, SERVER_TASKS, WORKER_TASKS};
use crate::support::requests::bits;
use crate::support::server::Server;
use crate::support::wait_until;

#[test]
#[ignore = "needs nats-server"]
fn the_task_of_a_killed_worker_goes_to_another() {
    let nats = Nats::start(&[]);
    let server = nats.server();
    let mut workers = nats.workers(2, &server);
    let id = start_job(&server);
    workers[0].kill();
    let before = tasks_computed(&workers[1]);
    assert_eq!(bits(server.finished(&id).result()), *ALONE);
    assert!(tasks_computed(&workers[1]) > before);
    assert_eq!(server.metric(SERVER_TASKS), 0.0);
}

#[test]
#[ignore = "needs nats-server"]
fn the_server_finishes_when_the_last_worker_is_killed() {
    let nats = Nats::start(&[]);
    let server = nats.server();
    let mut workers = nats.workers(1, &server);
    let id = start_job(&server);
    workers[0].kill();
    assert_eq!(bits(server.finished(&id).result()), *ALONE);
    assert!(server.metric(SERVER_TASKS) > 0.0 && server.process.log().contains("no workers; computing locally"));
}

#[test]
#[ignore = "needs nats-server"]
fn the_workers_carry_on_after_the_broker_restarts() {
    let mut nats = Nats::start(&[]);
    let server = nats.server();
    let _workers = nats.workers(2, &server);
    let id = start_job(&server);
    nats.process.kill();
    // The broker may die between two rounds, when there is no work to take back.
    wait_until("the server to compute", || server.metric(SERVER_TASKS) > 0.0);
    let before = server.metric(WORKER_TASKS);
    // Held still, the server cannot finish alone while the broker starts.
    server.process.signal("STOP");
    nats.restart();
    wait_until("the workers to return", || {
        nats.report("/jsz?consumers=true").to_string().contains(r#""num_waiting":2"#)
    });
    server.process.signal("CONT");
    assert_eq!(bits(server.finished(&id).result()), *ALONE);
    assert!(server.metric(WORKER_TASKS) > before);
}

#[test]
#[ignore = "needs nats-server"]
fn with_no_broker_the_server_computes_and_says_so() {
    let mut nats = Nats::start(&[]);
    nats.process.kill();
    let server = Server::start(&["--threads", "1", "--nats", &nats.url()]);
    assert_eq!(bits(server.price(&job())), *ALONE);
    assert!(server.metric(SERVER_TASKS) > 0.0 && server.process.log().contains("no broker; computing locally"));
    nats.restart();
    wait_until("the broker", || server.metric("telescope_cluster_connected") == 1.0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_duplicate_reply_counts_once_and_a_malformed_one_is_dropped() {
    let nats = Nats::start(&[]);
    let server = nats.server();
    let _workers = nats.workers(1, &server);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(async_nats::ConnectOptions::new().no_echo().connect(nats.url())).unwrap();
    let mut traffic = runtime.block_on(client.subscribe("telescope.>")).unwrap();
    runtime.block_on(client.flush()).unwrap();
    // A faulty worker, which answers each task at once with nonsense, and repeats each true reply.
    runtime.spawn(async move {
        while let Some(message) = traffic.next().await {
            let subject = message.subject.replace(".tasks.", ".replies.");
            let replies = match serde_json::from_slice::<Task>(&message.payload) {
                Ok(Task { number, spans, .. }) => {
                    let hollow = Reply { tallies: Ok(vec![Tally::default(); spans.len()]), micros: 0 };
                    // The last of these is never finished, as when its worker dies.
                    let begun = hollow.pieces(number, 1).swap_remove(0);
                    [vec![b"{not JSON".to_vec()], hollow.pieces(number, 200), vec![begun]].concat()
                }
                Err(_) => vec![message.payload.to_vec()],
            };
            for reply in replies {
                client.publish(subject.clone(), reply.into()).await.unwrap();
            }
        }
    });
    assert_eq!(bits(server.price(&job())), *ALONE);
    let dropped = |reason| server.metric(&format!(r#"telescope_cluster_dropped_replies_total{{reason="{reason}"}}"#));
    assert!(dropped("duplicate") > 5.0 && dropped("malformed") > server.metric(WORKER_TASKS));
    assert_eq!(server.undescribed_metrics(), [""; 0]);
    assert_eq!(server.metric(SERVER_TASKS), 0.0);
}
