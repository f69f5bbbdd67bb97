//! Prices derivatives by multilevel Monte Carlo, with an error that includes bias.

mod figures;
mod http;
mod invalid;
mod jobs;
pub mod models;
pub mod products;
mod store;

// Open to this crate's binary, tests and benchmarks. They are no part of the stable API.
#[doc(hidden)]
pub mod analytic;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod cluster;
#[doc(hidden)]
pub mod estimators;
#[doc(hidden)]
pub mod numerics;
#[doc(hidden)]
pub mod samplers;
#[doc(hidden)]
pub mod tasks;

pub use self::estimators::stop::Cancel;
pub use self::invalid::{FieldError, Invalid, Warning};
pub use self::tasks::input::ParseError;
pub use self::tasks::request::{Kind, Outcome, Request};
pub use self::tasks::{Context, ENGINE_VERSION, Estimate, Progress, RunError};
