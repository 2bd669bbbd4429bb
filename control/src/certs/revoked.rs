//! All that is known of revocations. A list is only evidence: its signature is checked against a certificate's own
//! chain whenever it names that certificate, so no list counts that does not lead to a root.

use std::collections::{BTreeMap, BTreeSet};

use super::certificate::Certificate;
use super::crl::{CertId, RevocationList};

/// The lists that one URL may have in force, and may have waiting.
pub(crate) const MAX_LISTS: usize = 16;
/// Past this, one is forgotten, and is asked about again when it is next presented.
pub(crate) const MAX_REVOKED_ONLINE: usize = 1 << 17;

#[derive(Clone, Default)]
pub(crate) struct Revocations {
    pub(super) files: Vec<RevocationList>,
    /// The operator's delegated CRL issuers and OCSP responders.
    pub(super) signers: Vec<Certificate>,
    fetched: BTreeMap<String, Fetched>,
    /// By OCSP.
    online: BTreeSet<CertId>,
    /// Grows whenever a certificate that was valid may have become revoked.
    pub(super) edition: u64,
}

#[derive(Clone, Default)]
struct Fetched {
    /// Each with its signer's key.
    verified: Vec<(Vec<u8>, RevocationList)>,
    /// From the last answer. A modem may yet bring the CA that signed one.
    waiting: Vec<RevocationList>,
    /// The edition of the CAs in which none of those had a signer.
    tried_in: Option<u64>,
}

/// Why a verified list does not take the place of the one in force.
pub(crate) enum Unwanted {
    Older,
    TooMany,
}

impl Revocations {
    pub(crate) fn edition(&self) -> u64 {
        self.edition
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.files.is_empty() && self.fetched.is_empty() && self.online.is_empty()
    }

    /// Each with its URL, or `None` for a file.
    pub(crate) fn lists(&self) -> impl Iterator<Item = (Option<&str>, &RevocationList)> {
        let fetched = self.fetched.iter().flat_map(|(url, Fetched { verified, waiting, .. })| {
            verified.iter().map(|(_, list)| list).chain(waiting).map(|list| (Some(url.as_str()), list))
        });
        self.files.iter().map(|list| (None, list)).chain(fetched)
    }

    /// Without those that are known to have no signer among these CAs, so that forged ones cost no time.
    pub(super) fn credible_lists(&self, cas_edition: u64) -> impl Iterator<Item = &RevocationList> {
        let fetched = self.fetched.values().flat_map(move |Fetched { verified, waiting, tried_in }| {
            let untried = if *tried_in == Some(cas_edition) { &[][..] } else { waiting };
            verified.iter().map(|(_, list)| list).chain(untried)
        });
        self.files.iter().chain(fetched)
    }

    /// Notes that no list that waits at `url` has a signer in this edition of the CAs.
    pub(crate) fn note_tried(&mut self, url: &str, cas_edition: u64) {
        self.fetched.get_mut(url).into_iter().for_each(|fetched| fetched.tried_in = Some(cas_edition));
    }

    /// It replaces only an earlier edition of itself, so that a server cannot withdraw a list by sending another.
    pub(crate) fn put_verified(
        &mut self,
        url: &str,
        list: RevocationList,
        signer: &Certificate,
    ) -> Result<(), Unwanted> {
        let verified = &mut self.fetched.entry(url.into()).or_default().verified;
        match verified.iter().position(|(key, old)| *key == signer.key_der && old.has_scope_of(&list)) {
            Some(place) if list.is_older_than(&verified[place].1) => return Err(Unwanted::Older),
            Some(place) => verified[place].1 = list,
            None if verified.len() == MAX_LISTS => return Err(Unwanted::TooMany),
            None => verified.push((signer.key_der.clone(), list)),
        }
        self.edition += 1;
        Ok(())
    }

    /// Returns those that were waiting.
    pub(crate) fn replace_waiting(&mut self, url: &str, lists: Vec<RevocationList>) -> Vec<RevocationList> {
        std::mem::replace(&mut self.fetched.entry(url.into()).or_default().waiting, lists)
    }

    pub(crate) fn waiting(&self, url: &str) -> &[RevocationList] {
        self.fetched.get(url).map_or(&[], |fetched| &fetched.waiting)
    }

    pub(crate) fn has_verified(&self, url: &str) -> bool {
        self.fetched.get(url).is_some_and(|fetched| !fetched.verified.is_empty())
    }

    pub(crate) fn retain_urls(&mut self, is_kept: impl Fn(&str) -> bool) {
        self.fetched.retain(|url, _| is_kept(url));
    }

    pub(crate) fn is_revoked_online(&self, id: CertId) -> bool {
        self.online.contains(&id)
    }

    pub(crate) fn set_revoked_online(&mut self, id: CertId, is_revoked: bool) {
        if !is_revoked {
            self.online.remove(&id);
        } else if !self.online.contains(&id) {
            if self.online.len() == MAX_REVOKED_ONLINE {
                self.online.pop_first();
            }
            self.online.insert(id);
            self.edition += 1;
        }
    }

    pub(crate) fn forget_online(&mut self) {
        self.online.clear();
    }
}
