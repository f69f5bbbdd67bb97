//! Computing spans on other machines, through a JetStream work queue.
//!
//! A span is a pure function, so computing it twice does no harm. JetStream redelivers the tasks of a worker that
//! dies. For anything else that goes wrong there is one remedy: withdraw the work, and compute on the server.

mod broker;
mod census;
mod executor;
mod queue;
mod round;
mod session;
mod specs;
pub mod wire;
mod worker;

pub use self::broker::{Broker, Security};
pub use self::executor::ClusterExecutor;
pub use self::worker::work;
