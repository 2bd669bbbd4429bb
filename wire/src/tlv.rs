//! The TLVs of configuration files and registration, and their message integrity checks.

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

pub const CM_MIC: u8 = 6;
pub const CMTS_MIC: u8 = 7;

const PAD: u8 = 0;
const END: u8 = 255;
/// The one type whose length takes two bytes.
const LONG_SNMP_OBJECT: u8 = 64;
/// The types under the CMTS MIC, in the order in which they are digested.
const CMTS_MIC_ORDER: [u8; 21] =
    [1, 2, 3, 4, 17, 43, 6, 18, 19, 20, 22, 23, 24, 25, 28, 29, 26, 35, 36, 37, 40];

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
        let (header_len, len) = match kind {
            PAD => {
                offset += 1;
                continue;
            }
            LONG_SNMP_OBJECT => (3, crate::u16_at(bytes, offset + 1).map(usize::from)),
            _ => (2, bytes.get(offset + 1).copied().map(usize::from)),
        };
        let whole = len.and_then(|len| bytes.get(offset..offset + header_len + len));
        let whole = whole.ok_or(Overrun { kind, offset })?;
        tlvs.push(Tlv { kind, value: &whole[header_len..], whole, offset });
        offset += whole.len();
    }
    Ok(tlvs)
}

/// Appends one TLV. Its value must be under 256 bytes.
pub fn put(out: &mut Vec<u8>, kind: u8, value: &[u8]) {
    out.extend([kind, u8::try_from(value.len()).expect("callers split longer values")]);
    out.extend(value);
}

/// Appends the CM MIC and the CMTS MIC to well-formed `settings`, as a provisioning system does.
pub fn sign(settings: &mut Vec<u8>, secret: &[u8]) {
    let cm_mic = Md5::digest(&settings);
    put(settings, CM_MIC, &cm_mic);
    let cmts_mic = cmts_mic(&parse(settings).unwrap_or_default(), secret).finalize().into_bytes();
    put(settings, CMTS_MIC, &cmts_mic);
}

/// Whether `file`, which parsed to `tlvs`, has a right CM MIC.
pub fn cm_mic_ok(file: &[u8], tlvs: &[Tlv<'_>]) -> bool {
    let mic = tlvs.iter().find(|tlv| tlv.kind == CM_MIC);
    mic.is_some_and(|mic| file.get(..mic.offset).is_some_and(|before| Md5::digest(before)[..] == *mic.value))
}

/// Whether `tlvs` hold a right CMTS MIC. Compares in constant time.
pub fn cmts_mic_ok(tlvs: &[Tlv<'_>], secret: &[u8]) -> bool {
    let mic = tlvs.iter().find(|tlv| tlv.kind == CMTS_MIC);
    mic.is_some_and(|mic| cmts_mic(tlvs, secret).verify_slice(mic.value).is_ok())
}

fn cmts_mic(tlvs: &[Tlv<'_>], secret: &[u8]) -> Hmac<Md5> {
    let mut mac = Hmac::<Md5>::new_from_slice(secret).expect("HMAC takes a key of any length");
    for kind in CMTS_MIC_ORDER {
        tlvs.iter().filter(|tlv| tlv.kind == kind).for_each(|tlv| mac.update(tlv.whole));
    }
    mac
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_long_lengths_and_the_end_marker() {
        let tlvs = parse(&[0, 3, 1, 1, 64, 0, 2, 7, 8, 255, 9]).unwrap();
        assert_eq!(
            tlvs.iter().map(|tlv| (tlv.kind, tlv.value)).collect::<Vec<_>>(),
            [(3, &[1][..]), (64, &[7, 8])]
        );
        assert_eq!(parse(&[3, 1, 1, 18, 2, 0]), Err(Overrun { kind: 18, offset: 3 }));
    }
}
