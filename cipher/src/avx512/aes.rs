//! AES-CBC with VAES. Encryption interleaves 16 packets of about one length; decryption is parallel within one.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use zeroize::Zeroize;

use super::{XOR3, first_bytes, load_blocks, store_blocks, swap_quarters};
use crate::Schedule;
use crate::prefetch::prefetch;
use crate::schedule::AES256;
use crate::tasks::{CHUNK, Task};

const LANES: usize = 16;
const BLOCK: usize = 16;
/// Where the round keys start in a schedule, in blocks. The IV is at 0.
const FIRST_ROW: usize = std::mem::offset_of!(Schedule, rows) / BLOCK;

/// One block for each lane.
type Blocks = [__m512i; LANES / 4];
/// The start of sixteen schedules, block by block.
type Keys = [Blocks; (FIRST_ROW + AES256).next_multiple_of(4)];

/// # Safety
/// The tasks must be valid and apart from each other, and each must start from its key's own IV.
#[target_feature(enable = "avx512f,avx512bw,avx512vl,vaes,bmi2")]
pub(super) unsafe fn encrypt<const ROWS: usize>(tasks: &[Task]) {
    let mut keys: Keys = [[_mm512_setzero_si512(); LANES / 4]; _];
    let (rows, rest) = tasks.as_chunks();
    let padded = rest.first().map(|&first| {
        std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or(Task { len: 0, ..first }))
    });
    for row in rows.iter().chain(&padded) {
        // SAFETY: the caller's promise, and the padding is empty.
        unsafe { encrypt_row::<ROWS>(row, &mut keys) };
    }
    keys.as_flattened_mut().iter_mut().for_each(Zeroize::zeroize);
}

#[inline(never)]
#[target_feature(enable = "avx512f,avx512bw,avx512vl,vaes,bmi2")]
unsafe fn encrypt_row<const ROWS: usize>(tasks: &[Task; LANES], keys: &mut Keys) {
    for line in 0..(FIRST_ROW + ROWS).div_ceil(4) {
        // SAFETY: a schedule is eight aligned vectors.
        let blocks = four!(G => swap_quarters(four!(L => unsafe { *tasks[4 * G + L].key.cast::<__m512i>().add(line) })));
        four!(B => keys[4 * line + B] = four!(G => blocks[G][B]));
    }
    let (shortest, longest) =
        tasks.iter().fold((usize::MAX, 0), |(least, most), task| (task.len.min(least), task.len.max(most)));
    let (mut chain, mut offset) = (keys[0], 0);
    while offset + CHUNK <= shortest {
        tasks.iter().for_each(|task| prefetch(task.data.wrapping_add(offset + 2 * CHUNK)));
        // SAFETY: every task has a whole chunk at this offset.
        unsafe {
            let clear = four!(G => swap_quarters(four!(L => _mm512_loadu_si512(tasks[4 * G + L].data.add(offset).cast()))));
            let ciphered = four!(B => encrypt_blocks::<ROWS>(keys, &mut chain, four!(G => clear[G][B])));
            four!(G => {
                let chunks = swap_quarters(four!(B => ciphered[B][G]));
                four!(L => _mm512_storeu_si512(tasks[4 * G + L].data.add(offset).cast(), chunks[L]))
            });
        }
        offset += CHUNK;
    }
    while offset < longest {
        let part = |lane: usize| {
            let Task { data, len, .. } = tasks[lane];
            (data.wrapping_add(offset.min(len)), len.saturating_sub(offset).min(CHUNK))
        };
        // SAFETY: each part lies inside its task.
        unsafe {
            let clear = four!(G => swap_quarters(four!(L => load_blocks::<BLOCK>(part(4 * G + L).0, part(4 * G + L).1))));
            let ciphered = four!(B => match offset + B * BLOCK < longest {
                true => encrypt_blocks::<ROWS>(keys, &mut chain, four!(G => clear[G][B])),
                false => chain,
            });
            four!(G => {
                let chunks = swap_quarters(four!(B => ciphered[B][G]));
                four!(L => store_blocks::<BLOCK>(part(4 * G + L).0, part(4 * G + L).1, chunks[L]))
            });
        }
        offset += CHUNK;
    }
}

/// # Safety
/// The processor must have the kernel's features.
#[inline(always)]
unsafe fn encrypt_blocks<const ROWS: usize>(keys: &Keys, chain: &mut Blocks, clear: Blocks) -> Blocks {
    // Hidden from the optimizer, which would otherwise copy the round keys to the stack, where nothing wipes them.
    let rows = &std::hint::black_box(keys)[FIRST_ROW..][..ROWS];
    // SAFETY: the caller's promise.
    unsafe {
        let mut state = four!(G => _mm512_ternarylogic_epi32::<XOR3>(chain[G], clear[G], rows[0][G]));
        for row in &rows[1..ROWS - 1] {
            state = four!(G => _mm512_aesenc_epi128(state[G], row[G]));
        }
        *chain = four!(G => _mm512_aesenclast_epi128(state[G], rows[ROWS - 1][G]));
    }
    *chain
}

/// Decrypts one packet, residual included.
#[target_feature(enable = "avx512f,avx512bw,avx512vl,vaes,aes,bmi2")]
pub(super) fn decrypt<const ROWS: usize>(key: &Schedule, data: &mut [u8]) {
    // SAFETY: a block is as long as the vector.
    let load = |block: &[u8; BLOCK]| unsafe { _mm_loadu_si128(block.as_ptr().cast()) };
    let start = _mm_xor_si128(load(data.as_chunks().0.last().unwrap_or(&key.iv)), load(&key.rows[0]));
    let pad = key.rows[1..ROWS - 1].iter().fold(start, |state, row| _mm_aesenc_si128(state, load(row)));
    let pad = _mm512_broadcast_i32x4(_mm_aesenclast_si128(pad, load(&key.rows[ROWS - 1])));

    let rows: [__m512i; ROWS] =
        std::array::from_fn(|row| _mm512_broadcast_i32x4(load(&key.inverse_rows[row])));
    let mut previous = _mm512_broadcast_i32x4(load(&key.iv));
    let mut last_row = |ciphertext: __m512i| {
        let chain = _mm512_alignr_epi64::<6>(ciphertext, std::mem::replace(&mut previous, ciphertext));
        _mm512_xor_si512(rows[ROWS - 1], chain)
    };
    let rounds = |ciphertext: __m512i| {
        let start = _mm512_xor_si512(ciphertext, rows[0]);
        rows[1..ROWS - 1].iter().fold(start, |state, &row| _mm512_aesdec_epi128(state, row))
    };
    let (chunks, rest) = data.as_chunks_mut::<CHUNK>();
    let (fours, chunks) = chunks.as_chunks_mut::<4>();
    // SAFETY: a chunk is as long as the vector, and the mask keeps to the rest.
    unsafe {
        for four in fours {
            let ciphertext = four!(C => _mm512_loadu_si512(four[C].as_ptr().cast()));
            let mut state = four!(C => _mm512_xor_si512(ciphertext[C], rows[0]));
            for &row in &rows[1..ROWS - 1] {
                state = four!(C => _mm512_aesdec_epi128(state[C], row));
            }
            let clear = four!(C => _mm512_aesdeclast_epi128(state[C], last_row(ciphertext[C])));
            four!(C => _mm512_storeu_si512(four[C].as_mut_ptr().cast(), clear[C]));
        }
        for at in chunks.iter_mut().map(|chunk| chunk.as_mut_ptr().cast()) {
            let ciphertext = _mm512_loadu_si512(at);
            _mm512_storeu_si512(at, _mm512_aesdeclast_epi128(rounds(ciphertext), last_row(ciphertext)));
        }
        if !rest.is_empty() {
            let (all, at) = (first_bytes(rest.len()), rest.as_mut_ptr().cast());
            let ciphertext = _mm512_maskz_loadu_epi8(all, at);
            let blocks = _mm512_aesdeclast_epi128(rounds(ciphertext), last_row(ciphertext));
            let whole = first_bytes(rest.len() / BLOCK * BLOCK);
            let clear = _mm512_mask_blend_epi8(whole, _mm512_xor_si512(ciphertext, pad), blocks);
            _mm512_mask_storeu_epi8(at, all, clear);
        }
    }
}
