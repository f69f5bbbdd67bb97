//! A bug in one job. No request causes one, so this runs the queue in process, with an executor that panics.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use telescope::Kind;
use telescope::estimators::Executor;
use telescope::estimators::batch::{Span, Tally};
use telescope::estimators::executor::LocalExecutor;
use telescope::estimators::sampler::Source;
use telescope::jobs::memory::MemoryLimit;
use telescope::jobs::{Jobs, Limits, Submission};
use telescope::stop::{Halt, Stop};
use telescope::store::{Status, Store, StoredPilots};

struct PanicsOnce(AtomicBool, LocalExecutor);

impl Executor for PanicsOnce {
    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt> {
        assert!(self.0.swap(true, Ordering::Relaxed), "a planted bug");
        self.1.run(source, spans, stop, deliver)
    }
}

#[tokio::test]
async fn a_job_that_panics_fails_alone() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(&folder.path().join("test.db")).await.unwrap();
    let pilots = StoredPilots::load(store.clone(), 1 << 20).await.unwrap();
    let executor = Arc::new(PanicsOnce(false.into(), LocalExecutor::new(1).unwrap()));
    let limits =
        Limits { running: 1, trials: 1, unfinished: 1, retention: Duration::MAX, memory: MemoryLimit { mib: 4096 } };
    let jobs = Jobs::start(store, pilots, executor, limits).await.unwrap();
    let request = include_bytes!("../../examples/asian.json");
    let run = async || {
        let mut job = jobs.submit(Submission::read(Kind::Price, request, None, Duration::ZERO).unwrap()).await.unwrap();
        job.finished_within(Duration::from_secs(100)).await.state
    };
    assert_eq!(run().await.error.unwrap().code, "internal_error");
    assert_eq!(run().await.status, Status::Succeeded);
}
