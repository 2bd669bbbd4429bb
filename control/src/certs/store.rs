//! The CAs, provisioned modem certificates, hot list and revocations that all domains share.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sheath_wire::MacAddr;

use super::certificate::Name;
use super::revoked::Revocations;
use super::{Certificate, RevocationList};

/// The range of the MIB's CA index.
const MAX_INDEX: u32 = 10_000;
/// Learned CAs in all.
const MAX_LEARNED: usize = 1024;
/// Learned CAs that neither chain to an operator's CA nor have a modem under them. Anyone can make these.
const MAX_UNPROVEN: usize = 32;
/// Those of them that share a name. Each costs a signature check whenever the name is met.
const MAX_NAMESAKES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Trust {
    /// Valid as it stands, whatever its dates.
    Trusted,
    /// Invalid, with everything that has no other chain. A twin with the same key has its own trust (SEC 13.4).
    Untrusted,
    /// Valid if it chains to a valid CA.
    Chained,
    Root,
}

impl Trust {
    pub(super) fn of_learned(certificate: &Certificate, trust_self_signed: bool) -> Self {
        match (certificate.is_self_signed(), trust_self_signed) {
            (false, _) => Self::Chained,
            (true, true) => Self::Trusted,
            (true, false) => Self::Untrusted,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    Configuration,
    Operator,
    /// Learned from a modem.
    AuthInfo,
}

/// Why a change to the store is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TrustError {
    #[error("it cannot serve as a CA: {0}")]
    NotACa(&'static str),
    #[error("it cannot be a root, because it is not self-signed")]
    NotSelfSigned,
    #[error("a root stays a root, and no other CA becomes one")]
    RootIsFixed,
    #[error("there is no CA {0}")]
    NoSuchCa(u32),
    #[error("the table of CAs is full")]
    Full,
    #[error("it names no MAC address, so it is not a modem's certificate")]
    NoMac,
    #[error("no CA named {0:?} signed this CRL")]
    ForgedCrl(String),
}

/// A row of the CA table. A clone counts as one of its modems, so only a configuration's rows are cloned.
#[derive(Clone)]
pub struct Authority {
    pub certificate: Certificate,
    pub trust: Trust,
    pub source: Source,
    /// Whether the operator chose its trust. Such a row is never evicted.
    pub(crate) deliberate: bool,
    key_untrusted: bool,
    /// The rows whose keys verify its signature.
    pub(super) issuers: Vec<u32>,
    /// Each modem authorized under it holds a clone.
    pub(super) users: Arc<()>,
    pub(super) sha256: [u8; 32],
    last_presented: u64,
}

impl Authority {
    /// How many modems are authorized under it.
    pub fn modems(&self) -> usize {
        Arc::strong_count(&self.users) - 1
    }

    /// Whether its distrust covers every certificate with its key.
    pub fn key_untrusted(&self) -> bool {
        self.key_untrusted
    }

    /// Whether the operator's distrust of this row covers `other`. Re-encoding the unsigned part makes no twin.
    pub(super) fn blocks(&self, other: &Certificate) -> bool {
        let own = &self.certificate;
        self.deliberate
            && self.trust == Trust::Untrusted
            && own.key_der == other.key_der
            && (self.key_untrusted || own.signed.content == other.signed.content)
    }
}

/// A checked row of the operator's.
pub(crate) struct OperatorsCa {
    pub(crate) certificate: Certificate,
    pub(crate) trust: Trust,
    pub(crate) source: Source,
    pub(crate) key_untrusted: bool,
}

#[derive(Clone, Default)]
pub struct TrustStore {
    pub(super) authorities: BTreeMap<u32, Authority>,
    by_subject: HashMap<Name, Vec<u32>>,
    last_index: u32,
    presentations: u64,
    /// The indices of rows that the operator has not made active.
    reserved: BTreeSet<u32>,
    /// Each modem's certificate, and whether it is trusted.
    pub(crate) provisioned: BTreeMap<MacAddr, (Certificate, bool)>,
    pub(super) hot_list: BTreeSet<MacAddr>,
    pub(crate) revocations: Revocations,
    /// Grows whenever a CA comes or its trust changes.
    pub(crate) edition: u64,
    /// For the key state.
    pub(super) changed: BTreeSet<u32>,
}

impl TrustStore {
    pub fn authorities(&self) -> &BTreeMap<u32, Authority> {
        &self.authorities
    }

    /// The other rows with this row's key.
    pub fn twins(&self, index: u32) -> impl Iterator<Item = u32> {
        let key = self.authorities.get(&index).map(|ca| &ca.certificate.key_der);
        let same = self.authorities.iter().filter(move |(_, ca)| Some(&ca.certificate.key_der) == key);
        same.map(|row| *row.0).filter(move |&other| other != index)
    }

    pub fn hot_list(&self) -> &BTreeSet<MacAddr> {
        &self.hot_list
    }

    /// Each provisioned modem, and whether its certificate is trusted.
    pub fn provisioned(&self) -> impl Iterator<Item = (MacAddr, bool)> {
        self.provisioned.iter().map(|(&mac, &(_, trusted))| (mac, trusted))
    }

    /// Adds the operator's CA, or sets its trust if it is already there. Returns its index.
    pub fn add_ca(
        &mut self,
        certificate: Certificate,
        trust: Trust,
        source: Source,
    ) -> Result<u32, TrustError> {
        Self::check_ca(&certificate, trust)?;
        let index = match self.find(&certificate) {
            Some(index) => index,
            None => self.insert(certificate, trust, source)?,
        };
        self.set_trust(index, trust).map(|()| index)
    }

    pub(crate) fn check_ca(certificate: &Certificate, trust: Trust) -> Result<(), TrustError> {
        match certificate.unfit_as_ca() {
            Some(why) => Err(TrustError::NotACa(why)),
            None if trust == Trust::Root && !certificate.is_self_signed() => Err(TrustError::NotSelfSigned),
            None => Ok(()),
        }
    }

    /// Makes an index hold a checked CA, or nothing. A reserved index is given to no learned CA.
    pub(crate) fn put_ca(&mut self, index: u32, row: Option<OperatorsCa>, reserved: bool) {
        let stays =
            |old: &Authority| row.as_ref().is_some_and(|row| row.certificate.der() == old.certificate.der());
        if !self.authorities.get(&index).is_some_and(stays) {
            self.remove(index);
        }
        self.note_change(index);
        self.reserved.remove(&index);
        self.reserved.extend(reserved.then_some(index));
        let Some(OperatorsCa { certificate, trust, source, key_untrusted }) = row else { return };
        if !self.authorities.contains_key(&index) {
            self.link(index, certificate, trust, source);
        }
        self.authorities.entry(index).and_modify(|ca| {
            (ca.trust, ca.source, ca.deliberate, ca.key_untrusted) = (trust, source, true, key_untrusted)
        });
    }

    /// Takes what a configuration file says of revocation.
    pub(crate) fn take_revocations(&mut self, from: Self) {
        let Revocations { files, signers, .. } = from.revocations;
        (self.revocations.files, self.revocations.signers) = (files, signers);
        self.revocations.edition += 1;
        self.edition += 1;
    }

    /// Affects later Auth Requests only. Any trust but `Untrusted` also lifts [`Self::distrust_key`].
    pub fn set_trust(&mut self, index: u32, trust: Trust) -> Result<(), TrustError> {
        let authority = self.authorities.get_mut(&index).ok_or(TrustError::NoSuchCa(index))?;
        if (authority.trust == Trust::Root) != (trust == Trust::Root) {
            return Err(TrustError::RootIsFixed);
        }
        (authority.trust, authority.deliberate) = (trust, true);
        authority.key_untrusted &= trust == Trust::Untrusted;
        self.note_change(index);
        Ok(())
    }

    /// Distrusts a CA and every other certificate with its key, known or not.
    pub fn distrust_key(&mut self, index: u32) -> Result<(), TrustError> {
        self.set_trust(index, Trust::Untrusted)?;
        self.authorities.entry(index).and_modify(|ca| ca.key_untrusted = true);
        Ok(())
    }

    /// Decides for the modem that presents exactly this certificate, whatever its chain.
    pub fn provision_modem(
        &mut self,
        certificate: &Certificate,
        trusted: bool,
    ) -> Result<MacAddr, TrustError> {
        let mac = certificate.mac().ok_or(TrustError::NoMac)?;
        self.provisioned.insert(mac, (certificate.clone(), trusted));
        Ok(mac)
    }

    pub fn set_hot_listed(&mut self, mac: MacAddr, listed: bool) {
        match listed {
            true => self.hot_list.insert(mac),
            false => self.hot_list.remove(&mac),
        };
    }

    /// The list counts once its signer is known and leads to a root. It is refused at once if the operator has added
    /// its issuer, and that did not sign it.
    pub fn add_crl(&mut self, list: RevocationList) -> Result<(), TrustError> {
        let cas = self.named(&list.issuer).filter(|(_, ca)| ca.deliberate).map(|(_, ca)| &ca.certificate);
        let mut issuers = cas
            .chain(self.revocations.signers.iter().filter(|signer| signer.subject == list.issuer))
            .peekable();
        if issuers.peek().is_some() && !issuers.any(|issuer| list.is_signed_by(issuer)) {
            return Err(TrustError::ForgedCrl(list.issuer.to_string()));
        }
        drop(issuers);
        self.revocations.files.push(list);
        self.revocations.edition += 1;
        Ok(())
    }

    /// Lets a CRL issuer or an OCSP responder speak for every CA, for as long as it leads to a root itself.
    pub fn add_revocation_signer(&mut self, certificate: Certificate) {
        self.revocations.signers.push(certificate);
        self.revocations.edition += 1;
        self.edition += 1;
    }

    /// Takes the CA in an Auth Info message. A row that is already there keeps its trust.
    pub fn learn(&mut self, certificate: Certificate, trust_self_signed: bool) -> Result<u32, TrustError> {
        if let Some(why) = certificate.unfit_as_ca() {
            return Err(TrustError::NotACa(why));
        }
        let index = match self.find(&certificate) {
            Some(index) => index,
            None => {
                let trust = Trust::of_learned(&certificate, trust_self_signed);
                self.make_room(&certificate)?;
                self.insert(certificate, trust, Source::AuthInfo)?
            }
        };
        Ok(self.note_presented(index))
    }

    /// As [`Self::learn`] for a CA that is already there, which most are, without the cost of parsing it.
    pub(crate) fn recognize(&mut self, der: &[u8]) -> Option<u32> {
        let is_it = |ca: &Authority| ca.certificate.der() == der && ca.certificate.unfit_as_ca().is_none();
        let index = self.find(&self.authorities.values().find(|ca| is_it(ca))?.certificate)?;
        Some(self.note_presented(index))
    }

    fn note_presented(&mut self, index: u32) -> u32 {
        self.presentations += 1;
        self.authorities.entry(index).and_modify(|authority| authority.last_presented = self.presentations);
        index
    }

    pub(super) fn named(&self, subject: &Name) -> impl Iterator<Item = (u32, &Authority)> + Clone + use<'_> {
        let indices = self.by_subject.get(subject).into_iter().flatten();
        indices.filter_map(|&index| Some((index, self.authorities.get(&index)?)))
    }

    /// For the key state, and for lists whose signers it may make valid.
    fn note_change(&mut self, index: u32) {
        self.changed.insert(index);
        self.edition += 1;
    }

    pub(crate) fn is_free(&self, index: u32) -> bool {
        !self.authorities.contains_key(&index) && !self.reserved.contains(&index)
    }

    pub(super) fn find(&self, certificate: &Certificate) -> Option<u32> {
        self.named(&certificate.subject)
            .find(|(_, ca)| ca.certificate.der() == certificate.der())
            .map(|row| row.0)
    }

    pub(super) fn insert(
        &mut self,
        certificate: Certificate,
        trust: Trust,
        source: Source,
    ) -> Result<u32, TrustError> {
        let mut indices = (0..MAX_INDEX).map(|step| (self.last_index + step) % MAX_INDEX + 1);
        let index = indices.find(|&index| self.is_free(index)).ok_or(TrustError::Full)?;
        self.last_index = index;
        self.link(index, certificate, trust, source);
        Ok(index)
    }

    /// Checks a new row's links once, in both directions, so that an Auth Request needs one signature check.
    pub(super) fn link(&mut self, index: u32, certificate: Certificate, trust: Trust, source: Source) {
        let issuers =
            self.named(&certificate.issuer).filter(|(_, ca)| certificate.signed.is_by(&ca.certificate));
        let issuers = issuers.map(|row| row.0).collect();
        for child in self.authorities.values_mut() {
            if child.certificate.issuer == certificate.subject && child.certificate.signed.is_by(&certificate)
            {
                child.issuers.push(index);
            }
        }
        self.by_subject.entry(certificate.subject.clone()).or_default().push(index);
        let (users, sha256) = (Arc::default(), openssl::sha::sha256(certificate.der()));
        self.note_change(index);
        self.authorities.insert(
            index,
            Authority {
                certificate,
                trust,
                source,
                deliberate: false,
                key_untrusted: false,
                issuers,
                users,
                sha256,
                last_presented: 0,
            },
        );
    }

    /// Evicts the least recently presented CA that nothing depends on, if the table needs it.
    fn make_room(&mut self, new: &Certificate) -> Result<(), TrustError> {
        let is_namesake = |ca: &Certificate| {
            ca.subject == new.subject || ca.subject == new.issuer || ca.issuer == new.subject
        };
        let unproven = self
            .authorities
            .iter()
            .filter(|(_, ca)| !ca.deliberate && ca.modems() == 0 && !self.is_proven(ca));
        let mut namesakes: Vec<_> = unproven
            .filter(|(_, ca)| is_namesake(&ca.certificate))
            .map(|(&index, ca)| (ca.last_presented, index))
            .collect();
        namesakes.sort_unstable();
        namesakes.into_iter().rev().skip(MAX_NAMESAKES - 1).for_each(|(_, index)| self.remove(index));

        let learned = self.authorities.iter().filter(|(_, ca)| !ca.deliberate);
        let idle = learned.clone().filter(|(_, ca)| ca.modems() == 0);

        let unproven = idle.clone().filter(|(_, ca)| !self.is_proven(ca));
        if unproven.clone().count() < MAX_UNPROVEN && learned.count() < MAX_LEARNED {
            return Ok(());
        }
        let victim = idle.min_by_key(|(_, ca)| (self.is_proven(ca), ca.last_presented)).map(|row| *row.0);
        self.remove(victim.ok_or(TrustError::Full)?);
        Ok(())
    }

    fn is_proven(&self, ca: &Authority) -> bool {
        ca.issuers.iter().any(|issuer| self.authorities[issuer].deliberate)
    }

    fn remove(&mut self, index: u32) {
        let Some(evicted) = self.authorities.remove(&index) else { return };
        self.note_change(index);
        self.authorities.values_mut().for_each(|child| child.issuers.retain(|&issuer| issuer != index));
        if let Some(mut namesakes) = self.by_subject.remove(&evicted.certificate.subject) {
            namesakes.retain(|&other| other != index);
            self.by_subject
                .extend((!namesakes.is_empty()).then_some((evicted.certificate.subject, namesakes)));
        }
    }
}
