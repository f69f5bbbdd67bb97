//! The numerical engine, through its requests.

mod budgets;
mod choices;
mod contracts;
mod determinism;
#[path = "../support/engine.rs"]
mod engine;
mod error_bars;
mod fields;
mod identities;
mod indices;
mod nested;
#[path = "../support/papers.rs"]
mod papers;
mod pilots;
mod references;
mod weights;
