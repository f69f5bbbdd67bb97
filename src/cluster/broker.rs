//! The connection to NATS, and the names that servers and workers agree on.

use std::path::PathBuf;
use std::time::Duration;

use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::{self, stream};
use async_nats::{Client, ConnectOptions, Error, Event, ServerAddr};
use percent_encoding::percent_decode_str;
use tokio::sync::watch;

/// How long a worker may be silent before its task goes to another.
pub(super) const ACK_WAIT: Duration = Duration::from_secs(2);
/// A task that kills the workers that take it is left to the server after this many.
const MAX_DELIVERIES: i64 = 3;
/// Clears away the tasks of a server that died.
const MAX_TASK_AGE: Duration = Duration::from_secs(3600);
/// Each worker thread either waits for a task or holds one.
const MAX_WORKER_THREADS: i64 = 100_000;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(250);
const CONSUMER: &str = "workers";

/// What a broker may ask for beside a user, password or token in its URL.
#[derive(Default)]
pub struct Security {
    pub credentials: Option<PathBuf>,
    pub authority: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone)]
pub struct Broker {
    pub(super) client: Client,
    pub(super) jetstream: jetstream::Context,
    /// Told whenever the connection is lost or made.
    link: watch::Receiver<()>,
    engine_version: String,
}

impl Broker {
    /// Connects in the background, and again whenever the connection is lost. `urls` is a list with commas.
    ///
    /// Every name holds `engine_version`, so versions can share a broker and never see each other's work.
    pub async fn connect(urls: &str, security: Security, engine_version: &str) -> Result<Self, Error> {
        let addresses = urls.split(',').map(|url| url.trim().parse()).collect::<Result<Vec<ServerAddr>, _>>()?;
        let (changed, mut link) = watch::channel(());
        let options = secure(&addresses[0], security)
            .await?
            .name("telescope")
            .retry_on_initial_connect()
            .reconnect_delay_callback(|attempts| RECONNECT_DELAY * attempts.saturating_sub(1).min(8) as u32)
            .request_timeout(Some(REQUEST_TIMEOUT))
            .event_callback(move |event| {
                if matches!(event, Event::Connected | Event::Disconnected) {
                    changed.send_replace(());
                }
                // async-nats logs each event itself.
                async {}
            });
        let client = options.connect(addresses).await?;
        // A broker that is there is then not reported missing at every start.
        tokio::time::timeout(RECONNECT_DELAY, link.changed()).await.ok();
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(REQUEST_TIMEOUT);
        Ok(Self { client, jetstream, link, engine_version: engine_version.replace('.', "_") })
    }

    /// `telescope.VERSION.TOPIC.SESSION`.
    pub(super) fn subject(&self, topic: &str, session: &str) -> String {
        format!("telescope.{}.{topic}.{session}", self.engine_version)
    }

    fn stream_name(&self) -> String {
        format!("TELESCOPE_{}", self.engine_version)
    }

    /// The queue that all workers share, made if need be. It is kept in memory: the server can make any task again.
    pub(super) async fn queue(&self) -> Result<PullConsumer, Error> {
        if self.client.connection_state() != async_nats::connection::State::Connected {
            return Err("not connected to the broker".into());
        }
        let stream = stream::Config {
            name: self.stream_name(),
            subjects: vec![self.subject("tasks", "*")],
            retention: stream::RetentionPolicy::WorkQueue,
            storage: stream::StorageType::Memory,
            max_age: MAX_TASK_AGE,
            ..Default::default()
        };
        let consumer = pull::Config {
            durable_name: Some(CONSUMER.into()),
            ack_wait: ACK_WAIT,
            max_deliver: MAX_DELIVERIES,
            max_waiting: MAX_WORKER_THREADS,
            max_ack_pending: MAX_WORKER_THREADS,
            ..Default::default()
        };
        Ok(self.jetstream.get_or_create_stream(stream).await?.get_or_create_consumer(CONSUMER, consumer).await?)
    }

    /// Takes a session's tasks off the queue, and tells the workers that hold some to stop.
    pub(super) async fn withdraw(&self, session: &str) -> Result<(), Error> {
        let stream = self.jetstream.get_stream_no_info(self.stream_name()).await?;
        stream.purge().filter(self.subject("tasks", session)).await?;
        Ok(self.client.publish(self.subject("withdrawn", session), Default::default()).await?)
    }

    /// Completes when the connection is next lost or made, counting from this call.
    pub(super) fn link_changed(&self) -> impl Future<Output = ()> + use<> {
        let mut link = self.link.clone();
        link.mark_unchanged();
        async move { link.changed().await.unwrap_or(()) }
    }
}

async fn secure(address: &ServerAddr, security: Security) -> Result<ConnectOptions, Error> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let mut options = match (address.username().map(decode), address.password().map(decode)) {
        (Some(user), Some(password)) => ConnectOptions::with_user_and_password(user, password),
        (Some(token), None) => ConnectOptions::with_token(token),
        _ => ConnectOptions::new(),
    };
    // The client reads certificates only once it reaches the broker, which is too late to refuse a wrong path.
    let identity = security.identity.iter().flat_map(|(certificate, key)| [certificate, key]);
    for file in identity.chain(&security.authority).chain(&security.credentials) {
        std::fs::File::open(file).map_err(|error| format!("{}: {error}", file.display()))?;
    }
    if let Some(file) = security.credentials {
        options = options.credentials_file(file).await?;
    }
    if let Some(file) = security.authority {
        options = options.add_root_certificates(file).require_tls(true);
    }
    if let Some((certificate, key)) = security.identity {
        options = options.add_client_certificate(certificate, key).require_tls(true);
    }
    Ok(options)
}
