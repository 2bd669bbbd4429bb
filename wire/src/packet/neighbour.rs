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
            Neighbour::solicitation(asker, asker.link_local(), target).to_frame(Some((host, target)))
        }
    }
}

/// A neighbour solicitation or advertisement (RFC 4861).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Neighbour {
    pub is_advertisement: bool,
    pub source: Ipv6Addr,
    pub target: Ipv6Addr,
    /// Where the sender says that it is, or else where the frame came from.
    pub mac: MacAddr,
}

impl Neighbour {
    pub fn solicitation(mac: MacAddr, source: Ipv6Addr, target: Ipv6Addr) -> Self {
        Self { is_advertisement: false, source, target, mac }
    }

    pub fn advertisement(mac: MacAddr, own: Ipv6Addr) -> Self {
        Self { is_advertisement: true, source: own, target: own, mac }
    }

    /// `None` if its checksum is wrong. `frame_source` is that of the frame which `ip` is in.
    pub fn parse(ip: &Ip<'_>, frame_source: MacAddr) -> Option<Self> {
        let kind = ip
            .icmpv6_type()
            .filter(|kind| matches!(*kind, NEIGHBOUR_SOLICITATION | NEIGHBOUR_ADVERTISEMENT))?;
        let (IpAddr::V6(source), IpAddr::V6(destination)) = (ip.source(), ip.destination()) else {
            return None;
        };
        let stated = ip
            .payload
            .get(24..)
            .filter(|options| matches!(options, [1 | 2, 1, ..]))
            .and_then(|option| MacAddr::at(option, 2));
        let message = Self {
            is_advertisement: kind == NEIGHBOUR_ADVERTISEMENT,
            source,
            target: ip.neighbour_target()?,
            mac: stated.unwrap_or(frame_source),
        };
        (checksum(source, destination, ip.payload) == 0).then_some(message)
    }

    /// The address that it shows to be at [`Self::mac`].
    pub fn sender(&self) -> Ipv6Addr {
        if self.is_advertisement { self.target } else { self.source }
    }

    /// A whole Ethernet frame. Without a destination it goes to the group that the standard names.
    pub fn to_frame(&self, destination: Option<(MacAddr, Ipv6Addr)>) -> Vec<u8> {
        let [.., a, b, c] = self.target.octets();
        let (kind, option, flags, group) = match self.is_advertisement {
            // Override, and solicited if it is an answer to someone.
            true => {
                (NEIGHBOUR_ADVERTISEMENT, 2, 0x20 | u8::from(destination.is_some()) << 6, [0, 0, 0, 0, 1])
            }
            false => (NEIGHBOUR_SOLICITATION, 1, 0, [1, 0xff, a, b, c]),
        };
        let [v, w, x, y, z] = group;
        let (to_mac, to_ip) = destination.unwrap_or((
            MacAddr([0x33, 0x33, w, x, y, z]),
            [0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, v, w, x, y, z].into(),
        ));
        let mut message =
            [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &self.target.octets(), &[option, 1], &self.mac.0].concat();
        let sum = checksum(self.source, to_ip, &message);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
        let (source, destination) = ((self.mac, self.source.into()), (to_mac, to_ip.into()));
        Datagram { source, destination, tos: 0, transport: Transport::Raw(ICMPV6) }.to_frame(&message)
    }
}

/// ICMPv6's. It is zero over a message that includes a right one.
fn checksum(source: Ipv6Addr, destination: Ipv6Addr, message: &[u8]) -> u16 {
    let [high, low] = (message.len() as u16).to_be_bytes();
    let sums = [&source.octets()[..], &destination.octets(), &[high, low, 0, ICMPV6], message]
        .map(|part| (!internet(part)).to_be_bytes());
    internet(sums.as_flattened())
}
