//! A modem's reading of its configuration file. It shares no code with the CMTS's choice of TLVs.

use openssl::hash::{MessageDigest, hash};
use sheath_wire::settings::Settings;
use sheath_wire::tlv::{self, CM_MIC, CMTS_MIC, Tlv};

/// Those under the legacy CMTS MIC (MULPI D.2.1), with 4 and 26 of older versions.
const LEGACY: [u8; 22] = [1, 2, 3, 4, 6, 17, 18, 19, 20, 22, 23, 24, 25, 26, 28, 29, 35, 36, 37, 40, 43, 59];
/// Those that DOCSIS 3.0 forwards with no MIC over them (MULPI 6.4.7).
const UNPROTECTED: [u8; 4] = [41, 56, 62, 74];
const MODEM_IPV6: u8 = 59;
const EXTENSION: u8 = 43;
const GENERAL_EXTENSION: [u8; 5] = [8, 3, 0xff, 0xff, 0xff];

pub(crate) struct File {
    pub(crate) settings: Settings,
    /// What goes into the registration, in the file's order.
    pub(crate) forwarded: Vec<u8>,
}

impl File {
    /// `None` if it is malformed, or its CM MIC is wrong. A modem before DOCSIS 3.0 knows no extended MIC.
    pub(crate) fn read(bytes: &[u8], is_docsis_3: bool) -> Option<Self> {
        let tlvs = tlv::parse(bytes).ok()?;
        let mic = tlvs.iter().find(|tlv| tlv.kind == CM_MIC)?;
        let covered = tlvs.iter().filter(|tlv| !matches!(tlv.kind, CM_MIC | CMTS_MIC));
        let covered: Vec<u8> = covered.flat_map(|tlv| tlv.whole).copied().collect();
        (*hash(MessageDigest::md5(), &covered).ok()? == *mic.value).then_some(())?;

        let bitmap = tlvs.iter().find_map(bitmap).unwrap_or_default();
        let is_selected =
            |kind: u8| bitmap.get(usize::from(kind / 8)).is_some_and(|byte| byte << (kind % 8) >= 0x80);
        let is_forwarded = |kind| match is_docsis_3 {
            true => LEGACY.contains(&kind) || UNPROTECTED.contains(&kind) || is_selected(kind),
            false => LEGACY.contains(&kind) && kind != MODEM_IPV6,
        };
        let forwarded = tlvs.iter().filter(|tlv| tlv.kind == CMTS_MIC || is_forwarded(tlv.kind));
        // The rest is for the CMTS to judge.
        let privacy: Vec<_> = tlvs.iter().filter(|tlv| matches!(tlv.kind, 4 | 17 | 29)).copied().collect();
        Some(Self {
            settings: Settings::from_tlvs(&privacy).ok()?,
            forwarded: forwarded.flat_map(|tlv| tlv.whole).copied().collect(),
        })
    }
}

/// TLV 43.6.2.
fn bitmap<'a>(tlv: &Tlv<'a>) -> Option<&'a [u8]> {
    let find = |bytes, kind| Some(tlv::parse(bytes).ok()?.iter().find(|tlv| tlv.kind == kind)?.value);
    find(find(tlv.value.strip_prefix(&GENERAL_EXTENSION).filter(|_| tlv.kind == EXTENSION)?, 6)?, 2)
}

#[cfg(test)]
mod tests {
    use sheath_wire::mic::{self, Algorithm};

    use super::*;

    fn forwarded(file: &[u8], is_docsis_3: bool) -> Option<Vec<u8>> {
        let file = File::read(file, is_docsis_3)?;
        Some(tlv::parse(&file.forwarded).unwrap().iter().map(|tlv| tlv.kind).collect())
    }

    #[test]
    fn only_what_the_standard_lists_is_forwarded_and_only_from_a_whole_file() {
        // Network access, a software file, a host, a drop classifier group, and a limit on IPv6 addresses.
        let mut file = vec![3, 1, 1, 9, 1, b'x', 14, 6, 2, 0, 0, 0, 0, 1, 62, 1, 1, 63, 2, 0, 4];
        mic::sign_extended(&mut file, b"secret", Algorithm::Mmh, &[3, 63], true);
        file.extend([255, 0, 0]);
        assert_eq!(forwarded(&file, true).unwrap(), [3, 62, 63, 43, 6, 7]);
        assert_eq!(forwarded(&file, false).unwrap(), [3, 43, 6, 7]);
        assert_eq!(forwarded(&file[..file.len() - 4], true), None);
        file[5] ^= 1;
        assert_eq!(forwarded(&file, true), None);
    }
}
