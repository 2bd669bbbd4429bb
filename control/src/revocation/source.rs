//! One URL of CRLs: when to fetch it, and whether to believe what it gives (SEC 13.5.1.1).

use sheath_dataplane::Millis;

use super::outcome::{Failure, Outcome, SKEW, SourceStatus};
use crate::certs::{MAX_LISTS, RevocationList, TrustStore, Unwanted, date};
use crate::{Now, SECOND};

/// The wait after a failure doubles from the first to the second.
const RETRIES: [Millis; 2] = [10 * SECOND, 600 * SECOND];

pub(super) struct Source {
    pub(super) url: String,
    pub(super) stage: Stage,
    failures: u32,
    last_update: Option<i64>,
    fault: Option<String>,
    has_answered: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Until(Millis),
    Due,
    Fetching,
}

impl Source {
    pub(super) fn new(url: String) -> Self {
        Self { url, stage: Stage::Due, failures: 0, last_update: None, fault: None, has_answered: false }
    }

    /// Puts in force what may be, and sets the time of the next fetch. Whatever fails, the old lists stay.
    pub(super) fn take(
        &mut self,
        lists: Result<Vec<RevocationList>, Failure>,
        trust: &mut TrustStore,
        now: Now,
        refresh: Millis,
    ) -> Result<(), Failure> {
        let next_update = lists.iter().flatten().filter_map(|list| list.next_update).min();
        let outcome = lists.and_then(|lists| {
            let mut waiting = Vec::new();
            // Every list is tried, and the first failure is told.
            let outcome = lists
                .into_iter()
                .map(|list| self.adopt(list, &mut waiting, trust, now))
                .fold(Ok(()), Result::and);
            trust.revocations.replace_waiting(&self.url, waiting);
            trust.revocations.note_tried(&self.url, trust.edition);
            outcome
        });
        self.failures = if outcome.is_ok() { 0 } else { self.failures.saturating_add(1) };
        let wait = match next_update.zip(now.unix) {
            _ if outcome.is_err() => (RETRIES[0] << (self.failures - 1).min(16)).min(RETRIES[1]),
            Some((next, unix)) => ((next - unix + 1).max(0) as Millis * SECOND).max(RETRIES[0]),
            None => refresh,
        };
        self.stage = Stage::Until(now.millis + wait.min(refresh));
        (self.fault, self.has_answered) =
            (outcome.as_ref().err().map(|failure| failure.reason.clone()), true);
        outcome
    }

    pub(super) fn status(&self) -> SourceStatus {
        let current = self.has_answered && self.fault.is_none();
        SourceStatus {
            url: self.url.clone(),
            last_update: self.last_update,
            current,
            fault: self.fault.clone(),
        }
    }

    fn adopt(
        &mut self,
        list: RevocationList,
        waiting: &mut Vec<RevocationList>,
        trust: &mut TrustStore,
        now: Now,
    ) -> Result<(), Failure> {
        let (issuer, issued, next_update) = (list.issuer(), list.this_update, list.next_update);
        let fail = |outcome: Outcome, what: &str| {
            Err(outcome.because(format_args!("the CRL {what} (its issuer is {issuer})")))
        };
        // It would make every list until then look older.
        if now.unix.is_some_and(|unix| issued > unix + SKEW) {
            return fail(Outcome::Stale, &format!("is dated ahead, {}", date(issued)));
        }
        let Some(signer) = trust.signer_of(&list).cloned() else {
            waiting.push(list);
            return fail(Outcome::Unverified, "has no signer yet that may sign lists and leads to a root");
        };
        match trust.revocations.put_verified(&self.url, list, &signer) {
            Err(Unwanted::Older) => return fail(Outcome::Stale, "is older than the one in force"),
            Err(Unwanted::TooMany) => {
                return fail(
                    Outcome::Malformed,
                    &format!("would be one more than {MAX_LISTS} from this URL"),
                );
            }
            Ok(()) => self.last_update = now.unix,
        }
        match next_update.zip(now.unix).filter(|(next, unix)| next + SKEW < *unix) {
            Some((next, _)) => {
                fail(Outcome::Stale, &format!("is in force, but was due to be replaced on {}", date(next)))
            }
            None => Ok(()),
        }
    }
}
