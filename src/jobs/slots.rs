//! Who may run.
//!
//! Slots go to jobs in order of arrival. No one knows beforehand which jobs are short, so while every slot is
//! taken, each waiting job gets one brief trial. Trials go to the newest job first, so that a backlog of long
//! jobs does not delay a short one. A large job first waits for its memory, and gets no trial.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, oneshot};

use crate::tasks::footprint::MIB;

/// Only a few jobs run at once, so those that are expected to take no more than this are not counted.
const SMALL_BYTES: usize = 32 * MIB;

/// A place among the running jobs, and the memory for it.
pub(super) struct Slot {
    _permits: [OwnedSemaphorePermit; 2],
}

pub(super) struct Slots {
    slots: Arc<Semaphore>,
    /// A permit for each mebibyte.
    memory: Arc<Semaphore>,
    trials: Arc<Mutex<Trials>>,
    quarantine: Semaphore,
}

struct Trials {
    free: usize,
    /// Newest last.
    waiting: Vec<oneshot::Sender<Trial>>,
}

/// The right to run on trial. Dropping it passes it on.
pub(super) struct Trial(Option<Arc<Mutex<Trials>>>);

impl Slots {
    pub fn new(count: usize, trials: usize, mib: u32) -> Self {
        let trials = Trials { free: trials, waiting: Vec::new() };
        Self {
            slots: Arc::new(Semaphore::new(count)),
            memory: Arc::new(Semaphore::new(mib as usize)),
            trials: Arc::new(Mutex::new(trials)),
            quarantine: Semaphore::new(1),
        }
    }

    /// For a job that is expected to take these bytes, which are within the limit.
    pub fn try_take(&self, bytes: usize) -> Option<Slot> {
        let memory = self.memory.clone().try_acquire_many_owned(counted_mib(bytes)).ok()?;
        Some(Slot { _permits: [memory, self.slots.clone().try_acquire_owned().ok()?] })
    }

    pub async fn take(&self, bytes: usize) -> Slot {
        let memory = self.memory.clone().acquire_many_owned(counted_mib(bytes)).await;
        let permits = [memory, self.slots.clone().acquire_owned().await];
        Slot { _permits: permits.map(|permit| permit.expect("the semaphores are never closed")) }
    }

    pub async fn take_trial(&self) -> Trial {
        let turn = {
            let mut trials = lock(&self.trials);
            if trials.free > 0 {
                trials.free -= 1;
                return Trial(Some(self.trials.clone()));
            }
            let (sender, turn) = oneshot::channel();
            trials.waiting.retain(|waiter| !waiter.is_closed());
            trials.waiting.push(sender);
            turn
        };
        turn.await.expect("a waiter is dropped only when it has left")
    }

    /// Jobs that were running when the process died take turns, so that the guilty one takes no other with it.
    pub async fn enter_quarantine(&self) -> SemaphorePermit<'_> {
        self.quarantine.acquire().await.expect("the semaphore is never closed")
    }
}

pub(super) fn counted_mib(bytes: usize) -> u32 {
    if bytes > SMALL_BYTES { bytes.div_ceil(MIB) as u32 } else { 0 }
}

impl Drop for Trial {
    fn drop(&mut self) {
        let Some(shared) = self.0.take() else { return };
        loop {
            let mut trials = lock(&shared);
            let Some(waiter) = trials.waiting.pop() else { return trials.free += 1 };
            drop(trials);
            match waiter.send(Trial(Some(shared.clone()))) {
                Ok(()) => return,
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
    }
}

fn lock(trials: &Mutex<Trials>) -> MutexGuard<'_, Trials> {
    trials.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn large_jobs_wait_for_their_memory_in_turn_and_small_ones_pass_them() {
        let slots = Slots::new(4, 1, 1000);
        let first = slots.take(600 * MIB).await;
        let [mut second, mut third] = [500, 100].map(|mib| Box::pin(slots.take(mib * MIB)));
        assert!(second.as_mut().now_or_never().is_none() && third.as_mut().now_or_never().is_none());
        assert!(slots.try_take(SMALL_BYTES).is_some() && slots.take(SMALL_BYTES).now_or_never().is_some());
        drop(first);
        let running = [second, third].map(|job| job.now_or_never().expect("both fit"));
        assert!(slots.try_take(401 * MIB).is_none() && slots.try_take(400 * MIB).is_some());
        drop(running);
    }

    #[tokio::test]
    async fn a_trial_goes_to_the_newest_job_that_still_waits() {
        let slots = Slots::new(1, 2, 100);
        let mut held = join_all((0..2).map(|_| slots.take_trial())).await;
        let [mut oldest, mut newer, mut gone] = [(); 3].map(|()| Box::pin(slots.take_trial()));
        for waiter in [&mut oldest, &mut newer, &mut gone] {
            assert!(waiter.now_or_never().is_none());
        }
        drop(gone);
        held.pop();
        assert!(oldest.as_mut().now_or_never().is_none());
        drop(newer.now_or_never().expect("the newer job's turn"));
        drop(oldest.now_or_never().expect("the oldest job's turn"));
        assert_eq!(lock(&slots.trials).free, 1);
    }
}
