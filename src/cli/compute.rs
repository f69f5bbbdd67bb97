//! `telescope price` and its like: one request, with no server.

use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, value_parser};
use indicatif::{ProgressBar, ProgressStyle};

use super::{Failure, cannot, print, table};
use crate::estimators::cache::NoCache;
use crate::estimators::executor::LocalExecutor;
use crate::figures::{printable, printable_document, significant, to_precision_of};
use crate::jobs::memory::{MemoryLimit, WATCH_INTERVAL};
use crate::{Cancel, Context, Invalid, Kind, ParseError, Progress, Request, RunError};

const BAR_STEPS: u64 = 1000;
/// How long a book with a bad field is searched for its other faults.
const LISTING_TIME: Duration = Duration::from_secs(1);

#[derive(Args)]
pub(super) struct Threads {
    /// Threads that compute; 0 means one for each core
    #[arg(long, env = "TELESCOPE_THREADS", value_name = "N", default_value_t = 0, value_parser = value_parser!(u16).range(..=4096))]
    threads: u16,
}

impl Threads {
    pub fn executor(&self) -> Result<LocalExecutor, Failure> {
        LocalExecutor::new(self.threads.into()).map_err(cannot("start the threads"))
    }
}

#[derive(Args)]
pub(super) struct Memory {
    /// The memory beyond which jobs wait or are stopped; one that is expected to take over half of it is refused
    #[arg(long, env = "TELESCOPE_MAX_MEMORY_MIB", value_name = "MIB", default_value_t = 4096, value_parser = value_parser!(u32).range(64..=1 << 24))]
    max_memory_mib: u32,
}

impl Memory {
    pub fn limit(&self) -> MemoryLimit {
        MemoryLimit { mib: self.max_memory_mib }
    }
}

#[derive(Args)]
pub(super) struct ComputeOptions {
    /// The request as JSON, or - for standard input
    file: PathBuf,
    /// Print JSON on a terminal too, as in a pipe
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    threads: Threads,
    #[command(flatten)]
    memory: Memory,
}

impl ComputeOptions {
    pub fn compute(self, kind: Kind) -> Result<(), Failure> {
        let bytes = self.read().map_err(|error| Failure::Request(format!("cannot read {}: {error}", self.name())))?;
        let mut request = Request::read(kind, &bytes, LISTING_TIME).map_err(|error| match error {
            ParseError::Malformed(cause) => Failure::Request(format!("{} is not JSON: {cause}", self.name())),
            ParseError::Invalid(invalid) => self.refusal(kind, &invalid),
        })?;

        // The bar hides itself unless standard error is a terminal.
        let style = ProgressStyle::with_template("{bar:32} {percent:>3}%  {elapsed:>3}  {msg}");
        let bar = ProgressBar::new(BAR_STEPS).with_style(style.expect("the template is valid"));
        let (shown, memory) = (bar.clone(), self.memory.limit());
        let context = Context::from_parts(Arc::new(self.threads.executor()?), Arc::new(NoCache));
        let context = context.with_memory_limit(memory.for_one_job()).with_cancel(cancel_past(memory));
        request.fix_seed();
        let outcome = request.compute(None, &context.with_progress(move |progress| show(&shown, &progress)));
        bar.finish_and_clear();

        let outcome = outcome.map_err(|error| match error {
            RunError::Invalid(invalid) => self.refusal(kind, &invalid),
            RunError::Cancelled => Failure::Failed(memory.passed()),
            error => Failure::Failed(printable(&error.to_string())),
        })?;
        if self.json || !io::stdout().is_terminal() {
            print(&printable_document(&format!("{:#}\n", serde_json::json!(outcome))))
        } else {
            print(&table::render(&outcome))
        }
    }

    fn reads_stdin(&self) -> bool {
        self.file.as_os_str() == "-"
    }

    fn name(&self) -> String {
        if self.reads_stdin() { "standard input".into() } else { printable(&self.file.to_string_lossy()) }
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        if !self.reads_stdin() {
            return std::fs::read(&self.file);
        }
        let mut bytes = Vec::new();
        io::stdin().read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn refusal(&self, kind: Kind, invalid: &Invalid) -> Failure {
        let mut message = format!("{} is not a valid {} request", self.name(), kind.name());
        for error in &invalid.errors {
            // A name from the file must not be able to steer the terminal.
            let place = if error.pointer.is_empty() { "the request" } else { &error.pointer };
            message += &format!("\n  {}: {}", printable(place), printable(&error.detail));
        }
        Failure::Request(message)
    }
}

/// It is cancelled if the process passes its limit of memory.
fn cancel_past(limit: MemoryLimit) -> Cancel {
    let (cancel, mut is_over) = (Cancel::default(), limit.watch(None));
    let handle = cancel.clone();
    std::thread::spawn(move || {
        while !is_over() {
            std::thread::sleep(WATCH_INTERVAL);
        }
        handle.cancel();
    });
    cancel
}

fn show(bar: &ProgressBar, progress: &Progress) {
    if bar.is_hidden() {
        return;
    }
    bar.set_position((progress.fraction * BAR_STEPS as f64) as u64);
    bar.set_message(match *progress {
        Progress { value: Some(value), rmse: Some(rmse), .. } => {
            format!("{} ± {}", to_precision_of(value, rmse), significant(rmse, 2))
        }
        Progress { iteration: Some(at), rmse: Some(rmse), .. } => {
            format!("iteration {at}, rmse {}", significant(rmse, 3))
        }
        _ => String::new(),
    });
}
