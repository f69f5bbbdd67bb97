use std::process::ExitCode;

use clap::Parser;
use telescope::cli::Cli;

/// The system's allocator took a sixth of a small job's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    Cli::parse().run()
}
