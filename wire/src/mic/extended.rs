//! TLV 43.6, which says how the extended MIC was made (MULPI C.1.1.18.1.6).

use super::{Algorithm, Error, Method};
use crate::encoding::{self as tlv, CM_MIC, CMTS_MIC, EXTENSION, GENERAL_EXTENSION, Tlv};

const PARAMETERS: u8 = 6;
const ALGORITHM: u8 = 1;
const BITMAP: u8 = 2;
const DIGEST: u8 = 3;

pub(super) struct Extended<'a> {
    pub(super) algorithm: Algorithm,
    bitmap: &'a [u8],
    pub(super) explicit: Option<&'a [u8]>,
    /// The place among the TLVs of the TLV 43 that holds it.
    place: usize,
    /// Where the explicit digest is within that TLV.
    explicit_at: usize,
}

impl<'a> Extended<'a> {
    pub(super) fn find(tlvs: &[Tlv<'a>]) -> Result<Option<Self>, Error> {
        let mut found = None;
        for (place, outer) in tlvs.iter().enumerate() {
            for sub in tlv::walk(general(outer).unwrap_or_default()) {
                match sub {
                    Ok(sub) if sub.kind != PARAMETERS => {}
                    Ok(_) if found.is_some() => return Err(Error::Repeated("43.6")),
                    Ok(sub) => found = Some(Self::parse(place, &sub)?),
                    Err(cut) if cut.kind == PARAMETERS => return Err(Error::Malformed("43.6")),
                    Err(_) => {}
                }
            }
        }
        Ok(found)
    }

    fn parse(place: usize, parameters: &Tlv<'a>) -> Result<Self, Error> {
        let (mut algorithm, mut bitmap, mut explicit) = (None, None, None);
        for field in tlv::walk(parameters.value) {
            let field = field.map_err(|_| Error::Malformed("43.6"))?;
            let (slot, name) = match field.kind {
                ALGORITHM => (&mut algorithm, "43.6.1"),
                BITMAP => (&mut bitmap, "43.6.2"),
                DIGEST => (&mut explicit, "43.6.3"),
                _ => continue,
            };
            if slot.replace(field).is_some() {
                return Err(Error::Repeated(name));
            }
        }
        let algorithm = match *algorithm.ok_or(Error::Missing("43.6.1"))?.value {
            [1] => Algorithm::Md5,
            [2] => Algorithm::Mmh,
            [other] => return Err(Error::Unsupported(other)),
            _ => return Err(Error::Malformed("43.6.1")),
        };
        let fields_at = tlv::HEADER_LEN + GENERAL_EXTENSION.len() + parameters.offset + tlv::HEADER_LEN;
        Ok(Self {
            algorithm,
            bitmap: bitmap.ok_or(Error::Missing("43.6.2"))?.value,
            explicit: explicit.map(|digest| digest.value),
            place,
            explicit_at: explicit.map_or(0, |digest| fields_at + digest.offset + tlv::HEADER_LEN),
        })
    }

    pub(super) fn method(&self) -> Method {
        match self.explicit {
            None => Method::Implicit(self.algorithm),
            Some(_) => Method::Explicit(self.algorithm),
        }
    }

    /// A digest cannot cover itself, nor the CM MIC if that is made after it (MULPI D.1.3).
    pub(super) fn covers(&self, kind: u8) -> bool {
        let made_later = kind == CMTS_MIC || kind == CM_MIC && self.explicit.is_some();
        !made_later && self.bitmap.get(usize::from(kind / 8)).is_some_and(|byte| byte & bit(kind) != 0)
    }

    /// What the digest is taken over: the covered TLVs as they came, with an explicit digest zeroed.
    pub(super) fn message(&self, tlvs: &[Tlv<'_>]) -> Vec<u8> {
        let mut message = Vec::new();
        for (place, tlv) in tlvs.iter().enumerate().filter(|(_, tlv)| self.covers(tlv.kind)) {
            let start = message.len();
            message.extend(tlv.whole);
            if let Some(digest) = self.explicit.filter(|_| place == self.place) {
                message
                    .iter_mut()
                    .skip(start + self.explicit_at)
                    .take(digest.len())
                    .for_each(|byte| *byte = 0);
            }
        }
        message
    }
}

/// Appends a TLV 43 that holds 43.6 alone. An explicit digest is its last bytes.
pub(super) fn put(out: &mut Vec<u8>, algorithm: Algorithm, types: &[u8], explicit: Option<&[u8]>) {
    let mut bitmap = vec![0; usize::from(types.iter().max().unwrap_or(&0) / 8) + 1];
    types.iter().filter(|&&kind| kind != 0).for_each(|&kind| bitmap[usize::from(kind / 8)] |= bit(kind));
    let mut parameters = vec![ALGORITHM, 1, algorithm as u8];
    tlv::put(&mut parameters, BITMAP, &bitmap);
    explicit.into_iter().for_each(|digest| tlv::put(&mut parameters, DIGEST, digest));
    let mut value = GENERAL_EXTENSION.to_vec();
    tlv::put(&mut value, PARAMETERS, &parameters);
    tlv::put(out, EXTENSION, &value);
}

/// Whether this is a TLV 43 with 43.6 and no setting beside it.
pub(super) fn is_parameters(tlv: &Tlv<'_>) -> bool {
    matches!(general(tlv), Some([PARAMETERS, len, rest @ ..]) if rest.len() == usize::from(*len))
}

/// Whether this is a TLV 43 that must be discarded for want of a vendor ID (MULPI C.1.1.18).
pub(super) fn lacks_vendor(tlv: &Tlv<'_>) -> bool {
    tlv.kind == EXTENSION && !matches!(tlv.value, [8, 3, _, _, _, ..])
}

fn general<'a>(tlv: &Tlv<'a>) -> Option<&'a [u8]> {
    tlv.value.strip_prefix(&GENERAL_EXTENSION).filter(|_| tlv.kind == EXTENSION)
}

fn bit(kind: u8) -> u8 {
    0x80 >> (kind % 8)
}
