//! Real processes on loopback, for the tests and benchmarks of the service.

#![allow(dead_code, reason = "each binary uses its own part")]

pub mod client;
pub mod nats;
pub mod process;
pub mod requests;
pub mod server;

use std::time::{Duration, Instant};

/// Longer than anything takes on a busy machine. It only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `found` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(thing) = found() {
            return thing;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
