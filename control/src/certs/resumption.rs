//! Trust across a warm restart. Signatures and dates are not checked again, but distrust and revocation are.

use std::collections::{BTreeSet, HashMap};

use sheath_wire::MacAddr;

use super::validation::Chain;
use super::{Accepted, Certificate, Source, Trust, TrustStore};
use crate::records::{Issue, Record};

/// The chain of each CA that is still in good standing, by the hash of its certificate.
pub(crate) struct Issuers(HashMap<[u8; 32], Chain>);

impl TrustStore {
    /// The indices whose rows have changed since the last call.
    pub(crate) fn take_changes(&mut self) -> BTreeSet<u32> {
        std::mem::take(&mut self.changed)
    }

    pub(crate) fn record(&self, index: u32) -> Option<Record<'_>> {
        let ca = self.authorities.get(&index).filter(|ca| !ca.deliberate)?;
        Some(Record::Ca { index, der: ca.certificate.der(), trusted: ca.trust == Trust::Trusted })
    }

    /// Gives a learned CA its old index, if that is still free.
    pub(crate) fn relearn(&mut self, index: u32, certificate: Option<Certificate>, trusted: bool) {
        self.changed.insert(index);
        let Some(certificate) = certificate.filter(|certificate| self.find(certificate).is_none()) else {
            return;
        };
        let trust = Trust::of_learned(&certificate, trusted);
        match self.is_free(index) {
            true => self.link(index, certificate, trust, Source::AuthInfo),
            false => _ = self.insert(certificate, trust, Source::AuthInfo),
        }
    }

    pub(crate) fn standing_issuers(&self) -> Issuers {
        Issuers(
            self.authorities
                .iter()
                .filter_map(|(&index, ca)| Some((ca.sha256, self.chain_of(index, None)?.ok()?)))
                .collect(),
        )
    }

    /// `issue` is `None` for a certificate that was provisioned.
    pub(crate) fn still_accepts(
        &self,
        issuers: &Issuers,
        mac: MacAddr,
        public_key: &[u8],
        issue: Option<&Issue<'_>>,
    ) -> Option<Accepted> {
        if let Some((_, trusted)) =
            self.provisioned.get(&mac).filter(|(known, _)| known.key_der == public_key)
        {
            return trusted.then(Accepted::default);
        }
        let (issue, chain) = (issue?, issuers.0.get(&issue?.ca_sha256)?);
        let is_revoked = self.has_revoked(issue.serial, chain);
        (!is_revoked)
            .then(|| Accepted { chain: chain.clone(), issue: Some((issue.ca_sha256, issue.serial.into())) })
    }
}

impl Accepted {
    pub(crate) fn record(&self) -> Option<Issue<'_>> {
        self.issue.as_ref().map(|(ca_sha256, serial)| Issue { ca_sha256: *ca_sha256, serial })
    }
}
