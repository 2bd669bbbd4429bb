//! Certificate revocation lists (RFC 5280, section 5), direct and indirect.

use std::sync::Arc;

use openssl::hash::{MessageDigest, hash};
use openssl::md::Md;
use openssl::nid::Nid;
use openssl::pkey_ctx::PkeyCtx;
use openssl::sha::sha256;
use x509_parser::asn1_rs::Sequence;
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::*;
use x509_parser::prelude::*;

use super::certificate::{Certificate, Name, ParseError};

/// A certificate, by the digest of its issuer's name and its serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct CertId([u8; 32]);

impl CertId {
    fn new(issuer: &[u8; 32], serial: &[u8]) -> Self {
        Self(sha256(&[issuer, serial].concat()))
    }

    pub(super) fn named(issuer: &Name, serial: &[u8]) -> Self {
        Self::new(&issuer.digest(), serial)
    }

    /// Also by its issuer's key, as OCSP knows it.
    pub(super) fn under(self, issuer: &Certificate) -> Self {
        Self::new(&self.0, &issuer.key_der)
    }
}

/// The certificates that one issuer lists as revoked.
#[derive(Clone)]
pub struct RevocationList {
    pub(super) issuer: Name,
    /// Sorted, and in one allocation, so that a long list costs the control thread nothing to take or drop.
    entries: Arc<[CertId]>,
    /// The hash function, the digest of the signed part, and the signature.
    signed: (Nid, Vec<u8>, Vec<u8>),
    /// Seconds since 1970.
    pub(crate) this_update: i64,
    pub(crate) next_update: Option<i64>,
    number: Option<BigUint>,
    /// Its issuing distribution point, which tells the parts of a divided list apart.
    scope: Vec<u8>,
    /// Why it cannot stand for all that its issuer has revoked, if it cannot.
    pub(crate) shortcoming: Option<&'static str>,
}

impl RevocationList {
    pub fn parse(der: &[u8]) -> Result<Self, ParseError> {
        let Ok(([], parsed)) = CertificateRevocationList::from_der(der) else {
            return Err(ParseError::Syntax);
        };
        let (issuer, body) = (Name::new(parsed.issuer()), &parsed.tbs_cert_list);
        let scope = body.find_extension(&OID_X509_EXT_ISSUER_DISTRIBUTION_POINT);
        let is_indirect = matches!(
            scope.map(X509Extension::parsed_extension),
            Some(ParsedExtension::IssuingDistributionPoint(point)) if point.indirect_crl
        );
        let (mut entries, mut of) = (Vec::new(), issuer.digest());
        for entry in parsed.iter_revoked_certificates() {
            // It holds for the entries that follow, too.
            if let Some(named) = entry.find_extension(&OID_X509_EXT_ISSUER) {
                of = directory_name(named.value).filter(|_| is_indirect).ok_or(ParseError::Syntax)?.digest();
            }
            if entry.reason_code().is_none_or(|(_, reason)| reason != ReasonCode::RemoveFromCRL) {
                entries.push(CertId::new(&of, &entry.serial().to_bytes_be()));
            }
        }
        entries.sort_unstable();
        let function = hash_function(&parsed.signature_algorithm.algorithm)?;
        let digest = hash(function, body.as_ref()).map_err(|_| ParseError::Algorithm)?;
        Ok(Self {
            issuer,
            entries: entries.into(),
            signed: (function.type_(), digest.to_vec(), parsed.signature_value.data.to_vec()),
            this_update: parsed.last_update().timestamp(),
            next_update: parsed.next_update().map(|time| time.timestamp()),
            number: parsed.crl_number().cloned(),
            scope: scope.map(|scope| scope.value.into()).unwrap_or_default(),
            shortcoming: shortcoming(&parsed),
        })
    }

    pub(crate) fn issuer(&self) -> String {
        self.issuer.to_string()
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn lists(&self, id: CertId) -> bool {
        self.entries.binary_search(&id).is_ok()
    }

    /// Whether `signer` has the issuer's name and its key made the signature.
    pub(super) fn is_signed_by(&self, signer: &Certificate) -> bool {
        let (function, digest, signature) = &self.signed;
        let verify = || {
            let mut context = PkeyCtx::new(&signer.key).ok()?;
            context.verify_init().ok()?;
            context.set_signature_md(Md::from_nid(*function)?).ok()?;
            context.verify(digest, signature).ok()
        };
        self.issuer == signer.subject && verify() == Some(true)
    }

    /// The same, by a certificate that may sign lists.
    pub(super) fn is_issued_by(&self, signer: &Certificate) -> bool {
        signer.key_usage.is_none_or(|usage| usage.crl_sign()) && self.is_signed_by(signer)
    }

    /// Whether two lists of one signer are editions of the same.
    pub(super) fn has_scope_of(&self, other: &Self) -> bool {
        (&self.issuer, &self.scope) == (&other.issuer, &other.scope)
    }

    pub(super) fn is_older_than(&self, other: &Self) -> bool {
        (self.this_update, &self.number) < (other.this_update, &other.number)
    }
}

fn hash_function(algorithm: &Oid<'_>) -> Result<MessageDigest, ParseError> {
    let known = [
        (OID_PKCS1_SHA1WITHRSA, MessageDigest::sha1()),
        (OID_PKCS1_SHA256WITHRSA, MessageDigest::sha256()),
        (OID_PKCS1_SHA384WITHRSA, MessageDigest::sha384()),
        (OID_PKCS1_SHA512WITHRSA, MessageDigest::sha512()),
    ];
    known
        .into_iter()
        .find_map(|(oid, function)| (oid == *algorithm).then_some(function))
        .ok_or(ParseError::Algorithm)
}

/// The distinguished name among some GeneralNames.
fn directory_name(der: &[u8]) -> Option<Name> {
    let (_, names) = Sequence::from_der(der).ok()?;
    let mut rest = &names.content[..];
    loop {
        match GeneralName::from_der(rest).ok()? {
            (_, GeneralName::DirectoryName(name)) => return Some(Name::new(&name)),
            (next, _) => rest = next,
        }
    }
}

fn shortcoming(list: &CertificateRevocationList<'_>) -> Option<&'static str> {
    let understood = [
        OID_X509_EXT_ISSUER_DISTRIBUTION_POINT,
        OID_X509_EXT_ISSUER,
        OID_X509_EXT_REASON_CODE,
        OID_X509_EXT_CRL_NUMBER,
        OID_X509_EXT_AUTHORITY_KEY_IDENTIFIER,
    ];
    let mut all =
        list.extensions().iter().chain(list.iter_revoked_certificates().flat_map(|entry| entry.extensions()));
    if list.tbs_cert_list.find_extension(&OID_X509_EXT_DELTA_CRL_INDICATOR).is_some() {
        return Some("it is a delta CRL, and not a whole one");
    }
    all.any(|extension| extension.critical && !understood.contains(&extension.oid))
        .then_some("it has a critical extension that Sheath does not know")
}
