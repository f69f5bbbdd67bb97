use std::process::ExitCode;

use clap::Parser;
use telescope::cli::Cli;

fn main() -> ExitCode {
    Cli::parse().run()
}
