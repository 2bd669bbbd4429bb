//! Decides what to fetch and when, and hands each result to the list's source or the cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use sheath_dataplane::Millis;

use super::cache::{Cache, Occasion};
use super::fetch::{Content, Fetch, Fetched};
use super::outcome::{ListStatus, Outcome, ResponderStatus, Status};
use super::policy::Policy;
use super::source::{Source, Stage};
use crate::certs::{Accepted, RevocationList, TrustStore, date};
use crate::notice::{Notice, Topic};
use crate::{Now, SECOND};

/// The most fetches of each kind that are under way at once.
const MAX_LIST_FETCHES: usize = 2;
const MAX_QUESTIONS: usize = 8;
/// How often the authorized modems are looked through for OCSP answers that need renewing.
const REVIEW_INTERVAL: Millis = 10 * SECOND;

#[derive(Default)]
pub(crate) struct Checker {
    policy: Policy,
    sources: Vec<Source>,
    cache: Cache,
    list_fetches: usize,
    questions: usize,
    /// How many reviews it has called for, and when the next is.
    reviews: u64,
    next_review: Millis,
    /// The edition of the CAs that the waiting lists were last tried against.
    seen_cas: u64,
    crl_outcomes: BTreeMap<Outcome, u64>,
    ocsp_outcomes: BTreeMap<Outcome, u64>,
    ocsp_fault: Option<String>,
    unchecked: u64,
    pub(crate) revoked_modems: u64,
}

impl Checker {
    pub(crate) fn policy(&self) -> &Policy {
        &self.policy
    }

    /// When the first URL last gave a list, in seconds since 1970.
    pub(crate) fn last_update(&self) -> Option<i64> {
        self.sources
            .iter()
            .find(|source| self.policy.crl_urls.first() == Some(&source.url))?
            .status()
            .last_update
    }

    pub(crate) fn set_policy(&mut self, policy: Policy, trust: &mut TrustStore) {
        let old = std::mem::replace(&mut self.policy, policy);
        self.sources.retain(|source| self.policy.lists().any(|url| *url == source.url));
        for url in self.policy.lists() {
            if self.sources.iter().all(|source| source.url != *url) {
                self.sources.push(Source::new(url.clone()));
            }
        }
        if self.policy.crl_refresh < old.crl_refresh {
            self.refresh_lists();
        }
        self.drop_former_lists(trust);
        if self.policy.responder().is_none() || old.signature_bypass && !self.policy.signature_bypass {
            trust.revocations.forget_online();
        }
        if (self.policy.responder(), self.policy.signature_bypass) != (old.responder(), old.signature_bypass)
        {
            self.cache.start_again(trust);
            (self.ocsp_fault, self.next_review) = (None, 0);
        }
    }

    /// Has every list fetched now.
    pub(crate) fn refresh_lists(&mut self) {
        let idle = self.sources.iter_mut().filter(|source| source.stage != Stage::Fetching);
        idle.for_each(|source| source.stage = Stage::Due);
    }

    pub(crate) fn deadline(&self) -> Option<Millis> {
        let lists = self
            .sources
            .iter()
            .filter_map(|source| if let Stage::Until(at) = source.stage { Some(at) } else { None });
        lists.chain(self.policy.responder().map(|_| self.next_review)).min()
    }

    pub(crate) fn poll(&mut self, trust: &mut TrustStore, now: Now) {
        if self.policy.responder().is_some() && now.millis >= self.next_review {
            (self.reviews, self.next_review) = (self.reviews + 1, now.millis + REVIEW_INTERVAL);
        }
        let (refresh, has_new_cas) =
            (self.refresh(), std::mem::replace(&mut self.seen_cas, trust.edition) != trust.edition);
        self.reviews += u64::from(has_new_cas && !trust.revocations.is_empty());
        for source in &mut self.sources {
            let Stage::Until(due) = source.stage else { continue };
            if due <= now.millis {
                source.stage = Stage::Due;
            } else if has_new_cas
                && trust.revocations.waiting(&source.url).iter().any(|list| trust.signer_of(list).is_some())
            {
                let waiting = trust.revocations.replace_waiting(&source.url, Vec::new());
                if source.take(Ok(waiting), trust, now, refresh).is_ok() {
                    tracing::info!("the CRL from {} is in force, now that its CA is known", source.url);
                }
            } else if has_new_cas {
                trust.revocations.note_tried(&source.url, trust.edition);
            }
        }
        if has_new_cas {
            self.drop_former_lists(trust);
        }
    }

    /// Changes whenever the authorized modems should be looked through again.
    pub(crate) fn review_number(&self, trust: &TrustStore) -> u64 {
        self.reviews + trust.revocations.edition()
    }

    /// Whether a review could find anything to do.
    pub(crate) fn is_of_concern(&self, trust: &TrustStore) -> bool {
        self.policy.responder().is_some() || !trust.revocations.is_empty()
    }

    /// Has the responder asked about whatever it has not answered for in a modem's chain.
    pub(crate) fn consider(
        &mut self,
        trust: &TrustStore,
        accepted: &Accepted,
        der: &Arc<[u8]>,
        occasion: Occasion,
        now: Now,
    ) {
        if self.policy.responder().is_some() {
            trust
                .inquiries(accepted)
                .for_each(|inquiry| self.cache.consider(inquiry, der, trust, occasion, now.millis));
        }
    }

    /// Counts a chain that was accepted although a URL has yet to give a list, and returns that URL.
    pub(crate) fn note_unchecked(&mut self, trust: &TrustStore, accepted: &Accepted) -> Option<&str> {
        let is_missing = |url: &&str| {
            !trust.revocations.has_verified(url)
                && trust.revocations.waiting(url).iter().all(|list| trust.signer_of(list).is_none())
        };
        let missing = self
            .sources
            .iter()
            .map(|source| source.url.as_str())
            .find(is_missing)
            .filter(|_| accepted.issuer().is_some());
        self.unchecked += u64::from(missing.is_some());
        missing
    }

    pub(crate) fn take_fetch(&mut self, trust: &TrustStore, now: Now) -> Option<Fetch> {
        let (timeout, due) =
            (self.policy.timeout, self.sources.iter_mut().find(|source| source.stage == Stage::Due));
        if let Some(source) = due.filter(|_| self.list_fetches < MAX_LIST_FETCHES) {
            (source.stage, self.list_fetches) = (Stage::Fetching, self.list_fetches + 1);
            return Some(Fetch { url: source.url.clone(), timeout, question: None });
        }
        let url = self.policy.responder().filter(|_| self.questions < MAX_QUESTIONS)?.into();
        let question = self.cache.next_question(trust, self.policy.signature_bypass, now)?;
        self.questions += 1;
        Some(Fetch { url, timeout, question: Some(question) })
    }

    /// Returns the event, if it is one. What comes from a server that the operator has since dropped is ignored.
    pub(crate) fn take_fetched(
        &mut self,
        Fetched { url, content }: Fetched,
        trust: &mut TrustStore,
        now: Now,
    ) -> Option<Notice> {
        match content {
            Content::Lists(lists) => {
                self.list_fetches = self.list_fetches.saturating_sub(1);
                let refresh = self.refresh();
                let outcome = self
                    .sources
                    .iter_mut()
                    .find(|source| source.url == url)?
                    .take(lists, trust, now, refresh);
                *self
                    .crl_outcomes
                    .entry(outcome.as_ref().map_or_else(|failure| failure.outcome, |()| Outcome::Good))
                    .or_default() += 1;
                self.drop_former_lists(trust);
                let failure = outcome.inspect(|()| tracing::info!("the CRL from {url} is in force")).err()?;
                Some(
                    Topic::CRL_NOT_RETRIEVED
                        .notice(format_args!("no current CRL from {url}: {}", failure.reason)),
                )
            }
            Content::Answer { id, serial, is_unchecked, answer } => {
                self.questions = self.questions.saturating_sub(1);
                (self.policy.responder() == Some(&url) && is_unchecked == self.policy.signature_bypass)
                    .then_some(())?;
                let status = self.cache.take(id, answer, trust, now);
                *self
                    .ocsp_outcomes
                    .entry(status.as_ref().map_or_else(|failure| failure.outcome, |&status| status))
                    .or_default() += 1;
                self.ocsp_fault = status.as_ref().err().map(|failure| failure.reason.clone());
                let is_unknown = status.is_ok_and(|status| status == Outcome::Unknown);
                let reason =
                    self.ocsp_fault.as_deref().or(is_unknown.then_some("the responder does not know it"))?;
                let serial: String = serial.iter().take(20).map(|byte| format!("{byte:02x}")).collect();
                Some(
                    Topic::OCSP_NOT_RETRIEVED
                        .notice(format_args!("no OCSP status of serial {serial} from {url}: {reason}")),
                )
            }
        }
    }

    pub(crate) fn status(&self, trust: &TrustStore) -> Status {
        let list = |(url, list): (Option<&str>, &RevocationList)| ListStatus {
            url: url.map(String::from),
            issuer: list.issuer(),
            entries: list.len(),
            issued: date(list.this_update),
            next_update: list.next_update.map(date),
            verified: trust.signer_of(list).is_some(),
        };
        // Zeros too, or the first failure would not show as a rise.
        let counts = |counted: &BTreeMap<Outcome, u64>, answers: &[Outcome]| {
            let all = answers.iter().chain(&Outcome::FAILURES);
            all.map(|outcome| (*outcome, counted.get(outcome).copied().unwrap_or(0))).collect()
        };
        let ((certificates, waiting), fault) = (self.cache.sizes(), self.ocsp_fault.clone());
        Status {
            sources: self.sources.iter().map(Source::status).collect(),
            lists: trust.revocations.lists().map(list).collect(),
            responder: self.policy.responder().map(|url| ResponderStatus {
                url: url.into(),
                certificates,
                waiting,
                fault,
            }),
            crl_fetches: counts(&self.crl_outcomes, &[Outcome::Good]),
            ocsp_fetches: counts(&self.ocsp_outcomes, &[Outcome::Good, Outcome::Revoked, Outcome::Unknown]),
            unchecked: self.unchecked,
            revoked_modems: self.revoked_modems,
        }
    }

    fn refresh(&self) -> Millis {
        Millis::from(self.policy.crl_refresh.max(1)) * 60 * SECOND
    }

    /// A URL's lists outlast it until every URL that is in use has given one, so that a move leaves no gap.
    fn drop_former_lists(&self, trust: &mut TrustStore) {
        if self.sources.iter().all(|source| trust.revocations.has_verified(&source.url)) {
            trust.revocations.retain_urls(|url| self.sources.iter().any(|source| source.url == url));
        }
    }
}
