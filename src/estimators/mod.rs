//! Estimators as planning rules over one adaptive driver. Nothing here knows what is being sampled.

pub mod batch;
pub mod cache;
pub mod executor;
pub mod group;
pub mod moments;
pub mod sampler;
pub mod stop;

pub use self::executor::Executor;
