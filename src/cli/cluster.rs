//! The options for NATS, and `telescope worker`.

use std::path::PathBuf;

use clap::{Args, value_parser};
use tokio_util::sync::CancellationToken;

use super::compute::Threads;
use super::process::stop_signals;
use super::{Failure, cannot};
use crate::ENGINE_VERSION;
use crate::cluster::{self, Broker, Security};

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub(super) struct NatsOptions {
    /// A broker with JetStream, as nats://HOST:PORT or tls://HOST:PORT, with USER:PASSWORD@ or TOKEN@ if it needs them
    #[arg(long, env = "TELESCOPE_NATS", value_name = "URL", hide_env_values = true)]
    nats: Option<String>,
    /// A .creds file for the broker
    #[arg(long, env = "TELESCOPE_NATS_CREDENTIALS", value_name = "FILE", requires = "nats")]
    nats_credentials: Option<PathBuf>,
    /// The certificate authority that signed the broker's certificate, as PEM
    #[arg(long, env = "TELESCOPE_NATS_CA", value_name = "FILE", requires = "nats")]
    nats_ca: Option<PathBuf>,
    /// A client certificate for the broker, as PEM
    #[arg(long, env = "TELESCOPE_NATS_CERT", value_name = "FILE", requires_all = ["nats", "nats_key"])]
    nats_cert: Option<PathBuf>,
    /// The client certificate's key, as PEM
    #[arg(long, env = "TELESCOPE_NATS_KEY", value_name = "FILE", requires = "nats_cert")]
    nats_key: Option<PathBuf>,
    /// How many brokers keep the queue; by default 3 in a cluster that allows it, and otherwise 1
    #[arg(long, env = "TELESCOPE_NATS_REPLICAS", value_name = "N", requires = "nats", value_parser = value_parser!(u8).range(1..=5))]
    nats_replicas: Option<u8>,
}

impl NatsOptions {
    /// An empty URL counts as none, since a compose file cannot leave a variable out.
    pub async fn connect(self) -> Result<Option<Broker>, Failure> {
        let Some(urls) = self.nats.filter(|urls| !urls.is_empty()) else { return Ok(None) };
        let identity = self.nats_cert.zip(self.nats_key);
        let security = Security { credentials: self.nats_credentials, authority: self.nats_ca, identity };
        let broker = Broker::connect(&urls, security, ENGINE_VERSION).await;
        let broker = broker.map_err(|error| Failure::Arguments(format!("cannot use --nats: {error}")))?;
        Ok(Some(broker.with_replicas(self.nats_replicas.map(usize::from))))
    }
}

#[derive(Args)]
pub(super) struct WorkerOptions {
    #[command(flatten)]
    threads: Threads,
    #[command(flatten)]
    nats: NatsOptions,
}

impl WorkerOptions {
    pub async fn work(self) -> Result<(), Failure> {
        let broker =
            self.nats.connect().await?.ok_or_else(|| Failure::Arguments("a worker needs --nats URL".into()))?;
        let (mut signals, leaving) = (stop_signals()?, CancellationToken::new());
        let leave = leaving.clone();
        tokio::spawn(async move {
            signals.recv().await;
            leave.cancel();
        });
        cluster::work(broker, self.threads.executor()?, leaving).await.map_err(cannot("work"))?;
        tracing::info!("stopped");
        Ok(())
    }
}
