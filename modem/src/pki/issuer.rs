//! Issues certificates, well formed or not, as a test needs them.

use std::ops::Range;
use std::sync::Arc;

use openssl::asn1::Asn1Time;
use openssl::bn::{BigNum, MsbOption};
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::extension::{BasicConstraints, KeyUsage};
use openssl::x509::{X509, X509Name};
use sheath_wire::MacAddr;

use super::{Error, Identity, serial_number};

/// From 2020 to the end of 2049, in seconds since 1970.
const VALID: Range<i64> = 1_577_836_800..2_524_607_999;
const VERSION_3: i32 = 2;

/// Which extensions a certificate has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// None, like the oldest DOCSIS certificates.
    Unstated,
    Ca,
    Modem,
}

/// What goes into a certificate. Names are lists of attribute and value.
#[derive(Clone, Debug)]
pub struct Blueprint {
    pub subject: Vec<(&'static str, String)>,
    /// In place of the issuer's own subject.
    pub issuer: Option<Vec<(&'static str, String)>>,
    pub usage: Usage,
    /// SHA-1 in place of SHA-256.
    pub sha1: bool,
    pub valid: Range<i64>,
}

impl Blueprint {
    pub fn ca(name: &str) -> Self {
        let subject = vec![("O", "Sheath test PKI".into()), ("CN", name.into())];
        Self { subject, issuer: None, usage: Usage::Ca, sha1: false, valid: VALID }
    }

    pub fn modem(mac: MacAddr) -> Self {
        let mut blueprint = Self { usage: Usage::Modem, ..Self::ca(&serial_number(mac)) };
        blueprint.subject.push(("CN", mac.to_string().to_uppercase()));
        blueprint
    }
}

/// A certificate with its private key.
#[derive(Clone)]
pub struct Issuer {
    pub certificate: X509,
    pub key: PKey<Private>,
    der: Arc<[u8]>,
}

impl Issuer {
    pub fn self_signed(blueprint: &Blueprint, key: Rsa<Private>) -> Result<Self, Error> {
        Self::new(blueprint, key, None)
    }

    pub fn issue_ca(&self, blueprint: &Blueprint, key: Rsa<Private>) -> Result<Self, Error> {
        Self::new(blueprint, key, Some(self))
    }

    pub fn issue_modem(
        &self,
        mac: MacAddr,
        blueprint: &Blueprint,
        key: Rsa<Private>,
    ) -> Result<Identity, Error> {
        let certificate = Self::new(blueprint, key.clone(), Some(self))?.der.to_vec();
        Ok(Identity { mac, key, certificate, ca_certificate: self.der.clone() })
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn to_pem(&self) -> Result<Vec<u8>, Error> {
        Ok(self.certificate.to_pem()?)
    }

    fn new(blueprint: &Blueprint, key: Rsa<Private>, signer: Option<&Self>) -> Result<Self, Error> {
        let (key, subject) = (PKey::from_rsa(key)?, name(&blueprint.subject)?);
        let stated_issuer = blueprint.issuer.as_deref().map(name).transpose()?;
        let issuer = stated_issuer.as_deref().or(signer.map(|signer| signer.certificate.subject_name()));
        let mut serial = BigNum::new()?;
        serial.rand(63, MsbOption::ONE, false)?;
        let mut builder = X509::builder()?;
        builder.set_version(VERSION_3)?;
        builder.set_serial_number(&*serial.to_asn1_integer()?)?;
        builder.set_subject_name(&subject)?;
        builder.set_issuer_name(issuer.unwrap_or(&subject))?;
        builder.set_not_before(&*Asn1Time::from_unix(blueprint.valid.start)?)?;
        builder.set_not_after(&*Asn1Time::from_unix(blueprint.valid.end)?)?;
        builder.set_pubkey(&key)?;
        match blueprint.usage {
            Usage::Unstated => {}
            Usage::Modem => {
                builder.append_extension(KeyUsage::new().digital_signature().key_encipherment().build()?)?
            }
            Usage::Ca => {
                builder.append_extension(BasicConstraints::new().critical().ca().build()?)?;
                builder.append_extension(KeyUsage::new().critical().key_cert_sign().crl_sign().build()?)?;
            }
        }
        let digest = if blueprint.sha1 { MessageDigest::sha1() } else { MessageDigest::sha256() };
        builder.sign(signer.map_or(&key, |signer| &signer.key), digest)?;
        let certificate = builder.build();
        Ok(Self { der: certificate.to_der()?.into(), certificate, key })
    }
}

fn name(parts: &[(&str, String)]) -> Result<X509Name, Error> {
    let mut name = X509Name::builder()?;
    parts.iter().try_for_each(|(attribute, value)| name.append_entry_by_text(attribute, value))?;
    Ok(name.build())
}
