//! The TLVs of configuration files and registration. Every length is one byte (MULPI D.1.1).

use md5::{Digest, Md5};

use crate::mic;

pub const CM_MIC: u8 = 6;
pub const CMTS_MIC: u8 = 7;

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

/// Appends the CM MIC and the legacy CMTS MIC to well-formed `settings`, as a provisioning system does.
pub fn sign(settings: &mut Vec<u8>, secret: &[u8]) {
    put_cm_mic(settings);
    let cmts_mic = mic::legacy_digest(&parse(settings).unwrap_or_default(), secret);
    put(settings, CMTS_MIC, &cmts_mic);
}

pub(crate) fn put_cm_mic(settings: &mut Vec<u8>) {
    let cm_mic = Md5::digest(&settings);
    put(settings, CM_MIC, &cm_mic);
}

/// Whether `file`, which parsed to `tlvs`, has a right CM MIC.
pub fn cm_mic_ok(file: &[u8], tlvs: &[Tlv<'_>]) -> bool {
    let mic = tlvs.iter().find(|tlv| tlv.kind == CM_MIC);
    mic.is_some_and(|mic| file.get(..mic.offset).is_some_and(|before| Md5::digest(before)[..] == *mic.value))
}

/// Whether `tlvs` hold a right CMTS MIC. [`mic::verify`] also says which of them it covers.
pub fn cmts_mic_ok(tlvs: &[Tlv<'_>], secret: &[u8]) -> bool {
    mic::verify(tlvs, &*zeroize::Zeroizing::new([secret.to_vec()])).is_ok()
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
