//! How much memory a job will take, as its check finds from the sizes of its contracts.

use crate::invalid::Invalid;

pub const MIB: usize = 1 << 20;
/// What any job may take, mostly for its grids and its pilots.
const LEAST_BYTES: usize = 16 * MIB;
/// Runs go side by side as far as they fit in this, and two always do.
const SIDE_BY_SIDE_BYTES: usize = 256 * MIB;

/// In bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    /// What the job holds from start to end.
    pub held: usize,
    /// What its largest run takes, and how many runs it may have.
    pub run: usize,
    pub runs: usize,
}

impl Footprint {
    pub fn of_run(bytes: usize) -> Self {
        Self { held: 0, run: bytes, runs: 1 }
    }

    /// Of a job that does the work of both.
    pub fn and(self, other: Self) -> Self {
        Self { held: self.held + other.held, run: self.run.max(other.run), runs: self.runs + other.runs }
    }

    /// How many runs may go on at once.
    pub fn width(&self) -> usize {
        (SIDE_BY_SIDE_BYTES / self.run.max(1)).max(2)
    }

    pub fn bytes(&self) -> usize {
        LEAST_BYTES + self.held + self.run * self.runs.min(self.width())
    }

    /// `limit` is the most that one job may take.
    pub fn check(&self, limit: usize) -> Result<(), Invalid> {
        if self.bytes() <= limit {
            return Ok(());
        }
        let (needed, limit) = (self.bytes().div_ceil(MIB), limit / MIB);
        let advice = if self.held > self.run {
            "post fewer trades or quotes at once"
        } else {
            "use fewer dates, assets or Greeks"
        };
        Err(Invalid::at(
            "",
            format!("would take about {needed} MiB of memory, and one job may take {limit} MiB; {advice}"),
        ))
    }
}
