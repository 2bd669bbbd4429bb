//! What a node sends when it takes over from another: a beacon for that node, and notices for the switches.

use crate::l2tp::ETHERNET_LEN;
use crate::{MacAddr, array_at, u16_at, vlan};

/// IEEE 802's first EtherType for local use.
const BEACON: u16 = 0x88b5;
/// Others may use that EtherType too. The last byte is the format's version.
const MAGIC: [u8; 4] = *b"SHB\x01";
const RARP: u16 = 0x8035;
/// Ethernet, IPv4, the lengths of their addresses, and "request reverse" (RFC 903).
const RARP_REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 3];
const FRAME_LEN: usize = 60;

/// Says which node is active.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon {
    /// It rises with each takeover.
    pub term: u32,
    /// Only a holder of the cluster key can make it.
    pub proof: [u8; 16],
}

impl Beacon {
    /// Takes a whole frame, which may have a VLAN tag.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let start = ETHERNET_LEN + vlan::of(frame).map_or(0, |_| vlan::TAG_LEN);
        (u16_at(frame, start - 2)? == BEACON && array_at(frame, start)? == MAGIC).then_some(())?;
        Some(Self {
            term: u32::from_be_bytes(array_at(frame, start + 4)?),
            proof: array_at(frame, start + 8)?,
        })
    }

    /// A broadcast. Its source is near the domain's address but differs, as some NICs discard frames from their own.
    pub fn to_frame(&self, domain: MacAddr) -> [u8; FRAME_LEN] {
        let mut source = domain;
        source.0[0] = (source.0[0] | 0x02) ^ 0x04;
        broadcast(source, BEACON, &[&MAGIC, &self.term.to_be_bytes(), &self.proof])
    }
}

/// A frame that only teaches switches where a station now is. As when a virtual machine moves, it is a RARP request.
pub fn station_notice(station: MacAddr) -> [u8; FRAME_LEN] {
    broadcast(station, RARP, &[&RARP_REQUEST, &station.0, &[0; 4], &station.0])
}

pub fn is_station_notice(frame: &[u8]) -> bool {
    MacAddr::at(frame, 6).is_some_and(|station| frame == station_notice(station))
}

fn broadcast(source: MacAddr, ethertype: u16, payload: &[&[u8]]) -> [u8; FRAME_LEN] {
    let (mut frame, ethertype) = ([0; FRAME_LEN], ethertype.to_be_bytes());
    let header: [&[u8]; 3] = [&MacAddr::BROADCAST.0, &source.0, &ethertype];
    frame
        .iter_mut()
        .zip(header.iter().chain(payload).copied().flatten())
        .for_each(|(place, &byte)| *place = byte);
    frame
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_beacon_in_both_directions() {
        let beacon = Beacon { term: 258, proof: [7; 16] };
        let literal = format!("ffffffffffff06000000000188b55348420100000102{}", "07".repeat(16));
        let literal = hex::decode(literal).unwrap();
        assert_eq!(beacon.to_frame(MacAddr([2, 0, 0, 0, 0, 1]))[..38], literal);
        assert_eq!(Beacon::parse(&literal), Some(beacon));
        assert_eq!(Beacon::parse(&[&literal[..12], &[0x81, 0, 0, 9], &literal[12..]].concat()), Some(beacon));
        assert!((0..38).all(|len| Beacon::parse(&literal[..len]).is_none()));
    }

    #[test]
    fn a_station_notice_is_a_rarp_request() {
        let notice = station_notice(MacAddr([2, 0, 0, 0, 0, 9]));
        let literal = "ffffffffffff020000000009803500010800060400030200000000090000000002000000000900000000";
        assert_eq!(hex::encode(&notice[..42]), literal);
        assert!(is_station_notice(&notice) && !is_station_notice(&notice[..59]));
    }
}
