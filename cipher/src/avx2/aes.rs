//! AES-CBC. Encryption interleaves eight vectors of packets of about one length; decryption is parallel within one.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::hint::{black_box, select_unpredictable};

use zeroize::Zeroize;

use super::vector::{BLOCK, Vector};
use crate::Schedule;
use crate::prefetch::prefetch;
use crate::tasks::{CHUNK, Task};

const VECTORS: usize = 8;
const MAX_LANES: usize = 2 * VECTORS;

/// One block for each lane.
type Blocks<V> = [V; VECTORS];

/// A window on this is the shuffle that moves a block's first bytes to its end, and zeroes the others.
static TO_END: [[u8; BLOCK]; 2] = [[0x80; BLOCK], [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]];

/// # Safety
/// The tasks must be valid and apart from each other, and the processor must have the vector's features.
#[inline(always)]
pub(super) unsafe fn encrypt<V: Vector, const ROWS: usize>(tasks: &[Task]) {
    let lanes = VECTORS * V::BLOCKS;
    // SAFETY: the caller's promise, and the padding is empty.
    unsafe {
        let mut keys = [[V::repeat(_mm_setzero_si128()); VECTORS]; ROWS];
        let mut rows = tasks.chunks_exact(lanes);
        let mut padded;
        let last = match rows.remainder() {
            [] => None,
            rest => {
                padded = [Task { len: 0, ..rest[0] }; MAX_LANES];
                padded[..rest.len()].copy_from_slice(rest);
                Some(&padded[..lanes])
            }
        };
        for (number, row) in rows.by_ref().chain(last).enumerate() {
            for next in tasks.iter().skip((number + 1) * lanes).take(lanes) {
                (0..(ROWS + 2).div_ceil(4))
                    .for_each(|line| prefetch(next.key.wrapping_byte_add(CHUNK * line)));
                prefetch(next.data);
            }
            encrypt_row(row, &mut keys);
        }
        keys.as_flattened_mut().iter_mut().for_each(Zeroize::zeroize);
    }
}

/// # Safety
/// As for [`encrypt`], with one task for each lane.
#[inline(always)]
unsafe fn encrypt_row<V: Vector, const ROWS: usize>(tasks: &[Task], keys: &mut [Blocks<V>; ROWS]) {
    let tasks = &tasks[..VECTORS * V::BLOCKS];
    let task = |vector: usize, block: usize| &tasks[V::BLOCKS * vector + block];
    let whole = |task: &Task| task.len / BLOCK * BLOCK;
    let (mut shortest, mut longest, mut residuals) = (usize::MAX, 0, 0);
    for task in tasks {
        (shortest, longest) = (whole(task).min(shortest), whole(task).max(longest));
        residuals |= task.len % BLOCK;
    }
    // SAFETY: the caller's promise. A lane that has no whole block at an offset uses the spare one.
    unsafe {
        eight!(N => for (row, keys) in keys.iter_mut().enumerate() {
            keys[N] = V::gather(|block| (*task(N, block).key).rows[row].as_ptr());
        });
        let mut chain = eight!(N => V::gather(|block| task(N, block).iv));
        if shortest > 0 {
            let places: [*mut u8; MAX_LANES] = std::array::from_fn(|lane| tasks[lane % tasks.len()].data);
            let mut blocks = eight!(N => chain[N].xor(V::gather(|block| places[V::BLOCKS * N + block])));
            let last = shortest - BLOCK;
            for offset in (0..last).step_by(BLOCK) {
                // Hidden from the optimizer, which has no registers for them.
                let places = black_box(&places);
                // Each lane's turn comes once in a cache line.
                let some = &places[offset / BLOCK % 4 * 2 * V::BLOCKS..][..2 * V::BLOCKS];
                some.iter().for_each(|place| prefetch(place.wrapping_add((offset + 2 * CHUNK).min(last))));
                chain = encrypt_blocks(keys, blocks);
                // One load of a lane's place serves both its store and its next load.
                blocks = eight!(N => {
                    let at = [0, V::BLOCKS - 1].map(|block| places[V::BLOCKS * N + block].add(offset));
                    chain[N].scatter(|block| at[block]);
                    chain[N].xor(V::gather(|block| at[block].add(BLOCK)))
                });
            }
            chain = encrypt_blocks(keys, blocks);
            eight!(N => chain[N].scatter(|block| places[V::BLOCKS * N + block].add(last)));
        }
        let mut spare = [0; BLOCK];
        let spare = spare.as_mut_ptr();
        for offset in (shortest..longest).step_by(BLOCK) {
            let at = |vector, block| {
                let task = task(vector, block);
                select_unpredictable(offset + BLOCK <= task.len, task.data.wrapping_add(offset), spare)
            };
            chain = encrypt_blocks(keys, eight!(N => chain[N].xor(V::gather(|block| at(N, block)))));
            eight!(N => chain[N].scatter(|block| at(N, block)));
        }
        if residuals == 0 {
            return;
        }
        if shortest < longest {
            let last = |task: &Task| match whole(task) {
                0 => task.iv,
                end => task.data.add(end - BLOCK),
            };
            chain = eight!(N => V::gather(|block| last(task(N, block))));
        }
        let pads = encrypt_blocks(keys, chain);
        eight!(N => {
            pad_residual(task(N, 0).data, task(N, 0).len, pads[N].first_block());
            if V::BLOCKS == 2 {
                pad_residual(task(N, 1).data, task(N, 1).len, pads[N].last_block());
            }
        });
    }
}

/// # Safety
/// The processor must have the vector's features.
#[inline(always)]
unsafe fn encrypt_blocks<V: Vector, const ROWS: usize>(
    keys: &[Blocks<V>; ROWS],
    blocks: Blocks<V>,
) -> Blocks<V> {
    // Hidden from the optimizer, which would otherwise copy the round keys to the stack, where nothing wipes them.
    let keys = black_box(keys);
    // SAFETY: the caller's promise.
    unsafe {
        let mut state = eight!(N => blocks[N].xor(keys[0][N]));
        for row in &keys[1..ROWS - 1] {
            state = eight!(N => state[N].encrypt(row[N]));
        }
        eight!(N => state[N].encrypt_last(keys[ROWS - 1][N]))
    }
}

/// XORs the start of `pad` into what follows the last whole block.
///
/// # Safety
/// `data` must have `len` bytes, and the processor AVX2.
#[inline(always)]
unsafe fn pad_residual(data: *mut u8, len: usize, pad: __m128i) {
    // SAFETY: the caller's promise, and the window lies inside its table.
    unsafe {
        if len < BLOCK {
            let pad: [u8; BLOCK] = std::mem::transmute(pad);
            return (0..len).for_each(|byte| *data.add(byte) ^= pad[byte]);
        }
        let (end, to_end) = (data.add(len - BLOCK), TO_END.as_flattened()[len % BLOCK..].as_ptr());
        __m128i::load(end).xor(_mm_shuffle_epi8(pad, __m128i::load(to_end))).store(end);
    }
}

/// Decrypts one packet, residual included.
///
/// # Safety
/// The processor must have the vector's features.
#[inline(always)]
pub(super) unsafe fn decrypt<V: Vector, const ROWS: usize>(key: &Schedule, data: &mut [u8]) {
    let (len, last) = (data.len(), *data.as_chunks().0.last().unwrap_or(&key.iv));
    let (data, mut offset) = (data.as_mut_ptr(), 0);
    // SAFETY: the caller's promise, and each step checks that its bytes are there.
    unsafe {
        let mut pad = __m128i::load(last.as_ptr()).xor(__m128i::load(key.rows[0].as_ptr()));
        for row in &key.rows[1..ROWS - 1] {
            pad = pad.encrypt(__m128i::load(row.as_ptr()));
        }
        let pad = pad.encrypt_last(__m128i::load(key.rows[ROWS - 1].as_ptr()));

        let mut previous = V::repeat(__m128i::load(key.iv.as_ptr()));
        decrypt_while::<V, ROWS, 8>(key, data, len, &mut offset, &mut previous);
        decrypt_while::<V, ROWS, 4>(key, data, len, &mut offset, &mut previous);
        decrypt_while::<V, ROWS, 1>(key, data, len, &mut offset, &mut previous);
        decrypt_while::<__m128i, ROWS, 1>(key, data, len, &mut offset, &mut previous.last_block());
        pad_residual(data, len, pad);
    }
}

/// Decrypts `N` vectors at a time from `offset`, for as long as there are that many.
///
/// # Safety
/// `data` must have `len` bytes, and the processor the vector's features.
#[inline(always)]
unsafe fn decrypt_while<V: Vector, const ROWS: usize, const N: usize>(
    key: &Schedule,
    data: *mut u8,
    len: usize,
    offset: &mut usize,
    previous: &mut V,
) {
    while *offset + N * V::BYTES <= len {
        // Hidden from the optimizer, as for encryption.
        let rows = black_box(&key.inverse_rows);
        // SAFETY: the caller's promise.
        unsafe {
            let row = |row: usize| V::repeat(__m128i::load(rows[row].as_ptr()));
            let at = |vector: usize| data.add(*offset + vector * V::BYTES);
            let mut states = [row(0); N];
            for (vector, state) in states.iter_mut().enumerate() {
                *state = state.xor(V::load(at(vector)));
            }
            for round in 1..ROWS - 1 {
                for state in &mut states {
                    *state = state.decrypt(row(round));
                }
            }
            for (vector, state) in states.into_iter().enumerate() {
                let ciphertext = V::load(at(vector));
                let chain = ciphertext.preceding(std::mem::replace(previous, ciphertext));
                state.decrypt_last(row(ROWS - 1)).xor(chain).store(at(vector));
            }
        }
        *offset += N * V::BYTES;
    }
}
