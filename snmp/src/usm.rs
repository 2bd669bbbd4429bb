//! SNMPv3 messages under the user-based security model (RFC 3412, RFC 3414).

use crate::ber::{self, OCTETS, Reader, SEQUENCE, Writer};
use crate::keys::{Keys, Salts, Way};
use crate::pdu::{Envelope, Pdu, V3};

pub(crate) const AUTHENTICATED: u8 = 1;
pub(crate) const ENCRYPTED: u8 = 2;
pub(crate) const REPORTABLE: u8 = 4;
/// The largest UDP payload.
pub(crate) const MAX_MESSAGE: usize = 65_507;
/// RFC 3414's limit on how far a message's time may be from ours, in seconds.
pub(crate) const TIME_WINDOW: u32 = 150;
/// An engine that has started this often takes no authenticated message (RFC 3414, section 2.2.2).
pub(crate) const LAST_BOOT: u32 = i32::MAX as u32;

const USM: i32 = 3;
const MIN_MESSAGE: i32 = 484;
const SALT_LEN: usize = 8;

impl Keys {
    /// The flags of the highest level that these keys support.
    pub(crate) fn level(&self) -> u8 {
        AUTHENTICATED | if self.has_privacy() { ENCRYPTED } else { 0 }
    }
}

/// All of a message but its scoped PDU.
#[derive(Clone)]
pub(crate) struct Header {
    pub(crate) id: i32,
    pub(crate) max_size: usize,
    pub(crate) flags: u8,
    /// Those of the authoritative engine.
    pub(crate) engine_id: Vec<u8>,
    pub(crate) boots: u32,
    pub(crate) time: u32,
    pub(crate) user: Vec<u8>,
}

pub(crate) struct Scoped {
    pub(crate) engine_id: Vec<u8>,
    pub(crate) context: Vec<u8>,
    pub(crate) pdu: Pdu,
}

impl Scoped {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut scoped = Reader(bytes).sequence()?;
        let (engine_id, context) = (scoped.octets()?.to_vec(), scoped.octets()?.to_vec());
        Some(Self { engine_id, context, pdu: Pdu::decode(&mut scoped)? })
    }

    fn encode(&self) -> Option<Vec<u8>> {
        Writer::message(|out| {
            self.pdu.encode(out)?;
            out.octets(&self.context);
            out.octets(&self.engine_id);
            Some(())
        })
    }
}

/// A message that has been parsed, and neither authenticated nor decrypted.
pub(crate) struct Received<'a> {
    pub(crate) header: Header,
    /// What comes before its digest, the digest, and the rest.
    signed: [&'a [u8]; 3],
    salt: &'a [u8],
    data: &'a [u8],
}

/// Why a message is dropped unread. Each has a counter (RFC 3412, section 7.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Syntax,
    SecurityModel,
    Flags,
}

impl<'a> Received<'a> {
    pub(crate) fn parse(whole: &'a [u8]) -> Result<Self, Unreadable> {
        let outline = || {
            let mut message = Reader(whole).sequence()?;
            let (_, mut global) = (message.integer()?, message.sequence()?);
            let (id, max_size) = (global.integer()?, global.integer()?);
            let (&[flags], model @ 1..) = (global.octets()?, global.integer()?) else { return None };
            let (security, data) = (message.octets()?, message.0);
            message.element()?;
            let is_valid = id >= 0 && max_size >= MIN_MESSAGE && global.is_empty() && message.is_empty();
            is_valid.then_some((id, MAX_MESSAGE.min(max_size as usize), flags, model, security, data))
        };
        let (id, max_size, flags, model, security, data) = outline().ok_or(Unreadable::Syntax)?;
        if model != USM {
            return Err(Unreadable::SecurityModel);
        }
        if flags & (AUTHENTICATED | ENCRYPTED) == ENCRYPTED {
            return Err(Unreadable::Flags);
        }
        let secured = || {
            let mut usm = Reader(security).sequence()?;
            let engine_id = usm.octets()?.to_vec();
            let [boots, time] = [usm.integer()?.try_into().ok()?, usm.integer()?.try_into().ok()?];
            let (user, digest, salt) = (usm.octets()?.to_vec(), usm.octets()?, usm.octets()?);
            let (before, rest) = whole.split_at_checked(digest.as_ptr().addr() - whole.as_ptr().addr())?;
            let (signed, is_valid) =
                ([before, digest, rest.get(digest.len()..)?], user.len() <= 32 && usm.is_empty());
            let header = Header { id, max_size, flags, engine_id, boots, time, user };
            is_valid.then_some(Self { header, signed, salt, data })
        };
        secured().ok_or(Unreadable::Syntax)
    }

    pub(crate) fn is_signed_with(&self, keys: &Keys) -> bool {
        keys.verifies(self.signed)
    }

    /// `None` if it is malformed, or is encrypted and `keys` do not decrypt it.
    pub(crate) fn open(&self, keys: Option<&Keys>) -> Option<Scoped> {
        if self.header.flags & ENCRYPTED == 0 {
            return Scoped::decode(self.data);
        }
        let (keys, mut data) = (keys?, Reader(self.data).octets()?.to_vec());
        keys.cipher(Way::Decrypt, self.header.boots, self.header.time, self.salt, &mut data)?;
        Scoped::decode(&data)
    }
}

/// What [`seal`] would put around a response in the scope of `request`.
pub(crate) fn envelope(header: &Header, request: &Scoped, keys: &Keys, max_size: usize) -> Envelope {
    let (is_encrypted, is_signed) = (header.flags & ENCRYPTED != 0, header.flags & AUTHENTICATED != 0);
    let integers = |numbers: &[i32]| numbers.iter().copied().map(ber::integer_size).sum::<usize>();
    let strings = |lens: &[usize]| lens.iter().copied().map(ber::framed).sum::<usize>();
    let (digest, salt) =
        (if is_signed { keys.digest_len() } else { 0 }, if is_encrypted { SALT_LEN } else { 0 });
    let security = strings(&[header.engine_id.len(), header.user.len(), digest, salt])
        + integers(&[header.boots as i32, header.time as i32]);
    let global = integers(&[header.id, header.max_size as i32, USM]) + strings(&[1]);
    let scope = strings(&[request.engine_id.len(), request.context.len()]);
    let message = integers(&[V3]) + strings(&[global, ber::framed(security)]);
    Envelope {
        layers: [scope].into_iter().chain(is_encrypted.then_some(0)).chain([message]).collect(),
        max_size,
    }
}

/// A whole message at the level in the header's flags, which `keys` must support.
pub(crate) fn seal(header: &Header, scoped: &Scoped, keys: Option<&Keys>, salts: &Salts) -> Option<Vec<u8>> {
    let signer = keys.filter(|_| header.flags & AUTHENTICATED != 0);
    let (mut data, salt) = (scoped.encode()?, (header.flags & ENCRYPTED != 0).then(|| salts.take()));
    if let Some(salt) = &salt {
        keys?.cipher(Way::Encrypt, header.boots, header.time, salt, &mut data)?;
    }
    let (digest_len, mut after_digest) = (signer.map_or(0, Keys::digest_len), 0);
    let security = |out: &mut Writer| {
        out.octets(salt.as_slice().as_flattened());
        after_digest = out.position();
        out.octets(&vec![0; digest_len]);
        out.octets(&header.user);
        out.integer(header.time as i32);
        out.integer(header.boots as i32);
        out.octets(&header.engine_id);
        Some(())
    };
    let mut message = Writer::message(|out| {
        match salt {
            Some(_) => out.octets(&data),
            None => out.raw(&data),
        }
        out.nested(OCTETS, |out| out.nested(SEQUENCE, security))?;
        out.nested(SEQUENCE, |out| {
            out.integer(USM);
            out.octets(&[header.flags]);
            out.integer(header.max_size as i32);
            out.integer(header.id);
            Some(())
        })?;
        out.integer(V3);
        Some(())
    })?;
    if let Some(keys) = signer {
        let (digest, end) = (keys.digest(&[&message])?, message.len() - after_digest);
        message[end - digest_len..end].copy_from_slice(&digest);
    }
    Some(message)
}
