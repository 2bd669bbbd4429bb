//! The digests of DSx, DCC and DBC messages (SEC 10.3, MULPI C.1.4).
//!
//! The CMTS signs with [`AuthKey::downstream`](crate::bpkm::AuthKey::downstream), and a modem with
//! [`AuthKey::upstream`](crate::bpkm::AuthKey::upstream). A body is what follows the management header.

use std::borrow::Cow;

use subtle::ConstantTimeEq;

use crate::bpkm::HmacKey;
use crate::encoding::{self as tlv, Overrun};
use crate::management::*;
use crate::registration::Part;
use crate::{KeySeq, u16_at};

const DIGEST: u8 = 27;
const KEY_SEQUENCE: u8 = 31;
const DIGEST_LEN: usize = 20;
/// TLVs 31 and 27.
const TRAILER_LEN: usize = 2 * tlv::HEADER_LEN + 1 + DIGEST_LEN;
/// The body of a 2,000-byte message, the longest of all (MULPI 6.2.4).
const MAX_BODY: usize = 1976;
/// The body of a 1,518-byte message, which modems of every version take.
const SHORT_BODY: usize = 1494;

/// Why a message cannot be signed, or has no digest to check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("management type {0} has no digest")]
    UnsignedType(u8),
    #[error("the message ends within its fixed fields")]
    Truncated,
    #[error(transparent)]
    Overrun(#[from] Overrun),
    #[error("TLV {0} is missing")]
    Missing(u8),
    #[error("TLV {0} is malformed, repeated or out of place")]
    Malformed(u8),
    #[error("the fragments are not those of one whole DBC-REQ, in order")]
    Fragments,
    #[error("the message has no room for TLVs 31 and 27")]
    TooLong,
}

/// Whether the CMTS signs this type when the modem has privacy on.
#[inline]
pub const fn by_cmts(message_type: u8) -> bool {
    matches!(message_type, DSA_REQ..=DSD_REQ | DCC_REQ | DCC_ACK | DBC_REQ | DBC_ACK)
}

/// Whether a modem with privacy on signs this type.
#[inline]
pub const fn by_modem(message_type: u8) -> bool {
    matches!(message_type, DSA_REQ..=DSD_REQ | DCC_RSP | DBC_RSP)
}

/// `body` ending in TLVs 31 and 27, in place of any that it had. `sequence` is that of `key`'s AK.
///
/// A DBC-REQ must be in one fragment. [`sign_dbc`] takes any.
pub fn sign(message_type: u8, body: &[u8], sequence: KeySeq, key: &HmacKey) -> Result<Vec<u8>, Error> {
    let (fixed, tlvs) = split(message_type, body)?;
    let mut signed = [fixed, &without_trailer(tlvs)?].concat();
    let covered = if message_type == DBC_REQ { &signed[fixed.len()..] } else { &signed };
    signed.extend(trailer(covered, sequence, key));
    if signed.len() > MAX_BODY { Err(Error::TooLong) } else { Ok(signed) }
}

/// The digest of a received message. A DBC-REQ must be in one fragment; [`dbc_digest`] takes any.
pub fn digest(message_type: u8, body: &[u8]) -> Result<Digest<'_>, Error> {
    let (_, tlvs) = split(message_type, body)?;
    Digest::read(if message_type == DBC_REQ { tlvs } else { body }.into(), tlvs)
}

/// Signs the bodies of a whole DBC-REQ, adding a fragment if the last has no room.
///
/// No message grows past 1,518 bytes unless one of them is longer already.
pub fn sign_dbc(fragments: &[Vec<u8>], sequence: KeySeq, key: &HmacKey) -> Result<Vec<Vec<u8>>, Error> {
    let (transaction, pieces) = reassemble(fragments)?;
    let mut pieces: Vec<Vec<u8>> = pieces.into_iter().map(without_trailer).collect::<Result<_, _>>()?;
    let trailer = trailer(&pieces.concat(), sequence, key);
    let room = if fragments.iter().any(|body| body.len() > SHORT_BODY) { MAX_BODY } else { SHORT_BODY };
    match pieces.last_mut() {
        Some(last) if DbcRequest::FIXED_LEN + last.len() + TRAILER_LEN <= room => last.extend(trailer),
        _ => pieces.push(trailer),
    }
    let count = u8::try_from(pieces.len()).map_err(|_| Error::TooLong)?;
    let emit = |(number, tlvs): (u8, &Vec<u8>)| {
        DbcRequest { transaction, part: Part { count, number }, tlvs }.emit()
    };
    Ok((1..=count).zip(&pieces).map(emit).collect())
}

/// The digest of a whole DBC-REQ, from the bodies of its fragments.
pub fn dbc_digest(fragments: &[Vec<u8>]) -> Result<Digest<'static>, Error> {
    let tlvs = reassemble(fragments)?.1.concat();
    Digest::read(tlvs.clone().into(), &tlvs)
}

/// TLVs 31 and 27 of a received message, not yet checked.
#[derive(Clone, Debug)]
pub struct Digest<'a> {
    /// Names the AK. The standard requires it in every signed message.
    pub sequence: KeySeq,
    /// What is covered, followed by TLV 27.
    signed: Cow<'a, [u8]>,
}

impl<'a> Digest<'a> {
    /// Compares in constant time.
    pub fn verifies(&self, key: &HmacKey) -> bool {
        self.signed.split_last_chunk().is_some_and(
            |(covered, [_, _, given @ ..]): (_, &[u8; DIGEST_LEN + 2])| {
                key.digest(covered).ct_eq(given).into()
            },
        )
    }

    /// `signed` ends with `tlvs`.
    fn read(signed: Cow<'a, [u8]>, tlvs: &[u8]) -> Result<Self, Error> {
        let (mut sequence, mut has_digest) = (None, false);
        for tlv in tlv::walk(tlvs) {
            let tlv = tlv?;
            match (tlv.kind, tlv.value) {
                _ if has_digest => return Err(Error::Malformed(DIGEST)),
                (DIGEST, digest) if digest.len() == DIGEST_LEN => has_digest = true,
                (KEY_SEQUENCE, &[value @ 0..16]) if sequence.is_none() => {
                    sequence = Some(KeySeq::wrapping(value))
                }
                (DIGEST | KEY_SEQUENCE, _) => return Err(Error::Malformed(tlv.kind)),
                _ => {}
            }
        }
        if !has_digest {
            return Err(Error::Missing(DIGEST));
        }
        Ok(Self { sequence: sequence.ok_or(Error::Missing(KEY_SEQUENCE))?, signed })
    }
}

/// One fragment of a DBC-REQ (MULPI 6.4.29).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DbcRequest<'a> {
    pub transaction: u16,
    pub part: Part,
    pub tlvs: &'a [u8],
}

impl<'a> DbcRequest<'a> {
    const FIXED_LEN: usize = 4;

    pub fn parse(body: &'a [u8]) -> Option<Self> {
        let &[_, _, count, number, ref tlvs @ ..] = body else { return None };
        let request = Self { transaction: u16_at(body, 0)?, part: Part { count, number }, tlvs };
        (1..=count).contains(&number).then_some(request)
    }

    /// The body.
    pub fn emit(&self) -> Vec<u8> {
        [&self.transaction.to_be_bytes(), &[self.part.count, self.part.number], self.tlvs].concat()
    }
}

/// The fixed fields and the TLVs of a message that is whole.
fn split(message_type: u8, body: &[u8]) -> Result<(&[u8], &[u8]), Error> {
    let fixed_len = match message_type {
        // A transaction.
        DSA_REQ | DSC_REQ | DCC_REQ | DCC_ACK | DBC_ACK => 2,
        // A transaction and a confirmation code.
        DSA_RSP | DSA_ACK | DSC_RSP | DSC_ACK | DCC_RSP | DBC_RSP => 3,
        // A transaction, two reserved bytes and a service flow.
        DSD_REQ => 8,
        DBC_REQ => DbcRequest::FIXED_LEN,
        _ => return Err(Error::UnsignedType(message_type)),
    };
    let (fixed, tlvs) = body.split_at_checked(fixed_len).ok_or(Error::Truncated)?;
    if message_type == DBC_REQ && !fixed.ends_with(&[1, 1]) {
        Err(Error::Fragments)
    } else {
        Ok((fixed, tlvs))
    }
}

/// The transaction, and the TLVs of each fragment.
fn reassemble(fragments: &[Vec<u8>]) -> Result<(u16, Vec<&[u8]>), Error> {
    let transaction = fragments.first().and_then(|body| u16_at(body, 0)).ok_or(Error::Fragments)?;
    let pieces = fragments.iter().enumerate().map(|(place, body)| {
        let DbcRequest { transaction: own, part, tlvs } = DbcRequest::parse(body)?;
        let fits = usize::from(part.count) == fragments.len() && usize::from(part.number) == place + 1;
        (fits && own == transaction).then_some(tlvs)
    });
    Ok((transaction, pieces.collect::<Option<_>>().ok_or(Error::Fragments)?))
}

fn without_trailer(tlvs: &[u8]) -> Result<Vec<u8>, Error> {
    let mut kept = Vec::with_capacity(tlvs.len());
    for tlv in tlv::walk(tlvs) {
        let tlv = tlv?;
        if !matches!(tlv.kind, DIGEST | KEY_SEQUENCE) {
            kept.extend(tlv.whole);
        }
    }
    Ok(kept)
}

/// TLVs 31 and 27, to follow `covered`. The digest covers TLV 31 too.
fn trailer(covered: &[u8], sequence: KeySeq, key: &HmacKey) -> Vec<u8> {
    let mut trailer = vec![KEY_SEQUENCE, 1, sequence.get()];
    let digest = key.digest(&[covered, &trailer].concat());
    tlv::put(&mut trailer, DIGEST, &digest);
    trailer
}
