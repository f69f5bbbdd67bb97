//! Where pilot statistics are kept between requests.

use super::batch::Tally;
use crate::stop::Halt;

/// Names one group of one pilot: a SHA-256 of the engine version, the rounded problem, the method and the group.
pub type PilotKey = [u8; 32];

/// A store of pilot statistics. An entry is a pure function of its key, so losing one can change no answer.
pub trait PilotCache: Send + Sync {
    /// The entry under `key` if there is one that `accepts` passes, or else the result of `compute`, which is kept.
    fn get_or_compute(
        &self,
        key: &PilotKey,
        accepts: &dyn Fn(&Tally) -> bool,
        compute: &mut dyn FnMut() -> Result<Tally, Halt>,
    ) -> Result<Tally, Halt>;
}

/// Keeps nothing.
pub struct NoCache;

impl PilotCache for NoCache {
    fn get_or_compute(
        &self,
        _: &PilotKey,
        _: &dyn Fn(&Tally) -> bool,
        compute: &mut dyn FnMut() -> Result<Tally, Halt>,
    ) -> Result<Tally, Halt> {
        compute()
    }
}
