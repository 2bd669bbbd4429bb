//! How a fetch ends, and the readings that say how revocation is doing.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::Serialize;

/// The seconds by which a signer's clock may differ from ours.
pub(super) const SKEW: i64 = 300;

/// The first three are answers, and the rest are failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    /// For a list, that it is in force.
    Good,
    Revoked,
    Unknown,
    /// No whole answer came in time and within the size limit.
    Unanswered,
    Malformed,
    /// Its signature does not lead to a root.
    Unverified,
    /// It is out of date, or older than what is known.
    Stale,
}

impl Outcome {
    pub(super) const FAILURES: [Self; 4] = [Self::Unanswered, Self::Malformed, Self::Unverified, Self::Stale];

    pub(super) fn because(self, reason: impl Display) -> Failure {
        Failure { outcome: self, reason: reason.to_string() }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub(super) outcome: Outcome,
    pub(super) reason: String,
}

/// Times are in seconds since 1970.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    pub sources: Vec<SourceStatus>,
    pub lists: Vec<ListStatus>,
    /// `None` while OCSP is off.
    pub responder: Option<ResponderStatus>,
    pub crl_fetches: BTreeMap<Outcome, u64>,
    pub ocsp_fetches: BTreeMap<Outcome, u64>,
    /// Certificates that were accepted while a URL had yet to give a list.
    pub unchecked: u64,
    /// Modems that have lost their keys.
    pub revoked_modems: u64,
}

/// One URL of lists.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SourceStatus {
    pub url: String,
    /// When it last gave a list that was put in force.
    pub last_update: Option<i64>,
    /// Whether its last fetch succeeded.
    pub current: bool,
    pub fault: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ListStatus {
    /// `None` for a file.
    pub url: Option<String>,
    pub issuer: String,
    pub entries: usize,
    /// As YYYY-MM-DD.
    pub issued: String,
    pub next_update: Option<String>,
    /// It has no effect until it is.
    pub verified: bool,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ResponderStatus {
    pub url: String,
    /// The certificates that it has been, or is to be, asked about.
    pub certificates: usize,
    pub waiting: usize,
    /// Why its last answer was not believed, if it was not.
    pub fault: Option<String>,
}
