//! The memory that jobs may take together.
//!
//! A job waits until what it is expected to take is free. That can be too little, so the process is watched too.

use std::time::Duration;

use crate::tasks::footprint::{Footprint, MIB};

/// Memory grows by some tens of megabytes in this time, at most.
pub const WATCH_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub struct MemoryLimit {
    pub mib: u32,
}

impl MemoryLimit {
    pub fn bytes(self) -> usize {
        self.mib as usize * MIB
    }

    /// In bytes. Half leaves room for other jobs, and for the estimate to be short.
    pub fn for_one_job(self) -> usize {
        self.bytes() / 2
    }

    /// The bytes that a job is expected to take. One whose check is not finished may prove to be as large as any.
    pub fn expected(self, footprint: Option<Footprint>) -> usize {
        footprint.map_or(self.for_one_job(), |footprint| footprint.bytes())
    }

    /// A test to repeat while a job runs, of whether the process is over the limit and has grown by more than the job was expected
    /// to take. What was there before is not the job's fault: the allocator keeps freed memory for a while.
    pub fn watch(self, footprint: Option<Footprint>) -> impl FnMut() -> bool {
        let (expected, mut least) = (self.expected(footprint), usize::MAX);
        move || {
            let resident = memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem);
            least = least.min(resident);
            resident > self.bytes() && resident - least > expected
        }
    }

    /// Why a job failed that passed it on its own.
    pub fn passed(self) -> String {
        format!("the job took the process past --max-memory-mib, which is {}; ask for less in one request", self.mib)
    }
}
