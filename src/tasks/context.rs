//! What a run needs besides its request.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::estimators::Executor;
use crate::estimators::cache::{NoCache, PilotCache};
use crate::estimators::executor::LocalExecutor;
use crate::estimators::stop::{Cancel, Halt};
use crate::invalid::Invalid;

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
    #[error("{0}")]
    Failed(String),
}

impl From<Halt> for RunError {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Cancelled => Self::Cancelled,
            Halt::OutOfTime => Self::Failed("max_seconds passed before there was any result".into()),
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
    pub(crate) cancel: Cancel,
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
        Self { executor, cache, cancel: Cancel::default(), on_progress: Arc::new(|_| ()) }
    }

    pub fn with_cancel(self, cancel: Cancel) -> Self {
        Self { cancel, ..self }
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
        self.executor.share(count, &|at| {
            if !has_failed.load(Ordering::Relaxed) {
                let result = if self.cancel.is_cancelled() { Err(RunError::Cancelled) } else { task(at) };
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
