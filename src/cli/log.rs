//! The log of a server or worker.

use std::io::{self, IsTerminal, Write};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use super::Failure;
use crate::figures::printable_document;

const VARIABLE: &str = "TELESCOPE_LOG";
/// The crates that write to the log.
const SOURCES: [&str; 7] = ["telescope", "async_nats", "axum", "hyper", "hyper_util", "sqlx", "tower_http"];

/// Text for a person at a terminal, and JSON lines otherwise.
pub(super) fn start() -> Result<(), Failure> {
    let setting = std::env::var_os(VARIABLE).unwrap_or_default();
    let log = tracing_subscriber::fmt().with_env_filter(filter(&setting.to_string_lossy())?);
    // Reporting a failed write would panic when standard error is closed or its disk is full.
    let log = log.with_writer(|| PrintableStderr).with_target(false).log_internal_errors(false);
    if io::stderr().is_terminal() {
        log.init();
    } else {
        log.json().flatten_event(true).with_span_list(false).init();
    }
    std::panic::set_hook(Box::new(|panic| tracing::error!(%panic, "panicked")));
    Ok(())
}

/// A line of the log, which comes in one write, can hold a client's text, such as its path.
struct PrintableStderr;

impl Write for PrintableStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(printable_document(&String::from_utf8_lossy(line)).as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

/// `EnvFilter` alone takes an unknown word for the name of a module, and then logs nothing but that module.
fn filter(setting: &str) -> Result<EnvFilter, Failure> {
    let mut filter = EnvFilter::default().add_directive(LevelFilter::INFO.into());
    for part in setting.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        let known = part.parse::<LevelFilter>().is_ok()
            || part.contains('=')
            || part.split("::").next().is_some_and(|source| SOURCES.contains(&source));
        filter = filter.add_directive(part.parse().ok().filter(|_| known).ok_or_else(|| {
            Failure::Arguments(format!(
                "{VARIABLE} has {part:?}; expected off, error, warn, info, debug or trace, or MODULE=LEVEL"
            ))
        })?);
    }
    Ok(filter)
}
