//! `telescope serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderValue, Uri};
use clap::builder::BoolishValueParser;
use clap::{Args, value_parser};
use tokio::net::TcpListener;

use super::cluster::NatsOptions;
use super::compute::{Memory, Threads};
use super::process::stop_signals;
use super::{Failure, cannot};
use crate::cluster::ClusterExecutor;
use crate::estimators::Executor;
use crate::http::{self, Access, Service};
use crate::jobs::{Jobs, Limits};
use crate::store::{Store, StoredPilots};

const MIN_TRIALS: usize = 4;

#[derive(Args)]
pub(super) struct Listen {
    /// The server's address; port 0 picks a free one
    #[arg(long, env = "TELESCOPE_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
}

#[derive(Args)]
pub(super) struct Database {
    /// The SQLite file for jobs and the pilot cache, which a server creates if it is missing
    #[arg(long, env = "TELESCOPE_DATABASE", value_name = "FILE", default_value = "telescope.db")]
    pub database: PathBuf,
}

#[derive(Args)]
pub(super) struct ServeOptions {
    #[command(flatten)]
    address: Listen,
    #[command(flatten)]
    file: Database,
    #[command(flatten)]
    threads: Threads,
    #[command(flatten)]
    memory: Memory,
    /// A bearer key that clients must send; separate several with commas
    #[arg(long, env = "TELESCOPE_API_KEY", value_name = "KEY", value_delimiter = ',', hide_env_values = true)]
    api_key: Vec<String>,
    /// Serve other machines although there is no API key
    #[arg(long, env = "TELESCOPE_ALLOW_UNAUTHENTICATED", value_parser = BoolishValueParser::new())]
    allow_unauthenticated: bool,
    /// A site whose pages may call the server, such as https://desk.example; separate several with commas
    #[arg(long, env = "TELESCOPE_ALLOW_ORIGIN", value_name = "ORIGIN", value_delimiter = ',', value_parser = origin)]
    allow_origin: Vec<HeaderValue>,
    /// Long jobs that run at once, sharing the threads; short jobs pass them
    #[arg(long, env = "TELESCOPE_MAX_RUNNING", value_name = "N", default_value_t = 4, value_parser = value_parser!(u16).range(1..=256))]
    max_running: u16,
    /// Unfinished jobs beyond which new ones get 429
    #[arg(long, env = "TELESCOPE_MAX_QUEUED", value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    max_queued: u32,
    /// How long finished jobs are kept, in s, m, h or d
    #[arg(long, env = "TELESCOPE_RETENTION", value_name = "TIME", default_value = "7d", value_parser = duration)]
    retention: Duration,
    /// How long jobs may go on after SIGTERM; the rest resume at the next start
    #[arg(long, env = "TELESCOPE_DRAIN_TIMEOUT", value_name = "TIME", default_value = "5s", value_parser = duration)]
    drain_timeout: Duration,
    /// How long a client may take to send its headers or its body, or go without reading
    #[arg(long, env = "TELESCOPE_CLIENT_TIMEOUT", value_name = "TIME", default_value = "30s", value_parser = timeout)]
    client_timeout: Duration,
    /// The size of the pilot cache; 0 keeps nothing
    #[arg(long, env = "TELESCOPE_PILOT_CACHE_MIB", value_name = "MIB", default_value_t = 32)]
    pilot_cache_mib: u16,
    #[command(flatten)]
    nats: NatsOptions,
}

impl ServeOptions {
    pub async fn serve(self) -> Result<(), Failure> {
        let access = self.access()?;
        let metrics = http::install_metrics().map_err(cannot("record metrics"))?;
        let listen = self.address.listen;
        let listener = TcpListener::bind(listen).await.map_err(cannot(format!("listen on {listen} (see --listen)")))?;
        let address = listener.local_addr().map_err(cannot("listen"))?;

        let database = self.file.database;
        let open = format!("open {}", database.display());
        let store = Store::open(&database).await.map_err(cannot(&open))?;
        let cache_bytes = usize::from(self.pilot_cache_mib) << 20;
        let pilots = StoredPilots::load(store.clone(), cache_bytes).await.map_err(cannot(&open))?;
        let local = self.threads.executor()?;
        let threads = local.threads();
        let executor: Arc<dyn Executor> = match self.nats.connect().await? {
            Some(broker) => Arc::new(ClusterExecutor::start(broker, local)),
            None => Arc::new(local),
        };
        let limits = Limits {
            running: self.max_running.into(),
            // A short job computes on its own thread, so it takes this many to use every core.
            trials: threads.max(MIN_TRIALS),
            unfinished: self.max_queued as usize,
            retention: self.retention,
            memory: self.memory.limit(),
        };
        // Until a job runs there is nothing to drain, and a signal ends the process at once.
        let mut signals = stop_signals()?;
        let jobs = Jobs::start(store.clone(), pilots, executor, limits).await.map_err(cannot(&open))?;

        tracing::info!(url = format!("http://{address}"), threads, database = %database.display(), "listening");
        let router = Service::new(jobs.clone(), metrics, self.client_timeout).router(access);
        // Requests are answered throughout the drain, so that clients can still fetch their results.
        let drained = async {
            signals.recv().await;
            tracing::info!("draining; signal again to stop at once");
            tokio::select! {
                _ = tokio::time::timeout(self.drain_timeout, jobs.drain()) => {}
                _ = signals.recv() => {}
            }
            jobs.stop().await;
        };
        http::serve(listener, router, self.client_timeout, drained).await;
        store.close().await;
        tracing::info!("stopped");
        Ok(())
    }

    fn access(&self) -> Result<Access, Failure> {
        // clap would print a bad key in its message, so keys are checked here.
        if self.api_key.iter().any(|key| key.is_empty() || !key.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(Failure::Arguments("--api-key must be ASCII with no spaces, and not empty".into()));
        }
        let listen = self.address.listen;
        if self.api_key.is_empty() && !self.allow_unauthenticated && !listen.ip().is_loopback() {
            return Err(Failure::Arguments(format!(
                "other machines can reach {listen}: give --api-key (TELESCOPE_API_KEY), \
                 or --allow-unauthenticated (TELESCOPE_ALLOW_UNAUTHENTICATED=true) to let anyone in"
            )));
        }
        Ok(Access::new(&self.api_key, self.allow_origin.clone(), self.allow_unauthenticated))
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("expected a host and a port, such as 127.0.0.1:8080")
}

/// As a browser writes it: in lower case, with no final slash.
fn origin(text: &str) -> Result<HeaderValue, &'static str> {
    let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let is_origin = |uri: Uri| uri.scheme().is_some() && uri.path_and_query().is_none_or(|path| path == "/");
    let header = HeaderValue::from_str(&text).ok().filter(|_| text.parse().is_ok_and(is_origin) && !text.contains('*'));
    header.ok_or("expected a scheme and a host, such as https://desk.example")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    const CENTURY_SECONDS: f64 = 3.2e9;
    [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0)]
        .into_iter()
        .find_map(|(unit, seconds)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * seconds))
        .filter(|seconds| (0.0..=CENTURY_SECONDS).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or("expected a number and a unit, such as 30s, 15m, 12h or 7d, of at most a century")
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or("must be more than 0")
}
