//! What every domain uses: the tables, the trust store, randomness, the time and the log.

use std::collections::VecDeque;
use std::fmt;
use std::net::IpAddr;

use rand::CryptoRng;
use sheath_dataplane::Millis;
use sheath_dataplane::tables::Writer;
use sheath_wire::{MacAddr, Sid};

use crate::Now;
use crate::certs::TrustStore;
use crate::config::{Admission, SubscriberDefaults};
use crate::directory::Directory;
use crate::event::{Event, Kind};
use crate::notice::Notice;
use crate::revocation::Checker;
use crate::sources::SourcePolicy;

/// Modems may cause one log line in this time, after a burst of `LOG_BURST`.
const LOG_INTERVAL: Millis = 100;
const LOG_BURST: Millis = 100;
/// Lease queries that nobody has taken yet.
const MAX_UNSENT: usize = 4096;
/// More than one turn of a few domains causes.
const MAX_NOTICES: usize = 1024;

pub(crate) struct Services {
    pub(crate) tables: Writer,
    pub(crate) trust: TrustStore,
    pub(crate) rng: Box<dyn CryptoRng + Send>,
    pub(crate) shared_secret: Option<Vec<u8>>,
    pub(crate) admission: Admission,
    pub(crate) subscribers: SubscriberDefaults,
    pub(crate) sources: SourcePolicy,
    pub(crate) queries: Queries,
    pub(crate) now: Now,
    pub(crate) log: Throttle,
    pub(crate) directory: Directory,
    pub(crate) revocation: Checker,
    /// The latest that nobody has taken.
    pub(crate) notices: VecDeque<Notice>,
    /// `None` while nobody takes them.
    pub(crate) events: Option<Vec<Event>>,
    pub(crate) progress: Progress,
}

/// How far the sharing of changes with standby nodes has come, in batches. Without any, nothing ever waits.
#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    pub(crate) taken: u64,
    /// Whether there is anything for the next batch.
    pub(crate) has_more: bool,
    /// Others may be told of this batch, and of all before it.
    pub(crate) released: u64,
    /// The last batch in which an SA got keys other than by a rollover.
    pub(crate) last_new_keys: u64,
}

impl Progress {
    pub(crate) fn note_new_keys(&mut self) {
        self.last_new_keys = self.taken + 1;
    }

    /// The batch that holds the latest saved change.
    pub(crate) fn ticket(self) -> u64 {
        self.taken + u64::from(self.has_more)
    }
}

impl Services {
    /// Records an event for the MAC software.
    pub(crate) fn tell(&mut self, if_index: u32, mac: MacAddr, sids: &[Sid], kind: impl FnOnce() -> Kind) {
        if let Some(events) = &mut self.events {
            events.push(Event { kind: kind(), if_index, mac, sids: sids.into() });
        }
    }

    /// Whether the rate allows one more lease query. A tenth of a second's worth may come at once.
    pub(crate) fn may_query(&mut self) -> bool {
        let (now, paid_until) = (self.now.millis * 1000, &mut self.queries.paid_until);
        let is_allowed = *paid_until < now + 100_000;
        if is_allowed {
            *paid_until = now.max(*paid_until) + 1_000_000 / u64::from(self.sources.query_rate.max(1));
        }
        is_allowed
    }

    pub(crate) fn send_query(&mut self, server: IpAddr, message: Vec<u8>) {
        if self.queries.unsent.len() < MAX_UNSENT {
            self.queries.unsent.push((server, message));
        }
    }

    pub(crate) fn report(&mut self, notice: Notice) {
        if self.notices.len() == MAX_NOTICES {
            self.notices.pop_front();
        }
        self.notices.push_back(notice);
    }

    pub(crate) fn warn_and_report(&mut self, notice: Notice) {
        self.warn(format_args!("{}", notice.text));
        self.report(notice);
    }

    /// Logs something that a stranger caused, and could cause without end.
    pub(crate) fn warn(&mut self, message: fmt::Arguments<'_>) {
        let (log, now) = (&mut self.log, self.now.millis);
        if log.next >= now + LOG_BURST * LOG_INTERVAL {
            log.suppressed += 1;
            return;
        }
        log.next = log.next.max(now) + LOG_INTERVAL;
        match std::mem::take(&mut log.suppressed) {
            0 => tracing::warn!("{message}"),
            suppressed => tracing::warn!("{message} ({suppressed} earlier warnings were left out)"),
        }
    }
}

#[derive(Default)]
pub(crate) struct Throttle {
    next: Millis,
    suppressed: u64,
}

#[derive(Default)]
pub(crate) struct Queries {
    pub(crate) unsent: Vec<(IpAddr, Vec<u8>)>,
    /// In microseconds.
    paid_until: u64,
}
