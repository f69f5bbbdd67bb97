//! The engine against a plain simulator and a grid, on random scripts. See `docs/testing.md`.
//!
//! `cargo bench --bench random_scripts -- 0 5000` runs 5,000 seeds from 0.

#[path = "../tests/support/plain/mod.rs"]
mod plain;
#[path = "../tests/support/pricers.rs"]
mod pricers;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use serde_json::Value;
use telescope::Context;

use self::plain::comparison::{self, Trial};
use self::plain::{detours, draw, features, report, switches};

#[derive(Parser)]
struct Options {
    /// The first seed. Those from 1000000 on give scripts of one payment
    #[arg(default_value_t = 0)]
    first: u64,
    /// How many scripts to draw
    #[arg(default_value_t = 5000)]
    count: u64,
    /// The `method` of every request, as JSON
    #[arg(long, value_parser = |text: &str| text.parse::<Value>())]
    method: Option<Value>,
    /// Also prices each script with each pass and each flag of `method` off in turn
    #[arg(long)]
    each_off: bool,
    /// Runs only the scripts with a feature whose name starts with this
    #[arg(long, default_value = "")]
    only: String,
    /// Reaches each price by a scenario from another market and day, or by solving for a fee
    #[arg(long, value_parser = ["scenario", "solving"])]
    detour: Option<String>,
    /// A `telescope` executable to price with, in place of this build
    #[arg(long)]
    executable: Option<PathBuf>,
    /// Cargo passes this to every benchmark
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let Options { first, count, method, each_off, only, detour, executable, .. } = Options::parse();
    let (context, start) = (Context::new(0).unwrap(), Instant::now());
    let direct = |request: &Value| match &executable {
        Some(executable) => pricers::by_executable(executable, request),
        None => pricers::in_process(&context, request),
    };
    let engine = |request: &Value| match detour.as_deref() {
        Some("scenario") => detours::by_scenario(&direct, request),
        Some(_) => detours::by_solving(&direct, request),
        None => direct(request),
    };
    let show = |trial: &Trial| report::remark(trial).into_iter().for_each(|remark| println!("{remark}\n"));
    let is_wanted = |&seed: &u64| features::of(&draw::case(seed)).iter().any(|name| name.starts_with(&only));
    let seeds = Vec::from_iter(
        (first..first + count)
            .filter(is_wanted)
            .filter(|&seed| detour.as_deref() != Some("solving") || detours::pays_a_fee(seed)),
    );
    let switches = if each_off { switches::all() } else { Vec::new() };
    let trials = comparison::run(&seeds, method.as_ref(), &switches, &engine, show);
    if each_off {
        println!("{}", report::by_switch(&trials, &switches));
    }
    println!("{} The run took {:.0} s.", report::coverage(&trials), start.elapsed().as_secs_f64());
    if trials.iter().all(Trial::passes) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
