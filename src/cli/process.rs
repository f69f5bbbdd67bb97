//! What a long-lived process needs: a runtime, a log, and signals.

use std::io::{self, IsTerminal};

use tokio::sync::mpsc;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use super::{Failure, cannot};

/// Every connection takes a file descriptor, and the usual limit of 1024 would let idle clients use them all.
const WANTED_DESCRIPTORS: u64 = 65_536;

pub(super) fn run_service(service: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    start_log();
    rlimit::increase_nofile_limit(WANTED_DESCRIPTORS).ok();
    let runtime = tokio::runtime::Runtime::new().map_err(cannot("start the runtime"))?;
    let outcome = runtime.block_on(service);
    runtime.shutdown_background();
    outcome
}

/// Text for a person at a terminal, and JSON lines otherwise.
fn start_log() {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).with_env_var("TELESCOPE_LOG");
    let log =
        tracing_subscriber::fmt().with_env_filter(filter.from_env_lossy()).with_writer(io::stderr).with_target(false);
    // Reporting a failed write would panic when standard error is closed or its disk is full.
    let log = log.log_internal_errors(false);
    if io::stderr().is_terminal() {
        log.init();
    } else {
        log.json().flatten_event(true).with_span_list(false).init();
    }
    std::panic::set_hook(Box::new(|panic| tracing::error!(%panic, "panicked")));
}

/// Yields once for each Ctrl-C or SIGTERM.
pub(super) fn stop_signals() -> Result<mpsc::UnboundedReceiver<()>, Failure> {
    let (sender, signals) = mpsc::unbounded_channel();
    #[cfg(unix)]
    let sources = {
        use tokio::signal::unix::{SignalKind, signal};
        [signal(SignalKind::interrupt()), signal(SignalKind::terminate())]
    };
    #[cfg(windows)]
    let sources = [tokio::signal::windows::ctrl_c()];
    for source in sources {
        let (mut source, sender) = (source.map_err(cannot("listen for signals"))?, sender.clone());
        tokio::spawn(async move { while source.recv().await.is_some() && sender.send(()).is_ok() {} });
    }
    Ok(signals)
}
