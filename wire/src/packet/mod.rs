//! A subscriber's Ethernet frame, read as far as filters and source checks need.

mod build;
mod membership;
mod neighbour;

use std::net::IpAddr;

pub(crate) use build::as_ipv6;
pub use build::{Datagram, Transport};
pub use membership::{Membership, is_link_scoped};
pub use neighbour::{Neighbour, probe};

use crate::arp::{self, Arp};
use crate::{array_at, u16_at};

pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_ARP: u16 = arp::ETHERTYPE;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;
pub const ICMP: u8 = 1;
pub const IGMP: u8 = 2;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const ROUTER_SOLICITATION: u8 = 133;
pub const NEIGHBOUR_SOLICITATION: u8 = 135;
pub const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
/// Smaller values of the EtherType field are 802.3 lengths.
const MIN_ETHERTYPE: u16 = 0x0600;
const IPV6_FRAGMENT: u8 = 44;
const IPV6_AUTHENTICATION: u8 = 51;
/// Hop-by-hop, routing, destination, mobility, HIP, shim6 and the two for experiments.
const IPV6_OPTION_HEADERS: [u8; 8] = [0, 43, 60, 135, 139, 140, 253, 254];
/// The start of a TCP header up to its flags, rounded to whole fragment units (RFC 1858).
const TCP_MIN_FIRST_FRAGMENT: usize = 16;

/// An IP or ARP header is cut short or contradicts itself, so no rule can be applied to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the packet's headers are too short to judge")]
pub struct Malformed;

/// What a frame carries, beneath any VLAN tags and LLC/SNAP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content<'a> {
    Ip(Ip<'a>),
    Arp(Arp),
    Other,
}

/// An IPv4 or IPv6 packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ip<'a> {
    pub addresses: Addresses<'a>,
    /// The type of service or traffic class, with its ECN bits.
    pub tos: u8,
    /// For IPv6, what follows the extension headers.
    pub protocol: u8,
    /// In units of eight bytes.
    pub fragment_offset: u16,
    /// What follows the IP headers, without Ethernet padding.
    pub payload: &'a [u8],
}

/// The source address, then the destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addresses<'a> {
    V4(&'a [u8; 8]),
    V6(&'a [u8; 32]),
}

impl<'a> Content<'a> {
    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Result<Self, Malformed> {
        let ethertype = u16_at(frame, 12).ok_or(Malformed)?;
        let (ethertype, payload) = match ethertype {
            ETHERTYPE_IPV4 | ETHERTYPE_IPV6 => (ethertype, &frame[14..]),
            _ => strip_link_headers(ethertype, &frame[14..]).ok_or(Malformed)?,
        };
        match ethertype {
            ETHERTYPE_IPV4 => Ip::parse_v4(payload).map(Self::Ip).ok_or(Malformed),
            ETHERTYPE_IPV6 => Ip::parse_v6(payload).map(Self::Ip).ok_or(Malformed),
            ETHERTYPE_ARP => Arp::parse(payload).map(Self::Arp).ok_or(Malformed),
            _ => Ok(Self::Other),
        }
    }
}

fn strip_link_headers(mut ethertype: u16, mut payload: &[u8]) -> Option<(u16, &[u8])> {
    loop {
        let skipped = match payload {
            _ if VLAN_TAGS.contains(&ethertype) => 2,
            // SNAP with the OUI of RFC 1042 or of 802.1H.
            [0xaa, 0xaa, 3, 0, 0, 0 | 0xf8, ..] if ethertype < MIN_ETHERTYPE => 6,
            _ => return Some((ethertype, payload)),
        };
        ethertype = u16_at(payload, skipped)?;
        payload = &payload[skipped + 2..];
    }
}

impl<'a> Ip<'a> {
    #[inline]
    pub fn source(&self) -> IpAddr {
        self.address(0)
    }

    #[inline]
    pub fn destination(&self) -> IpAddr {
        self.address(1)
    }

    /// The source port, then the destination port, if this is the start of a TCP or UDP datagram.
    #[inline]
    pub fn ports(&self) -> Option<[u8; 4]> {
        array_at(self.payload, 0).filter(|_| matches!(self.protocol, TCP | UDP) && self.fragment_offset == 0)
    }

    /// URG, ACK, PSH, RST, SYN and FIN, as in the TCP header.
    #[inline]
    pub fn tcp_flags(&self) -> Option<u8> {
        self.payload.get(13).filter(|_| self.protocol == TCP && self.fragment_offset == 0).map(|f| f & 0x3f)
    }

    /// Whether the ports or TCP flags are cut off, or could be overwritten in reassembly (RFC 3128).
    #[inline]
    pub fn hides_transport_header(&self) -> bool {
        let needed = usize::from(self.protocol == TCP) * TCP_MIN_FIRST_FRAGMENT
            + usize::from(self.protocol == UDP) * 4;
        (self.fragment_offset == 0) & (self.payload.len() < needed)
            | (self.fragment_offset == 1) & (self.protocol == TCP)
    }

    /// The destination port, if this is the start of a UDP datagram.
    #[inline]
    pub fn udp_destination(&self) -> Option<u16> {
        u16_at(self.payload, 2).filter(|_| (self.protocol == UDP) & (self.fragment_offset == 0))
    }

    /// The UDP payload, if the datagram goes to `port`.
    #[inline]
    pub(crate) fn udp_to(&self, port: u16) -> Option<&'a [u8]> {
        self.payload.get(8..).filter(|_| self.udp_destination() == Some(port))
    }

    /// Whether it is UDP to a port of DHCP or DHCPv6. It takes no branch on TCP against UDP, which cannot be predicted.
    #[inline(always)]
    pub fn is_to_a_dhcp_port(&self) -> bool {
        let port = u16_at(self.payload, 2).unwrap_or(0);
        ((port.wrapping_sub(67) < 2) | (port.wrapping_sub(546) < 2)) && self.udp_destination().is_some()
    }

    /// The UDP payload, if the datagram goes from one given port to the other.
    #[inline]
    pub fn udp_between(&self, source: u16, destination: u16) -> Option<&'a [u8]> {
        let ports = (u32::from(source) << 16 | u32::from(destination)).to_be_bytes();
        (self.protocol == UDP && self.ports() == Some(ports)).then(|| self.payload.get(8..))?
    }

    /// The source port, the destination port and the payload of a UDP datagram that is whole.
    pub fn udp(&self) -> Option<(u16, u16, &'a [u8])> {
        let [a, b, c, d] = self.ports().filter(|_| self.protocol == UDP)?;
        let payload = self.payload.get(8..u16_at(self.payload, 4)?.into())?;
        Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]), payload))
    }

    /// The ICMPv6 type, if this is the start of an ICMPv6 message.
    #[inline]
    pub fn icmpv6_type(&self) -> Option<u8> {
        let is_icmpv6 = matches!(self.addresses, Addresses::V6(_)) && self.protocol == ICMPV6;
        self.payload.first().copied().filter(|_| is_icmpv6 && self.fragment_offset == 0)
    }

    #[inline]
    fn address(&self, which: usize) -> IpAddr {
        match self.addresses {
            Addresses::V4(both) => both.as_chunks::<4>().0[which].into(),
            Addresses::V6(both) => both.as_chunks::<16>().0[which].into(),
        }
    }

    #[inline(always)]
    fn parse_v4(packet: &'a [u8]) -> Option<Self> {
        let fixed: &[u8; 20] = packet.first_chunk()?;
        if !(0x45..=0x4f).contains(&fixed[0]) {
            return None;
        }
        let end = packet.len().min(u16_at(fixed, 2)?.into());
        Some(Self {
            addresses: Addresses::V4(fixed.last_chunk()?),
            tos: fixed[1],
            protocol: fixed[9],
            fragment_offset: u16_at(fixed, 6)? & 0x1fff,
            payload: packet.get(usize::from(fixed[0] & 15) * 4..end)?,
        })
    }

    #[inline]
    fn parse_v6(packet: &'a [u8]) -> Option<Self> {
        let (fixed, rest): (&[u8; 40], _) = packet.split_first_chunk()?;
        if fixed[0] >> 4 != 6 {
            return None;
        }
        let mut payload = &rest[..rest.len().min(u16_at(fixed, 4)?.into())];
        let (mut protocol, mut fragment_offset) = (fixed[6], 0);
        // Past a later fragment's header there is only data.
        while fragment_offset == 0 && !matches!(protocol, TCP | UDP) {
            let header_len = match protocol {
                IPV6_FRAGMENT => {
                    fragment_offset = u16_at(payload, 2)? >> 3;
                    8
                }
                IPV6_AUTHENTICATION => (usize::from(*payload.get(1)?) + 2) * 4,
                _ if IPV6_OPTION_HEADERS.contains(&protocol) => (usize::from(*payload.get(1)?) + 1) * 8,
                _ => break,
            };
            protocol = payload.split_off(..header_len)?[0];
        }
        let addresses = Addresses::V6(fixed.last_chunk()?);
        Some(Self { addresses, tos: fixed[0] << 4 | fixed[1] >> 4, protocol, fragment_offset, payload })
    }
}

/// Whether a host may own `address`.
#[inline]
pub fn is_host_address(address: IpAddr) -> bool {
    let special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => address.to_ipv4_mapped().is_some(),
    };
    !(special || address.is_unspecified() || address.is_multicast() || address.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    const TCP_445_SYN: &str = "c00001bd00000000000000005002ffff00000000";

    fn frame(link: &str, ip: &str, rest: &str) -> Vec<u8> {
        hex::decode(format!("020000000001020000000002{link}{ip}{rest}")).unwrap()
    }

    fn ipv6(next: &str, rest: &str) -> Vec<u8> {
        let addresses = "20010db8".repeat(8);
        frame("86dd", &format!("6b800000{:04x}{next}40{addresses}", rest.len() / 2), rest)
    }

    fn ip(frame: &[u8]) -> Ip<'_> {
        match Content::parse(frame) {
            Ok(Content::Ip(ip)) => ip,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn tags_snap_and_options_do_not_hide_the_ports() {
        for link in ["0800", "810000050800", "88a8000181000002910000030800", "0040aaaa030000000800"] {
            let header = "46b8002c00000000400600000a0000010a00000201010101";
            let frame = frame(link, header, TCP_445_SYN);
            let ip = ip(&frame);
            assert_eq!((ip.ports(), ip.tcp_flags(), ip.tos), (Some([0xc0, 0, 1, 0xbd]), Some(2), 0xb8));
            assert_eq!((ip.source(), ip.destination()), ([10, 0, 0, 1].into(), [10, 0, 0, 2].into()));
        }
    }

    #[test]
    fn extension_headers_do_not_hide_the_ports() {
        let chain = ["3c00000000000000", "2c00000000000000", "3300000100000007", "060100000000000000000000"];
        let frame = ipv6("00", &(chain.concat() + TCP_445_SYN));
        let ip = ip(&frame);
        assert_eq!((ip.protocol, ip.ports(), ip.tos), (TCP, Some([0xc0, 0, 1, 0xbd]), 0xb8));
    }

    #[test]
    fn a_first_fragment_must_hold_the_whole_chain() {
        assert_eq!(Content::parse(&ipv6("2c", "3c000001000000070601000000000000")), Err(Malformed));
    }

    #[test]
    fn padding_is_not_taken_for_a_transport_header() {
        let frame = frame("0800", "4500001c00002000400600000a0000010a000002", TCP_445_SYN);
        assert!(ip(&frame).hides_transport_header());
        assert_eq!(ip(&frame).tcp_flags(), None);
    }

    #[test]
    fn later_fragments_have_no_ports_and_offset_one_is_suspect() {
        for (offset, suspect) in [("0008", true), ("0010", false)] {
            let frame = ipv6("2c", &format!("0600{offset}00000007{TCP_445_SYN}"));
            assert_eq!((ip(&frame).ports(), ip(&frame).hides_transport_header()), (None, suspect));
        }
    }

    #[test]
    fn impossible_ipv4_headers_are_malformed() {
        for header in ["4400002800000000", "6500002800000000", "4500001000000000", "4f00002800000000"] {
            let frame = frame("0800", &format!("{header}400600000a0000010a000002"), TCP_445_SYN);
            assert_eq!(Content::parse(&frame), Err(Malformed), "{header}");
        }
    }
}
