//! The DOCSIS MAC header and its extended header elements.

use crate::checksum::{CRC_LEN, hcs};
use crate::{KeySeq, MAX_FRAME};

/// A header with no extended header.
pub const BASE_HEADER_LEN: usize = 6;
/// A header whose only element is BP_DOWN or BP_UP.
pub const PRIVACY_HEADER_LEN: usize = 11;
/// The bytes at the start of a PDU that are never encrypted: its two addresses.
pub const CLEAR_PREFIX: usize = 12;
/// The longest header.
pub const MAX_HEADER_LEN: usize = BASE_HEADER_LEN + MAX_EXTENDED_LEN;
/// The longest frame that is carried, from FC to CRC.
pub const MAX_MAC_FRAME: usize = MAX_HEADER_LEN + MAX_FRAME + CRC_LEN;
/// Fills a gap where a frame could start.
pub const STUFFING: u8 = 0xff;

const MAX_EXTENDED_LEN: usize = 240;
pub(crate) const EHDR_ON: u8 = 1;
const FC_QUEUE_DEPTH_REQUEST: u8 = 0xc8;
const PRIVACY_VERSION: u8 = 1;

/// What follows a MAC header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An Ethernet frame with its CRC: a packet PDU or an isolation PDU.
    Packet,
    /// A management message that the PHY timestamps.
    Timing,
    Management,
    /// Nothing: the header asks for bandwidth.
    Request,
    Fragment,
    /// Whole MAC frames.
    Concatenation,
    Reserved,
}

impl Kind {
    #[inline]
    fn of(frame_control: u8) -> Self {
        match frame_control {
            0x00 | 0x01 | 0x80 | 0x81 => Self::Packet,
            0xc0 | 0xc1 => Self::Timing,
            0xc2 | 0xc3 => Self::Management,
            0xc4 | FC_QUEUE_DEPTH_REQUEST => Self::Request,
            0xc7 => Self::Fragment,
            0xf8 => Self::Concatenation,
            _ => Self::Reserved,
        }
    }

    #[inline]
    fn frame_control(self) -> u8 {
        match self {
            Self::Packet => 0x00,
            Self::Reserved => 0x40,
            Self::Timing => 0xc0,
            Self::Management => 0xc2,
            Self::Request => 0xc4,
            Self::Fragment => 0xc6,
            Self::Concatenation => 0xf8,
        }
    }
}

/// Why bytes are not a MAC header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the MAC header is cut short")]
    Truncated,
    #[error("the header check sequence is wrong")]
    BadHcs,
    #[error("the extended header is malformed")]
    BadExtendedHeader,
}

/// Which privacy element a frame has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    Down,
    Up,
    /// For multiple transmit channels. On management messages it may end in a two-byte request.
    Up2,
    Fragment(FragmentControl),
}

/// A fragment's place among those of one frame or concatenation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentControl {
    pub first: bool,
    pub last: bool,
    /// Counts from 0, modulo 16.
    pub sequence: u8,
}

/// A privacy element: BP_DOWN, BP_UP or BP_UP2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Privacy {
    pub element: Element,
    /// The key that encrypts the frame, or `None` if it is clear.
    pub key: Option<KeySeq>,
    /// The SAID downstream, the SID upstream. BP_UP2 may leave it zero.
    pub id: u16,
}

/// A checked MAC header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    /// From FC to the end of the HCS.
    pub header_len: u16,
    /// The bytes that follow the header.
    pub body_len: u16,
    pub privacy: Option<Privacy>,
    /// Whether payload header suppression has removed bytes from the body.
    pub suppressed: bool,
}

impl Header {
    /// Parses the header at the start of `bytes`. The body need not be there.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let &[frame_control, mac_parm, len_high, len_low] = bytes.first_chunk().ok_or(Error::Truncated)?;
        let kind = Kind::of(frame_control);
        let extended_len = if frame_control & EHDR_ON != 0 { usize::from(mac_parm) } else { 0 };
        if extended_len > MAX_EXTENDED_LEN {
            return Err(Error::BadExtendedHeader);
        }
        let covered_len = 4 + extended_len + usize::from(frame_control == FC_QUEUE_DEPTH_REQUEST);
        let (covered, sent) = bytes.get(..covered_len + 2).ok_or(Error::Truncated)?.split_at(covered_len);
        if hcs(covered) != sent {
            return Err(Error::BadHcs);
        }
        // A request has a SID where other frames have their length.
        let len = if kind == Kind::Request { 0 } else { u16::from_be_bytes([len_high, len_low]) };
        let body_len = len.checked_sub(extended_len as u16).ok_or(Error::BadExtendedHeader)?;
        let mut header =
            Self { kind, header_len: covered_len as u16 + 2, body_len, privacy: None, suppressed: false };
        header.read_elements(&covered[4..4 + extended_len]).ok_or(Error::BadExtendedHeader)?;
        let has_control = matches!(header.privacy, Some(Privacy { element: Element::Fragment(_), .. }));
        if has_control != (kind == Kind::Fragment) {
            return Err(Error::BadExtendedHeader);
        }
        Ok(header)
    }

    /// From FC to the end of the body.
    #[inline]
    pub fn frame_len(&self) -> usize {
        usize::from(self.header_len) + usize::from(self.body_len)
    }

    /// The body, if `frame`, which starts with this header, holds all of it.
    #[inline]
    pub fn body<'a>(&self, frame: &'a [u8]) -> Option<&'a [u8]> {
        frame.get(usize::from(self.header_len)..self.frame_len())
    }

    #[inline]
    fn read_elements(&mut self, mut elements: &[u8]) -> Option<()> {
        while let Some((&tag, rest)) = elements.split_first() {
            let (value, rest) = rest.split_at_checked(usize::from(tag & 15))?;
            elements = rest;
            let element = match (tag >> 4, value) {
                (3, [_, _, _, _]) => Element::Up,
                (3, &[_, _, _, _, control]) => Element::Fragment(FragmentControl {
                    first: control & 0x20 != 0,
                    last: control & 0x10 != 0,
                    sequence: control & 15,
                }),
                (4, [_, _, _, _]) => Element::Down,
                (7, [_, _, _] | [_, _, _, _, _]) => Element::Up2,
                (3 | 4 | 7, _) => return None,
                (5 | 6, &[index, ..]) => {
                    self.suppressed |= index != 0;
                    continue;
                }
                _ => continue,
            };
            if self.privacy.replace(Privacy::parse(element, value)?).is_some() {
                return None;
            }
        }
        Some(())
    }
}

impl Privacy {
    #[inline]
    fn parse(element: Element, value: &[u8]) -> Option<Self> {
        let &[key_and_version, flags, id_low] = value.first_chunk()?;
        let sequence = KeySeq::wrapping(key_and_version >> 4);
        let key = (flags & 0x80 != 0).then_some(sequence);
        let toggle_agrees = (flags >> 6 & 1) == sequence.get() & 1;
        let valid = key.is_none() || (key_and_version & 15 == PRIVACY_VERSION && toggle_agrees);
        valid.then_some(Self { element, key, id: u16::from_be_bytes([flags & 0x3f, id_low]) })
    }
}

/// The length of the header that [`emit`] writes.
#[inline]
pub fn header_len(privacy: Option<Privacy>) -> usize {
    BASE_HEADER_LEN
        + privacy.map_or(0, |privacy| match privacy.element {
            Element::Up2 => 4,
            Element::Down | Element::Up => 5,
            Element::Fragment(_) => 6,
        })
}

/// Writes a header over the first [`header_len`] bytes of `out`, which must have that many.
#[inline(always)]
pub fn emit(out: &mut [u8], kind: Kind, privacy: Option<Privacy>, body_len: usize) {
    let (covered, covered_len) = (covered(kind, privacy, body_len), header_len(privacy) - 2);
    out[..covered_len].copy_from_slice(&covered[..covered_len]);
    out[covered_len..covered_len + 2].copy_from_slice(&hcs(&covered[..covered_len]));
}

/// A header without its HCS, followed by zeros.
#[inline(always)]
pub(crate) fn covered(kind: Kind, privacy: Option<Privacy>, body_len: usize) -> [u8; 10] {
    let extended_len = header_len(privacy) - BASE_HEADER_LEN;
    let [len_high, len_low] = ((extended_len + body_len) as u16).to_be_bytes();
    let frame_control = kind.frame_control() | u8::from(privacy.is_some());
    let mut covered = [frame_control, extended_len as u8, len_high, len_low, 0, 0, 0, 0, 0, 0];
    if let Some(Privacy { element, key, id }) = privacy {
        let sequence = key.unwrap_or_default().get();
        covered[4] = match element {
            Element::Down => 0x44,
            Element::Up => 0x34,
            Element::Up2 => 0x73,
            Element::Fragment(control) => {
                covered[9] =
                    u8::from(control.first) << 5 | u8::from(control.last) << 4 | control.sequence & 15;
                0x35
            }
        };
        covered[5] = sequence << 4 | PRIVACY_VERSION;
        covered[6] = u8::from(key.is_some()) << 7 | (sequence & 1) << 6 | (id >> 8) as u8 & 0x3f;
        covered[7] = id as u8;
    }
    covered
}

/// A whole MAC frame around `body`.
pub fn frame(kind: Kind, privacy: Option<Privacy>, body: &[u8]) -> Vec<u8> {
    let mut frame = vec![0; header_len(privacy)];
    emit(&mut frame, kind, privacy, body.len());
    frame.extend_from_slice(body);
    frame
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checked(covered: &[u8]) -> Result<Header, Error> {
        Header::parse(&[covered, &hcs(covered)].concat())
    }

    #[test]
    fn bp_down_in_both_directions() {
        let literal = [0x01, 0x05, 0x00, 0x24, 0x44, 0x21, 0xa2, 0x60, 0x00, 0x57, 0x5e];
        let privacy = Some(Privacy { element: Element::Down, key: Some(KeySeq::wrapping(2)), id: 0x2260 });
        let header = Header { kind: Kind::Packet, header_len: 11, body_len: 31, privacy, suppressed: false };
        assert_eq!(Header::parse(&literal), Ok(header));
        assert_eq!(frame(Kind::Packet, privacy, &[0; 31])[..11], literal);
    }

    #[test]
    fn requests_have_no_body() {
        assert_eq!(checked(&[0xc4, 9, 0x12, 0x34]).unwrap().frame_len(), 6);
        assert_eq!(checked(&[0xc8, 0, 9, 0x12, 0x34]).unwrap().frame_len(), 7);
    }

    #[test]
    fn suppression_is_noticed() {
        assert!(checked(&[1, 2, 0, 30, 0x61, 7]).unwrap().suppressed);
        assert!(!checked(&[1, 3, 0, 30, 0x62, 0, 0x81]).unwrap().suppressed);
    }

    #[test]
    fn faults_are_named() {
        assert_eq!(Header::parse(&[0xc2, 0, 0, 0x38, 0xba]), Err(Error::Truncated));
        assert_eq!(Header::parse(&[0xc2, 0, 0, 0x38, 0xba, 0x44]), Err(Error::BadHcs));
        let malformed: [&[u8]; 6] = [
            &[1, 2, 0, 1, 0, 0],                                            // LEN below the EHDR's
            &[1, 2, 0, 30, 0x34, 0x21],                                     // element overruns
            &[1, 5, 0, 30, 0x34, 0x21, 0xe2, 0x60, 0],                      // toggle disagrees
            &[1, 5, 0, 30, 0x34, 0x22, 0xa2, 0x60, 0],                      // version 2
            &[1, 8, 0, 30, 0x73, 0x21, 0xa2, 0x60, 0x73, 0x21, 0xa2, 0x61], // two elements
            &[0xc7, 5, 0, 30, 0x34, 0x21, 0xa2, 0x60, 0],                   // no fragment control
        ];
        for covered in malformed {
            assert_eq!(checked(covered), Err(Error::BadExtendedHeader), "{covered:x?}");
        }
    }
}
