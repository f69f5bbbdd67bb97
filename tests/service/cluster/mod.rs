//! A server, a broker and workers as real processes. With `nats-server` on the path:
//!
//!     cargo test --test service -- --ignored cluster::

mod brokers;
mod faults;
mod limits;
mod security;
mod sharing;

use std::sync::LazyLock;

use serde_json::Value;

use crate::support::nats::WORKER_TASKS;
use crate::support::process::Process;
use crate::support::requests::{bits, sized};
use crate::support::server::Server;
use crate::support::wait_until;

/// Some dozens of tasks.
fn job() -> Value {
    sized(3e-4, 7)
}

/// What a server with no broker makes of that job.
static ALONE: LazyLock<String> = LazyLock::new(|| bits(Server::start(&[]).price(&job())));

/// Submits the job, and returns its id once the workers are in the middle of it.
fn start_job(server: &Server) -> String {
    let id = server.submit(&job());
    wait_until("the workers to begin", || server.metric(WORKER_TASKS) >= 2.0);
    assert_eq!(server.job(&id)["status"], "running");
    id
}

fn tasks_computed(worker: &Process) -> usize {
    worker.log().matches("computed a task").count()
}
