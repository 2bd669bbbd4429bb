//! The parts of an X.509 certificate that BPI+ looks at.

use std::ops::RangeInclusive;

use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Public};
use openssl::rsa::Rsa;
use openssl::sha::Sha256;
use openssl::sign::Verifier;
use sheath_wire::MacAddr;
use sheath_wire::bpkm::printable;
use x509_parser::oid_registry::{OID_PKCS1_RSAENCRYPTION, OID_PKCS1_SHA1WITHRSA, OID_PKCS1_SHA256WITHRSA};
use x509_parser::prelude::*;

const RSA_BITS: RangeInclusive<i32> = 768..=4096;
/// Keeps a stranger's key from making a public-key operation slow.
const EXPONENT_BITS: RangeInclusive<i32> = 2..=33;

/// Why bytes cannot be used as a certificate or CRL.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("it is not valid DER X.509")]
    Syntax,
    #[error("its public key is not RSA")]
    NotRsa,
    #[error("its RSA key has {0} bits, outside 768 to 4096")]
    KeySize(i32),
    #[error("its RSA key has an unusable exponent or modulus")]
    WeakKey,
    #[error("it is not signed with RSA and SHA-1 or SHA-256")]
    Algorithm,
}

/// Parses a PKCS #1 RSAPublicKey of a size that BPI allows.
pub(crate) fn rsa_public_key(der: &[u8]) -> Result<Rsa<Public>, ParseError> {
    let key = Rsa::public_key_from_der_pkcs1(der).map_err(|_| ParseError::NotRsa)?;
    match key.n().num_bits() {
        bits if !RSA_BITS.contains(&bits) => Err(ParseError::KeySize(bits)),
        _ if !EXPONENT_BITS.contains(&key.e().num_bits()) || key.e().is_even() || key.n().is_even() => {
            Err(ParseError::WeakKey)
        }
        _ => Ok(key),
    }
}

/// A distinguished name. Names are equal if their parts read the same, whatever string types encode them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Name(Vec<(String, Vec<u8>)>);

impl Name {
    pub(super) fn new(name: &X509Name<'_>) -> Self {
        let label = |oid| oid2abbrev(oid, oid_registry()).map_or_else(|_| format!("{oid}"), str::to_owned);
        Self(name.iter_attributes().map(|part| (label(part.attr_type()), part.as_slice().to_vec())).collect())
    }

    /// Equal names have equal digests.
    pub(super) fn digest(&self) -> [u8; 32] {
        let mut state = Sha256::new();
        for part in self.0.iter().flat_map(|(label, value)| [label.as_bytes(), value]) {
            state.update(&part.len().to_be_bytes());
            state.update(part);
        }
        state.finish()
    }

    /// The common name, which is short enough for a reject string.
    pub(super) fn brief(&self) -> String {
        let part = self.0.iter().rfind(|(label, _)| label == "CN").or(self.0.last());
        part.map_or_else(String::new, |(_, value)| printable(value))
    }

    /// The values of these attributes, in this order, joined by CR LF as the MIB shows a name.
    fn bare(&self, order: [&str; 6]) -> String {
        let values = order.iter().flat_map(|wanted| self.0.iter().filter(move |(label, _)| label == wanted));
        values.map(|(_, value)| printable(value)).collect::<Vec<_>>().join("\r\n")
    }

    /// The first part in which two names differ, from each.
    pub(super) fn difference(&self, other: &Self) -> [String; 2] {
        let same = self.0.iter().zip(&other.0).take_while(|(ours, theirs)| ours == theirs).count();
        [self, other].map(|name| Self(name.0.iter().skip(same).take(1).cloned().collect()).to_string())
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let parts: Vec<String> =
            self.0.iter().map(|(label, value)| format!("{label}={}", printable(value))).collect();
        out.write_str(&parts.join(", "))
    }
}

/// Signed bytes with their signature.
#[derive(Clone)]
pub(super) struct Signed {
    digest: MessageDigest,
    pub(super) content: Vec<u8>,
    signature: Vec<u8>,
}

impl Signed {
    fn new(
        algorithm: &AlgorithmIdentifier<'_>,
        content: &[u8],
        signature: &[u8],
    ) -> Result<Self, ParseError> {
        let digest = match &algorithm.algorithm {
            oid if *oid == OID_PKCS1_SHA1WITHRSA => MessageDigest::sha1(),
            oid if *oid == OID_PKCS1_SHA256WITHRSA => MessageDigest::sha256(),
            _ => return Err(ParseError::Algorithm),
        };
        Ok(Self { digest, content: content.to_vec(), signature: signature.to_vec() })
    }

    pub(super) fn is_by(&self, signer: &Certificate) -> bool {
        let verifier = Verifier::new(self.digest, &signer.key);
        verifier
            .and_then(|mut verifier| verifier.verify_oneshot(&self.signature, &self.content))
            .unwrap_or(false)
    }
}

/// A certificate with an RSA key of 768 to 4096 bits, signed with SHA-1 or SHA-256.
#[derive(Clone)]
pub struct Certificate {
    der: Vec<u8>,
    pub(super) subject: Name,
    pub(super) issuer: Name,
    pub(super) serial: Vec<u8>,
    /// Seconds since 1970.
    pub(super) valid: RangeInclusive<i64>,
    pub(super) key: PKey<Public>,
    /// As a PKCS #1 RSAPublicKey.
    pub(super) key_der: Vec<u8>,
    pub(super) signed: Signed,
    pub(super) key_usage: Option<KeyUsage>,
    pub(super) constraints: Option<BasicConstraints>,
    has_extended_usage: bool,
}

/// A certificate, described for people.
#[derive(serde::Serialize)]
pub struct Facts {
    subject: String,
    issuer: String,
    serial: String,
    role: &'static str,
    mac: Option<MacAddr>,
    valid_from: String,
    expires: String,
    days_left: Option<i64>,
    rsa_bits: u32,
    digest: &'static str,
    self_signed: bool,
}

impl Certificate {
    pub fn parse(der: &[u8]) -> Result<Self, ParseError> {
        let Ok(([], parsed)) = X509Certificate::from_der(der) else { return Err(ParseError::Syntax) };
        if parsed.public_key().algorithm.algorithm != OID_PKCS1_RSAENCRYPTION {
            return Err(ParseError::NotRsa);
        }
        let key_der = parsed.public_key().subject_public_key.data.to_vec();
        let (syntax, validity) = (|_| ParseError::Syntax, parsed.validity());
        Ok(Self {
            der: der.to_vec(),
            subject: Name::new(parsed.subject()),
            issuer: Name::new(parsed.issuer()),
            serial: parsed.serial.to_bytes_be(),
            valid: validity.not_before.timestamp()..=validity.not_after.timestamp(),
            key: PKey::from_rsa(rsa_public_key(&key_der)?).map_err(|_| ParseError::NotRsa)?,
            key_der,
            signed: Signed::new(
                &parsed.signature_algorithm,
                parsed.tbs_certificate.as_ref(),
                &parsed.signature_value.data,
            )?,
            key_usage: parsed.key_usage().map_err(syntax)?.map(|usage| *usage.value),
            constraints: parsed.basic_constraints().map_err(syntax)?.map(|limits| limits.value.clone()),
            has_extended_usage: parsed.extended_key_usage().map_err(syntax)?.is_some(),
        })
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn subject(&self) -> String {
        self.subject.to_string()
    }

    pub fn issuer(&self) -> String {
        self.issuer.to_string()
    }

    /// The subject and the issuer, in the MIB's form.
    pub(crate) fn bare_names(&self) -> [String; 2] {
        [
            self.subject.bare(["O", "C", "ST", "L", "OU", "CN"]),
            self.issuer.bare(["CN", "C", "ST", "L", "O", "OU"]),
        ]
    }

    pub(crate) fn serial(&self) -> &[u8] {
        &self.serial
    }

    /// Seconds since 1970.
    pub fn not_after(&self) -> i64 {
        *self.valid.end()
    }

    /// The last common name that is a MAC address. A serial number of twelve digits is not one.
    pub fn mac(&self) -> Option<MacAddr> {
        let names = self.subject.0.iter().rev().filter(|(label, value)| label == "CN" && value.len() == 17);
        names.filter_map(|(_, value)| str::from_utf8(value).ok()?.parse().ok()).next()
    }

    pub fn is_self_signed(&self) -> bool {
        self.is_issued_by(self)
    }

    /// Whether `issuer` has the issuer's name and its key made the signature.
    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.issuer == issuer.subject && self.signed.is_by(issuer)
    }

    /// `now` is in seconds since 1970.
    pub fn facts(&self, now: Option<i64>) -> Facts {
        Facts {
            subject: self.subject(),
            issuer: self.issuer(),
            serial: self.serial.iter().map(|byte| format!("{byte:02x}")).collect(),
            role: match (self.mac(), self.unfit_as_ca()) {
                (Some(_), _) => "modem",
                (None, None) => "CA",
                (None, Some(_)) => "neither a CA nor a modem's",
            },
            mac: self.mac(),
            valid_from: date(*self.valid.start()),
            expires: date(self.not_after()),
            days_left: now.map(|now| self.days_left(now)),
            rsa_bits: self.key.bits(),
            digest: if self.signed.digest == MessageDigest::sha1() { "SHA-1" } else { "SHA-256" },
            self_signed: self.is_self_signed(),
        }
    }

    /// Negative once it has expired.
    pub(crate) fn days_left(&self, now: i64) -> i64 {
        (self.not_after() - now).div_euclid(86_400)
    }

    pub(super) fn states_it_is_a_ca(&self) -> bool {
        self.constraints.as_ref().is_some_and(|constraints| constraints.ca)
    }

    /// Why it may not sign certificates, if it may not. Old CAs have no extensions at all.
    pub(super) fn unfit_as_ca(&self) -> Option<&'static str> {
        match self.key_usage {
            _ if self.mac().is_some() => Some("it is a modem's certificate"),
            Some(usage) if !usage.key_cert_sign() => {
                Some("its key usage does not include signing certificates")
            }
            _ if !self.states_it_is_a_ca() && (self.constraints.is_some() || self.has_extended_usage) => {
                Some("its extensions make it an end certificate")
            }
            _ => None,
        }
    }
}

/// As YYYY-MM-DD.
pub(crate) fn date(unix: i64) -> String {
    ASN1Time::from_timestamp(unix)
        .map_or_else(|_| unix.to_string(), |time| time.to_datetime().date().to_string())
}
