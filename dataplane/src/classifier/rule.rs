//! A filter rule, as DOCS-SUBMGT-MIB's packet filter and TCP/UDP rows define it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sheath_wire::packet::{TCP, UDP};

use crate::address::MaskedAddress;

/// A group's rules. They run in ascending index, and the first match decides.
pub type Rules = BTreeMap<RuleIndex, Rule>;

/// A rule's place in its group, from 1 to 1,024.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct RuleIndex(u16);

impl RuleIndex {
    pub const MAX: Self = Self(1024);

    pub fn get(self) -> u16 {
        self.0
    }
}

impl TryFrom<i64> for RuleIndex {
    type Error = RuleError;

    fn try_from(value: i64) -> Result<Self, RuleError> {
        (1..=Self::MAX.0.into()).contains(&value).then_some(Self(value as u16)).ok_or(RuleError::Index(value))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    #[default]
    Accept,
    Drop,
}

/// Matches a byte where the masked bits are equal. The default matches any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MaskedByte {
    pub value: u8,
    pub mask: u8,
}

/// What a packet must have to match. The default matches every IP packet, and accepts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rule {
    /// An address ties the rule to its family, even with a mask of zeros.
    pub source: Option<MaskedAddress>,
    pub destination: Option<MaskedAddress>,
    pub protocol: Option<u8>,
    pub tos: MaskedByte,
    /// A port or flag test never matches a packet that lacks the field.
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    /// The low six bits of the TCP header's flag byte.
    pub tcp_flags: MaskedByte,
    pub action: Action,
}

/// Why a rule is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("rule index {0} is outside 1 to 1024")]
    Index(i64),
    #[error("the source and destination are of different families")]
    Families,
    #[error("the TCP flags to match must be among those in the flag mask, which has six bits")]
    Flags,
    #[error("protocol {0} has no ports or TCP flags to match")]
    NoPorts(u8),
    #[error("UDP has no TCP flags, so the rule could never match")]
    FlagsOnUdp,
}

impl Rule {
    /// Refuses a rule that would not do what it says.
    pub fn check(&self) -> Result<(), RuleError> {
        let (MaskedByte { value, mask }, families) = (self.tcp_flags, self.source.zip(self.destination));
        let tests_transport = self.source_port.or(self.destination_port).is_some() || mask != 0;
        match self.protocol {
            _ if families.is_some_and(|(a, b)| a.address().is_ipv4() != b.address().is_ipv4()) => {
                Err(RuleError::Families)
            }
            _ if value & !mask != 0 || mask > 0x3f => Err(RuleError::Flags),
            Some(UDP) if mask != 0 => Err(RuleError::FlagsOnUdp),
            Some(protocol) if tests_transport && !matches!(protocol, TCP | UDP) => {
                Err(RuleError::NoPorts(protocol))
            }
            _ => Ok(()),
        }
    }
}
