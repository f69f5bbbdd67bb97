//! Accepting connections. `axum::serve` has no timeouts, so a silent client could keep one for ever.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio_io_timeout::TimeoutStream;

/// Bounds the request line and headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// How long the last replies may take once the server has stopped.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);

/// Serves until `stop` completes. A client that neither sends nor reads for `client_timeout` is dropped.
pub async fn serve(listener: TcpListener, router: Router, client_timeout: Duration, stop: impl Future<Output = ()>) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(client_timeout).max_buf_size(MAX_HEAD_BYTES);
    let (open, mut stop) = (GracefulShutdown::new(), pin!(stop));
    // Handlers are turned into services once, and not at each request.
    let service = TowerToHyperService::new(router.with_state(()));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        match accepted {
            Ok((socket, _)) => {
                socket.set_nodelay(true).ok();
                let mut socket = TimeoutStream::new(socket);
                socket.set_write_timeout(Some(client_timeout));
                tokio::spawn(open.watch(http.serve_connection(TokioIo::new(Box::pin(socket)), service.clone())));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
    drop(listener);
    tokio::time::timeout(CLOSE_PATIENCE, open.shutdown()).await.ok();
}
