//! Neighbour discovery, and the other messages by which hosts and routers find each other.

use std::net::{IpAddr, Ipv6Addr};

use super::*;
use crate::MacAddr;
use crate::checksum::internet;

const MULTICAST_LISTENER: [u8; 3] = [131, 132, 143];

impl Ip<'_> {
    /// Whether it is a router or neighbour solicitation or advertisement.
    pub fn is_neighbour_discovery(&self) -> bool {
        matches!(self.icmpv6_type(), Some(ROUTER_SOLICITATION..=NEIGHBOUR_ADVERTISEMENT))
    }

    /// Whether it is a solicitation, a neighbour advertisement or a listener report, as an IPv6 host sends to get
    /// and keep an address.
    pub fn prepares_an_address(&self) -> bool {
        self.icmpv6_type().is_some_and(|kind| {
            MULTICAST_LISTENER.contains(&kind)
                || matches!(kind, ROUTER_SOLICITATION | NEIGHBOUR_SOLICITATION | NEIGHBOUR_ADVERTISEMENT)
        })
    }

    /// The address that a neighbour advertisement claims.
    pub fn advertised(&self) -> Option<IpAddr> {
        self.neighbour_target()
            .filter(|_| self.icmpv6_type() == Some(NEIGHBOUR_ADVERTISEMENT))
            .map(IpAddr::V6)
    }

    /// Whether neighbour discovery gives its readers another link-layer address than `mac`, or could.
    pub fn points_away_from(&self, mac: MacAddr) -> bool {
        let mut options = match self.icmpv6_type() {
            Some(ROUTER_SOLICITATION) => self.payload.get(8..),
            Some(NEIGHBOUR_SOLICITATION | NEIGHBOUR_ADVERTISEMENT) => self.payload.get(24..),
            _ => return false,
        };
        while let Some(rest @ &[kind, len @ 1..=255, ..]) = options {
            if matches!(kind, 1 | 2) && MacAddr::at(rest, 2) != Some(mac) {
                return true;
            }
            options = rest.get(8 * usize::from(len)..);
        }
        options != Some(&[])
    }

    /// The target of a neighbour solicitation or advertisement.
    pub fn neighbour_target(&self) -> Option<Ipv6Addr> {
        array_at(self.payload, 8).map(Ipv6Addr::from)
    }

    /// Whether it is a router advertisement, a redirect or a multicast query, or hides its type in a later fragment.
    #[inline]
    pub fn only_routers_send(&self) -> bool {
        let (is_ipv4, kind) = (matches!(self.addresses, Addresses::V4(_)), self.payload.first());
        self.fragment_offset == 0
            && match (is_ipv4, self.protocol) {
                (true, ICMP) => matches!(kind, None | Some(5 | 9)),
                (true, IGMP) => matches!(kind, None | Some(0x11)),
                (false, ICMPV6) => matches!(kind, None | Some(130 | 134 | 137)),
                _ => false,
            }
    }
}

/// A frame that a host answers if it has `address`, and that changes nothing in its tables but an entry for `asker`.
pub fn probe(asker: MacAddr, host: MacAddr, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => {
            [&host.0, &Arp::request(asker, [0; 4].into(), address).to_frame()[6..]].concat()
        }
        IpAddr::V6(target) => {
            let source = asker.link_local();
            let mut message =
                [&[NEIGHBOUR_SOLICITATION, 0, 0, 0, 0, 0, 0, 0][..], &target.octets(), &[1, 1], &asker.0]
                    .concat();
            let covered =
                [&source.octets()[..], &target.octets(), &[0, message.len() as u8, 0, ICMPV6], &message]
                    .concat();
            message[2..4].copy_from_slice(&internet(&covered).to_be_bytes());
            let transport = Transport::Raw(ICMPV6);
            Datagram { source: (asker, source.into()), destination: (host, address), tos: 0, transport }
                .to_frame(&message)
        }
    }
}
