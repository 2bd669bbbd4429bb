//! One message between a client and a server, with any relays' wrapping taken off.

use std::net::Ipv4Addr;

use super::grant::Grant;
use crate::options::{V4_COOKIE_AT, V4_MESSAGE_TYPE, find, long_options, v4_exact, v4_value};
use crate::packet::{Addresses, Ip};
use crate::{MacAddr, array_at, u16_at};

pub(super) const CIADDR: usize = 12;
const YIADDR: usize = 16;
pub(super) const GIADDR: usize = 24;
pub(super) const CHADDR: usize = 28;
const V4_REQUESTED: u16 = 50;
const V4_SERVER: u16 = 54;
const V4_CLIENT: u16 = 61;
pub(super) const V4_LEASE_QUERY: u8 = 10;

pub(super) const V6_CLIENT: u16 = 1;
const V6_SERVER: u16 = 2;
const V6_IA_NA: u16 = 3;
const V6_IA_TA: u16 = 4;
const V6_RELAYED: u16 = 9;
const V6_STATUS: u16 = 13;
const V6_IA_PD: u16 = 25;
const NOT_ON_LINK: u16 = 4;
/// A relay's message has its type, a hop count and two addresses before its options.
pub(super) const RELAY_HEADER: usize = 34;

/// What a message does to the leases that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A client wants a lease, or wants to keep one.
    Asks,
    /// A client wants settings, or to know whether its addresses suit the link. The answer grants nothing.
    Inquires,
    Releases,
    /// A client found its address in use.
    Declines,
    /// A DHCPACK or a Reply. It may hold no lease.
    Answers,
    /// A DHCPNAK, or a Reply that says NotOnLink. The client stops using its addresses.
    Refuses,
    /// Anything else from a server, such as an offer, or that only a relay may ask.
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    bytes: &'a [u8],
    is_ipv6: bool,
    is_relayed: bool,
    kind: Kind,
}

impl<'a> Message<'a> {
    /// Only the destination port counts, since either end may send from any.
    pub fn parse(ip: &Ip<'a>) -> Option<Self> {
        let bytes = ip.payload.get(8..)?;
        match (ip.addresses, ip.udp_destination()?) {
            (Addresses::V4(_), port @ (67 | 68)) if bytes.len() >= V4_COOKIE_AT => {
                let is_relayed = port == 67 && array_at(bytes, GIADDR) != Some([0; 4]);
                Some(Self { bytes, is_ipv6: false, is_relayed, kind: v4_kind(bytes)? })
            }
            (Addresses::V6(_), 546 | 547) => {
                let bytes = std::iter::successors(Some(bytes), |outer| unwrap_relay(outer)).last()?;
                let is_relayed = bytes.len() < ip.payload.len() - 8;
                Some(Self { bytes, is_ipv6: true, is_relayed, kind: v6_kind(bytes)? })
            }
            _ => None,
        }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn is_from_a_server(&self) -> bool {
        matches!(self.kind, Kind::Answers | Kind::Refuses | Kind::Other)
    }

    /// Whether the client's end of this packet is a relay.
    pub fn is_relayed(&self) -> bool {
        self.is_relayed
    }

    pub fn transaction(&self) -> u32 {
        let (at, mask) = if self.is_ipv6 { (0, 0xff_ffff) } else { (4, u32::MAX) };
        array_at(self.bytes, at).map_or(0, u32::from_be_bytes) & mask
    }

    /// The client's MAC address, which only DHCPv4 states.
    pub fn hardware(&self) -> Option<MacAddr> {
        MacAddr::at(self.bytes, CHADDR).filter(|_| !self.is_ipv6)
    }

    /// A digest of the name by which the server knows the client. One MAC address may have several.
    pub fn client(&self) -> u32 {
        self.digest(V4_CLIENT, V6_CLIENT).or_else(|| digest(self.hardware()?.0.into_iter())).unwrap_or(0)
    }

    /// A digest of the server's identifier, if it has one.
    pub fn server(&self) -> Option<u32> {
        self.digest(V4_SERVER, V6_SERVER)
    }

    /// The IPv4 address that a client has, or asks for.
    pub fn client_address(&self) -> Option<Ipv4Addr> {
        let held = array_at(self.bytes, CIADDR).filter(|&held| held != [0; 4] && self.kind != Kind::Declines);
        held.or_else(|| v4_exact(self.bytes, V4_REQUESTED)).filter(|_| !self.is_ipv6).map(Ipv4Addr::from)
    }

    /// The leases that a server grants or withdraws, or that a client gives up.
    pub fn leases(&self) -> impl Iterator<Item = Grant> + use<'a> {
        let (v4, v6) = match self.kind {
            Kind::Answers | Kind::Releases | Kind::Declines if self.is_ipv6 => (None, &self.bytes[4..]),
            Kind::Answers => (array_at(self.bytes, YIADDR), &[][..]),
            Kind::Releases | Kind::Declines => (self.client_address().map(|held| held.octets()), &[][..]),
            _ => (None, &[][..]),
        };
        let associations = long_options(v6).filter_map(|(code, value)| match code {
            V6_IA_NA | V6_IA_PD => value.get(12..),
            V6_IA_TA => value.get(4..),
            _ => None,
        });
        let v4 = v4.and_then(|address| Grant::v4(self.bytes, address));
        v4.into_iter().chain(associations.flat_map(long_options).filter_map(Grant::v6))
    }

    fn digest(&self, v4: u16, v6: u16) -> Option<u32> {
        match self.is_ipv6 {
            true => digest(find(long_options(&self.bytes[4..]), v6)?.iter().copied()),
            false => digest(v4_value(self.bytes, v4)),
        }
    }
}

/// Whether a packet goes to the port on which DHCP clients listen.
#[inline]
pub fn is_for_a_client(ip: &Ip<'_>) -> bool {
    ip.udp_destination() == Some(if matches!(ip.addresses, Addresses::V4(_)) { 68 } else { 546 })
}

/// Whether a packet is, or could be reassembled into, a server's message or a lease query.
pub fn only_servers_send(ip: &Ip<'_>) -> bool {
    let is_a_servers_type = match (ip.addresses, ip.udp_destination()) {
        (Addresses::V4(_), Some(67)) => matches!(ip.payload.get(8), None | Some(2)),
        (Addresses::V6(_), Some(547)) => matches!(ip.payload.get(8), None | Some(2 | 7 | 10 | 13..=17)),
        _ => return is_for_a_client(ip),
    };
    is_a_servers_type || Message::parse(ip).is_some_and(|message| message.is_from_a_server())
}

fn v4_kind(message: &[u8]) -> Option<Kind> {
    // BOOTP has no message type.
    Some(match (message.first()?, v4_value(message, V4_MESSAGE_TYPE).next()) {
        (1, None | Some(1 | 3)) => Kind::Asks,
        (1, Some(4)) => Kind::Declines,
        (1, Some(7)) => Kind::Releases,
        (1, Some(8)) => Kind::Inquires,
        (2, None | Some(5)) => Kind::Answers,
        (2, Some(6)) => Kind::Refuses,
        (1 | 2, _) => Kind::Other,
        _ => return None,
    })
}

fn v6_kind(message: &[u8]) -> Option<Kind> {
    let status = find(long_options(message.get(4..)?), V6_STATUS).and_then(|status| u16_at(status, 0));
    Some(match message.first()? {
        1 | 3 | 5 | 6 => Kind::Asks,
        4 | 11 => Kind::Inquires,
        8 => Kind::Releases,
        9 => Kind::Declines,
        7 if status == Some(NOT_ON_LINK) => Kind::Refuses,
        7 => Kind::Answers,
        2 | 10 | 14 | 15 => Kind::Other,
        _ => return None,
    })
}

/// The message inside a Relay-forward or Relay-reply.
fn unwrap_relay(outer: &[u8]) -> Option<&[u8]> {
    let options = outer.get(RELAY_HEADER..).filter(|_| matches!(outer[0], 12 | 13))?;
    find(long_options(options), V6_RELAYED)
}

/// FNV-1a, or `None` of nothing. It only tells apart the clients of one host, so a collision harms nobody else.
fn digest(bytes: impl Iterator<Item = u8>) -> Option<u32> {
    bytes.fold(None, |hash, byte| {
        Some((hash.unwrap_or(0x811c_9dc5) ^ u32::from(byte)).wrapping_mul(0x0100_0193))
    })
}
