//! What online revocation asks of the trust store: who signed a list, and what to ask a responder about a chain.

use super::validation::Link;
use super::{Accepted, CertId, Certificate, RevocationList, Trust, TrustStore};

/// One certificate of an accepted chain that could be revoked.
pub(crate) struct Inquiry<'a> {
    pub(crate) id: CertId,
    pub(crate) serial: &'a [u8],
    /// `None` for the modem's own.
    pub(crate) ca: Option<u32>,
    /// The CAs above it, its issuer first.
    pub(crate) above: Vec<u32>,
}

impl TrustStore {
    /// The certificate that signed a list, if it leads to one of the operator's anchors.
    pub(crate) fn signer_of(&self, list: &RevocationList) -> Option<&Certificate> {
        let is_anchored = |index| {
            self.chain_of(index, None)
                .and_then(Result::ok)
                .is_some_and(|chain| self.anchor_of(&chain).is_some())
        };
        let mut cas = self
            .named(&list.issuer)
            .filter(|&(index, ca)| list.is_issued_by(&ca.certificate) && is_anchored(index));
        cas.next()
            .map(|(_, ca)| &ca.certificate)
            .or_else(|| self.valid_signers().find(|signer| list.is_issued_by(signer)))
    }

    /// Whether anything in the chain that it was accepted by has since been revoked.
    pub(crate) fn has_revoked_any_of(&self, accepted: &Accepted) -> bool {
        self.links(accepted).any(|(_, serial, above)| self.has_revoked(serial, above))
    }

    /// Nobody can answer for a chain whose anchor the operator did not choose.
    pub(crate) fn inquiries<'a>(&'a self, accepted: &'a Accepted) -> impl Iterator<Item = Inquiry<'a>> {
        let issued = self
            .links(accepted)
            .filter(|(ca, _, above)| *ca != Some(above[0].0) && self.anchor_of(above).is_some());
        issued.filter_map(|(ca, serial, above)| {
            let issuer = &self.authorities.get(&above[0].0)?.certificate;
            let id = CertId::named(&issuer.subject, serial).under(issuer);
            Some(Inquiry { id, serial, ca, above: above.iter().map(|link| link.0).collect() })
        })
    }

    /// Those whose word on a certificate under `above` counts, as DER. The issuer is the first.
    pub(crate) fn responders(&self, above: &[u32]) -> Option<Vec<Vec<u8>>> {
        let hold = |&index: &u32| Some((index, self.authorities.get(&index)?.users.clone()));
        let chain: Vec<Link> = above.iter().map(hold).collect::<Option<_>>()?;
        self.anchor_of(&chain)?;
        Some(self.voices(&chain).map(|signer| signer.der().into()).collect())
    }

    /// Each certificate that is not trusted outright: its CA index, its serial number, and the chain from its issuer on.
    fn links<'a>(
        &'a self,
        accepted: &'a Accepted,
    ) -> impl Iterator<Item = (Option<u32>, &'a [u8], &'a [Link])> {
        let chain = &accepted.chain[..];
        let cas = chain.iter().enumerate().filter_map(move |(place, &(index, _))| {
            let ca = self.authorities.get(&index).filter(|ca| ca.trust != Trust::Trusted)?;
            Some((Some(index), ca.certificate.serial(), &chain[(place + 1).min(chain.len() - 1)..]))
        });
        accepted.issue.iter().map(move |(_, serial)| (None, &serial[..], chain)).chain(cas)
    }
}
