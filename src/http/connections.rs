//! Accepting connections. `axum::serve` has no timeouts, so a silent client could keep one for ever.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_io_timeout::TimeoutStream;

use super::observe;

/// Bounds the request line and headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// How long the last replies may take once the server has stopped.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);

/// Serves until `stop` completes. A client that neither sends nor reads for `client_timeout` is dropped.
pub async fn serve(listener: TcpListener, router: Router, client_timeout: Duration, stop: impl Future<Output = ()>) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(client_timeout);
    http.max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_HEAD_BYTES);
    // Each open connection holds a receiver.
    let (closing, mut stop) = (watch::Sender::new(()), pin!(stop));
    // Handlers are turned into services once, and not at each request.
    let service = TowerToHyperService::new(router.with_state(()));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        match accepted {
            Ok((mut socket, _)) => {
                let (http, service, closing) = (http.clone(), service.clone(), closing.subscribe());
                tokio::spawn(async move {
                    let outcome = answer(&mut socket, http, service, client_timeout, closing).await;
                    // hyper replies to a request that it cannot parse, and then reports it.
                    if outcome.inspect_err(observe::broken_connection).err().is_none_or(|error| error.is_parse()) {
                        tokio::time::timeout(client_timeout, linger(socket)).await.ok();
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
    drop(listener);
    closing.send_replace(());
    tokio::time::timeout(CLOSE_PATIENCE, closing.closed()).await.ok();
}

async fn answer(
    socket: &mut TcpStream,
    http: http1::Builder,
    service: TowerToHyperService<Router>,
    client_timeout: Duration,
    mut closing: watch::Receiver<()>,
) -> hyper::Result<()> {
    socket.set_nodelay(true).ok();
    let mut socket = TimeoutStream::new(socket);
    socket.set_write_timeout(Some(client_timeout));
    let mut connection = pin!(http.serve_connection(TokioIo::new(Box::pin(socket)), service));
    tokio::select! {
        outcome = connection.as_mut() => return outcome,
        _ = closing.changed() => connection.as_mut().graceful_shutdown(),
    }
    connection.await
}

/// Discards whatever the client is still sending. Closing on unread data would reset the connection, and the client
/// would never see the reply (RFC 9112, section 9.6).
async fn linger(mut socket: TcpStream) {
    socket.shutdown().await.ok();
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.ok();
}
