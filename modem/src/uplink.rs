//! How a modem packs PDUs into upstream bursts.

use sheath_wire::checksum::crc;
use sheath_wire::mac::{self, CLEAR_PREFIX, Element, FragmentControl, Kind, Privacy};
use sheath_wire::uepi::{SEGMENT_SEQUENCES, SegmentHeader};
use sheath_wire::{KeySeq, Sid};

use crate::cipher::PacketCipher;

/// The most PDUs in one concatenation, which keeps its length within 16 bits.
const MAX_CONCATENATED: usize = 8;
const FRAGMENT_LEN: usize = 400;
const SEGMENT_LEN: usize = 700;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Framing {
    /// One MAC frame in each burst.
    Frames,
    Concatenations,
    /// Concatenations, cut into fragments that are encrypted one by one.
    Fragments,
    /// DOCSIS 3.0 segments, with BP_UP2.
    Segments,
}

/// One transmission: PDUs of one kind, on one SID, under one key or none.
pub(crate) struct Uplink<'a> {
    pub(crate) sid: Sid,
    pub(crate) kind: Kind,
    pub(crate) key: Option<(KeySeq, &'a PacketCipher)>,
}

impl Uplink<'_> {
    /// The payload of each burst. `pdus` end in their CRCs.
    pub(crate) fn bursts(
        &self,
        framing: Framing,
        pdus: &[Vec<u8>],
        segment_sequence: &mut u16,
    ) -> Vec<Vec<u8>> {
        let encrypted = |pdu: &Vec<u8>| self.frame(self.kind, Element::Up, pdu.clone(), CLEAR_PREFIX);
        let groups = pdus.chunks(MAX_CONCATENATED);
        match framing {
            Framing::Frames => pdus.iter().map(encrypted).collect(),
            Framing::Concatenations => {
                groups.map(|group| concatenate(group.iter().map(encrypted).collect())).collect()
            }
            Framing::Fragments => groups
                .map(|group| concatenate(group.iter().map(|pdu| mac::frame(self.kind, None, pdu)).collect()))
                .flat_map(|whole| self.fragments(&whole))
                .collect(),
            Framing::Segments => self.segments(pdus, segment_sequence),
        }
    }

    fn frame(&self, kind: Kind, element: Element, mut body: Vec<u8>, clear_prefix: usize) -> Vec<u8> {
        if let (Some((_, cipher)), Some(secret)) = (self.key, body.get_mut(clear_prefix..)) {
            cipher.encrypt(secret);
        }
        let id = if element == Element::Up2 { 0 } else { self.sid.get() };
        let privacy = Privacy { element, key: self.key.map(|key| key.0), id };
        mac::frame(kind, (self.key.is_some() || kind == Kind::Fragment).then_some(privacy), &body)
    }

    fn fragments(&self, whole: &[u8]) -> Vec<Vec<u8>> {
        let count = whole.len().div_ceil(FRAGMENT_LEN);
        let fragment = |(number, payload): (usize, &[u8])| {
            let control = FragmentControl {
                first: number == 0,
                last: number + 1 == count,
                sequence: number as u8 % 16,
            };
            self.frame(Kind::Fragment, Element::Fragment(control), [payload, &crc(payload)].concat(), 0)
        };
        whole.chunks(FRAGMENT_LEN).enumerate().map(fragment).collect()
    }

    fn segments(&self, pdus: &[Vec<u8>], sequence: &mut u16) -> Vec<Vec<u8>> {
        let (mut stream, mut starts) = (Vec::new(), Vec::new());
        for pdu in pdus {
            starts.push(stream.len());
            stream.extend(self.frame(self.kind, Element::Up2, pdu.clone(), CLEAR_PREFIX));
        }
        let segment = |(number, bytes): (usize, &[u8])| {
            let first = starts.iter().find_map(|start| start.checked_sub(number * SEGMENT_LEN));
            let pointer = first.filter(|&offset| offset < bytes.len()).map(|offset| offset as u16);
            let header = SegmentHeader {
                pointer,
                sequence: std::mem::replace(sequence, (*sequence + 1) % SEGMENT_SEQUENCES),
            };
            [&header.emit(), bytes].concat()
        };
        stream.chunks(SEGMENT_LEN).enumerate().map(segment).collect()
    }
}

fn concatenate(mut frames: Vec<Vec<u8>>) -> Vec<u8> {
    if frames.len() == 1 {
        frames.swap_remove(0)
    } else {
        mac::frame(Kind::Concatenation, None, &frames.concat())
    }
}
