//! Joins the parts of multipart messages, in bounded time and memory.

use std::collections::BTreeMap;

use sheath_dataplane::Millis;
use sheath_wire::registration::Part;

use crate::SECOND;
use crate::timers::Timers;

/// Enough for the 16,000 bytes that must be accepted, in parts that are only a third full.
pub(super) const MAX_PARTS: u8 = 32;
/// Unfinished messages of one kind in a domain. Past this, the oldest is forgotten.
const MAX_UNFINISHED: usize = 512;
const LIFETIME: Millis = 10 * SECOND;

/// Each key has at most one unfinished message.
pub(super) struct Reassembly<K, T> {
    unfinished: BTreeMap<K, Vec<Option<T>>>,
    ends: Timers<K>,
}

impl<K: Copy + Ord, T> Reassembly<K, T> {
    pub(super) fn new() -> Self {
        Self { unfinished: BTreeMap::new(), ends: Timers::new() }
    }

    /// Returns every part, in order, once all have come. Earlier parts stay only if they are `of_this_message`.
    pub(super) fn add(
        &mut self,
        now: Millis,
        key: K,
        part: Part,
        of_this_message: impl Fn(&T) -> bool,
        content: T,
    ) -> Option<Vec<T>> {
        let count = usize::from(part.count);
        let earlier = self
            .unfinished
            .remove(&key)
            .filter(|old| old.len() == count && old.iter().flatten().all(of_this_message));
        let end = self.ends.due(key).filter(|_| earlier.is_some()).unwrap_or(now + LIFETIME);
        self.ends.cancel(key);
        let mut parts = earlier.unwrap_or_else(|| (0..count).map(|_| None).collect());
        *parts.get_mut(usize::from(part.number).checked_sub(1)?)? = Some(content);
        if parts.iter().all(Option::is_some) {
            return parts.into_iter().collect();
        }
        if self.unfinished.len() >= MAX_UNFINISHED {
            self.forget_oldest(Millis::MAX);
        }
        self.ends.set(key, end);
        self.unfinished.insert(key, parts);
        None
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.ends.next()
    }

    /// Does nothing unless its time has run out by `now`.
    pub(super) fn forget_oldest(&mut self, now: Millis) {
        self.ends.pop_due(now).and_then(|key| self.unfinished.remove(&key));
    }
}
