//! The connection to NATS, and the names that servers and workers agree on.

use std::path::PathBuf;
use std::time::Duration;

use async_nats::{Client, ConnectOptions, Error, Event, ServerAddr, jetstream};
use percent_encoding::percent_decode_str;
use tokio::sync::watch;

/// async-nats leaves a broker that has been silent for three of these.
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// A frozen broker still accepts connections, so each attempt on it takes this long.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(250);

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
    /// How many brokers must keep the queue.
    pub(super) replicas: Option<usize>,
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
            .ping_interval(PING_INTERVAL)
            .connection_timeout(HANDSHAKE_TIMEOUT)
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
        Ok(Self { client, jetstream, replicas: None, link, engine_version: engine_version.replace('.', "_") })
    }

    pub fn with_replicas(self, replicas: Option<usize>) -> Self {
        Self { replicas, ..self }
    }

    /// `telescope.VERSION.TOPIC.SESSION`.
    pub(super) fn subject(&self, topic: &str, session: &str) -> String {
        format!("telescope.{}.{topic}.{session}", self.engine_version)
    }

    pub(super) fn stream_name(&self) -> String {
        format!("TELESCOPE_{}", self.engine_version)
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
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
