//! Ending a computation early: when it is cancelled, or when its time is up.
//!
//! A search or a run of samples is given a [`Stop`], and winds up by itself. Compiling, fitting and the kernels have nothing to
//! show for half their work, and much of it is done lazily inside other calls. So they only call [`heed`] as they go, which
//! unwinds to the nearest [`Stop::enforce`]. Salsa cancels its queries in the same way.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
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

thread_local! {
    static IN_FORCE: RefCell<Stop> = RefCell::default();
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

    /// For the work without which there is no answer at all. Only the stop that is in force then limits its time.
    pub fn without_deadline(&self) -> Self {
        Self { cancel: self.cancel.clone(), deadline: None }
    }

    /// The one that [`heed`] obeys on this thread.
    pub fn in_force() -> Self {
        IN_FORCE.with_borrow(Self::clone)
    }

    /// This one with the earlier of its own deadline and the one in force. Work that goes to another thread takes that along.
    pub fn tightened(&self) -> Self {
        let deadline = self.deadline.into_iter().chain(IN_FORCE.with_borrow(|outer| outer.deadline)).min();
        Self { cancel: self.cancel.clone(), deadline }
    }

    /// Does some work on this thread, unless this stop or the deadline already in force interrupts it.
    pub fn enforce<T, E: From<Halt>>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let own = self.tightened();
        own.check()?;
        let outer = IN_FORCE.replace(own);
        // Shared state is only ever filled in once a value is whole, so unwinding leaves none half made.
        let outcome = catch_unwind(AssertUnwindSafe(work));
        IN_FORCE.set(outer);
        outcome.unwrap_or_else(|cause| Err((*cause.downcast::<Halt>().unwrap_or_else(|bug| resume_unwind(bug))).into()))
    }
}

/// Interrupts the work in hand if the stop in force says so. It reads the clock, so a loop calls it about once a millisecond.
/// A program that aborts on a panic cannot unwind, and is stopped only between batches.
pub fn heed() {
    if let (Err(halt), true) = (IN_FORCE.with_borrow(Stop::check), cfg!(panic = "unwind")) {
        resume_unwind(Box::new(halt));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn endless() -> Result<(), Halt> {
        loop {
            heed();
        }
    }

    #[test]
    fn an_inner_stop_cannot_outlast_an_outer_one_and_leaves_it_in_force() {
        let soon = || Stop { deadline: Some(Instant::now() + Duration::from_millis(20)), ..Stop::default() };
        assert_eq!(soon().enforce(|| Stop::default().enforce(endless)), Err(Halt::OutOfTime));
        let outer = Stop::default();
        let halt = outer.enforce(|| {
            assert_eq!(soon().enforce(endless), Err(Halt::OutOfTime));
            outer.cancel.cancel();
            endless()
        });
        assert_eq!(halt, Err(Halt::Cancelled));
        assert_eq!(Stop::in_force().check(), Ok(()));
    }

    #[test]
    #[should_panic = "a bug"]
    fn a_panic_is_not_taken_for_a_halt() {
        Stop::default().enforce::<(), Halt>(|| panic!("a bug")).ok();
    }
}
