//! A traffic key, expanded once on the control side for every kernel.

use aes::hazmat::{cipher_round, inv_mix_columns};
use sheath_wire::{Suite, TrafficKey};
use zeroize::{Zeroize, ZeroizeOnDrop};

use super::des_standard::key_rows;
use super::des_tables::{avx2, avx512};

/// The round keys of each AES key size.
pub(super) const AES128: usize = 11;
pub(super) const AES256: usize = 15;

/// An expanded TEK with its IV. It is wiped when dropped.
#[derive(ZeroizeOnDrop)]
#[repr(C, align(64))]
pub struct Schedule {
    pub(super) iv: [u8; 16],
    /// With the IV, all that the bitsliced kernel reads.
    pub(super) des_key: [u8; 8],
    #[zeroize(skip)]
    pub(super) suite: Suite,
    _alignment: [u8; 7],
    /// AES round keys, or the DES key rows of the AVX-512 kernel, in pairs.
    pub(super) rows: [[u8; 16]; AES256],
    /// The round keys of AES's equivalent inverse cipher, in the order of use, or the DES key rows of the AVX2 kernel.
    pub(super) inverse_rows: [[u8; 16]; AES256],
}

const _: () = assert!(size_of::<Schedule>() == 512);

impl Schedule {
    pub fn new(key: &TrafficKey) -> Self {
        let rows = [[0; 16]; AES256];
        let mut schedule = Self {
            iv: [0; 16],
            suite: key.suite(),
            des_key: [0; 8],
            _alignment: [0; 7],
            rows,
            inverse_rows: rows,
        };
        schedule.iv[..key.iv().len()].copy_from_slice(key.iv());
        match key.key().try_into() {
            Ok(des_key) => {
                key_rows(des_key, &avx512::KEY_BITS, schedule.rows.as_flattened_mut());
                key_rows(des_key, &avx2::KEY_BITS, schedule.inverse_rows.as_flattened_mut());
                schedule.des_key = *des_key;
            }
            Err(_) => schedule.expand_aes(key.key()),
        }
        schedule
    }

    /// Starts to fetch the three cache lines that AVX-512 DES and AES-128 encryption read.
    #[inline]
    pub fn prefetch(&self) {
        (0..3).for_each(|line| {
            crate::prefetch::prefetch(std::ptr::from_ref(self).wrapping_byte_add(64 * line))
        });
    }

    /// The TEK itself. An AES key starts its own schedule.
    pub(super) fn key(&self) -> &[u8] {
        if self.suite.block_len() == 8 {
            &self.des_key
        } else {
            &self.rows.as_flattened()[..self.suite.key_len()]
        }
    }

    /// FIPS 197, sections 5.2 and 5.3.5.
    fn expand_aes(&mut self, key: &[u8]) {
        let key_words = key.len() / 4;
        let rounds = key_words + 6;
        self.rows.as_flattened_mut()[..key.len()].copy_from_slice(key);
        let words = self.rows.as_flattened_mut().as_chunks_mut::<4>().0;
        for index in key_words..4 * (rounds + 1) {
            let mut word = words[index - 1];
            if index % key_words == 0 {
                word.rotate_left(1);
                word = substitute(word);
                word[0] ^= [1, 2, 4, 8, 16, 32, 64, 128, 0x1b, 0x36][index / key_words - 1];
            } else if index % key_words == 4 {
                word = substitute(word);
            }
            words[index] = std::array::from_fn(|byte| word[byte] ^ words[index - key_words][byte]);
            word.zeroize();
        }
        for round in 0..=rounds {
            self.inverse_rows[round] = self.rows[rounds - round];
            if (1..rounds).contains(&round) {
                inv_mix_columns((&mut self.inverse_rows[round]).into());
            }
        }
    }
}

/// SubWord in constant time: ShiftRows leaves four equal columns alone, and MixColumns is undone.
fn substitute(word: [u8; 4]) -> [u8; 4] {
    let mut block = aes::Block::from_fn(|byte| word[byte % 4]);
    cipher_round(&mut block, &aes::Block::default());
    inv_mix_columns(&mut block);
    std::array::from_fn(|byte| block[byte])
}
