//! The task that takes one job from the queue to its end.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::value::{RawValue, to_raw_value};
use tokio_util::sync::CancellationToken;

use super::memory::WATCH_INTERVAL;
use super::slots::{Slot, counted_mib};
use super::{Jobs, Live, Submission, Work};
use crate::store::{JobError, Record, Status, StoreError};
use crate::{Cancel, Context, Invalid, Outcome, ParseError, Progress, RunError};

/// How long a job may run without a slot. If it needs longer, it starts afresh in its turn, to the same bits.
const TRIAL_TIME: Duration = Duration::from_millis(250);
/// A job that has seen this many crashes runs beside no other such job.
const CRASHES_TO_SUSPECT: u32 = 2;
const CRASHES_TO_FAIL: u32 = 5;
const OUT_OF_MEMORY: &str = "out_of_memory";
const SAVE_RETRY: Duration = Duration::from_millis(500);

enum Ending {
    Succeeded(Arc<RawValue>, Progress),
    Failed(JobError),
    Stopped,
}

impl Ending {
    fn write(self, job: &mut Record, live: &Live) {
        match self {
            Self::Succeeded(result, progress) => {
                job.state.progress = Progress { iteration: job.state.progress.iteration, ..progress };
                job.result = Some(result);
                job.state.finish(Status::Succeeded);
            }
            Self::Failed(error) => {
                job.state.error = Some(error);
                job.state.finish(Status::Failed);
            }
            Self::Stopped if live.cancelled.load(Ordering::Relaxed) => job.state.finish(Status::Cancelled),
            Self::Stopped => job.state.requeue(),
        }
    }
}

impl Jobs {
    /// Stores a new job and sets it going. Returns false, and drops the job, if another has its idempotency key.
    pub(super) async fn launch(
        self: Arc<Self>,
        live: Arc<Live>,
        Submission { work, idempotency, head_start, .. }: Submission,
        slot: Option<Slot>,
    ) -> Result<bool, StoreError> {
        let mut run = Box::pin(self.clone().run(live.clone(), work, slot));
        let early = if head_start.is_zero() { None } else { tokio::time::timeout(head_start, &mut run).await.ok() };
        // `run` is not polled again until the job is stored, so no change can come between.
        live.stored.store(true, Ordering::Relaxed);
        let (mut record, unfinished) = (live.record.borrow().clone(), early.is_none().then_some(run));
        if let Some(ending) = early {
            ending.write(&mut record, &live);
        }
        let mut stored = self.store.insert(record.clone(), idempotency.clone()).await;
        if stored.as_ref().is_err_and(|error| give_up_result(&mut record, &live, error)) {
            stored = self.store.insert(record.clone(), idempotency).await;
        }
        match (&stored, unfinished) {
            (Ok(true), Some(run)) => {
                tokio::spawn(async move { self.end(&live, run.await).await });
                return stored;
            }
            (Ok(true), None) => live.publish(record),
            (_, Some(run)) => {
                live.stored.store(false, Ordering::Relaxed);
                live.stop.cancel();
                run.await;
            }
            (_, None) => {}
        }
        self.leave(&live);
        stored
    }

    /// Runs a job that an earlier process stored.
    pub(super) async fn resume(self: Arc<Self>, live: Arc<Live>) {
        let Record { state, request, .. } = live.record.borrow().clone();
        live.stored.store(true, Ordering::Relaxed);
        self.save(&live, |_| ()).await;
        let ending = if state.crashes >= CRASHES_TO_FAIL {
            let detail = format!("the server died {} times while this job was running", state.crashes);
            Ending::Failed(JobError::new("crashed", detail))
        } else {
            let turn = self.reading.lock().await;
            let parsed = tokio::task::spawn_blocking(move || Work::read(state.kind, request.get().as_bytes())).await;
            drop(turn);
            match parsed {
                Ok(Ok(work)) => match self.check_size(&work) {
                    Ok(()) => self.clone().run(live.clone(), Arc::new(work), None).await,
                    Err(invalid) => Ending::Failed(invalid_request(invalid)),
                },
                Ok(Err(ParseError::Invalid(invalid))) => Ending::Failed(invalid_request(invalid)),
                _ => Ending::Failed(JobError::new("internal_error", "the stored request cannot be read")),
            }
        };
        self.end(&live, ending).await;
    }

    /// With a `slot`, the job is already marked as running.
    async fn run(self: Arc<Self>, live: Arc<Live>, work: Arc<Work>, slot: Option<Slot>) -> Ending {
        let mut ending = match slot {
            Some(_slot) => Some(self.compute(&live, &work, &live.stop).await),
            None => self.wait_and_run(&live, &work, self.limits.memory.expected(work.footprint)).await,
        };
        // Which of several jobs took the memory is not known, so each runs again with all of it.
        if matches!(&ending, Some(Ending::Failed(error)) if error.code == OUT_OF_MEMORY)
            && self.unfinished().jobs.len() > 1
        {
            self.save(&live, |job| job.state.requeue()).await;
            ending = self.wait_and_run(&live, &work, self.limits.memory.bytes()).await;
        }
        ending.unwrap_or(Ending::Stopped)
    }

    /// Returns nothing if the job is stopped while it waits for a slot and for these bytes.
    async fn wait_and_run(&self, live: &Arc<Live>, work: &Arc<Work>, bytes: usize) -> Option<Ending> {
        let suspect = live.record.borrow().state.crashes >= CRASHES_TO_SUSPECT;
        let _quarantine =
            if suspect { Some(live.stop.run_until_cancelled(self.slots.enter_quarantine()).await?) } else { None };
        // The job keeps its place in the queue for a slot throughout its trial.
        let mut turn = pin!(live.stop.run_until_cancelled(self.slots.take(bytes)));
        let _slot = tokio::select! {
            biased;
            slot = &mut turn => slot?,
            trial = self.slots.take_trial(), if !suspect && counted_mib(bytes) == 0 => {
                self.save(live, |job| job.state.start()).await;
                let stop = live.stop.child_token();
                let mut run = pin!(self.compute(live, work, &stop));
                tokio::select! {
                    ending = &mut run => return Some(ending),
                    _slot = &mut turn => {
                        drop(trial);
                        return Some(run.await);
                    }
                    () = tokio::time::sleep(TRIAL_TIME) => stop.cancel(),
                }
                match run.await {
                    Ending::Stopped => drop(trial),
                    ending => return Some(ending),
                }
                self.save(live, |job| job.state.requeue()).await;
                turn.await?
            }
        };
        self.save(live, |job| job.state.start()).await;
        Some(self.compute(live, work, &live.stop).await)
    }

    /// Computes on a thread of its own, until it is done or `stop` is set.
    async fn compute(&self, live: &Arc<Live>, work: &Arc<Work>, stop: &CancellationToken) -> Ending {
        if stop.is_cancelled() {
            return Ending::Stopped;
        }
        let (cancel, work, shown, memory) = (Cancel::default(), work.clone(), live.clone(), self.limits.memory);
        let context = Context::from_parts(self.executor.clone(), self.pilots.clone())
            .with_cancel(cancel.clone())
            .with_memory_limit(memory.for_one_job())
            .with_progress(move |progress| shown.show(progress));
        let mut is_over = memory.watch(work.footprint);
        let overrun = async {
            loop {
                tokio::time::sleep(WATCH_INTERVAL).await;
                if is_over() {
                    break;
                }
            }
        };
        let mut thread = tokio::task::spawn_blocking(move || conclude(work.request.compute(work.footprint, &context)));
        let joined = tokio::select! {
            biased;
            joined = &mut thread => joined,
            () = stop.cancelled() => {
                cancel.cancel();
                // The thread computes no more, but may be waiting for the pool behind other jobs. Only a trial
                // waits for it, since that job will run again.
                let Some(joined) = live.stop.run_until_cancelled(thread).await else { return Ending::Stopped };
                joined
            }
            () = overrun => {
                cancel.cancel();
                thread.await.map(|_| Ending::Failed(JobError::new(OUT_OF_MEMORY, memory.passed())))
            }
        };
        joined.unwrap_or_else(|error| {
            tracing::error!(job = %live.record.borrow().state.id, %error, "a job panicked");
            Ending::Failed(JobError::new(
                "internal_error",
                "the computation hit a bug; the server's log has the details",
            ))
        })
    }

    async fn end(&self, live: &Live, ending: Ending) {
        self.save(live, |job| ending.write(job, live)).await;
        self.leave(live);
    }

    /// Stores a change, and then shows it. While the database refuses, the job holds on to the change and retries.
    async fn save(&self, live: &Live, change: impl FnOnce(&mut Record)) {
        let mut record = live.record.borrow().clone();
        change(&mut record);
        while live.stored.load(Ordering::Relaxed)
            && let Err(error) = self.store.update(record.clone()).await
        {
            if !give_up_result(&mut record, live, &error) && !self.pause(SAVE_RETRY).await {
                return;
            }
        }
        live.publish(record);
    }
}

/// Ends a job without the result that the database has refused, if it has been cancelled, or if the room for that result
/// may never come. Returns whether it did.
fn give_up_result(job: &mut Record, live: &Live, refusal: &StoreError) -> bool {
    let ending = match (&job.result, refusal) {
        (Some(_), _) if live.cancelled.load(Ordering::Relaxed) => Ending::Stopped,
        (Some(result), StoreError::LongResult) => {
            let detail = format!(
                "the database has no room for this job's result of {} bytes; make room, and post its `request` again",
                result.get().len()
            );
            Ending::Failed(JobError::new("result_too_large", detail))
        }
        _ => return false,
    };
    job.result = None;
    ending.write(job, live);
    true
}

impl Live {
    /// Shows a record that is on disk, or that no client knows of yet.
    fn publish(&self, record: Record) {
        let state = &record.state;
        if let Some(finished_at) = state.finished_at {
            let (kind, status, seconds) =
                (state.kind.name(), state.status.name(), finished_at.seconds_since(state.created_at));
            metrics::counter!("telescope_jobs_total", "kind" => kind, "status" => status).increment(1);
            metrics::histogram!("telescope_job_duration_seconds", "kind" => kind).record(seconds);
            tracing::info!(job = %state.id, kind, status, seconds, "job finished");
        }
        self.record.send_replace(record);
    }

    /// Progress wakes no one: it comes hundreds of times a second, and readers sample it.
    fn show(&self, progress: Progress) {
        let finite = |number: Option<f64>| number.filter(|number| number.is_finite());
        let fraction = finite(Some(progress.fraction)).unwrap_or(0.0);
        self.record.send_if_modified(|job| {
            job.state.progress =
                Progress { fraction, value: finite(progress.value), rmse: finite(progress.rmse), ..progress };
            false
        });
    }
}

fn conclude(outcome: Result<Outcome, RunError>) -> Ending {
    let outcome = match outcome {
        Ok(outcome) => outcome,
        Err(RunError::Cancelled) => return Ending::Stopped,
        Err(RunError::Invalid(invalid)) => return Ending::Failed(invalid_request(invalid)),
        Err(error @ RunError::OutOfTime) => return Ending::Failed(JobError::new("out_of_time", error.to_string())),
        Err(RunError::Failed(reason)) => return Ending::Failed(JobError::new("computation_failed", reason)),
    };
    let (value, rmse) = match &outcome {
        Outcome::Estimate(estimate) => {
            let samples = estimate.levels.iter().map(|level| level.samples).sum();
            metrics::counter!("telescope_samples_total").increment(samples);
            (Some(estimate.value), Some(estimate.rmse))
        }
        Outcome::Calibration(calibration) => (None, Some(calibration.rmse)),
        Outcome::Pilot(_) => (None, None),
    };
    let json = to_raw_value(&outcome).expect("a result is plain data");
    Ending::Succeeded(json.into(), Progress { fraction: 1.0, value, rmse, iteration: None })
}

fn invalid_request(invalid: Invalid) -> JobError {
    let error = JobError::new("invalid_request", invalid.to_string());
    JobError { errors: invalid.errors, ..error }
}
