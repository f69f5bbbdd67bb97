//! The metrics that a server records.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};

const BUCKET_SECONDS: [f64; 13] = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 3600.0];
/// Histograms keep every observation until their upkeep, so it must run even if no one reads the metrics.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

/// Makes this process record its metrics.
pub fn install_metrics() -> Result<PrometheusHandle, BuildError> {
    let handle = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS)?.install_recorder()?;
    describe();
    let upkept = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            upkept.run_upkeep();
        }
    });
    Ok(handle)
}

fn describe() {
    // These have no labels, and so can be shown from the start.
    for (name, help) in [
        ("telescope_samples_total", "Samples behind the estimates returned"),
        ("telescope_pilot_cache_hits_total", "Pilot groups read from the cache"),
        ("telescope_pilot_cache_misses_total", "Pilot groups computed"),
        ("telescope_database_errors_total", "Commits that failed"),
    ] {
        describe_counter!(name, help);
        counter!(name).absolute(0);
    }
    describe_gauge!("telescope_jobs_queued", "Jobs that wait for their turn");
    describe_gauge!("telescope_jobs_running", "Jobs that are running");
    describe_counter!("telescope_jobs_total", "Finished jobs");
    describe_histogram!("telescope_job_duration_seconds", "Time from a job's creation to its finish");
    describe_counter!("telescope_http_requests_total", "Requests; status 499 means that the client hung up first");
    describe_histogram!("telescope_http_request_duration_seconds", "Time until a reply begins");
    describe_counter!("telescope_http_broken_connections_total", "Connections that ended in mid-request");
    describe_gauge!("telescope_pilot_cache_bytes", "Size of the pilot cache");
    describe_gauge!("telescope_cluster_connected", "1 while the broker's queue answers");
    describe_gauge!("telescope_cluster_worker_threads", "Threads of the workers");
    describe_counter!("telescope_cluster_tasks_total", "Tasks computed by a worker, or by the server for want of one");
    describe_counter!("telescope_cluster_worker_microseconds_total", "The workers' time on their tasks");
    describe_counter!("telescope_cluster_dropped_replies_total", "Replies of workers that were not used");
}
