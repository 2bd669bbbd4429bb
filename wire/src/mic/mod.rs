//! The CMTS MIC, legacy and extended: whether a registration came from the operator, and which of its
//! TLVs did (MULPI D.2).

mod extended;
mod mmh;

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use serde::{Serialize, Serializer};
use subtle::ConstantTimeEq;

use self::extended::Extended;
use crate::encoding::{self as tlv, CM_MIC, CMTS_MIC, EXTENSION, Tlv};

const DIGEST_LEN: usize = 16;
/// The standard puts TLV 59 under the legacy MIC, but a widely used encoder leaves it out.
const MODEM_IPV6: u8 = 59;
/// The types under the legacy MIC, in the order in which they are digested. 4 and 26 are from before 3.1.
const LEGACY: [u8; 22] =
    [1, 2, 3, 4, 17, EXTENSION, CM_MIC, 18, 19, 20, MODEM_IPV6, 22, 23, 24, 25, 28, 29, 26, 35, 36, 37, 40];
/// A file's types that count with no MIC (MULPI 6.4.7).
const UNPROTECTED: [u8; 5] = [CMTS_MIC, 41, 56, 62, 74];
/// What a modem adds: capabilities, vendor, address, vendor's capabilities, channel profiles, reboot reason.
const MODEMS_OWN: [u8; 6] = [5, 8, 12, 44, 48, 57];

/// Why a MIC is refused. The answer to each is an authentication failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the CMTS MIC in TLV 7 ({0}) matches no shared secret")]
    Wrong(Method),
    #[error("the CMTS MIC cannot be checked: TLV {0} is missing")]
    Missing(&'static str),
    #[error("the CMTS MIC cannot be checked: TLV {0} appears more than once")]
    Repeated(&'static str),
    #[error("the CMTS MIC cannot be checked: TLV {0} is malformed")]
    Malformed(&'static str),
    #[error("the CMTS MIC cannot be checked: TLV 43.6.1 names algorithm {0}, not MD5 (1) or MMH (2)")]
    Unsupported(u8),
}

/// The values of TLV 43.6.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    Md5 = 1,
    Mmh = 2,
}

/// How a file is signed. Shown and serialized as `legacy`, `implicit-md5`, `explicit-mmh` and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// TLV 7 holds the legacy MIC, and there is no other.
    Legacy,
    /// TLV 7 holds the extended digest.
    Implicit(Algorithm),
    /// TLV 7 holds the legacy MIC, and TLV 43.6.3 the extended digest.
    Explicit(Algorithm),
}

/// TLVs whose TLV 7 is right.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified<'a> {
    /// The place in the list, from 0, of the secret that signed TLV 7.
    pub secret: usize,
    pub method: Method,
    /// No secret signed TLV 43.6.3, so only the legacy MIC covers anything.
    pub explicit_digest_wrong: bool,
    /// In order: the TLVs that a MIC covers, those allowed without one, and the modem's own.
    pub counted: Vec<Tlv<'a>>,
    /// The types of the settings that no MIC covers, sorted, each once.
    pub ignored: Vec<u8>,
}

/// Checks the MICs of a registration or a file, comparing in constant time.
///
/// An explicit digest may be under another of the `secrets` than TLV 7 is.
pub fn verify<'a>(tlvs: &[Tlv<'a>], secrets: &[Vec<u8>]) -> Result<Verified<'a>, Error> {
    let (mic, extended) = (cmts_mic(tlvs)?, Extended::find(tlvs)?);
    let method = extended.as_ref().map_or(Method::Legacy, Extended::method);
    let signer = |algorithm: Algorithm, message: Vec<u8>, given: &[u8]| {
        secrets.iter().position(|secret| same_digest(&algorithm.digest(secret, &message), given))
    };
    let extended_signer = extended.as_ref().and_then(|extended| {
        signer(extended.algorithm, extended.message(tlvs), extended.explicit.unwrap_or(mic))
    });
    let legacy_signer =
        |types: Vec<u8>| Some((signer(Algorithm::Md5, legacy_message(tlvs, &types), mic)?, types));
    let signed = match method {
        Method::Implicit(_) => extended_signer.map(|secret| (secret, Vec::new())),
        _ => legacy_signer(LEGACY.into())
            .or_else(|| legacy_signer(LEGACY.into_iter().filter(|&kind| kind != MODEM_IPV6).collect())),
    };
    let (secret, legacy) = signed.ok_or(Error::Wrong(method))?;
    let explicit_digest_wrong = extended.is_some() && extended_signer.is_none();
    let (counted, ignored) = sift(tlvs, &legacy, extended.as_ref().filter(|_| !explicit_digest_wrong));
    Ok(Verified { secret, method, explicit_digest_wrong, counted, ignored })
}

/// How `tlvs` say they are signed, and what [`verify`] would ignore if every digest were right.
pub fn declared(tlvs: &[Tlv<'_>]) -> Result<(Method, Vec<u8>), Error> {
    let (_, extended) = (cmts_mic(tlvs)?, Extended::find(tlvs)?);
    let method = extended.as_ref().map_or(Method::Legacy, Extended::method);
    let legacy = if matches!(method, Method::Implicit(_)) { &[][..] } else { &LEGACY };
    Ok((method, sift(tlvs, legacy, extended.as_ref()).1))
}

/// Appends TLV 43.6 over `types`, the CM MIC and the CMTS MIC to well-formed `settings`, as a provisioning
/// system does.
pub fn sign_extended(
    settings: &mut Vec<u8>,
    secret: &[u8],
    algorithm: Algorithm,
    types: &[u8],
    explicit: bool,
) {
    let digest = |settings: &[u8]| {
        let tlvs = tlv::parse(settings).unwrap_or_default();
        let message = Extended::find(&tlvs).ok().flatten().map(|extended| extended.message(&tlvs));
        algorithm.digest(secret, &message.unwrap_or_default())
    };
    if explicit {
        let blank = &[0; DIGEST_LEN][..algorithm.digest_len()];
        extended::put(settings, algorithm, types, Some(blank));
        let digest = digest(settings);
        settings.truncate(settings.len() - blank.len());
        settings.extend(digest);
        return sign_legacy(settings, secret);
    }
    extended::put(settings, algorithm, types, None);
    tlv::put_cm_mic(settings);
    let mut digest = digest(settings);
    digest.resize(DIGEST_LEN, 0);
    tlv::put(settings, CMTS_MIC, &digest);
}

/// The TLVs that an honest modem copies from its file into its registration (MULPI 6.4.7).
pub fn forwarded(file: &[Tlv<'_>]) -> Vec<u8> {
    let extended = Extended::find(file).ok().flatten();
    let wanted = |kind| {
        LEGACY.contains(&kind)
            || UNPROTECTED.contains(&kind)
            || extended.as_ref().is_some_and(|extended| extended.covers(kind))
    };
    file.iter().filter(|tlv| wanted(tlv.kind)).flat_map(|tlv| tlv.whole).copied().collect()
}

pub(crate) fn sign_legacy(settings: &mut Vec<u8>, secret: &[u8]) {
    tlv::put_cm_mic(settings);
    let message = legacy_message(&tlv::parse(settings).unwrap_or_default(), &LEGACY);
    tlv::put(settings, CMTS_MIC, &Algorithm::Md5.digest(secret, &message));
}

fn legacy_message(tlvs: &[Tlv<'_>], types: &[u8]) -> Vec<u8> {
    let in_order = types.iter().flat_map(|&kind| tlvs.iter().filter(move |tlv| tlv.kind == kind));
    in_order.flat_map(|tlv| tlv.whole).copied().collect()
}

fn cmts_mic<'a>(tlvs: &[Tlv<'a>]) -> Result<&'a [u8], Error> {
    let mut all = tlvs.iter().filter(|tlv| tlv.kind == CMTS_MIC);
    match (all.next(), all.next()) {
        (Some(mic), None) => Ok(mic.value),
        (None, _) => Err(Error::Missing("7")),
        _ => Err(Error::Repeated("7")),
    }
}

/// `given` may be padded with zeros, as MMH's 8 bytes are in TLV 7.
fn same_digest(digest: &[u8], given: &[u8]) -> bool {
    given
        .split_at_checked(digest.len())
        .is_some_and(|(given, padding)| padding.iter().all(|&byte| byte == 0) && digest.ct_eq(given).into())
}

/// The TLVs that count, and the types of the settings that do not.
fn sift<'a>(tlvs: &[Tlv<'a>], legacy: &[u8], extended: Option<&Extended<'_>>) -> (Vec<Tlv<'a>>, Vec<u8>) {
    let (counted, rest): (Vec<_>, Vec<_>) =
        tlvs.iter().filter(|tlv| !extended::lacks_vendor(tlv)).partition(|tlv| {
            [legacy, &UNPROTECTED, &MODEMS_OWN].iter().any(|types| types.contains(&tlv.kind))
                || extended.is_some_and(|extended| extended.covers(tlv.kind))
        });
    let settings = rest.iter().filter(|tlv: &&Tlv<'_>| tlv.kind != CM_MIC && !extended::is_parameters(tlv));
    let mut ignored: Vec<u8> = settings.map(|tlv| tlv.kind).collect();
    ignored.sort_unstable();
    ignored.dedup();
    (counted, ignored)
}

impl Algorithm {
    fn digest(self, secret: &[u8], message: &[u8]) -> Vec<u8> {
        match self {
            Self::Md5 => {
                let mac = Hmac::<Md5>::new_from_slice(secret).expect("HMAC takes a key of any length");
                mac.chain_update(message).finalize().into_bytes().to_vec()
            }
            Self::Mmh => mmh::mac(secret, message).to_vec(),
        }
    }

    fn digest_len(self) -> usize {
        match self {
            Self::Md5 => DIGEST_LEN,
            Self::Mmh => mmh::LEN,
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Legacy => "legacy",
            Self::Implicit(Algorithm::Md5) => "implicit-md5",
            Self::Implicit(Algorithm::Mmh) => "implicit-mmh",
            Self::Explicit(Algorithm::Md5) => "explicit-md5",
            Self::Explicit(Algorithm::Mmh) => "explicit-mmh",
        })
    }
}

impl Serialize for Method {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
