//! Asking a server who has an address (RFC 4388, RFC 5007).

use std::net::{IpAddr, Ipv6Addr};

use super::grant::{Grant, V4_LEASE_TIME, V6_IA_ADDRESS};
use super::message::{CHADDR, CIADDR, GIADDR, RELAY_HEADER, V4_LEASE_QUERY, V6_CLIENT};
use crate::options::*;
use crate::{MacAddr, array_at};

const V4_PARAMETERS: u8 = 55;
const V4_RELAY_AGENT: u16 = 82;
const REMOTE_ID: u16 = 2;
const V4_ACTIVE: u8 = 13;
/// Some servers discard a shorter message.
const V4_MIN_LEN: usize = 300;

const V6_LEASE_QUERY: u8 = 14;
const V6_LEASE_REPLY: u8 = 15;
const V6_REQUESTED_OPTIONS: u16 = 6;
const V6_VENDOR_OPTIONS: u16 = 17;
const V6_QUERY: u16 = 44;
const V6_CLIENT_DATA: u16 = 45;
const V6_RELAY_DATA: u16 = 47;
const V6_CLIENT_LINK_LAYER: u16 = 79;
const BY_ADDRESS: u8 = 1;
/// Among CableLabs' vendor options.
const MODEM_MAC: u16 = 1026;

/// The UDP ports at the two ends of a query.
#[derive(Clone, Copy, Debug)]
pub struct Ports {
    pub server: u16,
    pub asker: u16,
}

/// In IPv4 the asker is a relay, and in IPv6 a client.
pub fn ports(family: IpAddr) -> Ports {
    if family.is_ipv4() { Ports { server: 67, asker: 67 } } else { Ports { server: 547, asker: 546 } }
}

/// A query for `address`, from an asker of the same family. Only 24 bits of `transaction` count in IPv6.
pub fn by_address(address: IpAddr, asker: (MacAddr, IpAddr), transaction: u32) -> Option<Vec<u8>> {
    let option =
        |code: u16, value: &[u8]| [&code.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat();
    match (address, asker.1) {
        (IpAddr::V4(address), IpAddr::V4(relay)) => {
            let mut query = vec![0; V4_MIN_LEN];
            let options = [
                V4_MESSAGE_TYPE as u8,
                1,
                V4_LEASE_QUERY,
                V4_PARAMETERS,
                2,
                V4_LEASE_TIME as u8,
                V4_RELAY_AGENT as u8,
                255,
            ];
            let fields: [(usize, &[u8]); 6] = [
                (0, &[1]),
                (4, &transaction.to_be_bytes()),
                (CIADDR, &address.octets()),
                (GIADDR, &relay.octets()),
                (V4_COOKIE_AT, &V4_COOKIE),
                (V4_COOKIE_AT + V4_COOKIE.len(), &options),
            ];
            fields.iter().for_each(|(at, field)| query[*at..][..field.len()].copy_from_slice(field));
            Some(query)
        }
        (IpAddr::V6(address), IpAddr::V6(_)) => {
            let wanted = option(V6_IA_ADDRESS, &[&address.octets()[..], &[0; 8]].concat());
            let relay_data = option(V6_REQUESTED_OPTIONS, &V6_RELAY_DATA.to_be_bytes());
            let query = option(V6_QUERY, &[&[BY_ADDRESS][..], &[0; 16], &wanted, &relay_data].concat());
            let duid = option(V6_CLIENT, &[&[0, 3, 0, 1][..], &asker.0.0].concat());
            Some([&[V6_LEASE_QUERY], &transaction.to_be_bytes()[1..], &duid, &query].concat())
        }
        _ => None,
    }
}

/// A server's answer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    pub transaction: u32,
    /// The client's leases. Empty if nobody has the address.
    pub leases: Vec<Grant>,
    /// Each MAC address by which the server knows the client.
    pub hosts: Vec<MacAddr>,
    /// The link-local address from which the client reached a relay.
    pub peer: Option<Ipv6Addr>,
    /// What a relay recorded where DOCSIS puts the modem's MAC address.
    pub modem: Option<MacAddr>,
}

impl Answer {
    /// `server` is the address that it came from.
    pub fn parse(server: IpAddr, message: &[u8]) -> Option<Self> {
        if server.is_ipv4() { Self::parse_v4(message) } else { Self::parse_v6(message) }
    }

    fn parse_v4(message: &[u8]) -> Option<Self> {
        let [kind @ 11..=V4_ACTIVE] = v4_exact(message, V4_MESSAGE_TYPE).filter(|_| message[0] == 2)? else {
            return None;
        };
        let relay: Vec<u8> = v4_value(message, V4_RELAY_AGENT).collect();
        Some(Self {
            transaction: u32::from_be_bytes(array_at(message, 4)?),
            leases: Grant::v4(message, array_at(message, CIADDR)?)
                .filter(|_| kind == V4_ACTIVE)
                .into_iter()
                .collect(),
            hosts: MacAddr::at(message, CHADDR).into_iter().collect(),
            peer: None,
            modem: find(short_options(&relay), REMOTE_ID).and_then(exact_mac),
        })
    }

    fn parse_v6(message: &[u8]) -> Option<Self> {
        let &[V6_LEASE_REPLY, a, b, c, ref options @ ..] = message else { return None };
        let data = find(long_options(options), V6_CLIENT_DATA).unwrap_or_default();
        // The relay's own address, and then its message.
        let relayed =
            find(long_options(data), V6_RELAY_DATA).and_then(|relay| relay.get(16..)).unwrap_or_default();
        let relay_options = relayed.get(RELAY_HEADER..).unwrap_or_default();
        let by_duid = find(long_options(data), V6_CLIENT).and_then(|duid| match duid {
            [0, 1, 0, 1, _, _, _, _, mac @ ..] | [0, 3, 0, 1, mac @ ..] => exact_mac(mac),
            _ => None,
        });
        let by_relay = find(long_options(relay_options), V6_CLIENT_LINK_LAYER)
            .and_then(|typed| exact_mac(typed.get(2..)?));
        let modem = cablelabs(relay_options, V6_VENDOR_OPTIONS)
            .and_then(|vendor| find(long_options(vendor), MODEM_MAC));
        Some(Self {
            transaction: u32::from_be_bytes([0, a, b, c]),
            leases: long_options(data).filter_map(Grant::v6).collect(),
            hosts: by_duid.into_iter().chain(by_relay).collect(),
            peer: array_at(relayed, 18).map(Ipv6Addr::from),
            modem: modem.and_then(exact_mac),
        })
    }
}

fn exact_mac(bytes: &[u8]) -> Option<MacAddr> {
    bytes.try_into().ok().map(MacAddr)
}
