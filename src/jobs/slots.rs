//! Who may run.
//!
//! Slots go to jobs in order of arrival. No one knows beforehand which jobs are short, so while every slot is
//! taken, each waiting job gets one brief trial. Trials go to the newest job first, so that a backlog of long
//! jobs does not delay a short one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, oneshot};

pub(super) type Slot = OwnedSemaphorePermit;

pub(super) struct Slots {
    slots: Arc<Semaphore>,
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
    pub fn new(count: usize, trials: usize) -> Self {
        let trials = Trials { free: trials, waiting: Vec::new() };
        Self {
            slots: Arc::new(Semaphore::new(count)),
            trials: Arc::new(Mutex::new(trials)),
            quarantine: Semaphore::new(1),
        }
    }

    pub fn try_take(&self) -> Option<Slot> {
        self.slots.clone().try_acquire_owned().ok()
    }

    pub async fn take(&self) -> Slot {
        self.slots.clone().acquire_owned().await.expect("the semaphore is never closed")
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
    async fn a_trial_goes_to_the_newest_job_that_still_waits() {
        let slots = Slots::new(1, 2);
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
