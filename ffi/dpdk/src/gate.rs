//! What lets a port be stopped while workers poll it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::time::Duration;

const CLOSED: u32 = u32::MAX;
const BUSY: u32 = u32::MAX - 1;
const PAUSE: Duration = Duration::from_micros(20);

/// The way into one queue. Its user never waits: it finds the gate open, or skips its turn.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Gate {
    /// While it is open and idle, the port's ID, which changes when a device returns.
    state: AtomicU32,
    /// Packets that went as they should, and those that did not. Only the queue's user writes them.
    counts: [AtomicU64; 2],
}

impl Gate {
    pub(crate) fn closed() -> Self {
        Self { state: CLOSED.into(), counts: Default::default() }
    }

    /// Runs `burst` with the port's ID, unless the gate is closed.
    #[inline(always)]
    pub(crate) fn enter(&self, burst: impl FnOnce(u16)) {
        let id = self.state.load(Relaxed);
        if id < BUSY && self.state.compare_exchange(id, BUSY, Acquire, Relaxed).is_ok() {
            burst(id as u16);
            self.state.store(id, Release);
        }
    }

    /// The gate must be closed.
    pub(crate) fn open(&self, id: u16) {
        self.state.store(id.into(), Release);
    }

    /// Returns once the queue's user is outside.
    pub(crate) fn close(&self) {
        while self.state.fetch_update(Acquire, Relaxed, |state| (state != BUSY).then_some(CLOSED)).is_err() {
            std::thread::sleep(PAUSE);
        }
    }

    /// Returns once any burst that is in progress has ended.
    pub(crate) fn wait_out_burst(&self) {
        fence(SeqCst);
        while self.state.load(Acquire) == BUSY {
            std::thread::sleep(PAUSE);
        }
    }

    #[inline(always)]
    pub(crate) fn count(&self, more: [usize; 2]) {
        for (count, more) in self.counts.iter().zip(more) {
            count.store(count.load(Relaxed) + more as u64, Relaxed);
        }
    }

    pub(crate) fn counts(&self) -> [u64; 2] {
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use super::*;

    #[test]
    fn a_burst_never_runs_on_a_port_that_was_closed() {
        let (gate, live, done) = (Gate::closed(), AtomicU32::new(CLOSED), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let user = scope.spawn(|| {
                while !done.load(Relaxed) {
                    gate.enter(|id| {
                        std::thread::yield_now();
                        gate.count([1, usize::from(live.load(Relaxed) != u32::from(id))]);
                    });
                    std::thread::yield_now();
                }
            });
            for id in 0..100 {
                live.store(id.into(), Relaxed);
                let before = gate.counts();
                gate.open(id);
                while gate.counts() == before && !user.is_finished() {
                    std::thread::yield_now();
                }
                gate.close();
                live.store(CLOSED, Relaxed);
            }
            done.store(true, Relaxed);
        });
        let [bursts, stale] = gate.counts();
        assert!(bursts >= 100 && stale == 0, "{stale} of {bursts}");
    }
}
