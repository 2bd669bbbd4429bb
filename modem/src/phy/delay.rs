//! What is on its way along the channels.

use std::collections::BTreeMap;

use crate::Millis;

/// Items leave by time of arrival, and then in order of sending, so a channel's constant delay keeps its order.
pub(super) struct DelayLine<T> {
    items: BTreeMap<(Millis, u64), T>,
    sent: u64,
}

impl<T> DelayLine<T> {
    pub(super) fn new() -> Self {
        Self { items: BTreeMap::new(), sent: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.items.len()
    }

    pub(super) fn push(&mut self, arrival: Millis, item: T) {
        self.sent += 1;
        self.items.insert((arrival, self.sent), item);
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.items.first_key_value().map(|(key, _)| key.0)
    }

    /// The next item that has arrived by `now`, and when it did.
    pub(super) fn pop(&mut self, now: Millis) -> Option<(Millis, T)> {
        let entry = self.items.first_entry().filter(|entry| entry.key().0 <= now)?;
        Some((entry.key().0, entry.remove()))
    }
}
