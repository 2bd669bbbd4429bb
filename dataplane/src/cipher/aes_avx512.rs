//! AES-CBC with VAES. Encryption interleaves 16 packets; decryption is parallel within one.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use zeroize::Zeroize;

use super::lanes::{CHUNK, LaneCipher, gather, scatter};
use super::{Direction, Schedule};

pub(super) const LANES: usize = 16;
/// The round keys of each key size.
pub(super) const AES128: usize = 11;
pub(super) const AES256: usize = 15;

const BLOCK: usize = 16;
const XOR3: i32 = 0x96;

/// One block for each lane.
type Blocks = [__m512i; LANES / 4];

/// The state of 16 encrypting lanes, for keys with `ROWS` round keys.
pub(super) struct Aes<const ROWS: usize> {
    rows: [Blocks; ROWS],
    chain: Blocks,
}

impl<const ROWS: usize> Aes<ROWS> {
    #[target_feature(enable = "avx512f")]
    pub(super) fn new() -> Self {
        let zero = [_mm512_setzero_si512(); LANES / 4];
        Self { rows: [zero; ROWS], chain: zero }
    }
}

impl<const ROWS: usize> LaneCipher<LANES> for Aes<ROWS> {
    const BLOCK: usize = BLOCK;
    const DIRECTION: Direction = Direction::Encrypt;

    #[inline(always)]
    unsafe fn start(&mut self, lane: usize, key: *const Schedule, iv: *const u8) {
        let slot = |blocks: &mut Blocks| blocks.as_mut_ptr().cast::<[u8; BLOCK]>().wrapping_add(lane % LANES);
        // SAFETY: the caller promises the key and the IV, and each slot is inside its row.
        unsafe {
            self.rows.iter_mut().zip(&(*key).rows).for_each(|(row, round_key)| *slot(row) = *round_key);
            *slot(&mut self.chain) = *iv.cast();
        }
    }

    #[inline]
    #[target_feature(enable = "avx512f,vaes")]
    unsafe fn step(&mut self, cursors: &[*mut u8; LANES], blocks: usize) {
        let (groups, mut state) = (cursors.as_chunks::<4>().0, self.chain);
        for offset in (0..blocks).map(|block| block * BLOCK) {
            for group in 0..LANES / 4 {
                // SAFETY: the caller promises a chunk at each cursor.
                let clear = unsafe { gather(groups[group].map(<*mut u8>::cast_const), offset) };
                state[group] = _mm512_ternarylogic_epi32::<XOR3>(state[group], clear, self.rows[0][group]);
            }
            for row in &self.rows[1..ROWS - 1] {
                (0..LANES / 4)
                    .for_each(|group| state[group] = _mm512_aesenc_epi128(state[group], row[group]));
            }
            for group in 0..LANES / 4 {
                state[group] = _mm512_aesenclast_epi128(state[group], self.rows[ROWS - 1][group]);
                // SAFETY: as for the load.
                unsafe { scatter(groups[group], offset, state[group]) };
            }
        }
        self.chain = state;
    }
}

impl<const ROWS: usize> Drop for Aes<ROWS> {
    fn drop(&mut self) {
        self.rows.as_flattened_mut().iter_mut().for_each(Zeroize::zeroize);
    }
}

/// Decrypts one packet, residual included.
#[target_feature(enable = "avx512f,avx512bw,avx512vl,vaes,aes,bmi2")]
pub(super) fn decrypt<const ROWS: usize>(key: &Schedule, data: &mut [u8]) {
    // SAFETY: a block is as long as the vector.
    let load = |block: &[u8; BLOCK]| unsafe { _mm_loadu_si128(block.as_ptr().cast()) };
    let (blocks, residual) = data.as_chunks_mut::<BLOCK>();
    if !residual.is_empty() {
        let start = _mm_xor_si128(load(blocks.last().unwrap_or(&key.iv)), load(&key.rows[0]));
        let pad = key.rows[1..ROWS - 1].iter().fold(start, |state, row| _mm_aesenc_si128(state, load(row)));
        let pad = _mm_aesenclast_si128(pad, load(&key.rows[ROWS - 1]));
        let (mask, at) = ((1 << residual.len()) - 1, residual.as_mut_ptr().cast());
        // SAFETY: the mask keeps to the residual.
        unsafe { _mm_mask_storeu_epi8(at, mask, _mm_xor_si128(pad, _mm_maskz_loadu_epi8(mask, at))) };
    }

    let rows: [__m512i; ROWS] =
        std::array::from_fn(|row| _mm512_broadcast_i32x4(load(&key.inverse_rows[row])));
    let mut previous = _mm512_broadcast_i32x4(load(&key.iv));
    let mut decrypt_chunk = |ciphertext: __m512i| {
        let chain = _mm512_alignr_epi64::<6>(ciphertext, std::mem::replace(&mut previous, ciphertext));
        let start = _mm512_xor_si512(ciphertext, rows[0]);
        let state = rows[1..ROWS - 1].iter().fold(start, |state, &row| _mm512_aesdec_epi128(state, row));
        _mm512_aesdeclast_epi128(state, _mm512_xor_si512(rows[ROWS - 1], chain))
    };
    let (chunks, rest) = blocks.as_flattened_mut().as_chunks_mut::<CHUNK>();
    for chunk in chunks {
        let at = chunk.as_mut_ptr().cast();
        // SAFETY: a chunk is as long as the vector.
        unsafe { _mm512_storeu_si512(at, decrypt_chunk(_mm512_loadu_si512(at))) };
    }
    if !rest.is_empty() {
        let (mask, at) = ((1 << rest.len()) - 1, rest.as_mut_ptr().cast());
        // SAFETY: the mask keeps to the remaining blocks.
        unsafe { _mm512_mask_storeu_epi8(at, mask, decrypt_chunk(_mm512_maskz_loadu_epi8(mask, at))) };
    }
}
