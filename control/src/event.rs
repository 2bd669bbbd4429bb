//! What MAC software is told of modems as it happens.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;
use sheath_wire::{MacAddr, Said, Sid};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Event {
    #[serde(flatten)]
    pub kind: Kind,
    pub if_index: u32,
    pub mac: MacAddr,
    /// They tell apart two devices with one MAC address. Empty for hosts and addresses.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sids: Vec<Sid>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// Sheath accepted its REG-REQ.
    Registered,
    /// `code` is that of the REG-RSP.
    RegistrationRefused {
        code: u8,
        reason: String,
    },
    /// It was sent an authorization key.
    Authorized {
        said: Said,
    },
    /// `code` is that of the Auth Reject.
    AuthorizationRefused {
        code: u8,
        reason: String,
    },
    /// One of its own SAs has its first traffic keys.
    Keyed {
        said: Said,
    },
    /// Its last authorization key ran out.
    Expired,
    /// Its certificate or one of its CAs was found to be revoked, and its keys are gone.
    Revoked,
    /// A device is gone, and the event's SIDs are free.
    Removed {
        cause: Cause,
    },
    HostAdded {
        host: MacAddr,
    },
    HostRemoved {
        host: MacAddr,
    },
    AddressAdded {
        address: IpNet,
    },
    AddressRemoved {
        address: IpNet,
    },
    /// A host wants a multicast group, or no longer does. Repeated reports are told too.
    Joined {
        host: MacAddr,
        group: IpAddr,
        source: Option<IpAddr>,
    },
    Left {
        host: MacAddr,
        group: IpAddr,
        source: Option<IpAddr>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    Operator,
    /// Another device took its MAC address or one of its SIDs.
    Replaced,
    /// It made no progress for too long.
    Lapsed,
}
