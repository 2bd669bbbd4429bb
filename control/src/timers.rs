//! Deadlines by key. Setting a key again moves it, so the set is no larger than what it times.

use std::collections::{BTreeMap, BTreeSet};

use sheath_dataplane::Millis;

pub(crate) struct Timers<K> {
    by_time: BTreeSet<(Millis, K)>,
    by_key: BTreeMap<K, Millis>,
}

impl<K: Copy + Ord> Timers<K> {
    pub(crate) fn new() -> Self {
        Self { by_time: BTreeSet::new(), by_key: BTreeMap::new() }
    }

    pub(crate) fn set(&mut self, key: K, at: Millis) {
        self.cancel(key);
        self.by_key.insert(key, at);
        self.by_time.insert((at, key));
    }

    pub(crate) fn cancel(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    pub(crate) fn due(&self, key: K) -> Option<Millis> {
        self.by_key.get(&key).copied()
    }

    pub(crate) fn next(&self) -> Option<Millis> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub(crate) fn pop_due(&mut self, now: Millis) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.cancel(key);
        Some(key)
    }
}
