//! Jobs: admitting them, finding them, and ending them. Every unfinished job is in memory, with a task of its own.

mod lifecycle;
pub mod memory;
mod slots;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde_json::value::{RawValue, to_raw_value};
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use self::memory::MemoryLimit;
use self::slots::Slots;
use crate::estimators::Executor;
use crate::stop::heed;
use crate::store::{Filter, Idempotency, JobState, Record, Status, Store, StoreError, StoredPilots, Timestamp};
use crate::tasks::footprint::Footprint;
use crate::{Invalid, Kind, ParseError, Request};

/// The most JSON that the unfinished jobs may hold together, which bounds the queue's memory.
const MAX_QUEUED_BYTES: usize = 256 << 20;
/// A job that ends this soon, while its client waits, is stored together with its result. That is one wait for the disk
/// in place of two, or of three if it had to queue.
const HEAD_START: Duration = Duration::from_millis(100);
/// How long a request is checked before it becomes a job, and how much longer for each of its bytes. The job does the rest.
const CHECK_TIME: Duration = Duration::from_secs(1);
const CHECK_NANOS_PER_BYTE: u64 = 500;
const PILOT_FLUSH_INTERVAL: Duration = Duration::from_millis(200);
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);

pub struct Limits {
    /// Long jobs that run at once.
    pub running: usize,
    /// Jobs that run on trial at once, beside those.
    pub trials: usize,
    /// Unfinished jobs, running or not.
    pub unfinished: usize,
    /// How long a finished job is kept.
    pub retention: Duration,
    pub memory: MemoryLimit,
}

/// Why a job was not accepted.
#[derive(Debug)]
pub enum Refusal {
    QueueFull,
    ShuttingDown,
    /// The idempotency key came before with another request.
    KeyReused,
    TooLarge(Invalid),
    Store(StoreError),
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// A request in which no fault has been found.
struct Work {
    request: Request,
    /// There is none if its check is not finished.
    footprint: Option<Footprint>,
}

impl Work {
    /// Takes a time that is linear in the text.
    fn read(kind: Kind, bytes: &[u8]) -> Result<Self, ParseError> {
        let patience = CHECK_TIME + Duration::from_nanos(CHECK_NANOS_PER_BYTE * bytes.len() as u64);
        let checked = |request: Request| Ok(Self { footprint: request.check_within(patience)?, request });
        let work = Request::read(kind, bytes, patience).and_then(checked);
        // A check that the caller's own stop cut short is no verdict.
        heed();
        work
    }
}

/// A request with its seed drawn and its stored form ready.
#[derive(Clone)]
pub struct Submission {
    work: Arc<Work>,
    json: Arc<RawValue>,
    idempotency: Option<Idempotency>,
    /// How long the job may wait and run before it is stored.
    head_start: Duration,
}

impl Submission {
    /// `patience` is how long the client will wait for the result.
    pub fn read(
        kind: Kind,
        bytes: &[u8],
        idempotency_key: Option<String>,
        patience: Duration,
    ) -> Result<Self, ParseError> {
        let Work { mut request, footprint } = Work::read(kind, bytes)?;
        let to_json = |request: &Request| to_raw_value(request).expect("a request is plain data");
        let idempotency = idempotency_key.map(|key| {
            let hash = Sha256::new().chain_update(request.kind().name()).chain_update(to_json(&request).get());
            Idempotency { key, fingerprint: hash.finalize().to_vec() }
        });
        request.fix_seed();
        // A key is claimed before any work is done, so that requests that share it compute once.
        let head_start = if idempotency.is_some() { Duration::ZERO } else { patience.min(HEAD_START) };
        Ok(Self {
            json: to_json(&request).into(),
            work: Arc::new(Work { request, footprint }),
            idempotency,
            head_start,
        })
    }
}

/// A view of one job that follows it to its end. It wakes for a change of status, and not for mere progress.
pub struct Watch(watch::Receiver<Record>);

impl Watch {
    pub fn now(&self) -> Record {
        self.0.borrow().clone()
    }

    /// The job when it has finished or `patience` has passed, or sooner if the server is stopping.
    pub async fn finished_within(&mut self, patience: Duration) -> Record {
        if !patience.is_zero() {
            tokio::time::timeout(patience, self.0.wait_for(|job| job.state.status.is_final())).await.ok();
        }
        self.now()
    }

    /// Whether the job can still change in this process.
    pub fn is_live(&self) -> bool {
        self.0.has_changed().is_ok()
    }
}

/// An unfinished job.
struct Live {
    /// Once the job is stored, a change of status shows here only when it is on disk.
    record: watch::Sender<Record>,
    /// Unset during its head start, when no client knows of it.
    stored: AtomicBool,
    /// Set by a client's cancellation or by shutdown.
    stop: CancellationToken,
    cancelled: AtomicBool,
}

#[derive(Default)]
struct Unfinished {
    jobs: HashMap<Uuid, Arc<Live>>,
    bytes: usize,
    closed: bool,
}

impl Unfinished {
    fn check_room(&self, limits: &Limits) -> Result<(), Refusal> {
        if self.closed {
            Err(Refusal::ShuttingDown)
        } else if self.jobs.len() >= limits.unfinished || self.bytes >= MAX_QUEUED_BYTES {
            Err(Refusal::QueueFull)
        } else {
            Ok(())
        }
    }
}

pub struct Jobs {
    store: Store,
    pilots: Arc<StoredPilots>,
    executor: Arc<dyn Executor>,
    limits: Limits,
    slots: Slots,
    unfinished: Mutex<Unfinished>,
    /// Told whenever the last unfinished job leaves.
    emptied: watch::Sender<()>,
    stopping: CancellationToken,
    /// Stored requests are read one at a time, since a long one takes many times its length in memory.
    reading: tokio::sync::Mutex<()>,
}

impl Jobs {
    /// Takes up the jobs that an earlier process left unfinished.
    pub async fn start(
        store: Store,
        pilots: Arc<StoredPilots>,
        executor: Arc<dyn Executor>,
        limits: Limits,
    ) -> Result<Arc<Self>, StoreError> {
        let left = store.unfinished_jobs().await?;
        let jobs = Arc::new(Self {
            store,
            pilots,
            executor,
            slots: Slots::new(limits.running, limits.trials, limits.memory.mib),
            limits,
            unfinished: Mutex::default(),
            emptied: watch::Sender::new(()),
            stopping: CancellationToken::new(),
            reading: Default::default(),
        });
        if !left.is_empty() {
            tracing::info!(jobs = left.len(), "resuming unfinished jobs");
        }
        for mut record in left {
            record.state.crashes += u32::from(record.state.status == Status::Running);
            record.state.requeue();
            let live = jobs.enter(&mut jobs.unfinished(), record);
            tokio::spawn(jobs.clone().resume(live));
        }
        tokio::spawn(jobs.clone().flush_pilots());
        tokio::spawn(jobs.clone().prune());
        Ok(jobs)
    }

    /// Returns once the job is on disk. If the idempotency key is known, the job is the one that came with it.
    pub async fn submit(self: &Arc<Self>, submission: Submission) -> Result<Watch, Refusal> {
        let idempotency = submission.idempotency.clone();
        loop {
            if let Some(idempotency) = &idempotency
                && let Some((id, known)) = self.store.job_with_key(&idempotency.key).await?
                && let Some(job) = self.watch(id).await?
            {
                return if known == idempotency.fingerprint { Ok(job) } else { Err(Refusal::KeyReused) };
            }
            // The task outlives a client that hangs up, so no job is stored and then left without one.
            let admission = tokio::spawn(self.clone().admit(submission.clone()));
            if let Some(job) = admission.await.map_err(|_| Refusal::ShuttingDown)?? {
                return Ok(job);
            }
        }
    }

    /// Returns nothing if a simultaneous request took the idempotency key first.
    async fn admit(self: Arc<Self>, submission: Submission) -> Result<Option<Watch>, Refusal> {
        let Submission { work, json, .. } = &submission;
        self.check_size(work).map_err(Refusal::TooLarge)?;
        let mut record = Record { state: JobState::queued(work.request.kind()), request: json.clone(), result: None };
        // A job that can start at once is stored as running, which saves a commit.
        let slot = self.slots.try_take(self.limits.memory.expected(work.footprint));
        if slot.is_some() {
            record.state.start();
        }
        let live = {
            let mut unfinished = self.unfinished();
            unfinished.check_room(&self.limits)?;
            self.enter(&mut unfinished, record)
        };
        let job = Watch(live.record.subscribe());
        Ok(self.launch(live, submission, slot).await?.then_some(job))
    }

    fn check_size(&self, work: &Work) -> Result<(), Invalid> {
        work.footprint.map_or(Ok(()), |footprint| footprint.check(self.limits.memory.for_one_job()))
    }

    pub async fn watch(&self, id: Uuid) -> Result<Option<Watch>, StoreError> {
        let live = self.unfinished().jobs.get(&id).map(|live| Watch(live.record.subscribe()));
        // A job's end is in the database, and so in a listing, a moment before its task hears of the commit.
        if live.is_some() && !self.store.has_finished(id).await.unwrap_or(false) {
            return Ok(live);
        }
        Ok(self.store.job(id).await?.map(|record| Watch(watch::channel(record).1)))
    }

    /// Tells the job to stop, if it has not finished.
    pub fn cancel(&self, id: Uuid) {
        if let Some(live) = self.unfinished().jobs.get(&id) {
            live.cancelled.store(true, Ordering::Relaxed);
            live.stop.cancel();
        }
    }

    pub async fn list(&self, filter: &Filter) -> Result<Vec<JobState>, StoreError> {
        let mut states = self.store.list_jobs(filter).await?;
        let unfinished = self.unfinished();
        for state in states.iter_mut().filter(|state| !state.status.is_final()) {
            if let Some(live) = unfinished.jobs.get(&state.id) {
                state.progress = live.record.borrow().state.progress.clone();
            }
        }
        Ok(states)
    }

    /// Whether the queue would take another job.
    pub fn check_room(&self) -> Result<(), Refusal> {
        self.unfinished().check_room(&self.limits)
    }

    pub async fn is_writable(&self) -> bool {
        self.store.is_writable().await
    }

    pub fn update_gauges(&self) {
        let unfinished = self.unfinished();
        let count =
            |status| unfinished.jobs.values().filter(|live| live.record.borrow().state.status == status).count();
        metrics::gauge!("telescope_jobs_queued").set(count(Status::Queued) as f64);
        metrics::gauge!("telescope_jobs_running").set(count(Status::Running) as f64);
        metrics::gauge!("telescope_pilot_cache_bytes").set(self.pilots.bytes() as f64);
    }

    /// Accepts no more jobs, and returns when those in hand have finished.
    pub async fn drain(&self) {
        let mut emptied = self.emptied.subscribe();
        self.unfinished().closed = true;
        while !self.unfinished().jobs.is_empty() {
            emptied.changed().await.ok();
        }
    }

    /// Puts the unfinished jobs back in the stored queue, for the next process, and saves the pilot cache.
    pub async fn stop(&self) {
        self.stopping.cancel();
        self.drain().await;
        self.pilots.flush().await;
    }

    fn unfinished(&self) -> MutexGuard<'_, Unfinished> {
        self.unfinished.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter(&self, unfinished: &mut Unfinished, record: Record) -> Arc<Live> {
        let id = record.state.id;
        unfinished.bytes += record.request.get().len();
        let live = Live {
            record: watch::Sender::new(record),
            stop: self.stopping.child_token(),
            stored: false.into(),
            cancelled: false.into(),
        };
        unfinished.jobs.entry(id).or_insert(Arc::new(live)).clone()
    }

    fn leave(&self, live: &Live) {
        let Record { state, request, .. } = live.record.borrow().clone();
        let mut unfinished = self.unfinished();
        unfinished.jobs.remove(&state.id);
        unfinished.bytes -= request.get().len();
        if unfinished.jobs.is_empty() {
            self.emptied.send_replace(());
        }
    }

    /// Sleeps, and returns whether the server is still meant to run.
    async fn pause(&self, time: Duration) -> bool {
        self.stopping.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
    }

    async fn flush_pilots(self: Arc<Self>) {
        while self.stopping.run_until_cancelled(self.pilots.unsaved()).await.is_some()
            && self.pause(PILOT_FLUSH_INTERVAL).await
        {
            self.pilots.flush().await;
        }
    }

    async fn prune(self: Arc<Self>) {
        let interval = (self.limits.retention / 10).clamp(Duration::from_millis(100), PRUNE_INTERVAL);
        while self.pause(interval).await {
            if let Ok(jobs @ 1..) = self.store.prune(Timestamp::ago(self.limits.retention)).await {
                tracing::info!(jobs, "deleted old jobs");
            }
        }
    }
}
