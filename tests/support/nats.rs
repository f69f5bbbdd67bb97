//! `nats-server` on a free port, and workers for it.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::client::Client;
use super::process::{Process, free_port, telescope};
use super::server::Server;
use super::wait_until;

pub const WORKER_TASKS: &str = r#"telescope_cluster_tasks_total{place="worker"}"#;
pub const SERVER_TASKS: &str = r#"telescope_cluster_tasks_total{place="server"}"#;

pub struct Nats {
    pub process: Process,
    pub port: String,
    monitor: Client,
    arguments: Vec<String>,
    store: TempDir,
}

impl Nats {
    pub fn start(arguments: &[&str]) -> Self {
        let (store, arguments) =
            (TempDir::new().unwrap(), arguments.iter().map(|&text| text.into()).collect::<Vec<_>>());
        let (process, port, monitor) = launch("-1", &store, &arguments);
        Self { process, port, monitor, arguments, store }
    }

    /// `configuration` is the text of a file for `nats-server -c`.
    pub fn configured(configuration: &str) -> Self {
        let store = TempDir::new().unwrap();
        std::fs::write(store.path().join("nats.conf"), configuration).unwrap();
        let arguments = vec!["-c".into(), "nats.conf".into()];
        let (process, port, monitor) = launch("-1", &store, &arguments);
        Self { process, port, monitor, arguments, store }
    }

    /// The brokers of one cluster, once all have joined it.
    pub fn cluster(size: usize) -> Vec<Self> {
        let routes: Vec<_> = (0..size).map(|_| format!("nats://127.0.0.1:{}", free_port())).collect();
        let start = |(at, route): (usize, &String)| {
            let (name, routes) = (format!("broker-{at}"), routes.join(","));
            Self::start(&["--name", &name, "--cluster_name", "test", "--cluster", route, "--routes", &routes])
        };
        let brokers: Vec<_> = routes.iter().enumerate().map(start).collect();
        wait_until("the cluster", || {
            brokers.iter().any(|broker| {
                let peers = broker.report("/jsz")["meta_cluster"]["replicas"].take();
                peers.as_array().into_iter().flatten().filter(|peer| peer["current"] == true).count() + 1 == size
            })
        });
        brokers
    }

    pub fn restart(&mut self) {
        self.process.kill();
        (self.process, self.port, self.monitor) = launch(&self.port, &self.store, &self.arguments);
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// A page of the broker's own monitoring, such as `/varz`.
    pub fn report(&self, path: &str) -> Value {
        self.monitor.get(path).json()
    }

    /// A server of one thread, once it has reached the broker.
    pub fn server(&self) -> Server {
        let server = Server::start(&["--threads", "1", "--nats", &self.url()]);
        wait_until("the broker", || server.metric("telescope_cluster_connected") == 1.0);
        server
    }

    /// Workers of one thread each, once `server` has seen them all.
    pub fn workers(&self, count: usize, server: &Server) -> Vec<Process> {
        let workers = (0..count).map(|_| worker(&["--nats", &self.url()])).collect();
        wait_until("the workers", || server.metric("telescope_cluster_worker_threads") >= count as f64);
        workers
    }
}

/// A list for `--nats`.
pub fn urls(brokers: &[Nats]) -> String {
    brokers.iter().map(Nats::url).collect::<Vec<_>>().join(",")
}

pub fn worker(arguments: &[&str]) -> Process {
    Process::start(
        telescope(&["worker", "--threads", "1"]).args(arguments).env("TELESCOPE_LOG", "info,telescope=debug"),
    )
}

fn launch(port: &str, store: &TempDir, arguments: &[String]) -> (Process, String, Client) {
    let mut command = Command::new("nats-server");
    command.args(["-js", "-a", "127.0.0.1", "-p", port, "-m", "-1", "--ports_file_dir", "."]).args(["-sd", "."]);
    let mut process = Process::start(command.args(arguments).current_dir(store));
    process.logged_after("Server is ready");
    let ports = super::wait_for("the broker's ports", || {
        let file = store.path().join(format!("nats-server_{}.ports", process.id()));
        serde_json::from_slice::<Value>(&std::fs::read(file).ok()?).ok()
    });
    let port = |name: &str| ports[name][0].as_str().unwrap().rsplit(':').next().unwrap().to_owned();
    (process, port("nats"), Client::new(&format!("127.0.0.1:{}", port("monitoring"))))
}
