//! The command line.

mod backup;
mod cluster;
mod compute;
mod healthcheck;
mod log;
mod process;
mod serve;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::backup::BackupOptions;
use self::cluster::WorkerOptions;
use self::compute::ComputeOptions;
use self::serve::{Listen, ServeOptions};
use crate::Kind;

const AFTER_HELP: &str = "\
Examples:
  telescope                            serve on http://127.0.0.1:8080
  telescope price examples/asian.json  price one request, with no server

Exit codes: 0 done, 1 failed, 2 bad arguments, 3 bad request.";

/// Prices derivatives by multilevel Monte Carlo, with an error that includes bias.
///
/// With no command, it serves.
#[derive(Parser)]
#[command(name = "telescope", version, args_conflicts_with_subcommands = true, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: ServeOptions,
}

#[derive(Subcommand)]
enum Command {
    /// Serve the HTTP API, the playground at / and the API browser at /docs
    Serve(ServeOptions),
    /// Price a contract
    Price(ComputeOptions),
    /// Price a book of trades
    Book(ComputeOptions),
    /// Measure a portfolio's expected shortfall, value at risk or chance of loss
    Risk(ComputeOptions),
    /// Estimate the flow through a random medium
    Flow(ComputeOptions),
    /// Test convergence, and predict what each estimator would cost
    Pilot(ComputeOptions),
    /// Fit a model to market quotes
    Calibrate(ComputeOptions),
    /// Compute batches for the servers on a NATS broker
    Worker(WorkerOptions),
    /// Copy the database, even while a server is using it
    Backup(BackupOptions),
    /// Print the OpenAPI document
    Openapi,
    /// Exit with 0 if the server on this machine accepts jobs
    Healthcheck(Listen),
}

/// Why a command did not succeed.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    Arguments(String),
    #[error("{0}")]
    Request(String),
}

/// For `map_err`: a failure that says what was being attempted.
fn cannot<E: std::fmt::Display>(attempt: impl std::fmt::Display) -> impl FnOnce(E) -> Failure {
    move |error| Failure::Failed(format!("cannot {attempt}: {error}"))
}

impl Cli {
    pub fn run(self) -> ExitCode {
        process::end_on_signals_as_process_one();
        process::outlive_file_size_limit();
        let outcome = match self.command.unwrap_or(Command::Serve(self.serve)) {
            Command::Serve(options) => process::run_service(options.serve()),
            Command::Price(options) => options.compute(Kind::Price),
            Command::Book(options) => options.compute(Kind::Book),
            Command::Risk(options) => options.compute(Kind::Risk),
            Command::Flow(options) => options.compute(Kind::Flow),
            Command::Pilot(options) => options.compute(Kind::Pilot),
            Command::Calibrate(options) => options.compute(Kind::Calibration),
            Command::Worker(options) => process::run_service(options.work()),
            Command::Backup(options) => process::run_service(options.back_up()),
            Command::Openapi => print(&crate::http::document()),
            Command::Healthcheck(Listen { listen }) => healthcheck::ask(listen),
        };
        let Err(failure) = outcome else { return ExitCode::SUCCESS };
        eprintln!("error: {failure}");
        ExitCode::from(match failure {
            Failure::Failed(_) => 1,
            Failure::Arguments(_) => 2,
            Failure::Request(_) => 3,
        })
    }
}

/// Unlike `print!`, this does not panic when a reader such as `head` leaves early.
fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(cannot("write the output")(error)),
        _ => Ok(()),
    }
}
