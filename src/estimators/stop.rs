//! Ending a computation early.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

/// Why a computation ended early.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    Cancelled,
    OutOfTime,
    /// A pilot would have taken more work than it was allowed.
    OverAllowance,
    /// A sample could not be computed.
    Failed(String),
}

impl Halt {
    pub fn overflow() -> Self {
        Self::Failed("the simulation overflowed: the parameters are too extreme for this scheme".into())
    }
}

/// A handle with which another thread can cancel a run. Clones share one flag.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Stop {
    pub cancel: Cancel,
    pub deadline: Option<Instant>,
}

impl Stop {
    pub fn check(&self) -> Result<(), Halt> {
        if self.cancel.is_cancelled() {
            Err(Halt::Cancelled)
        } else if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            Err(Halt::OutOfTime)
        } else {
            Ok(())
        }
    }

    /// For the work without which there is no answer at all.
    pub fn without_deadline(&self) -> Self {
        Self { cancel: self.cancel.clone(), deadline: None }
    }
}
