//! The latest events, for the control socket's readers. The control thread never waits for one of them.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::Duration;

use sheath_control::event::Event;

/// Every event of a whole domain's modems coming online at once, and some.
const KEPT: usize = 131_072;
/// The most that a reader copies while it holds the lock.
const PAGE: usize = 256;

pub(crate) struct EventLog {
    /// Differs at each start, since the numbers start again.
    pub(crate) run: u32,
    kept: Mutex<Kept>,
    grown: Condvar,
}

#[derive(Default)]
struct Kept {
    /// The number of the oldest. They count from 0 at each start.
    first: u64,
    events: VecDeque<Event>,
}

impl Kept {
    fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }
}

impl EventLog {
    pub(crate) fn new() -> Self {
        Self { run: rand::random(), kept: Mutex::default(), grown: Condvar::new() }
    }

    pub(crate) fn append(&self, events: Vec<Event>) {
        if events.is_empty() {
            return;
        }
        let mut kept = self.lock();
        for event in events {
            if kept.events.len() == KEPT {
                kept.events.pop_front();
                kept.first += 1;
            }
            kept.events.push_back(event);
        }
        self.grown.notify_all();
    }

    /// The number that the next event will have.
    pub(crate) fn end(&self) -> u64 {
        self.lock().end()
    }

    /// Some events from number `from` on, or from the oldest if that one is gone, with the number of the first.
    /// It waits up to `patience` for there to be any.
    pub(crate) fn read(&self, from: u64, patience: Duration) -> (u64, Vec<Event>) {
        let waited = self.grown.wait_timeout_while(self.lock(), patience, |kept| kept.end() <= from);
        let (kept, _) = waited.unwrap_or_else(|poisoned| poisoned.into_inner());
        let first = from.max(kept.first);
        (first, kept.events.iter().skip((first - kept.first) as usize).take(PAGE).cloned().collect())
    }

    fn lock(&self) -> MutexGuard<'_, Kept> {
        self.kept.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}
