//! Upstream bursts: the UEPI header and trailer segments, and the DOCSIS 3.0 segment header.

use crate::checksum::hcs;
use crate::psp::{self, Segment};
use crate::{Sid, u16_at};

/// The length of the DOCSIS 3.0 header at the start of a burst's payload.
pub const SEGMENT_HEADER_LEN: usize = 8;
/// Segment sequence numbers count modulo this.
pub const SEGMENT_SEQUENCES: u16 = 1 << 13;

const BURST_HEADER_LEN: usize = 8;
const NO_PAYLOAD: u8 = 0x20;
/// The interval usage code of a long data grant.
const LONG_DATA_GRANT: u8 = 6;
/// A status that reports nothing amiss, and no measurements.
const TRAILER: [u8; 2] = [0, 0];

/// The first segment of a burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BurstHeader {
    /// The SID that the grant was for, unless any modem could have used it.
    pub sid: Option<Sid>,
}

impl BurstHeader {
    #[inline]
    pub fn parse(segment: &[u8]) -> Option<Self> {
        let sid = u16_at(segment.get(..BURST_HEADER_LEN)?, 2)? & 0x3fff;
        Some(Self { sid: Sid::new(sid).filter(|sid| sid.is_unicast()) })
    }
}

/// Cuts one burst into sublayers of at most `max_len` bytes, numbering them from `sequence` on.
pub fn burst(sid: Sid, mut payload: &[u8], max_len: usize, sequence: &mut u16) -> Vec<Vec<u8>> {
    let [sid_high, sid_low] = sid.get().to_be_bytes();
    let status = if payload.is_empty() { NO_PAYLOAD } else { 0 };
    let header = [status, LONG_DATA_GRANT, sid_high, sid_low, 0, 0, 0, 0];
    let overhead = psp::HEADER_LEN + 3 * psp::Table::Upstream as usize + BURST_HEADER_LEN + TRAILER.len();
    let room = max_len.saturating_sub(overhead).clamp(1, psp::MAX_SEGMENT_LEN);
    let mut segments = vec![Segment { begins: true, ends: false, bytes: &header }];
    let mut sublayers = Vec::new();
    loop {
        let (bytes, rest) = payload.split_at(payload.len().min(room));
        payload = rest;
        segments.extend((!bytes.is_empty()).then_some(Segment { begins: false, ends: false, bytes }));
        segments.extend(rest.is_empty().then_some(Segment { begins: false, ends: true, bytes: &TRAILER }));
        sublayers.push(psp::upstream_sublayer(*sequence, &segments));
        *sequence = sequence.wrapping_add(1);
        if rest.is_empty() {
            return sublayers;
        }
        segments.clear();
    }
}

/// The header of a DOCSIS 3.0 upstream segment, which is a slice of one SID's stream of MAC frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader {
    /// How many bytes come before the first frame that starts in this segment, if one does.
    pub pointer: Option<u16>,
    pub sequence: u16,
}

impl SegmentHeader {
    /// Returns `None` if the HCS is wrong.
    pub fn parse(bytes: &[u8; SEGMENT_HEADER_LEN]) -> Option<Self> {
        let pointer = u16_at(bytes, 0)?;
        (hcs(&bytes[..6]) == bytes[6..]).then_some(Self {
            pointer: (pointer & 0x8000 != 0).then_some(pointer & 0x3fff),
            sequence: u16_at(bytes, 2)? >> 3,
        })
    }

    /// The header, for SID cluster 0 and with no request.
    pub fn emit(&self) -> [u8; SEGMENT_HEADER_LEN] {
        let [a, b] = self.pointer.map_or(0, |pointer| 0x8000 | pointer).to_be_bytes();
        let [c, d] = (self.sequence << 3).to_be_bytes();
        let [e, f] = hcs(&[a, b, c, d, 0, 0]);
        [a, b, c, d, 0, 0, e, f]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_burst_is_one_packet() {
        let sid = Sid::new(0x123).unwrap();
        let literal = [0x40, 3, 0, 9, 0x80, 8, 0, 2, 0x40, 2, 0, 6, 1, 0x23, 0, 0, 0, 0, 0xaa, 0xbb, 0, 0];
        assert_eq!(burst(sid, &[0xaa, 0xbb], 1500, &mut 9), [literal]);
        assert_eq!(BurstHeader::parse(&literal[10..18]), Some(BurstHeader { sid: Some(sid) }));
        assert_eq!(BurstHeader::parse(&[0, 1, 0x3f, 0xff, 0, 0, 0, 0]), Some(BurstHeader { sid: None }));
    }

    #[test]
    fn segment_header_in_both_directions() {
        let header = SegmentHeader { pointer: Some(5), sequence: 0x1001 };
        let mut bytes = header.emit();
        assert_eq!(bytes[..6], [0x80, 5, 0x80, 0x08, 0, 0]);
        assert_eq!(SegmentHeader::parse(&bytes), Some(header));
        bytes[1] ^= 1;
        assert_eq!(SegmentHeader::parse(&bytes), None);
    }
}
