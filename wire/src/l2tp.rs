//! Ethernet, IPv4 and the L2TPv3 session header around a pseudowire's packets.

use std::net::Ipv4Addr;

use crate::checksum::internet;
use crate::packet::ETHERTYPE_IPV4;
use crate::{MacAddr, array_at, u16_at};

/// From the destination address to the end of the session ID.
pub const HEADER_LEN: usize = ETHERNET_LEN + IP_LEN + 4;
/// The part of a frame that the MTU does not count.
pub const ETHERNET_LEN: usize = 14;

const IP_LEN: usize = 20;
const PROTOCOL: u8 = 115;
const DONT_FRAGMENT: u8 = 0x40;
const TIME_TO_LIVE: u8 = 64;

/// Why a frame is not an L2TPv3 packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the frame is not L2TPv3 over IPv4")]
    OtherProtocol,
    #[error("the IPv4 header is damaged, cut short or a fragment")]
    BadIp,
}

/// One direction of a pseudowire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub id: u32,
}

impl Session {
    /// The session of an Ethernet frame, and its sublayer without any Ethernet padding.
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), Error> {
        if u16_at(frame, 12) != Some(ETHERTYPE_IPV4) {
            return Err(Error::OtherProtocol);
        }
        let ip = &frame[ETHERNET_LEN..];
        let fixed: &[u8; IP_LEN] = ip.first_chunk().ok_or(Error::BadIp)?;
        if fixed[9] != PROTOCOL {
            return Err(Error::OtherProtocol);
        }
        Self::parse_ip(ip, fixed).ok_or(Error::BadIp)
    }

    #[inline]
    fn parse_ip<'a>(ip: &'a [u8], fixed: &[u8; IP_LEN]) -> Option<(Self, &'a [u8])> {
        let header_len = usize::from(fixed[0] & 15) * 4;
        let (header, payload) = ip.get(..u16_at(fixed, 2)?.into())?.split_at_checked(header_len)?;
        let checksum = if header_len == IP_LEN { internet(fixed) } else { internet(header) };
        let is_fragment = u16_at(fixed, 6)? & 0x3fff != 0;
        if fixed[0] >> 4 != 4 || header_len < IP_LEN || is_fragment || checksum != 0 {
            return None;
        }
        let (id, sublayer) = payload.split_first_chunk()?;
        let (source, destination) = (array_at(fixed, 12)?.into(), array_at(fixed, 16)?.into());
        Some((Self { source, destination, id: u32::from_be_bytes(*id) }, sublayer))
    }

    /// The headers for this session's packets between two Ethernet stations.
    pub fn template(&self, source: MacAddr, next_hop: MacAddr) -> Template {
        let mut bytes = [0; HEADER_LEN];
        bytes[..6].copy_from_slice(&next_hop.0);
        bytes[6..12].copy_from_slice(&source.0);
        bytes[12..14].copy_from_slice(&ETHERTYPE_IPV4.to_be_bytes());
        bytes[14..24].copy_from_slice(&[0x45, 0, 0, 0, 0, 0, DONT_FRAGMENT, 0, TIME_TO_LIVE, PROTOCOL]);
        bytes[26..30].copy_from_slice(&self.source.octets());
        bytes[30..34].copy_from_slice(&self.destination.octets());
        bytes[34..].copy_from_slice(&self.id.to_be_bytes());
        Template { sum: !internet(&bytes[ETHERNET_LEN..][..IP_LEN]), bytes }
    }
}

/// Ready-made headers that lack only a length.
#[derive(Clone, Copy, Debug)]
pub struct Template {
    bytes: [u8; HEADER_LEN],
    /// The one's complement sum of the IP header, with a length of zero.
    sum: u16,
}

impl Template {
    /// Writes the headers of a packet whose sublayer has `sublayer_len` bytes.
    #[inline]
    pub fn emit(&self, out: &mut [u8; HEADER_LEN], sublayer_len: usize) {
        let total_len = (HEADER_LEN - ETHERNET_LEN + sublayer_len) as u16;
        let (sum, carry) = self.sum.overflowing_add(total_len);
        *out = self.bytes;
        out[16..18].copy_from_slice(&total_len.to_be_bytes());
        out[24..26].copy_from_slice(&(!(sum + u16::from(carry))).to_be_bytes());
    }

    /// A whole packet around `sublayer`.
    pub fn packet(&self, sublayer: &[u8]) -> Vec<u8> {
        let mut header = [0; HEADER_LEN];
        self.emit(&mut header, sublayer.len());
        [&header, sublayer].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_has_a_right_checksum_and_padding_is_cut() {
        let session = Session { source: [192, 0, 2, 1].into(), destination: [192, 0, 2, 2].into(), id: 4097 };
        let template = session.template(MacAddr([2; 6]), MacAddr([4; 6]));
        for len in 0..9000 {
            let mut packet = template.packet(&vec![7; len]);
            packet.push(0);
            assert_eq!(Session::parse(&packet), Ok((session, &vec![7; len][..])));
            packet[22] ^= 1;
            assert_eq!(Session::parse(&packet), Err(Error::BadIp));
        }
    }
}
