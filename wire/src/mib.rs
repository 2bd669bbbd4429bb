//! How the three privacy MIB modules number things, on the CMTS and on the modem alike.

use crate::Suite;
use crate::bpkm::{Fault, MAX_DISPLAY_LEN, SaType};

/// A privacy module. Where a column has three numbers, they are in this order, and 0 means that it is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Module {
    /// DOCS-BPI2-MIB.
    Bpi2,
    /// DOCS-IETF-BPI2-MIB.
    Rfc4131,
    /// DOCS-BPI-MIB.
    Bpi,
}

impl Module {
    pub const ALL: [Self; 3] = [Self::Bpi2, Self::Rfc4131, Self::Bpi];

    /// An OID under the module's root.
    pub fn oid(self, rest: &[u32]) -> Vec<u32> {
        let root: &[u32] = match self {
            Self::Bpi2 => &[10, 127, 6],
            Self::Rfc4131 => &[126],
            Self::Bpi => &[10, 127, 5],
        };
        [&[1, 3, 6, 1, 2, 1], root, rest].concat()
    }

    /// Gives each column this module's number for it.
    pub fn pick<C>(self, columns: impl IntoIterator<Item = ([u32; 3], C)>) -> impl Iterator<Item = (u32, C)> {
        columns.into_iter().map(move |(numbers, column)| (numbers[self as usize], column))
    }

    pub fn max_certificate(self) -> usize {
        if self == Self::Rfc4131 { 4096 } else { 1400 }
    }

    /// Whether the module's syntax has a public key of this length.
    pub fn carries_key(self, len: usize) -> bool {
        match self {
            Self::Bpi2 => [74, 106, 140, 204, 270].contains(&len),
            Self::Rfc4131 => len <= 524,
            Self::Bpi => [74, 106, 140, 270].contains(&len),
        }
    }

    /// The last Auth Reject's enumeration. A code that the module cannot name is unknown(2).
    pub fn auth_reject_code(self, fault: Option<&Fault>) -> i32 {
        error_code(fault, if self == Self::Bpi { &[1, 2] } else { &[1, 2, 6, 9] })
    }
}

/// The error codes that each message may carry.
pub const AUTH_INVALID_CODES: &[u8] = &[1, 3, 4, 5];
pub const KEY_REJECT_CODES: &[u8] = &[2];
pub const TEK_INVALID_CODES: &[u8] = &[4];
pub const MAP_REJECT_CODES: &[u8] = &[7, 8];

/// none(1), unknown(2), or the wire's code plus 2.
pub fn error_code(fault: Option<&Fault>, named: &[u8]) -> i32 {
    fault.map_or(1, |fault| if named.contains(&fault.code.0) { i32::from(fault.code.0) + 2 } else { 2 })
}

/// The Display-String as it was sent.
pub fn error_string(fault: Option<&Fault>) -> &[u8] {
    fault.map_or(&[], |fault| &fault.text.as_bytes()[..fault.text.len().min(MAX_DISPLAY_LEN)])
}

/// DOCS-BPI2-MIB cannot name AES, so it is given RFC 4131's numbers too.
pub fn suite_number(suite: Suite) -> i32 {
    match suite {
        Suite::Des56 => 1,
        Suite::Des40 => 2,
        Suite::Aes128 => 4,
        Suite::Aes256 => 5,
    }
}

pub fn sa_type_number(kind: SaType) -> i32 {
    kind as i32 + 1
}

/// An InetAddressType and an InetAddress.
pub fn inet_address(address: std::net::IpAddr) -> (i32, Vec<u8>) {
    match address {
        std::net::IpAddr::V4(address) => (1, address.octets().into()),
        std::net::IpAddr::V6(address) => (2, address.octets().into()),
    }
}
