//! Identifier types, checked when they are built.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Why a value is not a valid identifier.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdError {
    #[error("{0:?} is not a MAC address; write it as 00:11:22:33:44:55, with dashes, or as 0011.2233.4455")]
    Mac(String),
    #[error("{name} {value} is outside {min} to {max}")]
    Range { name: &'static str, value: i64, min: u16, max: u16 },
}

/// An Ethernet address.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct MacAddr(pub [u8; 6]);

impl MacAddr {
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Whether this is a multicast or the broadcast address.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// Whether a device may have this address.
    #[inline]
    pub fn is_station(self) -> bool {
        !self.is_group() && self.0 != [0; 6]
    }

    /// The address as a 48-bit number, first byte highest.
    #[inline]
    pub fn to_bits(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from(u32::from_be_bytes([a, b, c, d])) << 16 | u64::from(u16::from_be_bytes([e, f]))
    }

    /// The address in the low 48 bits of `bits`.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        let [_, _, address @ ..] = bits.to_be_bytes();
        Self(address)
    }

    /// The six bytes at `offset`, if there are that many.
    #[inline]
    pub fn at(bytes: &[u8], offset: usize) -> Option<Self> {
        crate::array_at(bytes, offset).map(Self)
    }

    /// The IPv6 link-local address that is made from it (RFC 4291 appendix A).
    pub fn link_local(self) -> std::net::Ipv6Addr {
        let [a, b, c, d, e, f] = self.0;
        [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
    }
}

impl FromStr for MacAddr {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let grouped = |separator: char, digits: usize| {
            let groups = text.split(separator);
            groups.clone().count() * digits == 12 && groups.into_iter().all(|group| group.len() == digits)
        };
        let digits: String = text.chars().filter(char::is_ascii_hexdigit).collect();
        let shaped = grouped(':', 2) || grouped('-', 2) || grouped('.', 4) || text.len() == 12;
        match u64::from_str_radix(&digits, 16) {
            Ok(bits) if shaped && digits.len() == 12 => Ok(Self::from_bits(bits)),
            _ => Err(IdError::Mac(text.to_owned())),
        }
    }
}

impl TryFrom<String> for MacAddr {
    type Error = IdError;

    fn try_from(text: String) -> Result<Self, IdError> {
        text.parse()
    }
}

impl From<MacAddr> for String {
    fn from(mac: MacAddr) -> Self {
        mac.to_string()
    }
}

impl fmt::Display for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

macro_rules! ranged_id {
    ($(#[$doc:meta])* $type:ident, $name:literal, $min:literal..=$max:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "i64")]
        pub struct $type(u16);

        impl $type {
            pub const MIN: Self = Self($min);
            pub const MAX: Self = Self($max);

            #[inline]
            pub fn new(value: u16) -> Option<Self> {
                ($min..=$max).contains(&value).then_some(Self(value))
            }

            #[inline]
            pub const fn get(self) -> u16 {
                self.0
            }

            /// The value as a table index.
            #[inline]
            pub const fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl TryFrom<i64> for $type {
            type Error = IdError;

            fn try_from(value: i64) -> Result<Self, IdError> {
                let checked = u16::try_from(value).ok().and_then(Self::new);
                checked.ok_or(IdError::Range { name: $name, value, min: $min, max: $max })
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    };
}

ranged_id! {
    /// An upstream service identifier.
    Sid, "SID", 1..=16383
}
ranged_id! {
    /// A security association identifier. SIDs and SAIDs share one number space in a MAC domain.
    Said, "SAID", 1..=16383
}
ranged_id! {
    /// A filter group, where 0 means no filtering.
    GroupId, "filter group", 0..=1024
}

impl Sid {
    /// Whether one modem can own this SID. The rest name contention and broadcast grants.
    #[inline]
    pub fn is_unicast(self) -> bool {
        self.0 < 0x3e00
    }
}

impl From<Sid> for Said {
    #[inline]
    fn from(sid: Sid) -> Self {
        Self(sid.0)
    }
}

impl From<Said> for Sid {
    #[inline]
    fn from(said: Said) -> Self {
        Self(said.0)
    }
}

impl GroupId {
    pub const NONE: Self = Self(0);
}

impl Default for GroupId {
    fn default() -> Self {
        Self::NONE
    }
}

/// The sequence number of an AK or a TEK, modulo 16.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct KeySeq(u8);

impl KeySeq {
    /// The low four bits of `value`.
    #[inline]
    pub const fn wrapping(value: u8) -> Self {
        Self(value & 15)
    }

    #[inline]
    pub const fn get(self) -> u8 {
        self.0
    }

    #[must_use]
    pub const fn next(self) -> Self {
        Self::wrapping(self.0 + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mac_addresses_parse_in_every_common_form() {
        for text in ["00:00:CA:01:04:0f", "00-00-ca-01-04-0F", "0000.ca01.040f", "0000ca01040f"] {
            assert_eq!(text.parse(), Ok(MacAddr([0, 0, 0xca, 1, 4, 15])), "{text}");
        }
        for text in
            ["", "00:00:ca:01:04", "0:00:ca:01:04:0f1", "00:00-ca:01:04:0f", "+000ca01040f", "é000ca01040"]
        {
            assert!(text.parse::<MacAddr>().is_err(), "{text}");
        }
    }

    #[test]
    fn ranges_are_checked() {
        assert_eq!((Sid::new(0), Sid::new(16384), Sid::new(16383)), (None, None, Some(Sid::MAX)));
        assert_eq!(GroupId::try_from(-1).unwrap_err().to_string(), "filter group -1 is outside 0 to 1024");
        assert_eq!(KeySeq::wrapping(15).next().get(), 0);
    }
}
