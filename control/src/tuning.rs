//! The operator's changes to one modem or SA.

use serde::{Deserialize, Serialize};
use sheath_wire::{GroupId, MacAddr, Said};

/// How much of a modem's authorization to discard, as in docsBpi2CmtsAuthCmReset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AuthReset {
    /// Discard its AKs. It finds out at its next Key Request.
    InvalidateAuth,
    /// Also tell it, so that it authorizes again now.
    SendAuthInvalid,
    /// Also replace the TEKs of its own SAs.
    InvalidateTeks,
}

/// A change to one modem or SA that lasts only as long as it does. Settings sort before resets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Tuning {
    AuthLifetime(MacAddr, u32),
    TekLifetime(Said, u32),
    MaxAddresses(MacAddr, u16),
    MaxIpv4(MacAddr, u16),
    MaxIpv6(MacAddr, u16),
    Active(MacAddr, bool),
    Learnable(MacAddr, bool),
    Group(MacAddr, usize, GroupId),
    ResetHosts(MacAddr),
    ResetTeks(Said),
    /// `None` only records that no reset is wanted.
    ResetAuthorization(MacAddr, Option<AuthReset>),
}

impl Tuning {
    pub(crate) fn is_reset(self) -> bool {
        matches!(self, Self::ResetHosts(_) | Self::ResetTeks(_) | Self::ResetAuthorization(..))
    }
}
