//! The downstream service extended header, which gives a frame its DSID (MULPI 6.2.5.6).

use serde::{Deserialize, Serialize};

use crate::checksum::hcs;
use crate::mac::{self, Kind, Privacy};

/// Names a stream of downstream frames: one modem's bonded traffic, or a multicast session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct Dsid(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("DSID {0} is outside 1 to 1048575")]
pub struct DsidError(i64);

impl Dsid {
    const BITS: u32 = 20;

    #[inline]
    pub fn new(value: u32) -> Option<Self> {
        (1..1 << Self::BITS).contains(&value).then_some(Self(value))
    }

    pub const fn get(self) -> u32 {
        self.0
    }
}

impl TryFrom<i64> for Dsid {
    type Error = DsidError;

    fn try_from(value: i64) -> Result<Self, DsidError> {
        value.try_into().ok().and_then(Self::new).ok_or(DsidError(value))
    }
}

impl std::fmt::Display for Dsid {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

/// The length of the header that [`emit`] writes.
#[inline]
pub fn header_len(privacy: Option<Privacy>, is_sequenced: bool) -> usize {
    mac::header_len(privacy) + if is_sequenced { 6 } else { 4 }
}

/// Writes a packet PDU's header over `out`, which must have exactly [`header_len`] bytes. `sequence` is the sequence
/// change count with the packet sequence number.
#[inline(always)]
pub fn emit(
    out: &mut [u8],
    privacy: Option<Privacy>,
    dsid: Dsid,
    sequence: Option<(bool, u16)>,
    body_len: usize,
) {
    let (label_at, covered_len) = (mac::header_len(privacy) - 2, header_len(privacy, sequence.is_some()) - 2);
    let (extended_len, mut covered) = (covered_len - 4, [0; 15]);
    covered[..10].copy_from_slice(&mac::covered(Kind::Packet, privacy, 0));
    let [len_high, len_low] = ((extended_len + body_len) as u16).to_be_bytes();
    covered[..4].copy_from_slice(&[mac::EHDR_ON, extended_len as u8, len_high, len_low]);
    let (change, number) = sequence.unwrap_or_default();
    let ([_, a, b, c], [d, e]) =
        ((dsid.0 | u32::from(change) << Dsid::BITS).to_be_bytes(), number.to_be_bytes());
    covered[label_at..][..6].copy_from_slice(&[if sequence.is_some() { 0x85 } else { 0x83 }, a, b, c, d, e]);
    out[..covered_len].copy_from_slice(&covered[..covered_len]);
    out[covered_len..].copy_from_slice(&hcs(&covered[..covered_len]));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeySeq;
    use crate::mac::{Element, Header};

    #[test]
    fn the_label_follows_the_privacy_element() {
        let privacy = Some(Privacy { element: Element::Down, key: Some(KeySeq::wrapping(2)), id: 0x2260 });
        let cases: [(_, _, &[u8]); 3] = [
            (privacy, None, &[1, 9, 0, 73, 0x44, 0x21, 0xa2, 0x60, 0, 0x83, 0x01, 0x23, 0x45]),
            (
                privacy,
                Some((true, 0x0708)),
                &[1, 11, 0, 75, 0x44, 0x21, 0xa2, 0x60, 0, 0x85, 0x11, 0x23, 0x45, 7, 8],
            ),
            (None, None, &[1, 4, 0, 68, 0x83, 0x01, 0x23, 0x45]),
        ];
        for (privacy, sequence, covered) in cases {
            let mut header = vec![0; header_len(privacy, sequence.is_some())];
            emit(&mut header, privacy, Dsid(0x12345), sequence, 64);
            let parsed = Header::parse(&header).unwrap();
            assert_eq!((&header[..covered.len()], parsed.privacy, parsed.body_len), (covered, privacy, 64));
        }
    }
}
