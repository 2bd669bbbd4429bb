//! Everything that is derived from the cluster key. `docs/cluster.md` gives the format.

use hmac::{Hmac, KeyInit, Mac};
use openssl::symm::{Cipher, decrypt_aead, encrypt_aead};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::Sha256;
use sheath_wire::takeover::Beacon;
use zeroize::Zeroizing;

const MAGIC: [u8; 3] = *b"SHC";
const VERSION: u8 = 1;
const KEY_ID_LEN: usize = 8;
const SALT_LEN: usize = 16;
const HEADER_LEN: usize = MAGIC.len() + 1 + KEY_ID_LEN + SALT_LEN;
const TAG_LEN: usize = 16;
/// Each value has a key of its own, so the nonce can be fixed.
const NONCE: [u8; 12] = [0; 12];

/// Of one pack in its place. Those of all packs, combined by exclusive or, are the digest of a state.
pub(super) type Fingerprint = u128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unsealable {
    #[error("has format {0}, and this Sheath reads only {VERSION}. Run a newer Sheath")]
    Newer(u8),
    #[error("is sealed with another cluster key. Give every node of the group the same cluster.key")]
    WrongKey,
    #[error("is damaged, or was moved there from another place")]
    Damaged,
}

#[derive(Clone, Copy)]
enum Purpose {
    KeyId = 1,
    ValueKey = 2,
    Fingerprint = 3,
    Beacon = 4,
}

pub(super) struct Seal {
    /// With the cluster key and the group's name taken in.
    keyed: Hmac<Sha256>,
    key_id: [u8; KEY_ID_LEN],
}

impl Seal {
    pub(super) fn new(key: &[u8], group: &str) -> Self {
        let mut keyed = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        keyed.update(&[b"sheath cluster ", group.as_bytes(), b"\0"].concat());
        let mut seal = Self { keyed, key_id: [0; KEY_ID_LEN] };
        seal.key_id = seal.derive(Purpose::KeyId, &[]);
        seal
    }

    /// The result opens only under the same etcd key, `place`.
    pub(super) fn seal(&self, place: &[u8], plain: &[u8]) -> Vec<u8> {
        let salt: [u8; SALT_LEN] = rand::random();
        let (header, mut tag) = ([&MAGIC[..], &[VERSION], &self.key_id, &salt].concat(), [0; TAG_LEN]);
        let key = Zeroizing::new(self.derive::<32>(Purpose::ValueKey, &[&salt]));
        let bound = [&header, place].concat();
        let body = encrypt_aead(Cipher::aes_256_gcm(), &*key, Some(&NONCE), &bound, plain, &mut tag);
        [&header[..], &body.expect("the key and the nonce have the right lengths"), &tag].concat()
    }

    pub(super) fn open(&self, place: &[u8], sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, Unsealable> {
        let rest = match sealed.strip_prefix(&MAGIC).and_then(<[u8]>::split_first) {
            Some((&VERSION, rest)) => rest,
            Some((&version, _)) if version > VERSION => return Err(Unsealable::Newer(version)),
            _ => return Err(Unsealable::Damaged),
        };
        let (key_id, rest) = rest.split_first_chunk::<KEY_ID_LEN>().ok_or(Unsealable::Damaged)?;
        let (salt, rest) = rest.split_first_chunk::<SALT_LEN>().ok_or(Unsealable::Damaged)?;
        let (body, tag) = rest.split_last_chunk::<TAG_LEN>().ok_or(Unsealable::Damaged)?;
        if *key_id != self.key_id {
            return Err(Unsealable::WrongKey);
        }
        let key = Zeroizing::new(self.derive::<32>(Purpose::ValueKey, &[salt]));
        let bound = [&sealed[..HEADER_LEN], place].concat();
        let plain = decrypt_aead(Cipher::aes_256_gcm(), &*key, Some(&NONCE), &bound, body, tag);
        plain.map(Zeroizing::new).map_err(|_| Unsealable::Damaged)
    }

    /// For a value that holds no key.
    pub(super) fn seal_value(&self, place: &str, value: &impl Serialize) -> Vec<u8> {
        self.seal(place.as_bytes(), &postcard::to_stdvec(value).expect("its lengths are known"))
    }

    pub(super) fn open_value<T: DeserializeOwned>(
        &self,
        place: &[u8],
        sealed: &[u8],
    ) -> Result<T, Unsealable> {
        postcard::from_bytes(&self.open(place, sealed)?).map_err(|_| Unsealable::Damaged)
    }

    pub(super) fn fingerprint(&self, number: u64, pack: &[u8]) -> Fingerprint {
        Fingerprint::from_be_bytes(self.derive(Purpose::Fingerprint, &[&number.to_be_bytes(), pack]))
    }

    /// The engine's ID sets a group apart from an earlier one with its name and key.
    pub(super) fn beacon(&self, engine_id: &[u8], term: u32) -> Beacon {
        Beacon { term, proof: self.derive(Purpose::Beacon, &[&term.to_be_bytes(), engine_id]) }
    }

    pub(super) fn is_genuine(&self, engine_id: &[u8], beacon: Beacon) -> bool {
        openssl::memcmp::eq(&self.beacon(engine_id, beacon.term).proof, &beacon.proof)
    }

    fn derive<const N: usize>(&self, purpose: Purpose, parts: &[&[u8]]) -> [u8; N] {
        let start = self.keyed.clone().chain_update([purpose as u8]);
        let output = parts.iter().fold(start, Mac::chain_update).finalize();
        std::array::from_fn(|place| output.as_bytes()[place])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_is_refused_and_named() {
        let seal = Seal::new(&[7; 32], "a");
        let sealed = seal.seal(b"here", b"a traffic key");
        assert_eq!(**seal.open(b"here", &sealed).unwrap(), *b"a traffic key");
        assert_ne!(sealed[HEADER_LEN..], seal.seal(b"here", b"a traffic key")[HEADER_LEN..]);
        assert_eq!(seal.open(b"there", &sealed), Err(Unsealable::Damaged));
        assert_eq!(Seal::new(&[8; 32], "a").open(b"here", &sealed), Err(Unsealable::WrongKey));
        assert_eq!(Seal::new(&[7; 32], "b").open(b"here", &sealed), Err(Unsealable::WrongKey));
        assert_eq!(seal.open(b"here", b"SHC\x02"), Err(Unsealable::Newer(2)));
        for place in 0..sealed.len() {
            let mut altered = sealed.clone();
            altered[place] ^= 0x10;
            assert!(seal.open(b"here", &altered).is_err() && seal.open(b"here", &sealed[..place]).is_err());
        }
    }

    /// The literals were made with Python's `hmac` and `cryptography`, from the manual's description.
    #[test]
    fn format_1_opens() {
        let seal = Seal::new(&[7; 32], "a");
        let sealed = hex::decode(concat!(
            "53484301931f5d0a92324f2f000102030405060708090a0b0c0d0e0f",
            "7da71bba405d351b41465f6ac6a48d2a6c576e13c5f14ada9ef56d13fa"
        ))
        .unwrap();
        assert_eq!(**seal.open(b"here", &sealed).unwrap(), *b"a traffic key");
        assert_eq!(seal.fingerprint(5, b"content"), 0x9a7e38da56d6afd987500b900bb41ba0);
        assert_eq!(hex::encode(seal.beacon(b"id", 3).proof), "192a976dbf0f7693ff3aff1e0e44752a");
    }
}
