//! Judges the certificate in an Auth Request.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;
use sheath_wire::MacAddr;
use sheath_wire::bpkm::ErrorCode;

use super::certificate::date;
use super::{Authority, CertId, Certificate, ParseError, Trust, TrustStore};

/// The most CAs between a modem and its anchor, both included.
const MAX_CHAIN: usize = 4;

/// A certificate, and what must agree with it.
#[derive(Clone, Copy, Debug)]
pub struct Presented<'a> {
    pub der: &'a [u8],
    pub mac: MacAddr,
    /// From CM-Identification.
    pub public_key: &'a [u8],
    /// The CA that the modem sent in Auth Info. It only improves the explanation of a refusal.
    pub announced_ca: Option<u32>,
    pub check_dates: bool,
    /// Seconds since 1970, if known.
    pub time_of_day: Option<i64>,
}

/// The outcome, as docsBpi2CmtsAuthBpkmCmCertValid numbers it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Validity {
    #[default]
    Unknown = 0,
    ValidChained = 1,
    ValidTrusted = 2,
    InvalidModemUntrusted = 3,
    InvalidCaUntrusted = 4,
    InvalidModemOther = 5,
    InvalidCaOther = 6,
}

impl Validity {
    pub(crate) fn is_invalid(self) -> bool {
        !matches!(self, Self::Unknown | Self::ValidChained | Self::ValidTrusted)
    }
}

/// A valid certificate. While this is held, its CAs count the modem and are not evicted.
#[derive(Clone, Debug, Default)]
pub struct Accepted {
    /// The issuer first. Empty for a provisioned certificate.
    pub(super) chain: Chain,
    /// The hash of the issuer's certificate, and this one's serial number.
    pub(super) issue: Option<([u8; 32], Vec<u8>)>,
}

impl Accepted {
    /// The index of the CA that issued the certificate, unless it was provisioned.
    pub fn issuer(&self) -> Option<u32> {
        self.chain.first().map(|link| link.0)
    }

    pub fn validity(&self) -> Validity {
        if self.chain.is_empty() { Validity::ValidTrusted } else { Validity::ValidChained }
    }
}

/// The check that failed. The first 128 bytes of its text name it; the log has the whole.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the modem's MAC address is on the hot list")]
    HotListed,
    #[error("the modem's certificate is unusable: {0}")]
    Unusable(#[from] ParseError),
    #[error("the modem's certificate names no MAC address")]
    NoMac,
    #[error("the modem's certificate is for another MAC address, {0}")]
    OtherMac(MacAddr),
    #[error("the public key in the request is not the one in the modem's certificate")]
    OtherKey,
    #[error("the modem's certificate is provisioned as untrusted")]
    ModemUntrusted,
    #[error("the key usage or constraints of the modem's certificate are not those of a modem")]
    Usage,
    #[error("certificate dates must be checked, but the CMTS has no time of day")]
    NoTimeOfDay,
    #[error("the modem's certificate {0}")]
    Modem(Flaw),
    #[error("CA {index} {flaw} ({name})")]
    Ca { index: u32, name: String, flaw: Flaw },
    #[error(
        "issuer name mismatch: \"{}\" is not CA {index}'s \"{}\" (the issuer is \"{issuer}\"; the CA's subject is \"{subject}\")",
        difference[0], difference[1]
    )]
    NameMismatch { index: u32, difference: [String; 2], issuer: String, subject: String },
}

/// What is wrong with one certificate in a chain.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("is untrusted")]
    Untrusted,
    #[error("is revoked")]
    Revoked,
    #[error("expired on {0}")]
    Expired(String),
    #[error("is not valid until {0}")]
    NotYetValid(String),
    #[error("has an unknown issuer, \"{0}\"")]
    UnknownIssuer(String),
    #[error("has a signature that does not verify under \"{0}\"")]
    BadSignature(String),
    #[error("may not be a CA at that depth in the chain")]
    TooDeep,
}

impl Refusal {
    pub fn code(&self) -> ErrorCode {
        if *self == Self::NoTimeOfDay { ErrorCode::NO_TIME_OF_DAY } else { ErrorCode::PERMANENT_FAILURE }
    }

    pub fn validity(&self) -> Validity {
        match self {
            Self::NoTimeOfDay => Validity::Unknown,
            Self::HotListed | Self::ModemUntrusted => Validity::InvalidModemUntrusted,
            Self::Ca { flaw: Flaw::Untrusted, .. } => Validity::InvalidCaUntrusted,
            Self::Ca { .. } | Self::NameMismatch { .. } | Self::Modem(Flaw::UnknownIssuer(_)) => {
                Validity::InvalidCaOther
            }
            _ => Validity::InvalidModemOther,
        }
    }

    pub(crate) fn is_revocation(&self) -> bool {
        matches!(self, Self::Modem(Flaw::Revoked) | Self::Ca { flaw: Flaw::Revoked, .. })
    }

    /// Whether the CA in an Auth Info message could put it right.
    pub(crate) fn lacks_issuer(&self) -> bool {
        matches!(self, Self::Modem(Flaw::UnknownIssuer(_)))
    }
}

impl TrustStore {
    pub fn validate(&self, presented: &Presented<'_>) -> Result<Accepted, Refusal> {
        self.judge(presented, true)
    }

    /// What [`Self::validate`] would say if nothing were revoked.
    pub(crate) fn validate_unrevoked(&self, presented: &Presented<'_>) -> Result<Accepted, Refusal> {
        self.judge(presented, false)
    }

    fn judge(&self, presented: &Presented<'_>, heeds_revocation: bool) -> Result<Accepted, Refusal> {
        if self.hot_list.contains(&presented.mac) {
            return Err(Refusal::HotListed);
        }
        let certificate = Certificate::parse(presented.der)?;
        match certificate.mac() {
            None => return Err(Refusal::NoMac),
            Some(mac) if mac != presented.mac => return Err(Refusal::OtherMac(mac)),
            Some(_) if certificate.key_der != presented.public_key => return Err(Refusal::OtherKey),
            Some(_) => {}
        }
        // The wrapping round the signed part can be re-encoded, which must not shake off distrust.
        let is_it = |(known, trusted): &&(Certificate, bool)| {
            known.der() == presented.der || !trusted && known.signed.content == certificate.signed.content
        };
        match self.provisioned.get(&presented.mac).filter(is_it) {
            Some((_, true)) => return Ok(Accepted::default()),
            Some((_, false)) => return Err(Refusal::ModemUntrusted),
            None => {}
        }
        let fits = certificate.key_usage.is_none_or(|usage| {
            let signs_or_agrees = usage.digital_signature() || usage.key_agreement();
            usage.key_encipherment() && signs_or_agrees && !usage.key_cert_sign() && !usage.crl_sign()
        });
        if !fits || certificate.states_it_is_a_ca() {
            return Err(Refusal::Usage);
        }
        let time =
            presented.check_dates.then(|| presented.time_of_day.ok_or(Refusal::NoTimeOfDay)).transpose()?;
        let mut search = Search { store: self, time, heeds_revocation, failed: HashSet::new() };
        search.check_dates(&certificate).map_err(Refusal::Modem)?;

        let issuers =
            self.named(&certificate.issuer).filter(|(_, ca)| certificate.signed.is_by(&ca.certificate));
        let chain = search.first_valid(issuers, 0);
        let chain =
            chain.unwrap_or_else(|| Err(self.explain_orphan(&certificate, presented.announced_ca)))?;
        if search.is_revoked(&certificate, &chain) {
            return Err(Refusal::Modem(Flaw::Revoked));
        }
        Ok(Accepted { issue: Some((self.authorities[&chain[0].0].sha256, certificate.serial)), chain })
    }

    /// Whether a CA would be accepted as a modem's issuer at `time`, or with no date check.
    pub fn validate_ca(&self, index: u32, time: Option<i64>) -> Option<Result<(), Refusal>> {
        Some(self.chain_of(index, time)?.map(drop))
    }

    /// The CA that signed a certificate, valid or not. Of twins, it is the one that the modem announced.
    pub(crate) fn issuer_of(&self, der: &[u8], announced: Option<u32>) -> Option<u32> {
        let certificate = Certificate::parse(der).ok()?;
        let issuers =
            self.named(&certificate.issuer).filter(|(_, ca)| certificate.signed.is_by(&ca.certificate));
        issuers.map(|row| row.0).min_by_key(|&index| Some(index) != announced)
    }

    pub(super) fn chain_of(&self, index: u32, time: Option<i64>) -> Option<Result<Chain, Refusal>> {
        let mut search = Search { store: self, time, heeds_revocation: true, failed: HashSet::new() };
        Some(search.chain_from(index, self.authorities.get(&index)?, 0))
    }

    /// Whether the certificate with this serial number, which the first of `chain` issued, is revoked.
    pub(super) fn has_revoked(&self, serial: &[u8], chain: &[Link]) -> bool {
        let issuer = chain.first().and_then(|link| self.authorities.get(&link.0));
        let Some(Authority { certificate: issuer, .. }) = issuer.filter(|_| !self.revocations.is_empty())
        else {
            return false;
        };
        let id = CertId::named(&issuer.subject, serial);
        let mut naming = self.revocations.credible_lists(self.edition).filter(|list| list.lists(id));
        self.revocations.is_revoked_online(id.under(issuer))
            || naming.any(|list| self.voices(chain).any(|signer| list.is_issued_by(signer)))
    }

    /// Those who may say whether a certificate under `chain` is revoked: the CAs above it, and the operator's signers.
    /// So one manufacturer cannot revoke another's modems.
    pub(super) fn voices<'a>(&'a self, chain: &'a [Link]) -> impl Iterator<Item = &'a Certificate> {
        let anchor = self.anchor_of(chain);
        let own = chain.iter().map(|link| &link.0).filter(move |_| anchor.is_some());
        // A CA that is trusted outright ends its chain, but the root that signed it still speaks for it.
        let roots = anchor.into_iter().flat_map(|anchor| &anchor.issuers);
        let roots = roots.filter(|index| self.authorities[index].trust == Trust::Root);
        let cas = own.chain(roots).filter_map(|index| Some(&self.authorities.get(index)?.certificate));
        cas.chain(self.valid_signers())
    }

    /// The end of a chain, if the operator chose it.
    pub(super) fn anchor_of(&self, chain: &[Link]) -> Option<&Authority> {
        self.authorities.get(&chain.last()?.0).filter(|anchor| anchor.deliberate)
    }

    /// Revocation is left out of their own chains, or a signer could be asked about itself without end.
    pub(super) fn valid_signers(&self) -> impl Iterator<Item = &Certificate> {
        self.revocations.signers.iter().filter(|signer| {
            let mut search =
                Search { store: self, time: None, heeds_revocation: false, failed: HashSet::new() };
            let issuers = self.named(&signer.issuer).filter(|(_, ca)| signer.signed.is_by(&ca.certificate));
            search
                .first_valid(issuers, 0)
                .is_some_and(|chain| chain.is_ok_and(|chain| self.anchor_of(&chain).is_some()))
        })
    }

    fn explain_orphan(&self, certificate: &Certificate, announced: Option<u32>) -> Refusal {
        let announced = announced.and_then(|index| Some((index, &self.authorities.get(&index)?.certificate)));
        match announced.filter(|(_, ca)| certificate.signed.is_by(ca)) {
            Some((index, ca)) => Refusal::NameMismatch {
                index,
                difference: certificate.issuer.difference(&ca.subject),
                issuer: certificate.issuer(),
                subject: ca.subject(),
            },
            None => Refusal::Modem(self.missing_link(certificate)),
        }
    }

    fn missing_link(&self, certificate: &Certificate) -> Flaw {
        match self.named(&certificate.issuer).next() {
            Some(_) => Flaw::BadSignature(certificate.issuer.brief()),
            None => Flaw::UnknownIssuer(certificate.issuer.brief()),
        }
    }
}

/// A CA's index, and a hold on it.
pub(super) type Link = (u32, Arc<()>);
pub(super) type Chain = Vec<Link>;

/// One search for a valid chain.
struct Search<'a> {
    store: &'a TrustStore,
    time: Option<i64>,
    heeds_revocation: bool,
    /// Each CA is tried once at each depth, however strangers' CAs sign each other.
    failed: HashSet<(u32, usize)>,
}

impl<'a> Search<'a> {
    /// The first valid chain from any of `issuers`, or else the most telling fault. `None` if there are none.
    fn first_valid(
        &mut self,
        issuers: impl Iterator<Item = (u32, &'a Authority)>,
        depth: usize,
    ) -> Option<Result<Chain, Refusal>> {
        let mut fault: Option<Refusal> = None;
        for (index, authority) in issuers {
            match self.chain_from(index, authority, depth) {
                Ok(chain) => return Some(Ok(chain)),
                Err(refusal) if fault.is_none() || authority.deliberate => fault = Some(refusal),
                Err(_) => {}
            }
        }
        fault.map(Err)
    }

    /// `depth` is the number of CAs below this one.
    fn chain_from(&mut self, index: u32, authority: &'a Authority, depth: usize) -> Result<Chain, Refusal> {
        let (store, certificate) = (self.store, &authority.certificate);
        let fault = |index, flaw| Refusal::Ca { index, name: certificate.subject.brief(), flaw };
        if let Some((&blocker, _)) = store.authorities.iter().find(|(_, ca)| ca.blocks(certificate)) {
            return Err(fault(blocker, Flaw::Untrusted));
        }
        let longest = certificate.constraints.as_ref().and_then(|limits| limits.path_len_constraint);
        if depth >= MAX_CHAIN
            || longest.is_some_and(|longest| depth > longest as usize)
            || self.failed.contains(&(index, depth))
        {
            return Err(fault(index, Flaw::TooDeep));
        }
        let link = (index, authority.users.clone());
        match authority.trust {
            Trust::Untrusted => return Err(fault(index, Flaw::Untrusted)),
            Trust::Trusted => return Ok(vec![link]),
            Trust::Root | Trust::Chained => {
                self.check_dates(certificate).map_err(|flaw| fault(index, flaw))?
            }
        }
        if authority.trust == Trust::Root {
            let chain = vec![link];
            return if self.is_revoked(certificate, &chain) {
                Err(fault(index, Flaw::Revoked))
            } else {
                Ok(chain)
            };
        }
        // A certificate that does not say it is a CA could be any end certificate, unless a root issued it.
        let may_rest_on = |ca: &Authority| {
            ca.trust == Trust::Root || authority.deliberate || certificate.states_it_is_a_ca()
        };
        let issuers = authority.issuers.iter().map(|issuer| (*issuer, &store.authorities[issuer]));
        let above =
            self.first_valid(issuers.filter(|(_, ca)| may_rest_on(ca)), depth + 1).unwrap_or_else(|| {
                Err(fault(
                    index,
                    if authority.issuers.is_empty() {
                        store.missing_link(certificate)
                    } else {
                        Flaw::TooDeep
                    },
                ))
            });
        let above = above.and_then(|above| match self.is_revoked(certificate, &above) {
            true => Err(fault(index, Flaw::Revoked)),
            false => Ok(above),
        });
        self.failed.extend(above.is_err().then_some((index, depth)));
        above.map(|above| [vec![link], above].concat())
    }

    fn is_revoked(&self, certificate: &Certificate, above: &[Link]) -> bool {
        self.heeds_revocation && self.store.has_revoked(&certificate.serial, above)
    }

    fn check_dates(&self, certificate: &Certificate) -> Result<(), Flaw> {
        let (from, until) = (*certificate.valid.start(), *certificate.valid.end());
        match self.time {
            Some(time) if time < from => Err(Flaw::NotYetValid(date(from))),
            Some(time) if time > until => Err(Flaw::Expired(date(until))),
            _ => Ok(()),
        }
    }
}
