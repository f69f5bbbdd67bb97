//! Requests and results: validate, choose a method, run.

pub mod calibration;
pub mod context;
pub mod estimate;
pub mod flow;
pub mod footprint;
mod grids;
pub mod input;
pub mod nested;
pub mod pilot;
pub mod price;
pub mod problem;
pub mod request;
pub mod risk;
pub mod search;
pub mod settings;
pub mod simulation;

pub use self::context::{Context, Progress, RunError};
pub use self::estimate::Estimate;

/// Changes whenever the same request and seed could give other bits. It keys the pilot cache and the workers' queue.
pub const ENGINE_VERSION: &str = "3";
