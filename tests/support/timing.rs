//! Timing for the benchmarks. Whatever is compared is timed in turns, so that a busy moment hits both sides.

#![allow(dead_code, reason = "each binary uses its own part")]

use std::hint::black_box;
use std::time::Instant;

pub fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median seconds of each of `N` variants over `rounds` turns.
pub fn race<const N: usize, T>(rounds: usize, mut variant: impl FnMut(usize) -> T) -> [f64; N] {
    let turns: Vec<[f64; N]> = (0..rounds).map(|_| std::array::from_fn(|at| seconds(|| variant(at)))).collect();
    std::array::from_fn(|at| median(turns.iter().map(|turn| turn[at]).collect()))
}

/// Runs the parts that the command line names, or all of them if it names none.
pub fn run_named(parts: &[(&str, fn())]) {
    let named = |name: &str| std::env::args().any(|argument| argument == name);
    let all = parts.iter().all(|(name, _)| !named(name));
    parts.iter().filter(|(name, _)| all || named(name)).for_each(|(_, run)| run());
}
