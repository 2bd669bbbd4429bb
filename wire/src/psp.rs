//! The packet streaming (PSP) sublayer that DEPI and UEPI share.

/// Flags, segment count and sequence number.
pub const HEADER_LEN: usize = 4;
/// The most bytes in one segment.
pub const MAX_SEGMENT_LEN: usize = 0x3fff;
/// The number of flows in a pseudowire, each with its own sequence numbers.
pub const FLOWS: usize = 8;

const VCCV: u8 = 0x80;
const SEQUENCE_VALID: u8 = 0x40;
const BEGINS: u16 = 0x8000;
const ENDS: u16 = 0x4000;

/// The size of a segment table entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// UEPI.
    Upstream = 2,
    /// Remote PHY downstream.
    Downstream = 4,
}

/// A piece of a downstream frame, or of an upstream burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    pub begins: bool,
    pub ends: bool,
    pub bytes: &'a [u8],
}

impl Segment<'_> {
    #[inline]
    fn entry(begins: bool, ends: bool, len: usize) -> [u8; 2] {
        ((u16::from(begins) * BEGINS) | (u16::from(ends) * ENDS) | len as u16).to_be_bytes()
    }
}

/// A sublayer whose segments are all there. It iterates over them.
#[derive(Clone, Debug)]
pub struct Packet<'a> {
    pub flow: u8,
    pub sequence: Option<u16>,
    entry_len: usize,
    table: &'a [u8],
    data: &'a [u8],
}

impl<'a> Packet<'a> {
    #[inline]
    pub fn parse(sublayer: &'a [u8], table: Table) -> Option<Self> {
        let (&[flags, count, sequence_high, sequence_low], rest) = sublayer.split_first_chunk()?;
        let entry_len = table as usize;
        let (table, data) = rest.split_at_checked(usize::from(count & 0x7f) * entry_len)?;
        let lens = table.chunks_exact(entry_len).map(|entry| u16::from_be_bytes([entry[0], entry[1]]));
        let total: usize = lens.map(|entry| usize::from(entry) & MAX_SEGMENT_LEN).sum();
        let sequence =
            (flags & SEQUENCE_VALID != 0).then_some(u16::from_be_bytes([sequence_high, sequence_low]));
        (flags & VCCV == 0 && total <= data.len()).then_some(Self {
            flow: flags >> 1 & 7,
            sequence,
            entry_len,
            table,
            data,
        })
    }
}

impl<'a> Iterator for Packet<'a> {
    type Item = Segment<'a>;

    #[inline]
    fn next(&mut self) -> Option<Segment<'a>> {
        let entry = crate::u16_at(self.table.split_off(..self.entry_len)?, 0)?;
        let bytes = self.data.split_off(..usize::from(entry) & MAX_SEGMENT_LEN)?;
        Some(Segment { begins: entry & BEGINS != 0, ends: entry & ENDS != 0, bytes })
    }
}

/// The sublayer header and table of a downstream packet with one segment.
#[inline]
pub fn downstream_header(sequence: u16, begins: bool, ends: bool, len: usize) -> [u8; 8] {
    // With one segment in each packet, the channel's sequence runs in step with the session's.
    let ([a, b, c, d], [e, f, g, h]) =
        (header(0, 1, sequence), downstream_entry([begins, ends], len, 0, sequence as u8, 0));
    [a, b, c, d, e, f, g, h]
}

/// The sublayer header of a sequenced packet.
#[inline]
pub fn header(flow: u8, segments: u8, sequence: u16) -> [u8; HEADER_LEN] {
    let [high, low] = sequence.to_be_bytes();
    [SEQUENCE_VALID | flow << 1, segments, high, low]
}

/// A downstream table entry. Only the low four bits of the channel's sequence number count.
#[inline]
pub fn downstream_entry(
    [begins, ends]: [bool; 2],
    len: usize,
    tag: u8,
    sequence: u8,
    profile: u8,
) -> [u8; 4] {
    let [high, low] = Segment::entry(begins, ends, len);
    [high, low, tag, sequence << 4 | profile]
}

/// A whole upstream sublayer on flow 0.
pub fn upstream_sublayer(sequence: u16, segments: &[Segment<'_>]) -> Vec<u8> {
    let mut out = vec![SEQUENCE_VALID, segments.len() as u8];
    out.extend(sequence.to_be_bytes());
    out.extend(segments.iter().flat_map(|part| Segment::entry(part.begins, part.ends, part.bytes.len())));
    segments.iter().for_each(|part| out.extend(part.bytes));
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_in_both_directions() {
        let literal = [0x40, 2, 1, 2, 0x80, 1, 0x40, 2, 7, 8, 9];
        let segments = [
            Segment { begins: true, ends: false, bytes: &[7] },
            Segment { begins: false, ends: true, bytes: &[8, 9] },
        ];
        let packet = Packet::parse(&literal, Table::Upstream).unwrap();
        assert_eq!(packet.sequence, Some(0x102));
        assert_eq!(packet.collect::<Vec<_>>(), segments);
        assert_eq!(upstream_sublayer(0x102, &segments), literal);
        assert!(Packet::parse(&literal[..10], Table::Upstream).is_none());
    }
}
