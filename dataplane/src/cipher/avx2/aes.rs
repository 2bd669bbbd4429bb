//! AES-CBC with AES-NI. Encryption interleaves 8 packets; decryption is parallel within one.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::Scratch;
use crate::cipher::lanes::{Chunks, LaneCipher};
use crate::cipher::{Direction, Schedule};

pub(super) const LANES: usize = 8;
const BLOCK: usize = 16;

/// The state of 8 encrypting lanes, for keys with `ROWS` round keys.
pub(super) struct Aes<const ROWS: usize> {
    keys: [*const Schedule; LANES],
    chain: [__m128i; LANES],
    scratch: Scratch<LANES, BLOCK>,
}

impl<const ROWS: usize> Aes<ROWS> {
    /// Idle lanes run too, under `any_key`.
    pub(super) fn new(any_key: *const Schedule) -> Self {
        Self { keys: [any_key; LANES], chain: [load(&[0; BLOCK]); LANES], scratch: Scratch::NEW }
    }
}

impl<const ROWS: usize> LaneCipher<LANES> for Aes<ROWS> {
    const BLOCK: usize = BLOCK;
    const DIRECTION: Direction = Direction::Encrypt;

    #[inline(always)]
    unsafe fn start(&mut self, lane: usize, key: *const Schedule, iv: *const u8) {
        // SAFETY: the caller promises a block at `iv`.
        (self.keys[lane], self.chain[lane]) = (key, unsafe { _mm_loadu_si128(iv.cast()) });
    }

    #[inline]
    #[target_feature(enable = "avx2,aes")]
    unsafe fn step(&mut self, chunks: &Chunks<LANES>) {
        // SAFETY: the caller promises the keys and the bytes, and `open` gives each lane a whole chunk.
        unsafe {
            let (places, mut state) = (self.scratch.open(chunks), self.chain);
            for offset in (0..chunks.longest).step_by(BLOCK) {
                // Hidden from the optimizer, which would otherwise copy the round keys to the stack.
                let keys = *std::hint::black_box(&self.keys);
                let key = |lane: usize, row: usize| load(&(*keys[lane]).rows[row]);
                let clear = eight!(L => _mm_loadu_si128(places[L].add(offset).cast()));
                state = eight!(L => _mm_xor_si128(state[L], _mm_xor_si128(clear[L], key(L, 0))));
                for row in 1..ROWS - 1 {
                    state = eight!(L => _mm_aesenc_si128(state[L], key(L, row)));
                }
                state = eight!(L => _mm_aesenclast_si128(state[L], key(L, ROWS - 1)));
                eight!(L => _mm_storeu_si128(places[L].add(offset).cast(), state[L]));
            }
            self.chain = state;
            self.scratch.close(chunks);
        }
    }
}

/// Decrypts one packet, residual included.
#[target_feature(enable = "avx2,aes")]
pub(super) fn decrypt<const ROWS: usize>(key: &Schedule, data: &mut [u8]) {
    let (blocks, residual) = data.as_chunks_mut::<BLOCK>();
    let start = _mm_xor_si128(load(blocks.last().unwrap_or(&key.iv)), load(&key.rows[0]));
    let pad = key.rows[1..ROWS - 1].iter().fold(start, |state, row| _mm_aesenc_si128(state, load(row)));
    let pad = bytes(_mm_aesenclast_si128(pad, load(&key.rows[ROWS - 1])));
    residual.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);

    let (mut chain, (eights, rest)) = (load(&key.iv), blocks.as_chunks_mut::<8>());
    eights.iter_mut().for_each(|eight| decrypt_blocks::<ROWS, 8>(key, &mut chain, eight));
    rest.iter_mut().for_each(|block| decrypt_blocks::<ROWS, 1>(key, &mut chain, std::array::from_mut(block)));
}

#[inline]
#[target_feature(enable = "avx2,aes")]
fn decrypt_blocks<const ROWS: usize, const N: usize>(
    key: &Schedule,
    chain: &mut __m128i,
    blocks: &mut [[u8; BLOCK]; N],
) {
    let mut states = [load(&key.inverse_rows[0]); N];
    for (state, block) in states.iter_mut().zip(&*blocks) {
        *state = _mm_xor_si128(*state, load(block));
    }
    for row in &key.inverse_rows[1..ROWS - 1] {
        for state in &mut states {
            *state = _mm_aesdec_si128(*state, load(row));
        }
    }
    for (state, block) in states.into_iter().zip(blocks) {
        let last = _mm_xor_si128(load(&key.inverse_rows[ROWS - 1]), std::mem::replace(chain, load(block)));
        *block = bytes(_mm_aesdeclast_si128(state, last));
    }
}

#[inline(always)]
fn load(block: &[u8; BLOCK]) -> __m128i {
    // SAFETY: any sixteen bytes are a vector.
    unsafe { std::mem::transmute(*block) }
}

#[inline(always)]
fn bytes(block: __m128i) -> [u8; BLOCK] {
    // SAFETY: and any vector is sixteen bytes.
    unsafe { std::mem::transmute(block) }
}
