//! The device's Ethernet port: a VLAN, IPv4 with ARP or IPv6 with neighbour discovery, and the session header.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv6Addr};

use sheath_wire::MacAddr;
use sheath_wire::checksum::internet;
use sheath_wire::l2tp::{self, ETHERNET_LEN, Session};
use sheath_wire::packet::{Content, Datagram, Transport};

use super::topology::Topology;

const ADDRESSES_LEN: usize = 12;
const TAGGED: [u8; 2] = [0x81, 0];
const IPV6: [u8; 2] = [0x86, 0xdd];
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const SESSION_ID_LEN: usize = 4;
const L2TP: u8 = 115;
const ICMPV6: u8 = 58;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOLICITED_AND_OVERRIDE: u8 = 0x60;
/// ff02::1:ff00:0/104.
const SOLICITED_NODES: u128 = 0xff02 << 112 | 0x1_ff00_0000;

pub(crate) enum Received {
    /// A packet from the CMTS, and whether it is within the MTU.
    Data {
        session: u32,
        sublayer: Vec<u8>,
        fits: bool,
    },
    /// The answer to a question for the device's address.
    Question(Vec<u8>),
    Damaged,
    Other,
}

#[derive(Clone, Copy)]
pub(crate) struct Link {
    mac: MacAddr,
    pub(crate) cmts_mac: MacAddr,
    downstream_ends: [IpAddr; 2],
    upstream_ends: [IpAddr; 2],
    vlan: Option<u16>,
    mtu: usize,
}

impl Link {
    pub(crate) fn new(topology: &Topology) -> Self {
        let &Topology { mac, cmts_mac, downstream_ends, upstream_ends, vlan, mtu, .. } = topology;
        Self { mac, cmts_mac, downstream_ends, upstream_ends, vlan, mtu }
    }

    pub(crate) fn receive(&self, frame: &[u8]) -> Received {
        match self.untagged(frame) {
            None => Received::Other,
            Some(frame) if self.upstream_ends[0].is_ipv4() => self.receive_ipv4(&frame),
            Some(frame) if frame.get(ADDRESSES_LEN..ETHERNET_LEN) != Some(&IPV6) => Received::Other,
            Some(frame) => self.receive_ipv6(&frame).unwrap_or(Received::Damaged),
        }
    }

    /// The longest sublayer that a packet has room for.
    pub(super) fn room(&self) -> usize {
        let ip_len = if self.upstream_ends[0].is_ipv4() { IPV4_LEN } else { IPV6_LEN };
        self.mtu.saturating_sub(ip_len + SESSION_ID_LEN)
    }

    pub(super) fn packet(&self, id: u32, sublayer: &[u8]) -> Vec<u8> {
        self.tagged(match self.upstream_ends {
            [IpAddr::V4(source), IpAddr::V4(destination)] => {
                Session { source, destination, id }.template(self.mac, self.cmts_mac).packet(sublayer)
            }
            [_, cmts] => self.datagram((self.cmts_mac, cmts), L2TP, &[&id.to_be_bytes(), sublayer].concat()),
        })
    }

    fn receive_ipv4(&self, frame: &[u8]) -> Received {
        match (Session::parse(frame), Content::parse(frame)) {
            (Ok((session, sublayer)), _) => {
                self.data([session.source.into(), session.destination.into()], session.id, sublayer, frame)
            }
            (Err(l2tp::Error::BadIp), _) => Received::Damaged,
            (_, Ok(Content::Arp(arp))) if !arp.is_reply && arp.target_ip == self.upstream_ends[0] => {
                Received::Question(self.tagged(arp.reply(self.mac).to_frame().into()))
            }
            _ => Received::Other,
        }
    }

    fn receive_ipv6(&self, frame: &[u8]) -> Option<Received> {
        let (header, rest) = frame.get(ETHERNET_LEN..)?.split_first_chunk::<IPV6_LEN>()?;
        let &[0x60..0x70, _, _, _, high, low, protocol, hop_limit, ref addresses @ ..] = header else {
            return None;
        };
        let payload = rest.get(..u16::from_be_bytes([high, low]).into())?;
        let ends = [Ipv6Addr::from(*addresses.first_chunk::<16>()?), (*addresses.last_chunk::<16>()?).into()];
        match (protocol, payload) {
            (L2TP, _) => {
                let (id, sublayer) = payload.split_first_chunk()?;
                Some(self.data(ends.map(IpAddr::V6), u32::from_be_bytes(*id), sublayer, frame))
            }
            (ICMPV6, [SOLICITATION, ..]) => self.advertise(frame, ends, hop_limit, payload),
            _ => Some(Received::Other),
        }
    }

    fn data(&self, ends: [IpAddr; 2], session: u32, sublayer: &[u8], frame: &[u8]) -> Received {
        match ends == self.downstream_ends {
            true => Received::Data {
                session,
                sublayer: sublayer.into(),
                fits: frame.len() <= self.mtu + ETHERNET_LEN,
            },
            false => Received::Other,
        }
    }

    /// `None` for a solicitation that a host would discard, or never hear (RFC 4861, 7.1.1).
    fn advertise(
        &self,
        frame: &[u8],
        ends: [Ipv6Addr; 2],
        hop_limit: u8,
        message: &[u8],
    ) -> Option<Received> {
        let ([asker, destination], target) = (ends, Ipv6Addr::from(*message.get(8..)?.first_chunk::<16>()?));
        if target != self.upstream_ends[0] || asker.is_unspecified() {
            return Some(Received::Other);
        }
        let group = Ipv6Addr::from_bits(SOLICITED_NODES | target.to_bits() & 0xff_ffff);
        let [.., a, b, c] = target.octets();
        let heard = [(MacAddr([0x33, 0x33, 0xff, a, b, c]), group), (self.mac, target)];
        let is_valid = hop_limit == 255 && message[1] == 0 && checksum(ends, message) == 0;
        (is_valid && heard.contains(&(MacAddr::at(frame, 0)?, destination))).then_some(())?;
        let fixed = [ADVERTISEMENT, 0, 0, 0, SOLICITED_AND_OVERRIDE, 0, 0, 0];
        let mut answer = [&fixed[..], &target.octets(), &[2, 1], &self.mac.0].concat();
        let sum = checksum([target, asker], &answer);
        answer[2..4].copy_from_slice(&sum.to_be_bytes());
        let packet = self.datagram((MacAddr::at(frame, 6)?, asker.into()), ICMPV6, &answer);
        Some(Received::Question(self.tagged(packet)))
    }

    fn datagram(&self, destination: (MacAddr, IpAddr), protocol: u8, payload: &[u8]) -> Vec<u8> {
        let source = (self.mac, self.upstream_ends[0]);
        Datagram { source, destination, tos: 0, transport: Transport::Raw(protocol) }.to_frame(payload)
    }

    /// `None` for a frame that is not on the device's VLAN.
    fn untagged<'a>(&self, frame: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let Some(vlan) = self.vlan else { return Some(frame.into()) };
        let (addresses, rest) = frame.split_at_checked(ADDRESSES_LEN)?;
        let (tag, rest) = rest.strip_prefix(&TAGGED)?.split_first_chunk()?;
        (u16::from_be_bytes(*tag) & 0xfff == vlan).then(|| [addresses, rest].concat().into())
    }

    fn tagged(&self, mut frame: Vec<u8>) -> Vec<u8> {
        if let Some(vlan) = self.vlan {
            frame.splice(ADDRESSES_LEN..ADDRESSES_LEN, TAGGED.into_iter().chain(vlan.to_be_bytes()));
        }
        frame
    }
}

fn checksum(ends: [Ipv6Addr; 2], message: &[u8]) -> u16 {
    let len = (message.len() as u16).to_be_bytes();
    internet(&[ends.map(|end| end.octets()).as_flattened(), &len, &[0, ICMPV6], message].concat())
}
