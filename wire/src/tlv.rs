//! The TLVs of configuration files and registration. Every length is one byte (MULPI D.1.1).

use md5::{Digest, Md5};

pub use crate::encoding::{CM_MIC, CMTS_MIC, Overrun, Tlv, parse, put};
use crate::mic;

/// Appends the CM MIC and the legacy CMTS MIC to well-formed `settings`, as a provisioning system does.
pub fn sign(settings: &mut Vec<u8>, secret: &[u8]) {
    mic::sign_legacy(settings, secret);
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
