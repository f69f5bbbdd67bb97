//! Who computes what, when all goes well.

use serde_json::json;
use telescope::cluster::{Broker, Security, work};
use telescope::estimators::executor::LocalExecutor;
use tokio_util::sync::CancellationToken;

use super::{ALONE, job, start_job, tasks_computed};
use crate::support::nats::{Nats, SERVER_TASKS, WORKER_TASKS};
use crate::support::requests::{bits, endless, example, many_payments, small};
use crate::support::server::Server;
use crate::support::wait_until;

#[test]
#[ignore = "needs nats-server"]
fn zero_one_and_three_workers_give_the_same_bits() {
    for count in [0, 1, 3] {
        let nats = Nats::start(&[]);
        let server = nats.server();
        let workers = nats.workers(count, &server);
        assert_eq!(bits(server.price(&job())), *ALONE);
        let (by_workers, by_server) = (server.metric(WORKER_TASKS), server.metric(SERVER_TASKS));
        if count == 0 {
            assert!(by_server > 10.0 && server.process.log().contains("no workers; computing locally"));
        } else {
            assert!(by_workers > 10.0 && by_server == 0.0, "{by_workers} tasks by workers, {by_server} by the server");
            assert!(workers.iter().all(|worker| tasks_computed(worker) > 0));
        }
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_small_job_stays_on_the_server() {
    let nats = Nats::start(&[]);
    let server = nats.server();
    let workers = nats.workers(1, &server);
    server.price(&small(1));
    assert_eq!((tasks_computed(&workers[0]), server.metric(WORKER_TASKS)), (0, 0.0));
}

#[test]
#[ignore = "needs nats-server"]
fn other_kinds_of_job_and_a_spec_longer_than_a_message_reach_the_workers() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "max_payload: 16384").unwrap();
    let nats = Nats::start(&["-c", config.path().to_str().unwrap()]);
    let (server, alone) = (nats.server(), Server::start(&[]));
    let _workers = nats.workers(2, &server);

    let (mut dated, mut risk, mut flow) = (job(), example("risk"), example("flow"));
    dated["product"]["observation_times"] = (1..=3000).map(|day| f64::from(day) / 3001.0).collect();
    (dated["accuracy"]["rmse"], risk["seed"], flow["seed"]) = (json!(0.01), json!(1), json!(1));
    // Its formulas would never be worth sharing.
    risk["method"] = json!({"estimator": "mlmc"});
    // One position is restarted on the path layer, and the other has a formula.
    let note = example("sensitivities");
    let put = json!({"type": "european", "option": "put", "strike": 90, "maturity": 1, "asset": note["model"]["assets"][0]["name"]});
    let on_market = json!({
        "model": note["model"], "portfolio": [{"quantity": 1, "product": note["product"]}, {"quantity": 1, "product": put}],
        "horizon": 0.04, "measure": risk["measure"], "accuracy": {"relative_rmse": 0.1}, "seed": 1,
    });
    let mut callable = example("callable");
    (callable["accuracy"], callable["seed"]) = (json!({"rmse": 0.05}), json!(1));
    let (mut book, mut buckets) = (example("book"), example("sensitivities"));
    (book["seed"], buckets["seed"], buckets["accuracy"]["greeks_relative_rmse"]) = (json!(1), json!(1), json!(0.01));
    for (kind, mut request, size, factor) in [
        ("book", book, "/accuracy/rmse", 0.5),
        ("price", buckets, "/accuracy/greeks_relative_rmse", 0.5),
        ("price", callable, "/accuracy/rmse", 0.5),
        ("price", dated, "/accuracy/rmse", 0.5),
        ("risk", risk, "/accuracy/rmse", 0.5),
        ("risk", on_market, "/accuracy/relative_rmse", 0.5),
        ("flow", flow, "/accuracy/rmse", 0.5),
        ("pilot", example("pilot"), "/samples", 4.0),
    ] {
        let (route, before) = (format!("/v1/{kind}s?wait=100"), server.metric(WORKER_TASKS));
        // Each job is made larger until it is worth sharing.
        let shared = (0..12).find_map(|_| {
            let size = request.pointer_mut(size).unwrap();
            *size = json!(size.as_f64().unwrap() * factor);
            let result = server.post(&route, &request).result();
            (server.metric(WORKER_TASKS) > before).then_some(result)
        });
        assert_eq!(
            bits(shared.expect("it stayed on the server")),
            bits(alone.post(&route, &request).result()),
            "{kind}"
        );
    }
    assert_eq!(server.metric(SERVER_TASKS), 0.0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_reply_longer_than_a_message_reaches_the_server() {
    let nats = Nats::start(&[]);
    let server = nats.server();
    let _workers = nats.workers(2, &server);
    let mut request = many_payments(2000);
    request["method"] = json!({"sampling": "sobol", "smoothing": false});
    // The job is made larger until it is worth sharing.
    let shared = (0..7).find_map(|halvings| {
        request["accuracy"] = json!({"rmse": 100 >> halvings, "max_seconds": 600});
        let result = server.price(&request);
        (server.metric(WORKER_TASKS) + server.metric(SERVER_TASKS) > 0.0).then_some(result)
    });
    assert!(bits(shared.expect("it stayed on the server")) == bits(Server::start(&[]).price(&request)));
    let (by_workers, by_server) = (server.metric(WORKER_TASKS), server.metric(SERVER_TASKS));
    assert!(by_workers > 0.0 && by_server == 0.0, "{by_workers} tasks by workers, {by_server} by the server");
    let traffic = nats.report("/varz");
    assert!(traffic["in_bytes"].as_f64().unwrap() / by_workers > traffic["max_payload"].as_f64().unwrap(), "{traffic}");
}

#[test]
#[ignore = "needs nats-server"]
fn workers_join_and_leave_in_mid_job() {
    let nats = Nats::start(&[]);
    let server = nats.server();
    let mut first = nats.workers(1, &server).remove(0);
    let id = start_job(&server);
    assert!(first.terminate().success());
    let second = nats.workers(1, &server).remove(0);
    assert_eq!(bits(server.finished(&id).result()), *ALONE);
    assert!(tasks_computed(&second) > 0);
}

#[test]
#[ignore = "needs nats-server"]
fn cancelling_a_job_withdraws_its_tasks() {
    let nats = Nats::start(&[]);
    let server = nats.server();
    let workers = nats.workers(1, &server);
    let id = server.submit(&endless());
    let queued = || nats.report("/jsz")["messages"].as_u64().unwrap();
    wait_until("the worker to begin", || tasks_computed(&workers[0]) > 0 && queued() > 0);
    // A stopped worker acknowledges nothing, so only the withdrawal can empty the queue.
    workers[0].signal("STOP");
    assert_eq!(server.cancel(&id).json()["status"], "cancelled");
    wait_until("the queue to empty", || queued() == 0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_of_another_engine_version_takes_no_work() {
    let nats = Nats::start(&[]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let broker = runtime.block_on(Broker::connect(&nats.url(), Security::default(), "another")).unwrap();
    runtime.spawn(work(broker, LocalExecutor::new(1).unwrap(), CancellationToken::new()));
    wait_until("the worker to ask for tasks", || {
        nats.report("/jsz?consumers=true").to_string().contains(r#""num_waiting":1"#)
    });
    let server = nats.server();
    assert_eq!(bits(server.price(&job())), *ALONE);
    assert_eq!((server.metric(WORKER_TASKS), server.metric("telescope_cluster_worker_threads")), (0.0, 0.0));
}
