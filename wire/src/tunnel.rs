//! The headers around a pseudowire's packets in general: IPv4 or IPv6, with or without a VLAN. [`crate::l2tp`] has the plain case.

use std::net::IpAddr;

use crate::checksum::internet;
use crate::l2tp::{ETHERNET_LEN, Error, Session};
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6};
use crate::{MacAddr, u16_at, vlan};

pub const PROTOCOL: u8 = 115;

const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const SESSION_LEN: usize = 4;
const PLAIN_LEN: usize = ETHERNET_LEN + IPV4_LEN + SESSION_LEN;
const MAX_LEN: usize = ETHERNET_LEN + vlan::TAG_LEN + IPV6_LEN + SESSION_LEN;
const DONT_FRAGMENT: u8 = 0x40;
const HOP_LIMIT: u8 = 64;

/// An L2TPv3 packet.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// 0 in a control message.
    pub session: u32,
    /// Without any Ethernet padding.
    pub sublayer: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Parses an untagged frame. As it ignores the MAC addresses, a tagged one may be given from its fifth byte on.
    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Result<Self, Error> {
        if u16_at(frame, 12) == Some(ETHERTYPE_IPV6) {
            return Self::parse_v6(&frame[ETHERNET_LEN..]);
        }
        let (Session { source, destination, id }, sublayer) = Session::parse(frame)?;
        Ok(Self { source: source.into(), destination: destination.into(), session: id, sublayer })
    }

    #[inline]
    fn parse_v6(ip: &'a [u8]) -> Result<Self, Error> {
        let (fixed, rest) = ip.split_first_chunk::<IPV6_LEN>().ok_or(Error::BadIp)?;
        if fixed[6] != PROTOCOL {
            return Err(Error::OtherProtocol);
        }
        let payload =
            rest.get(..u16::from_be_bytes([fixed[4], fixed[5]]).into()).filter(|_| fixed[0] >> 4 == 6);
        let (session, sublayer) = payload.and_then(<[u8]>::split_first_chunk).ok_or(Error::BadIp)?;
        let [source, destination] = [0, 1].map(|which| fixed[8..].as_chunks::<16>().0[which].into());
        Ok(Self { source, destination, session: u32::from_be_bytes(*session), sublayer })
    }
}

/// Ready-made headers, up to the end of the session ID, that lack only a length.
#[derive(Clone, Copy, Debug)]
pub struct Headers {
    bytes: [u8; MAX_LEN],
    len: u8,
    ip_at: u8,
    /// The one's complement sum of an IPv4 header, with a length of zero.
    sum: Option<u16>,
}

impl Headers {
    /// Each pair is the source, then the destination. If the families differ, the IPv4 address is mapped.
    pub fn new(macs: [MacAddr; 2], vlan: Option<u16>, ends: [IpAddr; 2], dscp: u8, session: u32) -> Self {
        let mut bytes = arrayvec::ArrayVec::<u8, MAX_LEN>::from_iter(macs[1].0.into_iter().chain(macs[0].0));
        // The tag's priority is the DSCP's class.
        vlan.inspect(|id| {
            bytes.extend((0x8100_0000 | u32::from(dscp >> 3 & 7) << 13 | u32::from(*id)).to_be_bytes())
        });
        let (ip_at, class) = (bytes.len() + 2, dscp << 2);
        let sum = if let [IpAddr::V4(source), IpAddr::V4(destination)] = ends {
            bytes.extend(ETHERTYPE_IPV4.to_be_bytes());
            bytes.extend([0x45, class, 0, 0, 0, 0, DONT_FRAGMENT, 0, HOP_LIMIT, PROTOCOL, 0, 0]);
            bytes.extend(source.octets().into_iter().chain(destination.octets()));
            Some(!internet(&bytes[ip_at..]))
        } else {
            bytes.extend(ETHERTYPE_IPV6.to_be_bytes());
            bytes.extend([0x60 | class >> 4, class << 4, 0, 0, 0, 0, PROTOCOL, HOP_LIMIT]);
            bytes.extend(ends.into_iter().flat_map(crate::packet::as_ipv6));
            None
        };
        bytes.extend(session.to_be_bytes());
        let (len, ip_at) = (bytes.len() as u8, ip_at as u8);
        Self { bytes: std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)), len, ip_at, sum }
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.len.into()
    }

    /// How much of the MTU they take, in a family.
    pub fn overhead(family: IpAddr) -> usize {
        SESSION_LEN + if family.is_ipv4() { IPV4_LEN } else { IPV6_LEN }
    }

    /// Writes them over the first [`Self::size`] bytes of `out`, for a sublayer of `sublayer_len` bytes.
    #[inline(always)]
    pub fn emit(&self, out: &mut [u8], sublayer_len: usize) {
        // Two calls, so that the usual case is compiled with fixed lengths.
        match self.size() {
            PLAIN_LEN => self.emit_at(&mut out[..PLAIN_LEN], ETHERNET_LEN, sublayer_len),
            size => self.emit_at(&mut out[..size], self.ip_at.into(), sublayer_len),
        }
    }

    #[inline(always)]
    fn emit_at(&self, out: &mut [u8], ip_at: usize, sublayer_len: usize) {
        out.copy_from_slice(&self.bytes[..out.len()]);
        let (ip, payload_len) = (&mut out[ip_at..], (SESSION_LEN + sublayer_len) as u16);
        let Some(sum) = self.sum else { return ip[4..6].copy_from_slice(&payload_len.to_be_bytes()) };
        let total_len = IPV4_LEN as u16 + payload_len;
        let (sum, carry) = sum.overflowing_add(total_len);
        ip[2..4].copy_from_slice(&total_len.to_be_bytes());
        ip[10..12].copy_from_slice(&(!(sum + u16::from(carry))).to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_reads_back_and_the_plain_one_is_unchanged() {
        let macs = [MacAddr([2; 6]), MacAddr([4; 6])];
        for ends in [["192.0.2.1", "192.0.2.2"], ["2001:db8::1", "2001:db8::2"]]
            .map(|ends| ends.map(|end| end.parse().unwrap()))
        {
            for (vlan, dscp, len) in [(None, 0, 0), (None, 0, 1400), (Some(7), 46, 9000)] {
                let headers = Headers::new(macs, vlan, ends, dscp, 4097);
                let mut frame = vec![7; headers.size() + len + 1];
                headers.emit(&mut frame, len);
                let packet = Packet::parse(&frame[vlan.map_or(0, |_| vlan::TAG_LEN)..]).unwrap();
                assert_eq!(
                    ([packet.source, packet.destination], packet.session, packet.sublayer.len()),
                    (ends, 4097, len)
                );
                let Ok(crate::packet::Content::Ip(ip)) = crate::packet::Content::parse(&frame) else {
                    panic!()
                };
                assert_eq!((ip.tos >> 2, vlan::of(&frame)), (dscp, vlan));
                if let (Ok((session, sublayer)), None) = (Session::parse(&frame), vlan) {
                    assert_eq!(session.template(macs[0], macs[1]).packet(sublayer), frame[..frame.len() - 1]);
                }
            }
        }
    }
}
