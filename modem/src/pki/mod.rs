//! A PKI for tests and labs: a root, a manufacturer CA and modem certificates. Never trust it in service.

mod issuer;

use std::sync::Arc;

pub use issuer::{Blueprint, Issuer, Usage};
use openssl::bn::{BigNum, BigNumContext};
use openssl::error::ErrorStack;
use openssl::pkey::Private;
use openssl::rsa::Rsa;
use openssl::x509::X509;
use sheath_wire::MacAddr;
use sheath_wire::bpkm::Identification;

/// The first line of a file of modem identities.
const FORMAT_LINE: &str = "# Sheath test modems, format 1";
const KEY_END: &str = "-----END RSA PRIVATE KEY-----";
/// Locally administered, so that it is no maker's.
const MODEM_MACS: u64 = 0x02_cb_00_00_00_00;
const PUBLIC_EXPONENT: u32 = 65537;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("OpenSSL failed: {0}")]
    OpenSsl(#[from] ErrorStack),
    #[error("it does not start with \"{FORMAT_LINE}\"")]
    Format,
    #[error("entry {0} is not a modem certificate followed by its RSA key")]
    Entry(usize),
}

/// What a modem is given in the factory.
#[derive(Clone)]
pub struct Identity {
    pub mac: MacAddr,
    pub key: Rsa<Private>,
    /// DER.
    pub certificate: Vec<u8>,
    pub ca_certificate: Arc<[u8]>,
}

impl Identity {
    pub fn identification(&self) -> Identification {
        let [a, b, c, ..] = self.mac.0;
        let public_key = self.key.public_key_to_der_pkcs1().unwrap_or_default();
        Identification {
            serial_number: serial_number(self.mac).into(),
            manufacturer: [a, b, c],
            mac: self.mac,
            public_key,
        }
    }

    /// The text of a file of identities. It holds their private keys.
    pub fn to_pem(identities: &[Self]) -> Result<Vec<u8>, Error> {
        let mut text = format!("{FORMAT_LINE}\n").into_bytes();
        for identity in identities {
            text.extend(X509::from_der(&identity.certificate)?.to_pem()?);
            text.extend(identity.key.private_key_to_pem()?);
        }
        Ok(text)
    }

    /// Reads the first `count` identities, or as many as there are.
    pub fn from_pem(text: &str, ca_pem: &[u8], count: usize) -> Result<Vec<Self>, Error> {
        let entries = text
            .strip_prefix(FORMAT_LINE)
            .filter(|rest| rest.starts_with(['\r', '\n']))
            .ok_or(Error::Format)?;
        let ca_certificate: Arc<[u8]> = X509::from_pem(ca_pem)?.to_der()?.into();
        let read = |entry: &str| {
            let certificate = X509::from_pem(entry.as_bytes()).ok()?;
            let mac = str::from_utf8(certificate.subject_name().entries().last()?.data().as_slice())
                .ok()?
                .parse()
                .ok()?;
            let key = Rsa::private_key_from_pem(entry.as_bytes()).ok()?;
            Some(Self {
                mac,
                key,
                certificate: certificate.to_der().ok()?,
                ca_certificate: ca_certificate.clone(),
            })
        };
        let entries = entries.trim_end().split_inclusive(KEY_END).take(count);
        entries.enumerate().map(|(index, entry)| read(entry).ok_or(Error::Entry(index + 1))).collect()
    }
}

fn serial_number(mac: MacAddr) -> String {
    format!("{:012}", mac.to_bits() & 0xffff_ffff)
}

/// A root and one manufacturer CA under it.
pub struct TestPki {
    pub root: Issuer,
    pub manufacturer: Issuer,
}

impl TestPki {
    pub fn generate() -> Result<Self, Error> {
        let root = Issuer::self_signed(&Blueprint::ca("Sheath Test Root CA"), Rsa::generate(2048)?)?;
        let manufacturer =
            root.issue_ca(&Blueprint::ca("Sheath Test Manufacturer CA"), Rsa::generate(2048)?)?;
        Ok(Self { root, manufacturer })
    }

    /// The MAC address of a modem, by its number from 0.
    pub fn mac(number: usize) -> MacAddr {
        MacAddr::from_bits(MODEM_MACS + number as u64 + 1)
    }

    pub fn identity(&self, number: usize, key: Rsa<Private>) -> Result<Identity, Error> {
        let mac = Self::mac(number);
        self.manufacturer.issue_modem(mac, &Blueprint::modem(mac), key)
    }
}

/// A key of its own for one modem.
pub fn generate_key(bits: u32) -> Result<Rsa<Private>, Error> {
    Ok(Rsa::generate(bits)?)
}

/// Different keys by the thousand, from every pair of a few primes. Two public keys reveal each other's
/// factors, so these suit only modems that never leave the process.
pub struct QuickKeys {
    bits: u32,
    primes: Vec<BigNum>,
    /// The earlier prime to pair the newest with.
    next: usize,
}

impl QuickKeys {
    pub fn new(bits: u32) -> Self {
        Self { bits, primes: Vec::new(), next: 0 }
    }

    pub fn key(&mut self) -> Result<Rsa<Private>, Error> {
        while self.next + 1 >= self.primes.len() {
            let mut prime = BigNum::new()?;
            prime.generate_prime(self.bits as i32 / 2, false, None, None)?;
            if prime.mod_word(PUBLIC_EXPONENT)? != 1 {
                self.primes.push(prime);
                self.next = 0;
            }
        }
        let (p, q) = (self.primes[self.next].to_owned()?, self.primes[self.primes.len() - 1].to_owned()?);
        self.next += 1;
        let (one, e, mut scratch) =
            (BigNum::from_u32(1)?, BigNum::from_u32(PUBLIC_EXPONENT)?, BigNumContext::new()?);
        let mut invert = |value: &BigNum, modulus: &BigNum| {
            let mut inverse = BigNum::new()?;
            inverse.mod_inverse(value, modulus, &mut scratch).map(|()| inverse)
        };
        let (p_less, q_less) = (&p - &one, &q - &one);
        let (d, q_inverse) = (invert(&e, &(&p_less * &q_less))?, invert(&q, &p)?);
        let (n, d_p, d_q) = (&p * &q, &d % &p_less, &d % &q_less);
        Ok(Rsa::from_private_components(n, e, d, p, q, d_p, d_q, q_inverse)?)
    }
}
