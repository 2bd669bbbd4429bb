//! Types, one-byte lengths and values, in which a modem's settings and its messages are written.

use md5::{Digest, Md5};

pub const CM_MIC: u8 = 6;
pub const CMTS_MIC: u8 = 7;
pub(crate) const EXTENSION: u8 = 43;
/// The vendor ID that opens a TLV 43 whose content DOCSIS itself defines.
pub(crate) const GENERAL_EXTENSION: [u8; 5] = [8, 3, 0xff, 0xff, 0xff];

pub(crate) const HEADER_LEN: usize = 2;
const PAD: u8 = 0;
const END: u8 = 255;

/// A TLV runs past the end of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("TLV {kind} at byte {offset} runs past the end")]
pub struct Overrun {
    pub kind: u8,
    pub offset: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tlv<'a> {
    pub kind: u8,
    pub value: &'a [u8],
    /// Type, length and value.
    pub whole: &'a [u8],
    /// Where the type byte is.
    pub offset: usize,
}

/// Splits `bytes` into TLVs, skipping padding and stopping at the end marker.
pub fn parse(bytes: &[u8]) -> Result<Vec<Tlv<'_>>, Overrun> {
    let mut tlvs = Vec::new();
    let mut offset = 0;
    while let Some(&kind) = bytes.get(offset).filter(|&&kind| kind != END) {
        if kind == PAD {
            offset += 1;
            continue;
        }
        let tlv = read(bytes, kind, offset)?;
        offset += tlv.whole.len();
        tlvs.push(tlv);
    }
    Ok(tlvs)
}

/// The TLVs of a value or message, where 0 and 255 are types like any other. An overrun is the last item.
pub(crate) fn walk(bytes: &[u8]) -> impl Iterator<Item = Result<Tlv<'_>, Overrun>> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let tlv = read(bytes, *bytes.get(offset)?, offset);
        offset += tlv.map_or(bytes.len(), |tlv| tlv.whole.len());
        Some(tlv)
    })
}

fn read(bytes: &[u8], kind: u8, offset: usize) -> Result<Tlv<'_>, Overrun> {
    let whole =
        bytes.get(offset + 1).and_then(|&len| bytes.get(offset..offset + HEADER_LEN + usize::from(len)));
    let whole = whole.ok_or(Overrun { kind, offset })?;
    Ok(Tlv { kind, value: &whole[HEADER_LEN..], whole, offset })
}

/// Appends one TLV. Its value must be under 256 bytes.
pub fn put(out: &mut Vec<u8>, kind: u8, value: &[u8]) {
    out.extend([kind, u8::try_from(value.len()).expect("callers split longer values")]);
    out.extend(value);
}

pub(crate) fn put_cm_mic(settings: &mut Vec<u8>) {
    let cm_mic = Md5::digest(&settings);
    put(settings, CM_MIC, &cm_mic);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_and_the_end_marker() {
        let tlvs = parse(&[0, 3, 1, 1, 64, 2, 7, 8, 255, 9]).unwrap();
        assert_eq!(
            tlvs.iter().map(|tlv| (tlv.kind, tlv.value)).collect::<Vec<_>>(),
            [(3, &[1][..]), (64, &[7, 8])]
        );
        assert_eq!(parse(&[3, 1, 1, 18, 2, 0]), Err(Overrun { kind: 18, offset: 3 }));
    }

    #[test]
    fn field_case_14_a_static_multicast_session_has_a_one_byte_length() {
        let bytes = [0x40, 9, 1, 4, 0xe9, 0xfc, 0, 1, 3, 1, 0x40, 3, 1, 1];
        let tlvs = parse(&bytes).unwrap();
        assert_eq!(tlvs.iter().map(|tlv| (tlv.kind, tlv.value.len())).collect::<Vec<_>>(), [(64, 9), (3, 1)]);
    }
}
