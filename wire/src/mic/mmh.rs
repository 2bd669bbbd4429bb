//! The multilinear modular hash of the extended CMTS MIC (SEC 11.7).

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use zeroize::Zeroizing;

pub(super) const LEN: usize = 8;

pub(super) fn mac(secret: &[u8], message: &[u8]) -> [u8; LEN] {
    let hash = hash(secret.iter().step_by(2), message);
    let pad_secret = hash.iter().chain(secret.iter().skip(1).step_by(2));
    let pad = keystream(pad_secret, b"CMTS-EMIC-PAD", LEN);
    let pad = pad.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
    u64::from_be_bytes(hash).wrapping_add(pad).to_be_bytes()
}

/// Four inner products of the message with the key, each one word further along the key.
fn hash<'a>(secret: impl Iterator<Item = &'a u8>, message: &[u8]) -> [u8; LEN] {
    let key = keystream(secret, b"CMTS-EMIC", message.len().next_multiple_of(2) + LEN - 2);
    let mut hash = [0; LEN];
    for (shift, word) in hash.as_chunks_mut::<2>().0.iter_mut().enumerate() {
        let products = words(&key).skip(shift).zip(words(message)).map(|(key, word)| key * word);
        *word = (products.fold(0, i32::wrapping_add).rem_euclid(65537) as u16).to_be_bytes();
    }
    hash
}

/// Signed 16-bit words. An odd last byte is padded with zero.
fn words(bytes: &[u8]) -> impl Iterator<Item = i32> {
    bytes.chunks(2).map(|pair| i16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]).into())
}

/// AES in counter mode, under the XOR of the secret's 16-byte pieces.
fn keystream<'a>(secret: impl Iterator<Item = &'a u8>, seed: &[u8], len: usize) -> Zeroizing<Vec<u8>> {
    let mut key = Zeroizing::new([0; 16]);
    secret.enumerate().for_each(|(at, byte)| key[at % 16] ^= byte);
    let mut iv = [0; 16];
    iv.iter_mut().zip(seed).for_each(|(to, from)| *to = *from);

    let cipher = Aes128::new((&*key).into());
    let mut stream = Zeroizing::new(vec![0; len.next_multiple_of(16)]);
    for (counter, block) in (1..).zip(stream.as_chunks_mut::<16>().0) {
        *block = (u128::from_be_bytes(iv) ^ counter).to_be_bytes();
        cipher.encrypt_block(block.into());
    }
    stream.truncate(len);
    stream
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_vectors_of_the_standard() {
        let cases = [
            ("Shared secret #1 94476839", "DOCSIS 3.0, fulfilling the need for speed", "2970f80c67a4dd80"),
            ("Shared secret #2 07782313", "The Magic Words are Squeamish Ossifrages", "83c9f888cf4c8f86"),
        ];
        for (secret, message, expected) in cases {
            assert_eq!(hex::encode(mac(secret.as_bytes(), message.as_bytes())), expected);
        }
    }
}
