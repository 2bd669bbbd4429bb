//! A user's keys, and what they sign and encrypt (RFC 3414, RFC 3826, RFC 7860). All are wiped when dropped.

use std::sync::atomic::{AtomicU64, Ordering};

use aes::cipher::{BlockCipherEncrypt, KeyIvInit};
use aes::{Aes128, Aes192, Aes256};
use hmac::{EagerHash, Hmac, KeyInit, Mac};
use rand::TryRng;
use sha1::{Digest, Sha1};
use sha2::{Sha224, Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

use crate::{Auth, Privacy, User};

const MIN_PASSWORD: usize = 8;
/// A password is repeated to this length before it is hashed.
const STRETCHED: usize = 1 << 20;

type Key = Zeroizing<Vec<u8>>;
/// A message in pieces.
type Parts<'a> = &'a [&'a [u8]];

/// A user's keys before they are bound to an engine.
pub(crate) struct MasterKeys {
    suite: Suite,
    auth: Key,
    privacy: Option<(Privacy, Key)>,
}

impl MasterKeys {
    /// Slow on purpose: it hashes a megabyte for each password. `None` if one is too short.
    pub(crate) fn new(user: &User) -> Option<Self> {
        let suite = Suite::of(user.auth.0);
        let privacy = match &user.privacy {
            Some((cipher, password)) => Some((*cipher, suite.stretch(password)?)),
            None => None,
        };
        Some(Self { suite, auth: suite.stretch(&user.auth.1)?, privacy })
    }

    /// Those that give different keys: both only if the cipher needs more than the hash gives.
    pub(crate) fn extensions(&self) -> &'static [Extension] {
        match &self.privacy {
            Some((cipher, master)) if master.len() < key_len(*cipher) => {
                &[Extension::Blumenthal, Extension::Reeder]
            }
            _ => &[Extension::Blumenthal],
        }
    }

    /// RFC 3414, section 2.6.
    pub(crate) fn localize(&self, engine_id: &[u8], extension: Extension) -> Keys {
        let hash = self.suite.hash;
        let local = |master: &Key| hash(&[master, engine_id, master]);
        // Twice the shortest hash is enough for any cipher.
        let extended = |key: Key| {
            let again = (extension == Extension::Reeder && self.extensions().contains(&extension))
                .then(|| self.suite.stretch(&key));
            let more = again.flatten().map_or_else(|| hash(&[&key]), |master| local(&master));
            Key::new([&key[..], &more].concat())
        };
        let privacy = self.privacy.as_ref().map(|(cipher, master)| (*cipher, extended(local(master))));
        Keys { suite: self.suite, auth: local(&self.auth), privacy }
    }
}

/// How a key is lengthened for AES-192 and AES-256. Neither way became a standard, and both are in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extension {
    /// It goes on with its own hash.
    Blumenthal,
    /// It goes on with the key that it would give as a password.
    Reeder,
}

fn key_len(cipher: Privacy) -> usize {
    match cipher {
        Privacy::Aes128 => 16,
        Privacy::Aes192 => 24,
        Privacy::Aes256 => 32,
    }
}

/// A user's keys for one engine.
pub(crate) struct Keys {
    suite: Suite,
    auth: Key,
    privacy: Option<(Privacy, Key)>,
}

impl Keys {
    pub(crate) fn has_privacy(&self) -> bool {
        self.privacy.is_some()
    }

    pub(crate) fn digest_len(&self) -> usize {
        self.suite.digest_len
    }

    pub(crate) fn digest(&self, message: Parts<'_>) -> Option<Vec<u8>> {
        let mut digest = (self.suite.hmac)(&self.auth, message)?;
        digest.truncate(self.digest_len());
        Some(digest)
    }

    /// Whether `digest` is that of the message which has zeros in its place.
    pub(crate) fn verifies(&self, [before, digest, after]: [&[u8]; 3]) -> bool {
        self.digest(&[before, &vec![0; self.digest_len()], after])
            .is_some_and(|ours| ours.ct_eq(digest).into())
    }

    /// AES in CFB mode. `None` if there is no privacy key, or the salt is not of 8 bytes.
    pub(crate) fn cipher(&self, way: Way, boots: u32, time: u32, salt: &[u8], data: &mut [u8]) -> Option<()> {
        let (cipher, key) = self.privacy.as_ref()?;
        let iv = [&boots.to_be_bytes(), &time.to_be_bytes(), salt].concat();
        match cipher {
            Privacy::Aes128 => cfb::<Aes128>(way, key, &iv, data),
            Privacy::Aes192 => cfb::<Aes192>(way, key, &iv, data),
            Privacy::Aes256 => cfb::<Aes256>(way, key, &iv, data),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Way {
    Encrypt,
    Decrypt,
}

/// A count from a random start, so that no two messages share an IV (RFC 3826, section 3.1.2.1).
pub(crate) struct Salts(AtomicU64);

impl Salts {
    pub(crate) fn new() -> Option<Self> {
        rand::rngs::SysRng.try_next_u64().ok().map(|start| Self(start.into()))
    }

    pub(crate) fn take(&self) -> [u8; 8] {
        self.0.fetch_add(1, Ordering::Relaxed).to_be_bytes()
    }
}

/// An authentication protocol.
#[derive(Clone, Copy)]
struct Suite {
    hash: fn(Parts<'_>) -> Key,
    hmac: fn(&[u8], Parts<'_>) -> Option<Vec<u8>>,
    /// How much of the HMAC is sent.
    digest_len: usize,
}

impl Suite {
    fn of(auth: Auth) -> Self {
        match auth {
            Auth::Sha1 => Self::with::<Sha1>(12),
            Auth::Sha224 => Self::with::<Sha224>(16),
            Auth::Sha256 => Self::with::<Sha256>(24),
            Auth::Sha384 => Self::with::<Sha384>(32),
            Auth::Sha512 => Self::with::<Sha512>(48),
        }
    }

    fn with<H: Digest + EagerHash>(digest_len: usize) -> Self {
        let hash = |parts: Parts<'_>| {
            let mut state = H::new();
            parts.iter().for_each(|part| Digest::update(&mut state, part));
            let mut output = state.finalize();
            let key = Key::new(output.to_vec());
            output.as_mut_slice().zeroize();
            key
        };
        let hmac = |key: &[u8], parts: Parts<'_>| {
            let mut state = Hmac::<H>::new_from_slice(key).ok()?;
            parts.iter().for_each(|part| state.update(part));
            Some(state.finalize().into_bytes().to_vec())
        };
        Self { hash, hmac, digest_len }
    }

    /// RFC 3414, appendix A.2.
    fn stretch(self, password: &[u8]) -> Option<Key> {
        if password.len() < MIN_PASSWORD {
            return None;
        }
        // Long pieces, so that the hash works on whole blocks.
        let piece = Key::new(password.repeat(4096_usize.div_ceil(password.len())));
        let mut parts = vec![&piece[..]; STRETCHED / piece.len()];
        parts.push(&piece[..STRETCHED % piece.len()]);
        Some((self.hash)(&parts))
    }
}

fn cfb<C: BlockCipherEncrypt + KeyInit>(way: Way, key: &[u8], iv: &[u8], data: &mut [u8]) -> Option<()> {
    let key = key.get(..C::key_size())?;
    match way {
        Way::Encrypt => cfb_mode::Encryptor::<C>::new_from_slices(key, iv).ok()?.encrypt(data),
        Way::Decrypt => cfb_mode::Decryptor::<C>::new_from_slices(key, iv).ok()?.decrypt(data),
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The password and engine of RFC 3414, appendix A.3.
    const PASSWORD: &[u8] = b"maplesyrup";
    const ENGINE: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2];

    fn master(auth: Auth, password: &[u8], privacy: &[u8]) -> Option<MasterKeys> {
        let (auth, privacy) = ((auth, password.into()), Some((Privacy::Aes256, privacy.into())));
        MasterKeys::new(&User { name: b"user".into(), access: Default::default(), auth, privacy })
    }

    fn with_key(auth: Auth, key: &[u8]) -> Keys {
        Keys {
            suite: Suite::of(auth),
            auth: Key::new(key.into()),
            privacy: Some((Privacy::Aes128, Key::new(key.into()))),
        }
    }

    #[test]
    fn a_password_gives_the_keys_of_rfc_3414() {
        let master = master(Auth::Sha1, PASSWORD, PASSWORD).unwrap();
        assert_eq!(hex::encode(&master.auth), "9fb5cc0381497b3793528939ff788d5d79145211");
        let keys = master.localize(&ENGINE, Extension::Blumenthal);
        assert_eq!(hex::encode(&keys.auth), "6695febc9288e36282235fc7151f128497b38f3f");
        assert_eq!(hex::encode(&keys.privacy.unwrap().1[20..32]), "505e07eb9af25568fa1f5dbe");
    }

    /// From pysnmp 4.4.12.
    #[test]
    fn reeders_extension_takes_the_key_as_a_password() {
        let keys = master(Auth::Sha1, PASSWORD, PASSWORD).unwrap().localize(&ENGINE, Extension::Reeder);
        assert_eq!(hex::encode(&keys.privacy.unwrap().1[20..32]), "9b8b6d78936ba6e7d19dfd9c");
    }

    /// RFC 7860 has no vectors. These are from Python's `hashlib`, by its section 9.3.
    #[test]
    fn sha_2_keys_are_derived_in_the_same_way() {
        for (auth, start) in [
            (Auth::Sha224, "0bd8827c6e29f8065e08e09237f177e410f69b90e1782be6"),
            (Auth::Sha256, "8982e0e549e866db361a6b625d84cccc11162d453ee8ce3a"),
            (Auth::Sha384, "3b298f16164a11184279d5432bf169e2d2a48307de02b3d3"),
            (Auth::Sha512, "22a5a36cedfcc085807a128d7bc6c2382167ad6c0dbc5fdf"),
        ] {
            assert_eq!(
                hex::encode(
                    &master(auth, PASSWORD, PASSWORD).unwrap().localize(&ENGINE, Extension::Blumenthal).auth
                        [..24]
                ),
                start
            );
        }
    }

    #[test]
    fn short_passwords_are_refused() {
        assert!(
            master(Auth::Sha1, b"1234567", PASSWORD).is_none() && master(Auth::Sha1, PASSWORD, b"").is_none()
        );
        assert!(master(Auth::Sha1, b"12345678", b"12345678").is_some());
    }

    /// The second test case of RFC 2202 and RFC 4231.
    #[test]
    fn digests_are_hmacs_cut_to_their_protocols_length() {
        for (auth, digest) in [
            (Auth::Sha1, "effcdf6ae5eb2fa2d27416d5"),
            (Auth::Sha224, "a30e01098bc6dbbf45690f3a7e9e6d0f"),
            (Auth::Sha256, "5bdcc146bf60754e6a042426089575c75a003f089d273983"),
            (Auth::Sha384, "af45d2e376484031617f78d2b58a6b1b9c7ef464f5a01b47e42ec3736322445e"),
            (
                Auth::Sha512,
                "164b7a7bfcf819e2e395fbe73b56e0a387bd64222e831fd610270cd7ea2505549758bf75c05a994a6d034f65f8f0e6fd",
            ),
        ] {
            assert_eq!(
                hex::encode(with_key(auth, b"Jefe").digest(&[b"what do ya ", b"want for nothing?"]).unwrap()),
                digest
            );
        }
    }

    #[test]
    fn only_the_whole_digest_of_the_same_message_verifies() {
        let keys = with_key(Auth::Sha1, b"Jefe");
        let digest = keys.digest(&[b"before", &[0; 12], b"after"]).unwrap();
        assert!(keys.verifies([b"before", &digest, b"after"]));
        assert!(!keys.verifies([b"before", &digest, b"later"]));
        assert!((0..12).all(|len| !keys.verifies([b"before", &digest[..len], b"after"])));
    }

    /// NIST SP 800-38A, F.3.13, cut short of a block.
    #[test]
    fn the_iv_is_the_boots_the_time_and_the_salt() {
        let keys = with_key(Auth::Sha1, &hex::decode("2b7e151628aed2a6abf7158809cf4f3c").unwrap());
        let (plain, salt) = ("6bc1bee22e409f96e93d7e117393172aae2d8a", [8, 9, 10, 11, 12, 13, 14, 15]);
        let mut data = hex::decode(plain).unwrap();
        for (way, expected) in
            [(Way::Encrypt, "3b3fd92eb72dad20333449f8e83cfb4ac8a645"), (Way::Decrypt, plain)]
        {
            keys.cipher(way, 0x0001_0203, 0x0405_0607, &salt, &mut data).unwrap();
            assert_eq!(hex::encode(&data), expected);
        }
        assert_eq!(keys.cipher(Way::Decrypt, 0, 0, &salt[1..], &mut data), None);
    }

    #[test]
    fn salts_do_not_repeat() {
        let [one, other] = [(); 2].map(|()| Salts::new().unwrap());
        assert_eq!(std::collections::BTreeSet::from([one.take(), one.take(), other.take()]).len(), 3);
    }
}
