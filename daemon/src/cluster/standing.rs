//! When the active node may forward, and when it may tell of changes that etcd lacks. Times are the cluster's.
//!
//! Each head promises that, for the hold time, nobody is told of a change before etcd has it. A standby believes the
//! keys only if it takes over within that time. So the two never both act on the same doubt.

use sheath_dataplane::Millis;

/// A pause this long may have cost the lease.
const FREEZE: Millis = 1500;
/// How long a node that wakes without etcd listens for a successor's beacon. It covers the longest takeover.
const LISTENING: Millis = 4000;
/// With a head this fresh in etcd, no other node can have been elected.
const CERTAINTY: Millis = 1500;
/// With none this fresh, the node calls itself unprotected.
const SILENCE: Millis = 2500;
/// The least that a node promises when it hands over. A successor that outlasted it would lose every key.
const HANDOVER: Millis = 20_000;

pub(super) struct Standing {
    hold: Millis,
    /// The longest promise of any head that could be the latest in etcd.
    promised_until: Millis,
    /// Whether somebody may know of a change that etcd lacks.
    is_ahead: bool,
    /// When the last head that reached etcd was sealed, and whether it made a promise.
    confirmed: (Millis, bool),
    last_tick: Millis,
    woke_at: Option<Millis>,
}

impl Standing {
    pub(super) fn new(hold: Millis, now: Millis, promised_until: Millis, is_ahead: bool) -> Self {
        Self { hold, promised_until, is_ahead, confirmed: (now, false), last_tick: now, woke_at: None }
    }

    /// Returns whether every change may be told of, in etcd or not.
    pub(super) fn tick(&mut self, now: Millis) -> bool {
        if now > std::mem::replace(&mut self.last_tick, now) + FREEZE {
            self.woke_at = Some(now);
        }
        self.woke_at.take_if(|&mut at| self.confirmed.0 >= at || now >= at + LISTENING);
        let is_alone = now > self.promised_until && self.woke_at.is_none();
        self.is_ahead |= is_alone;
        is_alone
    }

    /// When the workers must stop, unless there is another tick.
    pub(super) fn forwards_until(&self) -> Millis {
        if self.woke_at.is_some() { 0 } else { self.last_tick + FREEZE }
    }

    /// The promise for a head that is sealed now, which ends by `limit`. `completes` says whether etcd will then have
    /// every change.
    pub(super) fn promise(&mut self, now: Millis, completes: bool, limit: Millis) -> Millis {
        self.is_ahead &= !completes;
        if self.is_ahead {
            return 0;
        }
        self.bind(limit.min(now + self.hold))
    }

    /// For a head that closes the term, with every change in etcd.
    pub(super) fn last_promise(&mut self, now: Millis, is_stopping: bool) -> Millis {
        self.is_ahead = false;
        self.bind(if is_stopping { Millis::MAX } else { now + self.hold.max(HANDOVER) })
    }

    fn bind(&mut self, promise: Millis) -> Millis {
        self.promised_until = self.promised_until.max(promise);
        promise
    }

    /// etcd has lost something.
    pub(super) fn fall_ahead(&mut self) {
        self.is_ahead = true;
    }

    pub(super) fn confirm(&mut self, sealed_at: Millis, promise: Millis) {
        self.confirmed = (sealed_at, promise > 0);
        if promise > 0 {
            self.promised_until = promise;
        }
    }

    pub(super) fn is_protected(&self, now: Millis) -> bool {
        !self.is_ahead && self.confirmed.1 && now < self.confirmed.0 + SILENCE
    }

    pub(super) fn is_surely_leader(&self, now: Millis) -> bool {
        now < self.confirmed.0 + CERTAINTY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn protected() -> Standing {
        let mut standing = Standing::new(7000, 100, 0, true);
        assert_eq!(standing.promise(100, true, Millis::MAX), 7100);
        standing.confirm(100, 7100);
        standing
    }

    #[test]
    fn without_etcd_it_forwards_throughout_and_tells_only_after_its_promise() {
        let mut standing = protected();
        for now in (100..9000).step_by(20) {
            assert_eq!(standing.tick(now), now > 7100);
            assert_eq!(standing.is_protected(now), now < 2600);
            assert!(standing.forwards_until() > now);
        }
        assert_eq!(
            standing.promise(9000, false, Millis::MAX),
            0,
            "part of the backlog is no ground for a promise"
        );
        assert!(standing.tick(9000));
        assert_eq!(standing.promise(9010, true, Millis::MAX), 16_010);
        assert!(!standing.tick(9020) && !standing.is_protected(9020), "the head may be in etcd, or may not");
        standing.confirm(9010, 16_010);
        assert!(standing.is_protected(9030));
    }

    #[test]
    fn the_promise_of_a_handover_binds_until_etcd_has_a_later_head() {
        for is_confirmed in [true, false] {
            let mut standing = protected();
            assert_eq!(standing.last_promise(100, false), 20_100);
            standing.confirm(100, 20_100);
            assert_eq!(standing.promise(1000, true, Millis::MAX), 8000);
            if is_confirmed {
                standing.confirm(1000, 8000);
            }
            for now in (1000..22_000).step_by(20) {
                assert_eq!(standing.tick(now), now > if is_confirmed { 8000 } else { 20_100 });
            }
        }
    }

    #[test]
    fn after_a_freeze_it_is_silent_until_etcd_confirms_it_or_no_beacon_has_come() {
        for etcd_answers in [true, false] {
            let mut standing = protected();
            assert!(standing.forwards_until() < 2100, "before its lease can end");
            assert!(!standing.tick(60_000));
            standing.confirm(200, 7100);
            for now in (60_000..65_000).step_by(20) {
                if etcd_answers && now == 60_100 {
                    standing.promise(60_050, true, Millis::MAX);
                    standing.confirm(60_050, 67_050);
                }
                assert_eq!(standing.tick(now), !etcd_answers && now >= 64_000);
                assert_eq!(
                    standing.forwards_until() > now,
                    now >= if etcd_answers { 60_100 } else { 64_000 }
                );
            }
        }
    }
}
