//! A few values that are dear to make, kept by key and shared between threads.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Keys may hold floats, so they are compared one by one.
pub struct Memo<K, V>(Mutex<Vec<(K, V)>>);

impl<K: PartialEq, V: Clone> Memo<K, V> {
    /// Other threads wait while a value is made, so `make` must not use this memo.
    pub fn get_or_make(&self, key: K, make: impl FnOnce() -> V) -> V {
        let mut known = self.lock();
        let at = known.iter().position(|each| each.0 == key).unwrap_or_else(|| {
            known.push((key, make()));
            known.len() - 1
        });
        known[at].1.clone()
    }

    pub fn retain(&self, keeps: impl Fn(&K) -> bool) {
        self.lock().retain(|each| keeps(&each.0));
    }

    fn lock(&self) -> MutexGuard<'_, Vec<(K, V)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K, V> fmt::Debug for Memo<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Memo").finish_non_exhaustive()
    }
}
