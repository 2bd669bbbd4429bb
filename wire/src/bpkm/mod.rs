//! Baseline Privacy Key Management: the twelve messages of BPI+, and their BPI 1.0 forms.

mod attribute;
mod emit;
mod keys;
mod parse;

use std::net::IpAddr;

pub use keys::{AuthKey, HmacKey};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::{KeySeq, MacAddr, Said};

/// The most bytes of attributes in a response.
pub const MAX_ATTRIBUTES_LEN: usize = 1490;
/// The most in a request, which a DOCSIS 4.0 certificate makes longer (SEC 7.3.3.1).
const MAX_REQUEST_LEN: usize = 1976;
/// The longest Display-String.
pub const MAX_DISPLAY_LEN: usize = 128;

/// Why bytes are not a BPKM message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message is shorter than its Length field, or Length is over 1490 (1976 in a request)")]
    BadLength,
    #[error("code {0} is not a BPKM message")]
    UnknownCode(u8),
    #[error("attribute {0} is missing")]
    MissingAttribute(u8),
    #[error("attribute {0} is malformed")]
    BadAttribute(u8),
}

/// The edition of Baseline Privacy that a modem runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Version {
    #[serde(rename = "bpi")]
    Bpi,
    #[serde(rename = "bpi+")]
    BpiPlus,
}

/// One message. A response repeats the identifier of its request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub identifier: u8,
    pub body: Body,
}

/// The content of a message. `auth_sequence` names the AK that signs it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    AuthRequest(AuthRequest),
    AuthReply(AuthReply),
    AuthReject(Fault),
    KeyRequest { identification: Identification, auth_sequence: KeySeq, said: u16 },
    KeyReply(KeyReply),
    KeyReject { auth_sequence: KeySeq, said: u16, fault: Fault },
    AuthInvalid(Fault),
    TekInvalid { auth_sequence: KeySeq, said: u16, fault: Fault },
    AuthInfo { ca_certificate: Vec<u8> },
    MapRequest { identification: Identification, group: IpAddr },
    MapReply { group: IpAddr, association: SaDescriptor },
    MapReject { group: IpAddr, fault: Fault },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AuthRequest {
    pub identification: Identification,
    /// Absent in BPI 1.0.
    pub credentials: Option<Credentials>,
    /// The primary SAID, which is 0 before registration. In BPI 1.0, all of the modem's SIDs.
    pub saids: Vec<u16>,
}

/// What BPI+ adds to an Auth Request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub certificate: Vec<u8>,
    /// Cryptographic-Suite values, known to us or not.
    pub suites: Vec<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AuthReply {
    pub encrypted_key: Vec<u8>,
    /// Seconds remaining.
    pub lifetime: u32,
    pub sequence: KeySeq,
    /// BPI+ only.
    pub associations: Vec<SaDescriptor>,
    /// BPI 1.0 only.
    pub sids: Vec<Said>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyReply {
    pub auth_sequence: KeySeq,
    pub said: u16,
    /// The SA-Flag of BPI 1.0.
    pub multicast: Option<bool>,
    /// The older first.
    pub teks: Vec<TekParameters>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TekParameters {
    pub wrapped: Vec<u8>,
    /// Seconds remaining.
    pub lifetime: u32,
    pub sequence: KeySeq,
    pub iv: Vec<u8>,
}

/// CM-Identification.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identification {
    pub serial_number: Vec<u8>,
    pub manufacturer: [u8; 3],
    pub mac: MacAddr,
    /// A DER PKCS #1 RSAPublicKey.
    pub public_key: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaDescriptor {
    pub said: Said,
    pub kind: SaType,
    /// A Cryptographic-Suite value.
    pub suite: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SaType {
    Primary = 0,
    Static = 1,
    Dynamic = 2,
}

/// An Error-Code with its Display-String.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fault {
    pub code: ErrorCode,
    /// Printable ASCII. It is cut to 128 bytes when sent.
    pub text: String,
}

impl Fault {
    /// Replaces anything in `text` that could act on a terminal or split a log line.
    pub fn new(code: ErrorCode, text: &str) -> Self {
        Self { code, text: printable(text.as_bytes()) }
    }
}

/// `bytes` as text, with `?` for each byte that is not printable ASCII.
pub fn printable(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| if (b' '..=b'~').contains(&byte) { byte.into() } else { '?' }).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct ErrorCode(pub u8);

impl ErrorCode {
    pub const UNAUTHORIZED_MODEM: Self = Self(1);
    pub const UNAUTHORIZED_SAID: Self = Self(2);
    pub const UNSOLICITED: Self = Self(3);
    pub const INVALID_KEY_SEQUENCE: Self = Self(4);
    pub const AUTHENTICATION_FAILED: Self = Self(5);
    pub const PERMANENT_FAILURE: Self = Self(6);
    pub const FLOW_NOT_AUTHORIZED: Self = Self(7);
    pub const FLOW_NOT_MAPPED: Self = Self(8);
    pub const NO_TIME_OF_DAY: Self = Self(9);
    pub const EAE_DISABLED: Self = Self(10);
}

/// The HMAC-Digest of a received message, not yet checked. An unsigned message verifies under no key.
#[derive(Clone, Copy, Debug)]
pub struct Signature<'a> {
    covered: &'a [u8],
    digest: &'a [u8],
}

impl Signature<'_> {
    /// Compares in constant time.
    pub fn verifies(&self, key: &HmacKey) -> bool {
        key.digest(self.covered).ct_eq(self.digest).into()
    }
}

impl Body {
    /// The Code field.
    pub fn code(&self) -> u8 {
        match self {
            Self::AuthRequest(_) => 4,
            Self::AuthReply(_) => 5,
            Self::AuthReject(_) => 6,
            Self::KeyRequest { .. } => 7,
            Self::KeyReply(_) => 8,
            Self::KeyReject { .. } => 9,
            Self::AuthInvalid(_) => 10,
            Self::TekInvalid { .. } => 11,
            Self::AuthInfo { .. } => 12,
            Self::MapRequest { .. } => 13,
            Self::MapReply { .. } => 14,
            Self::MapReject { .. } => 15,
        }
    }

    fn is_signed(&self) -> bool {
        matches!(
            self,
            Self::KeyRequest { .. } | Self::KeyReply(_) | Self::KeyReject { .. } | Self::TekInvalid { .. }
        )
    }
}

/// The SA-Query-Type for an IP multicast group.
const QUERY_MULTICAST: u8 = 1;
