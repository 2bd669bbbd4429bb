//! What the OCSP responder has said, and what it is still to be asked (SEC 13.5.2).

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use sheath_dataplane::Millis;

use super::ocsp::{Answer, Question};
use super::outcome::{Failure, Outcome, SKEW};
use crate::certs::{CertId, Inquiry, MAX_REVOKED_ONLINE, TrustStore};
use crate::{Now, SECOND};

/// Past this, all that is neither revoked nor being asked about is forgotten.
const MAX_ENTRIES: usize = 2 * MAX_REVOKED_ONLINE;
/// What finds no room is asked at a later review.
const MAX_WAITING: usize = 4096;
/// The least time between two questions about one certificate, unless the answer may not be cached.
const PAUSE: Millis = 10 * SECOND;
/// The longest wait after failures, and how often an answer that names no next update is renewed.
const RENEWAL: Millis = 3600 * SECOND;

#[derive(Default)]
pub(super) struct Cache {
    entries: HashMap<CertId, Entry>,
    waiting: VecDeque<Waiting>,
}

#[derive(Default)]
struct Entry {
    /// From when an Auth Request causes a question, and from when a review does.
    due: [Millis; 2],
    is_asked: bool,
    failures: u32,
    /// Of the newest answer.
    this_update: Option<i64>,
}

/// Why a certificate is looked at.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    Request,
    Review,
}

struct Waiting {
    id: CertId,
    subject: Arc<[u8]>,
    serial: Vec<u8>,
    above: Vec<u32>,
}

impl Cache {
    /// How many certificates it knows, and how many questions wait.
    pub(super) fn sizes(&self) -> (usize, usize) {
        (self.entries.len(), self.waiting.len())
    }

    /// Makes every certificate due. Only the dates of standing revocations are kept, against replays.
    pub(super) fn start_again(&mut self, trust: &TrustStore) {
        self.waiting.clear();
        self.entries.retain(|&id, entry| {
            *entry = Entry { this_update: entry.this_update, ..Entry::default() };
            trust.revocations.is_revoked_online(id)
        });
    }

    /// Queues a question unless the answer is known. `modem` is the certificate at the foot of the chain.
    pub(super) fn consider(
        &mut self,
        inquiry: Inquiry<'_>,
        modem: &Arc<[u8]>,
        trust: &TrustStore,
        occasion: Occasion,
        now: Millis,
    ) {
        let Inquiry { id, serial, ca, above } = inquiry;
        let is_known =
            self.entries.get(&id).is_some_and(|entry| entry.is_asked || now < entry.due[occasion as usize]);
        if is_known || self.waiting.len() == MAX_WAITING {
            return;
        }
        if self.entries.len() >= MAX_ENTRIES {
            self.entries.retain(|&id, entry| entry.is_asked || trust.revocations.is_revoked_online(id));
        }
        let subject =
            ca.map_or_else(|| modem.clone(), |index| trust.authorities()[&index].certificate.der().into());
        self.entries.entry(id).or_default().is_asked = true;
        self.waiting.push_back(Waiting { id, subject, serial: serial.into(), above });
    }

    pub(super) fn next_question(
        &mut self,
        trust: &TrustStore,
        signature_bypass: bool,
        now: Now,
    ) -> Option<(CertId, Question)> {
        loop {
            let Waiting { id, subject, serial, above } = self.waiting.pop_front()?;
            if let Some(responders) = trust.responders(&above) {
                let (subject, time_of_day) = (subject.to_vec(), now.unix);
                return Some((id, Question { subject, serial, responders, signature_bypass, time_of_day }));
            }
            // The operator has removed one of its CAs meanwhile.
            self.entries.entry(id).and_modify(|entry| entry.is_asked = false);
        }
    }

    /// Returns the status. After a failure, what was known stays in use.
    pub(super) fn take(
        &mut self,
        id: CertId,
        answer: Result<Answer, Failure>,
        trust: &mut TrustStore,
        now: Now,
    ) -> Result<Outcome, Failure> {
        let (entry, was_revoked) =
            (self.entries.entry(id).or_default(), trust.revocations.is_revoked_online(id));
        entry.is_asked = false;
        let answer = answer
            .and_then(|answer| check_age(&answer, entry.this_update, was_revoked, now).map(|()| answer));
        entry.failures = if answer.is_ok() { 0 } else { entry.failures.saturating_add(1) };
        let waits = match answer.as_ref().map(|answer| answer.next_update.zip(now.unix)) {
            Ok(Some((next, unix))) => [((next - unix).max(0) as Millis * SECOND).max(PAUSE); 2],
            Ok(None) => [0, RENEWAL],
            Err(_) => [PAUSE, (PAUSE << entry.failures.min(16)).min(RENEWAL)],
        };
        entry.due = waits.map(|wait| now.millis + wait);
        let Answer { status, this_update, .. } = answer?;
        entry.this_update = Some(this_update);
        // A responder that has forgotten a certificate has not reinstated it.
        if status != Outcome::Unknown {
            trust.revocations.set_revoked_online(id, status == Outcome::Revoked);
        }
        Ok(status)
    }
}

/// Requests carry no nonce, so an answer's own dates are what defeats a replay.
fn check_age(answer: &Answer, newest: Option<i64>, was_revoked: bool, now: Now) -> Result<(), Failure> {
    let Answer { status, this_update, next_update } = *answer;
    let reinstates = was_revoked && status == Outcome::Good;
    let end = next_update.unwrap_or(this_update + (RENEWAL / SECOND) as i64);
    let fault = match now.unix {
        _ if newest.is_some_and(|newest| this_update < newest + i64::from(reinstates)) => {
            "is no newer than the last"
        }
        Some(unix) if this_update > unix + SKEW => "is dated ahead",
        Some(unix) if end + SKEW < unix => "is out of date",
        _ => return Ok(()),
    };
    Err(Outcome::Stale.because(format_args!("the answer {fault}")))
}
