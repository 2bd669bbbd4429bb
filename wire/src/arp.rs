//! ARP for IPv4 over Ethernet.

use std::net::Ipv4Addr;

use crate::{MacAddr, array_at};

pub(crate) const ETHERTYPE: u16 = 0x0806;
/// Ethernet, IPv4, and the lengths of their addresses.
const FORMAT: [u8; 6] = [0, 1, 8, 0, 6, 4];
/// An ARP frame, padded to Ethernet's minimum.
pub const FRAME_LEN: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    pub is_reply: bool,
    pub sender_mac: MacAddr,
    pub sender_ip: Ipv4Addr,
    pub target_mac: MacAddr,
    pub target_ip: Ipv4Addr,
}

impl Arp {
    /// Asks who has `target_ip`.
    pub fn request(sender_mac: MacAddr, sender_ip: Ipv4Addr, target_ip: Ipv4Addr) -> Self {
        Self { is_reply: false, sender_mac, sender_ip, target_mac: MacAddr::default(), target_ip }
    }

    /// The answer to this request from the owner of its target.
    #[must_use]
    pub fn reply(&self, owner: MacAddr) -> Self {
        Self {
            is_reply: true,
            sender_mac: owner,
            sender_ip: self.target_ip,
            target_mac: self.sender_mac,
            target_ip: self.sender_ip,
        }
    }

    /// Parses what follows the EtherType.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        // Hosts also accept hardware type 6 (IEEE 802), so the source check must understand it.
        let [0, 1 | 6, 8, 0, 6, 4, 0, operation @ (1 | 2)] = array_at(payload, 0)? else { return None };
        Some(Self {
            is_reply: operation == 2,
            sender_mac: MacAddr::at(payload, 8)?,
            sender_ip: array_at(payload, 14)?.into(),
            target_mac: MacAddr::at(payload, 18)?,
            target_ip: array_at(payload, 24)?.into(),
        })
    }

    /// A whole Ethernet frame: a broadcast request, or a unicast reply.
    pub fn to_frame(&self) -> [u8; FRAME_LEN] {
        let destination = if self.is_reply { self.target_mac } else { MacAddr::BROADCAST };
        let mut frame = [0; FRAME_LEN];
        frame[..6].copy_from_slice(&destination.0);
        frame[6..12].copy_from_slice(&self.sender_mac.0);
        frame[12..14].copy_from_slice(&ETHERTYPE.to_be_bytes());
        frame[14..20].copy_from_slice(&FORMAT);
        frame[21] = 1 + u8::from(self.is_reply);
        frame[22..28].copy_from_slice(&self.sender_mac.0);
        frame[28..32].copy_from_slice(&self.sender_ip.octets());
        frame[32..38].copy_from_slice(&self.target_mac.0);
        frame[38..42].copy_from_slice(&self.target_ip.octets());
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn request_in_both_directions() {
        let literal = hex::decode(
            "ffffffffffff02000000000108060001080006040001020000000001c0000201000000000000c0000202",
        );
        let literal = literal.unwrap();
        let request = Arp::request(MacAddr([2, 0, 0, 0, 0, 1]), [192, 0, 2, 1].into(), [192, 0, 2, 2].into());
        assert_eq!(request.to_frame()[..42], literal);
        assert_eq!(Arp::parse(&literal[14..]), Some(request));
        assert_eq!(Arp::parse(&literal[14..41]), None);
    }
}
