//! SNMPv3 messages under the user-based security model (RFC 3412, RFC 3414).

use async_snmp::v3::auth::{authenticate_message, verify_message};
use async_snmp::v3::{
    AuthProtocol, LocalizedKey, MasterKeys, PrivKey, PrivProtocol, SaltCounter, UsmSecurityParams,
};

use crate::pdu::{self, Pdu, V3};
use crate::{Auth, Privacy, User};

pub(crate) const AUTHENTICATED: u8 = 1;
pub(crate) const ENCRYPTED: u8 = 2;
pub(crate) const REPORTABLE: u8 = 4;
/// The largest UDP payload.
pub(crate) const MAX_MESSAGE: usize = 65_507;

const USM: i32 = 3;
const MIN_MESSAGE: i32 = 484;

/// A user's keys for one engine.
pub(crate) struct Keys {
    auth: LocalizedKey,
    privacy: Option<PrivKey>,
}

impl Keys {
    /// Slow on purpose: it hashes a megabyte for each password.
    pub(crate) fn master(user: &User) -> Option<MasterKeys> {
        let auth = match user.auth.0 {
            Auth::Sha1 => AuthProtocol::Sha1,
            Auth::Sha224 => AuthProtocol::Sha224,
            Auth::Sha256 => AuthProtocol::Sha256,
            Auth::Sha384 => AuthProtocol::Sha384,
            Auth::Sha512 => AuthProtocol::Sha512,
        };
        let keys = MasterKeys::new(auth, &user.auth.1).ok()?;
        let Some((privacy, password)) = &user.privacy else { return Some(keys) };
        let privacy = match privacy {
            Privacy::Aes128 => PrivProtocol::Aes128,
            Privacy::Aes192 => PrivProtocol::Aes192Blumenthal,
            Privacy::Aes256 => PrivProtocol::Aes256Blumenthal,
        };
        keys.with_privacy(privacy, password).ok()
    }

    pub(crate) fn localize(master: &MasterKeys, engine_id: &[u8]) -> Option<Self> {
        master.localize(engine_id).ok().map(|(auth, privacy)| Self { auth, privacy })
    }

    /// The flags of the highest level that these keys support.
    pub(crate) fn level(&self) -> u8 {
        AUTHENTICATED | if self.privacy.is_some() { ENCRYPTED } else { 0 }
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

/// A message that has been parsed, and neither authenticated nor decrypted.
pub(crate) struct Received<'a> {
    pub(crate) header: Header,
    whole: &'a [u8],
    salt: Vec<u8>,
    data: Vec<u8>,
}

impl<'a> Received<'a> {
    pub(crate) fn parse(whole: &'a [u8]) -> Option<Self> {
        let mut message = pdu::decoder(whole).read_sequence().ok()?;
        let (_, mut global) = (message.read_integer().ok()?, message.read_sequence().ok()?);
        let (id, max_size) = (global.read_integer().ok()?, global.read_integer().ok()?);
        let (&[flags], USM) = (&global.read_octet_string().ok()?[..], global.read_integer().ok()?) else {
            return None;
        };
        let mut usm = pdu::decoder(&message.read_octet_string().ok()?).read_sequence().ok()?;
        let engine_id = usm.read_octet_string().ok()?.to_vec();
        let [boots, time] =
            [usm.read_integer().ok()?.try_into().ok()?, usm.read_integer().ok()?.try_into().ok()?];
        let (user, _, salt) = (
            usm.read_octet_string().ok()?.to_vec(),
            usm.read_octet_string().ok()?,
            usm.read_octet_string().ok()?.to_vec(),
        );
        let is_valid = id >= 0
            && max_size >= MIN_MESSAGE
            && flags & (AUTHENTICATED | ENCRYPTED) != ENCRYPTED
            && user.len() <= 32;
        let header =
            Header { id, max_size: MAX_MESSAGE.min(max_size as usize), flags, engine_id, boots, time, user };
        is_valid.then(|| Self { header, whole, salt, data: message.remaining_slice().to_vec() })
    }

    pub(crate) fn is_signed_with(&self, keys: &Keys) -> bool {
        let digest = UsmSecurityParams::find_auth_params_offset(self.whole)
            .filter(|&(_, len)| len == keys.auth.mac_len());
        digest
            .is_some_and(|(offset, len)| verify_message(&keys.auth, self.whole, offset, len).unwrap_or(false))
    }

    /// `None` if it is malformed, or is encrypted and `keys` do not decrypt it.
    pub(crate) fn open(&self, keys: Option<&Keys>) -> Option<Scoped> {
        let mut data = pdu::decoder(&self.data);
        if self.header.flags & ENCRYPTED != 0 {
            let Header { boots, time, .. } = self.header;
            data = pdu::decoder(
                &keys?
                    .privacy
                    .as_ref()?
                    .decrypt(&data.read_octet_string().ok()?, boots, time, &self.salt)
                    .ok()?,
            );
        }
        let mut scoped = data.read_sequence().ok()?;
        let (engine_id, context) =
            (scoped.read_octet_string().ok()?.to_vec(), scoped.read_octet_string().ok()?.to_vec());
        Some(Scoped { engine_id, context, pdu: Pdu::decode(&mut scoped)? })
    }
}

/// A whole message at the level in the header's flags, which `keys` must support.
pub(crate) fn seal(
    header: &Header,
    scoped: &Scoped,
    keys: Option<&Keys>,
    salts: &SaltCounter,
) -> Option<Vec<u8>> {
    let (auth, is_encrypted) = (
        keys.map(|keys| &keys.auth).filter(|_| header.flags & AUTHENTICATED != 0),
        header.flags & ENCRYPTED != 0,
    );
    let mut data = pdu::sequence(|out| {
        scoped.pdu.encode(out)?;
        out.push_octet_string(&scoped.context)?;
        out.push_octet_string(&scoped.engine_id)
    })?;
    let mut salt = Vec::new();
    if is_encrypted {
        let (ciphertext, used) =
            keys?.privacy.as_ref()?.encrypt_aes(&data, header.boots, header.time, salts).ok()?;
        (data, salt) = (ciphertext.into(), used.into());
    }
    let usm = pdu::sequence(|out| {
        [&salt, &vec![0; auth.map_or(0, LocalizedKey::mac_len)], &header.user]
            .into_iter()
            .try_for_each(|bytes| out.push_octet_string(bytes))?;
        out.push_integer(header.time as i32);
        out.push_integer(header.boots as i32);
        out.push_octet_string(&header.engine_id)
    })?;
    let mut message = pdu::sequence(|out| {
        match is_encrypted {
            true => out.push_octet_string(&data)?,
            false => out.push_bytes(&data),
        }
        out.push_octet_string(&usm)?;
        out.push_sequence(|out| {
            out.push_integer(USM);
            out.push_octet_string(&[header.flags])?;
            out.push_integer(MAX_MESSAGE as i32);
            out.push_integer(header.id);
            Ok(())
        })?;
        out.push_integer(V3);
        Ok(())
    })?;
    if let Some(key) = auth {
        let (offset, len) = UsmSecurityParams::find_auth_params_offset(&message)?;
        authenticate_message(key, &mut message, offset, len).ok()?;
    }
    Some(message)
}
