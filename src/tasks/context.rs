//! What a run needs besides its request.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::footprint::Footprint;
use crate::estimators::Executor;
use crate::estimators::cache::{NoCache, PilotCache};
use crate::estimators::executor::LocalExecutor;
use crate::invalid::Invalid;
use crate::stop::{Cancel, Halt, Stop};

/// Work without which there is no result may go on past `max_seconds` for this long, and for this share of them.
const GRACE: Duration = Duration::from_secs(1);
const GRACE_SHARE: f64 = 0.1;
/// The most that one job may be expected to take, unless its context says otherwise.
const JOB_BYTES: usize = 2 << 30;
/// The longest that `max_seconds` can be.
const DAY: Duration = Duration::from_secs(86_400);

/// How far a run has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Progress {
    /// The estimated share of the work that is done, from 0 to 1. It can fall when more work is found.
    pub fraction: f64,
    /// The estimate so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<f64>,
    /// Its error, or a calibration's root mean square residual.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rmse: Option<f64>,
    /// A calibration's iterations so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub iteration: Option<u32>,
}

/// Why a run gave no result.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    #[error("invalid request: {0}")]
    Invalid(#[from] Invalid),
    #[error("cancelled")]
    Cancelled,
    #[error("max_seconds passed before there was any estimate; allow more time, or ask for less in one request")]
    OutOfTime,
    #[error("{0}")]
    Failed(String),
}

impl From<Halt> for RunError {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Cancelled => Self::Cancelled,
            Halt::OutOfTime => Self::OutOfTime,
            Halt::OverAllowance => Self::Failed("the pilot needed more work than it was allowed".into()),
            Halt::Failed(reason) => Self::Failed(reason),
        }
    }
}

/// Threads to compute on, a way to cancel, and a listener for progress. Clones share the threads.
#[derive(Clone)]
pub struct Context {
    pub(crate) executor: Arc<dyn Executor>,
    pub(crate) cache: Arc<dyn PilotCache>,
    /// Its deadline is when the best estimate so far is due.
    stop: Stop,
    /// The most bytes that a job may be expected to take, and the most runs of this job that go on at once.
    memory_limit: usize,
    width: usize,
    pub(crate) on_progress: Arc<dyn Fn(Progress) + Send + Sync>,
}

impl Context {
    /// Starts `threads` threads, or one for each core if that is 0.
    pub fn new(threads: usize) -> Result<Self, RunError> {
        let executor = LocalExecutor::new(threads).map_err(|error| RunError::Failed(error.to_string()))?;
        Ok(Self::from_parts(Arc::new(executor), Arc::new(NoCache)))
    }

    #[doc(hidden)]
    pub fn from_parts(executor: Arc<dyn Executor>, cache: Arc<dyn PilotCache>) -> Self {
        Self {
            executor,
            cache,
            stop: Stop::default(),
            memory_limit: JOB_BYTES,
            width: usize::MAX,
            on_progress: Arc::new(|_| ()),
        }
    }

    pub fn with_cancel(self, cancel: Cancel) -> Self {
        Self { stop: Stop { cancel, ..self.stop }, ..self }
    }

    /// A request that is expected to take more memory than this is refused as invalid. It is 2 GiB at first.
    pub fn with_memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: bytes, ..self }
    }

    pub(crate) fn holding(&self, footprint: Footprint) -> Result<Self, Invalid> {
        footprint.check(self.memory_limit).map(|()| Self { width: footprint.width(), ..self.clone() })
    }

    /// Does all of a job's work within `seconds` and their grace.
    pub(crate) fn lasting<T>(
        &self,
        seconds: f64,
        work: impl FnOnce(&Self) -> Result<T, RunError>,
    ) -> Result<T, RunError> {
        let (time, start) = (Duration::from_secs_f64(seconds), Instant::now());
        let context = Self { stop: self.stop_at(start + time), ..self.clone() };
        self.stop_at(start + time + GRACE + time.mul_f64(GRACE_SHARE)).enforce(|| work(&context))
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.stop.deadline.unwrap_or_else(|| Instant::now() + DAY)
    }

    /// The moment by which this share of the time that is left will have passed.
    pub(crate) fn after_share(&self, share: f64) -> Instant {
        let (now, deadline) = (Instant::now(), self.deadline());
        deadline.min(now + deadline.saturating_duration_since(now).mul_f64(share))
    }

    /// For a stage that may take this share of the time that is left.
    pub(crate) fn for_share(&self, share: f64) -> Self {
        Self { stop: self.stop_at(self.after_share(share)), ..self.clone() }
    }

    /// The same with its deadline half way to the limit that is in force.
    pub(crate) fn with_half_its_grace(&self) -> Self {
        let deadline = self.deadline();
        let grace = Stop::in_force().deadline.map_or(DAY, |limit| limit.saturating_duration_since(deadline));
        Self { stop: self.stop_at(deadline + grace / 2), ..self.clone() }
    }

    pub(crate) fn is_late(&self) -> bool {
        Instant::now() >= self.deadline()
    }

    pub(crate) fn stop_at(&self, deadline: Instant) -> Stop {
        Stop { cancel: self.stop.cancel.clone(), deadline: Some(deadline) }
    }

    /// Does work that would improve on an estimate in hand. It has half of the grace that is left, so that there is time to report that
    /// estimate if it comes to nothing.
    pub(crate) fn improving<T, E>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<Option<T>, E>
    where
        E: From<Halt> + PartialEq,
    {
        match self.with_half_its_grace().stop.enforce(work) {
            Err(error) if error == Halt::OutOfTime.into() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// For a part of the work that takes the progress from one share to another, and whose figures are not the result's.
    pub(crate) fn within(&self, [from, to]: [f64; 2]) -> Self {
        let listener = self.on_progress.clone();
        self.clone().with_progress(move |own| {
            listener(Progress { fraction: from + own.fraction * (to - from), ..Progress::default() })
        })
    }

    /// The same for parts that may run side by side, each with a share of the progress in proportion to its weight.
    pub(crate) fn divided(&self, [from, to]: [f64; 2], weights: impl Iterator<Item = f64> + Clone) -> Vec<Self> {
        let (all, reached) = (weights.clone().sum::<f64>(), Arc::new(Mutex::new(from)));
        let of_part = |weight: f64| {
            let (listener, reached, before) = (self.on_progress.clone(), reached.clone(), Mutex::new(0.0));
            self.clone().with_progress(move |Progress { fraction, .. }| {
                let mut reached = reached.lock().unwrap_or_else(PoisonError::into_inner);
                let before = std::mem::replace(&mut *before.lock().unwrap_or_else(PoisonError::into_inner), fraction);
                *reached += (fraction - before) * (to - from) * weight / all;
                listener(Progress { fraction: *reached, ..Progress::default() });
            })
        };
        weights.map(of_part).collect()
    }

    /// Runs a task for each number below `count`, on this machine's threads. They are started in order and none after one has
    /// failed, so the error is that of the first that would.
    pub(crate) fn each<T: Send + Sync>(
        &self,
        count: usize,
        task: impl Fn(usize) -> Result<T, RunError> + Sync,
    ) -> Result<Vec<T>, RunError> {
        let (results, has_failed) = (Vec::from_iter((0..count).map(|_| OnceLock::new())), AtomicBool::new(false));
        let next = AtomicUsize::new(0);
        self.executor.share(count.min(self.width), &|_| {
            while !has_failed.load(Ordering::Relaxed)
                && let at = next.fetch_add(1, Ordering::Relaxed)
                && at < count
            {
                let result = Stop::in_force().enforce(|| task(at));
                has_failed.fetch_or(results[at].get_or_init(|| result).is_err(), Ordering::Relaxed);
            }
        });
        results.into_iter().filter_map(OnceLock::into_inner).collect()
    }

    /// `listener` is called on a running thread, perhaps hundreds of times a second.
    pub fn with_progress(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { on_progress: Arc::new(listener), ..self }
    }
}
