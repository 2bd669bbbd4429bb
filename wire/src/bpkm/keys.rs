//! The keys derived from an authorization key, and what they sign and wrap.

use std::fmt;

use des::TdesEde2;
use des::cipher::{BlockCipherDecrypt, BlockCipherEncrypt};
use hmac::{Hmac, KeyInit, Mac};
use sha1::{Digest, Sha1};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::Version;

pub(super) const DIGEST_LEN: usize = 20;

/// HMAC_KEY_U or HMAC_KEY_D.
#[derive(Clone, ZeroizeOnDrop)]
pub struct HmacKey([u8; DIGEST_LEN]);

impl HmacKey {
    pub(crate) fn digest(&self, message: &[u8]) -> [u8; DIGEST_LEN] {
        let mac = Hmac::<Sha1>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        mac.chain_update(message).finalize().into_bytes().into()
    }
}

/// An authorization key (AK) with the keys derived from it. It is wiped when dropped and never printed.
#[derive(Clone)]
pub struct AuthKey {
    version: Version,
    secret: Zeroizing<[u8; 20]>,
    kek: Zeroizing<[u8; DIGEST_LEN]>,
    upstream: HmacKey,
    downstream: HmacKey,
}

impl AuthKey {
    /// Returns `None` unless `secret` has 20 bytes for BPI+ or 8 for BPI 1.0.
    pub fn new(version: Version, secret: &[u8]) -> Option<Self> {
        (secret.len() == Self::secret_len(version))
            .then(|| Self::generate(version, |bytes| bytes.copy_from_slice(secret)))
    }

    /// Makes a key from the bytes that `fill` supplies.
    pub fn generate(version: Version, fill: impl FnOnce(&mut [u8])) -> Self {
        let mut secret = Zeroizing::new([0; 20]);
        let used = &mut secret[..Self::secret_len(version)];
        fill(used);
        let derive = |pad: u8| Sha1::new().chain_update([pad; 64]).chain_update(&*used).finalize().into();
        let (kek, upstream, downstream) = (derive(0x53), HmacKey(derive(0x5c)), HmacKey(derive(0x3a)));
        Self { version, secret, kek: Zeroizing::new(kek), upstream, downstream }
    }

    /// The AK itself, to be encrypted to the modem.
    pub fn secret(&self) -> &[u8] {
        &self.secret[..Self::secret_len(self.version)]
    }

    /// Signs Key Requests, and the modem's [`signed`](crate::signed) messages.
    pub fn upstream(&self) -> &HmacKey {
        &self.upstream
    }

    /// Signs Key Replies, Key Rejects and TEK Invalids, and the CMTS's [`signed`](crate::signed) messages.
    pub fn downstream(&self) -> &HmacKey {
        &self.downstream
    }

    /// Encrypts a TEK under the KEK, eight bytes at a time.
    pub fn wrap(&self, tek: &[u8]) -> Vec<u8> {
        let cipher = self.kek_cipher();
        let mut wrapped = tek.to_vec();
        wrapped.as_chunks_mut::<8>().0.iter_mut().for_each(|block| cipher.encrypt_block(block.into()));
        wrapped
    }

    /// The inverse of [`Self::wrap`].
    pub fn unwrap_tek(&self, wrapped: &[u8]) -> Zeroizing<Vec<u8>> {
        let cipher = self.kek_cipher();
        let mut tek = Zeroizing::new(wrapped.to_vec());
        tek.as_chunks_mut::<8>().0.iter_mut().for_each(|block| cipher.decrypt_block(block.into()));
        tek
    }

    /// Two-key triple DES. With equal halves it is the single DES of BPI 1.0.
    fn kek_cipher(&self) -> TdesEde2 {
        let half = 8;
        let second = if self.version == Version::BpiPlus { half } else { 0 };
        let mut key = Zeroizing::new([0; 16]);
        key[..half].copy_from_slice(&self.kek[..half]);
        key[half..].copy_from_slice(&self.kek[second..second + half]);
        TdesEde2::new((&*key).into())
    }

    fn secret_len(version: Version) -> usize {
        match version {
            Version::Bpi => 8,
            Version::BpiPlus => 20,
        }
    }
}

impl fmt::Debug for AuthKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "AuthKey({:?})", self.version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivation_matches_the_worked_example() {
        let cases = [
            (
                Version::BpiPlus,
                "4e8527ffc412728e6184dec920b6e064f0bc0b75",
                "76b4d42f1498596aabfe7294157c7d62",
                "feb9f1e246a76d7ca77b5eb09825fd0b57ca90c7",
                "93d39d70c3b6f592c46bd3927646f4f1903a52fd",
                "b64d548c3f6b2569",
            ),
            (
                Version::Bpi,
                "3bd55060bda257c0",
                "5f59051d9217d983",
                "ebff98cd5cd457bbfd12b565ffaaf689d4982614",
                "5e4769839eeee4d004a4c12380b05ad18ac92c9c",
                "abb9d6032386dbce",
            ),
        ];
        let tek = hex::decode("e6600fd8852ef5ab").unwrap();
        for (version, secret, kek, upstream, downstream, wrapped) in cases {
            let key = AuthKey::new(version, &hex::decode(secret).unwrap()).unwrap();
            assert_eq!(hex::encode(&key.kek[..kek.len() / 2]), kek);
            assert_eq!(hex::encode(key.upstream.0), upstream);
            assert_eq!(hex::encode(key.downstream.0), downstream);
            assert_eq!(hex::encode(key.wrap(&tek)), wrapped);
            assert_eq!(*key.unwrap_tek(&hex::decode(wrapped).unwrap()), tek);
        }
    }
}
