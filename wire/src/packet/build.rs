//! Builds the IP packets that simulated hosts send.

use std::net::IpAddr;

use super::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, TCP, UDP};
use crate::MacAddr;
use crate::checksum::internet;

/// A transport header. Ports are the source's, then the destination's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp(u16, u16),
    Tcp {
        ports: (u16, u16),
        flags: u8,
    },
    /// A protocol whose header is part of the payload.
    Raw(u8),
}

/// The headers of one packet. If the addresses are of different families, the IPv4 one is mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: (MacAddr, IpAddr),
    pub destination: (MacAddr, IpAddr),
    pub tos: u8,
    pub transport: Transport,
}

impl Datagram {
    /// An Ethernet frame with right lengths and checksums, and no CRC.
    pub fn to_frame(&self, payload: &[u8]) -> Vec<u8> {
        let (protocol, mut segment, checksum_at) = self.segment(payload);
        let len = segment.len() as u16;
        let mut frame = [self.destination.0.0, self.source.0.0].concat();
        let addresses_len = match (self.source.1, self.destination.1) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                frame.extend(ETHERTYPE_IPV4.to_be_bytes());
                let [high, low] = (len + 20).to_be_bytes();
                frame.extend([0x45, self.tos, high, low, 0, 0, 0, 0, 64, protocol, 0, 0]);
                frame.extend([source.octets(), destination.octets()].as_flattened());
                let checksum = internet(&frame[14..]);
                frame[24..26].copy_from_slice(&checksum.to_be_bytes());
                8
            }
            (source, destination) => {
                frame.extend(ETHERTYPE_IPV6.to_be_bytes());
                let [high, low] = len.to_be_bytes();
                frame.extend([0x60 | self.tos >> 4, self.tos << 4, 0, 0, high, low, protocol, 255]);
                frame.extend([source, destination].map(as_ipv6).as_flattened());
                32
            }
        };
        if let Some(at) = checksum_at {
            let addresses = &frame[frame.len() - addresses_len..];
            let checksum = internet(&[addresses, &[0, protocol], &len.to_be_bytes(), &segment].concat());
            let checksum = if checksum == 0 { 0xffff } else { checksum };
            segment[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
        }
        frame.extend(segment);
        frame
    }

    /// The protocol, the transport header with the payload, and where its checksum goes.
    fn segment(&self, payload: &[u8]) -> (u8, Vec<u8>, Option<usize>) {
        let with_header = |words: &[u16]| -> Vec<u8> {
            let mut segment: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
            segment.extend_from_slice(payload);
            segment
        };
        match self.transport {
            Transport::Udp(from, to) => (UDP, with_header(&[from, to, 8 + payload.len() as u16, 0]), Some(6)),
            Transport::Tcp { ports: (from, to), flags } => {
                (TCP, with_header(&[from, to, 0, 0, 0, 0, 0x5000 | u16::from(flags), 0xffff, 0, 0]), Some(16))
            }
            Transport::Raw(protocol) => (protocol, payload.to_vec(), None),
        }
    }
}

pub(crate) fn as_ipv6(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}
