//! A standby's reading of the cluster's clock. It uses no node's time of day, only lengths of time.

use std::time::{Duration, Instant};

use sheath_dataplane::Millis;

use super::etcd::Etcd;
use super::format::{Head, Stopwatch};

const RETRY: Duration = Duration::from_secs(1);
/// A millisecond in this time is more than any quartz clock gains.
const SLIP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Reckoning {
    /// A clock, and a time that it had reached by an instant.
    known: Option<(u64, Millis, Instant)>,
    /// The stopwatch that was last read in vain, and when.
    tried: Option<(Stopwatch, Instant)>,
}

impl Reckoning {
    /// The time on the clock of `head`. It is up to a second early until a fresh head has been seen.
    pub(super) fn time(&self, head: &Head) -> Option<Millis> {
        let (_, time, at) = self.known.filter(|known| known.0 == head.clock_id)?;
        Some(time + at.elapsed().as_millis() as Millis)
    }

    /// A head may have been on its way for any time, so it can only show that the reading is early. Otherwise the
    /// reading slips a little, in case this machine's clock is the faster.
    pub(super) fn note(&mut self, head: &Head) {
        let (Some(time), Some((.., at))) = (self.time(head), self.known) else { return };
        if head.time >= time || at.elapsed() >= SLIP_INTERVAL {
            self.known = Some((head.clock_id, head.time.max(time - 1), Instant::now()));
        }
    }

    /// Makes the first reading of a clock.
    pub(super) async fn read_stopwatch(&mut self, etcd: &Etcd, head: Option<&Head>) {
        let Some((head, stopwatch)) = head.and_then(|head| Some((head, head.stopwatch?))) else { return };
        if self.time(head).is_some()
            || self.tried.is_some_and(|(tried, at)| tried == stopwatch && at.elapsed() < RETRY)
        {
            return;
        }
        self.tried = Some((stopwatch, Instant::now()));
        let Ok(left) = etcd.time_to_live(stopwatch.lease).await else { return };
        if left.ttl() > 0 && left.header().is_some_and(|header| header.raft_term() == stopwatch.raft_term) {
            // What is left has been rounded down.
            let seconds = Millis::try_from(Stopwatch::SECONDS - left.ttl() - 1).unwrap_or(0);
            self.known =
                Some((head.clock_id, head.time.max(stopwatch.started + seconds * 1000), Instant::now()));
        }
    }
}
