//! What a process needs: a runtime, and signals.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use tokio::sync::mpsc;

use super::{Failure, cannot, log};

/// Every connection takes a file descriptor, and the usual limit of 1024 would let idle clients use them all.
const WANTED_DESCRIPTORS: u64 = 65_536;

/// Whether a signal should end the process at once, because no command is listening for it.
static UNHEARD: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| Arc::new(true.into()));

pub(super) fn run_service(service: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    log::start()?;
    rlimit::increase_nofile_limit(WANTED_DESCRIPTORS).ok();
    let runtime = tokio::runtime::Runtime::new().map_err(cannot("start the runtime"))?;
    let outcome = runtime.block_on(service);
    runtime.shutdown_background();
    outcome
}

/// Linux does not end process 1 of a container for a signal that it has no handler for.
pub(super) fn end_on_signals_as_process_one() {
    if std::process::id() == 1 {
        for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 128 + signal, UNHEARD.clone()).ok();
        }
    }
}

/// A write past `ulimit -f` then fails as on a full disk, where it would have ended the process.
pub(super) fn outlive_file_size_limit() {
    #[cfg(unix)]
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default()).ok();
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
    UNHEARD.store(false, Ordering::SeqCst);
    Ok(signals)
}
