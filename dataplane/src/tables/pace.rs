//! A rate limit that one worker keeps.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::Millis;

/// In microseconds: when all that has been allowed will have been paid for.
#[derive(Default)]
pub(crate) struct Pace(AtomicU64);

impl Pace {
    /// Allows one thing every `interval` microseconds, after a burst.
    pub(crate) fn allows(&self, now: Millis, interval: u64, burst: u64) -> bool {
        let (paid_until, now) = (self.0.load(Relaxed), now * 1000);
        let is_allowed = paid_until < now + burst * interval;
        if is_allowed {
            self.0.store(paid_until.max(now) + interval, Relaxed);
        }
        is_allowed
    }
}
