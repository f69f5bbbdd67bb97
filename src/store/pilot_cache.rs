//! The pilot cache. It lives in memory, so that a look-up costs microseconds, and is copied to SQLite in batches.

use std::collections::HashSet;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hashlink::LinkedHashMap;
use tokio::sync::Notify;

use super::pilots::{Contents, Entry, PilotChange};
use super::writer::Write;
use super::{Store, StoreError};
use crate::estimators::batch::Tally;
use crate::estimators::cache::{PilotCache, PilotKey};
use crate::stop::{Halt, Stop};

/// What an entry takes beside its tally, in memory or on disk.
const ENTRY_OVERHEAD_BYTES: usize = 128;
/// Entries written in one commit: few enough that new jobs hardly wait.
const FLUSH_BATCH: usize = 64;
/// How often a job that waits for another's pilot looks whether it has been cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(10);
/// A hit moves an entry on disk only if this many uses have passed since the last move. The order on disk is
/// then nearly right, and a stream of warm requests writes next to nothing.
const USES_BETWEEN_MOVES: i64 = 1024;

pub struct StoredPilots {
    store: Store,
    memory: Mutex<Memory>,
    computed: Condvar,
    used: Notify,
    /// Held through a flush, so that the last one cannot return while an earlier one still has entries in hand.
    flushing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Memory {
    /// Least recently used first.
    entries: LinkedHashMap<PilotKey, Entry>,
    bytes: usize,
    max_bytes: usize,
    uses: i64,
    /// The keys whose rows are behind.
    unsaved: HashSet<PilotKey>,
    computing: HashSet<PilotKey>,
}

impl Memory {
    fn get(&mut self, key: &PilotKey) -> Option<Arc<[u8]>> {
        let entry = self.entries.to_back(key)?;
        self.uses += 1;
        if self.uses - entry.used > USES_BETWEEN_MOVES {
            entry.used = self.uses;
            self.unsaved.insert(*key);
        }
        Some(entry.tally.clone())
    }

    fn insert(&mut self, key: PilotKey, entry: Entry) {
        self.uses = self.uses.max(entry.used);
        self.bytes += entry.tally.len() + ENTRY_OVERHEAD_BYTES;
        self.entries.insert(key, entry);
        while self.bytes > self.max_bytes
            && let Some((&oldest, _)) = self.entries.front()
        {
            self.remove(&oldest);
        }
    }

    fn remove(&mut self, key: &PilotKey) {
        if let Some(entry) = self.entries.remove(key) {
            self.bytes -= entry.tally.len() + ENTRY_OVERHEAD_BYTES;
            self.unsaved.insert(*key);
        }
    }

    fn change(&self, key: &PilotKey) -> PilotChange {
        self.entries
            .get(key)
            .map_or_else(|| PilotChange::Delete(key.into()), |entry| PilotChange::Put(*key, entry.clone()))
    }
}

impl StoredPilots {
    pub async fn load(store: Store, max_bytes: usize) -> Result<Arc<Self>, StoreError> {
        let Contents { sound, damaged } = store.pilots().await?;
        if !damaged.is_empty() {
            tracing::warn!(entries = damaged.len(), "dropping damaged entries of the pilot cache");
            store.writer.write(Write::Pilots(damaged.into_iter().map(PilotChange::Delete).collect())).await.ok();
        }
        let mut memory = Memory { max_bytes, ..Memory::default() };
        sound.into_iter().for_each(|(key, entry)| memory.insert(key, entry));
        Ok(Arc::new(Self {
            store,
            memory: Mutex::new(memory),
            computed: Condvar::new(),
            used: Notify::new(),
            flushing: Default::default(),
        }))
    }

    pub fn bytes(&self) -> usize {
        self.memory().bytes
    }

    /// Completes once there is something to flush.
    pub async fn unsaved(&self) {
        while self.memory().unsaved.is_empty() {
            self.used.notified().await;
        }
    }

    /// Brings the database up to date. What cannot be written is kept for the next flush.
    pub async fn flush(&self) {
        let _turn = self.flushing.lock().await;
        let keys: Vec<_> = self.memory().unsaved.drain().collect();
        for (at, batch) in keys.chunks(FLUSH_BATCH).enumerate() {
            let changes = batch.iter().map(|key| self.memory().change(key)).collect();
            if self.store.writer.write(Write::Pilots(changes)).await.is_err() {
                return self.memory().unsaved.extend(&keys[at * FLUSH_BATCH..]);
            }
        }
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The right to compute one key. However that ends, the waiters wake, and one of them takes over if need be.
struct Reservation<'a>(&'a StoredPilots, &'a PilotKey);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.memory().computing.remove(self.1);
        self.0.computed.notify_all();
        self.0.used.notify_one();
    }
}

impl PilotCache for StoredPilots {
    fn get_or_compute(
        &self,
        key: &PilotKey,
        accepts: &dyn Fn(&Tally) -> bool,
        compute: &mut dyn FnMut() -> Result<Tally, Halt>,
    ) -> Result<Tally, Halt> {
        let _reservation = loop {
            let mut memory = self.memory();
            if let Some(json) = memory.get(key) {
                if !memory.unsaved.is_empty() {
                    self.used.notify_one();
                }
                drop(memory);
                if let Some(tally) = serde_json::from_slice(&json).ok().filter(accepts) {
                    metrics::counter!("telescope_pilot_cache_hits_total").increment(1);
                    return Ok(tally);
                }
                self.memory().remove(key);
            } else if memory.computing.insert(*key) {
                break Reservation(self, key);
            } else {
                // Another job is computing it, and may have far more time than this one.
                Stop::in_force().check()?;
                drop(self.computed.wait_timeout(memory, CANCEL_POLL));
            }
        };
        metrics::counter!("telescope_pilot_cache_misses_total").increment(1);
        let tally = compute()?;
        if let Ok(json) = serde_json::to_vec(&tally) {
            let mut memory = self.memory();
            let used = memory.uses + 1;
            memory.insert(*key, Entry { tally: json.into(), used });
            memory.unsaved.insert(*key);
        }
        Ok(tally)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use tempfile::TempDir;

    use super::*;

    /// Room for three empty tallies.
    const ROOM: usize = 3 * (ENTRY_OVERHEAD_BYTES + "[]".len());

    async fn open() -> (TempDir, Store, Arc<StoredPilots>) {
        let folder = TempDir::new().unwrap();
        let store = Store::open(&folder.path().join("test.db")).await.unwrap();
        (folder, store.clone(), StoredPilots::load(store, ROOM).await.unwrap())
    }

    fn hits(pilots: &Arc<StoredPilots>, key: u8, acceptable: bool) -> bool {
        let mut hit = true;
        let mut compute = || {
            hit = false;
            Ok(Tally::default())
        };
        pilots.get_or_compute(&[key; 32], &|_| acceptable, &mut compute).unwrap();
        hit
    }

    #[tokio::test]
    async fn the_least_recently_used_entry_is_dropped_from_memory_and_from_disk() {
        let (_folder, store, pilots) = open().await;
        assert_eq!([1, 2, 3, 1].map(|key| hits(&pilots, key, true)), [false, false, false, true]);
        pilots.flush().await;
        assert!(!hits(&pilots, 4, true));
        pilots.flush().await;
        let reloaded = StoredPilots::load(store, 10 * ROOM).await.unwrap();
        for pilots in [reloaded, pilots] {
            assert_eq!([1, 3, 4, 2].map(|key| hits(&pilots, key, true)), [true, true, true, false]);
        }
    }

    #[tokio::test]
    async fn an_entry_of_the_wrong_shape_is_a_miss() {
        let (_folder, _, pilots) = open().await;
        assert_eq!([true, false, true].map(|acceptable| hits(&pilots, 1, acceptable)), [false, false, true]);
        assert_eq!(pilots.bytes(), ROOM / 3);
    }

    #[tokio::test]
    async fn a_waiter_can_be_cancelled_and_outlives_the_job_that_it_waits_for() {
        let (_folder, _, pilots) = open().await;
        let ((started, has_started), (release, released)) = (mpsc::channel(), mpsc::channel());
        let first = pilots.clone();
        let first = thread::spawn(move || {
            first.get_or_compute(&[1; 32], &|_| true, &mut || {
                started.send(()).unwrap();
                released.recv().unwrap()
            })
        });
        has_started.recv().unwrap();

        let shared = pilots.clone();
        let waiter = thread::spawn(move || hits(&shared, 1, true));
        let stop = Stop::default();
        let impatient = stop.enforce(|| {
            stop.cancel.cancel();
            pilots.get_or_compute(&[1; 32], &|_| true, &mut || panic!("computed twice"))
        });
        assert_eq!(impatient, Err(Halt::Cancelled));

        release.send(Err(Halt::Cancelled)).unwrap();
        assert_eq!(first.join().unwrap(), Err(Halt::Cancelled));
        assert!(!waiter.join().unwrap(), "the waiter takes over");
        assert!(hits(&pilots, 1, true));
    }
}
