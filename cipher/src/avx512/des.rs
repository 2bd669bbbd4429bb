//! DES-CBC on 64 packets at once, one byte lane each. See `des_tables::avx512` for the representation.
//!
//! A round is 8 permutes, 24 selects and 8 XORs. No address and no branch depends on a key or on data.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::offset_of;

use zeroize::Zeroize;

use super::{XOR3, load_blocks, store_blocks, swap_quarters};
use crate::des_standard::KEY_ROWS;
use crate::des_tables::avx512::{LEAVES, SBOX_AT, TABLES};
use crate::lanes::{Chunks, LaneCipher};
use crate::tasks::CHUNK;
use crate::{Direction, Schedule};

pub(super) const LANES: usize = 64;
const BLOCK: usize = 8;

/// Eight vectors: a block as byte planes, a half as S-box inputs, or a key row.
type Planes = [__m512i; 8];

/// `vpternlog` functions of (a, b, c).
const C_PICKS_B: i32 = 0xd8;
const C_PICKS_A: i32 = 0xe4;

/// The state of 64 lanes. `ENCRYPT` chooses the direction.
pub(super) struct Des<const ENCRYPT: bool> {
    keys: [*const u8; LANES],
    ivs: [[u8; 16]; LANES],
    /// The lanes that have started since the last step.
    fresh: u64,
    rows: [Planes; KEY_ROWS],
    chain: Planes,
    /// The step's chunks, as four pairs of blocks with four lanes to a vector.
    pairs: [[Planes; 2]; 4],
}

impl<const ENCRYPT: bool> Des<ENCRYPT> {
    /// Idle lanes run too, and read their key rows from `any_key`.
    #[target_feature(enable = "avx512f")]
    pub(super) fn new(any_key: *const Schedule) -> Self {
        let zero = [_mm512_setzero_si512(); 8];
        Self {
            keys: [any_key.cast(); LANES],
            ivs: [[0; 16]; LANES],
            fresh: 0,
            rows: [zero; KEY_ROWS],
            chain: zero,
            pairs: [[zero; 2]; 4],
        }
    }

    /// Transposes every lane's key, which costs about as much as one block and a half.
    #[inline(never)]
    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi,gfni")]
    unsafe fn load_keys(&mut self) {
        for pair in 0..KEY_ROWS / 2 {
            let offset = offset_of!(Schedule, rows) + 16 * pair;
            // SAFETY: every lane points at a live schedule, which has this row pair.
            let [first, second] = transpose(unsafe { load(&self.keys, offset) });
            let place = |row| if ENCRYPT { row } else { KEY_ROWS - 1 - row };
            (self.rows[place(2 * pair)], self.rows[place(2 * pair + 1)]) = (first, second);
        }
        // SAFETY: the array is 16 vectors of bytes, and `start` fills it in the order that `load` would.
        let ivs = unsafe { std::mem::transmute::<[[u8; 16]; LANES], [Planes; 2]>(self.ivs) };
        let [ivs, _] = transpose(permute_bits(ivs));
        self.chain = eight!(P => _mm512_mask_blend_epi8(self.fresh, self.chain[P], ivs[P]));
        self.fresh = 0;
    }

    /// One block in every lane. Plane `c` holds bit column `c` of the block, which is one byte of IP's output.
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi,gfni")]
    fn cipher(&self, block: Planes) -> Planes {
        // Hidden from the optimizer, which would otherwise copy rows to the stack, where nothing wipes them.
        let rows = std::hint::black_box(&self.rows);
        let mut left = expand([block[1], block[3], block[5], block[7]]);
        let mut right = xor(expand([block[0], block[2], block[4], block[6]]), rows[0]);
        for [odd, even] in rows[1..KEY_ROWS - 1].as_chunks().0 {
            left = round(left, right, odd);
            right = round(right, left, even);
        }
        let (first, second) = (compress(right), compress(xor(left, rows[KEY_ROWS - 1])));
        [second[0], first[0], second[1], first[1], second[2], first[2], second[3], first[3]]
    }
}

impl<const ENCRYPT: bool> LaneCipher<LANES> for Des<ENCRYPT> {
    const BLOCK: usize = BLOCK;
    const DIRECTION: Direction = if ENCRYPT { Direction::Encrypt } else { Direction::Decrypt };

    #[inline(always)]
    unsafe fn start(&mut self, lane: usize, key: *const Schedule, iv: *const u8) {
        self.keys[lane] = key.cast();
        // SAFETY: the caller promises a block at `iv`.
        unsafe { iv.copy_to_nonoverlapping(self.ivs[lane].as_mut_ptr(), Self::BLOCK) };
        self.fresh |= 1 << (lane % 4 * 16 + lane / 4);
    }

    #[inline(never)]
    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi,gfni,bmi2")]
    unsafe fn step(&mut self, chunks: &Chunks<LANES>) {
        let part = |lane: usize| (chunks.cursors[lane], usize::from(chunks.lens[lane]));
        let is_whole = chunks.lens == [CHUNK as u8; LANES];
        for group in 0..LANES / 4 {
            // SAFETY: the caller promises each lane's bytes.
            let pairs = swap_quarters(unsafe {
                match is_whole {
                    true => four!(L => _mm512_loadu_si512(part(4 * group + L).0.cast())),
                    false => four!(L => load_blocks::<BLOCK>(part(4 * group + L).0, part(4 * group + L).1)),
                }
            });
            four!(P => self.pairs[P][group / 8][group % 8] = pairs[P]);
        }
        if self.fresh != 0 {
            // SAFETY: the keys given to `new` and `start` are still live.
            unsafe { self.load_keys() };
        }
        let blocks = chunks.longest.div_ceil(BLOCK);
        for pair in 0..blocks.div_ceil(2).min(4) {
            let mut planes = transpose(permute_bits(self.pairs[pair]));
            for block in planes.iter_mut().take(blocks - 2 * pair) {
                let output = self.cipher(if ENCRYPT { xor(*block, self.chain) } else { *block });
                (self.chain, *block) =
                    if ENCRYPT { (output, output) } else { (*block, xor(output, self.chain)) };
            }
            self.pairs[pair] = permute_bits(transpose(planes));
        }
        for group in 0..LANES / 4 {
            let ciphered = swap_quarters(four!(P => self.pairs[P][group / 8][group % 8]));
            // SAFETY: as for the load.
            unsafe {
                match is_whole {
                    true => four!(L => _mm512_storeu_si512(part(4 * group + L).0.cast(), ciphered[L])),
                    false => {
                        four!(L => store_blocks::<BLOCK>(part(4 * group + L).0, part(4 * group + L).1, ciphered[L]))
                    }
                }
            };
        }
    }
}

impl<const ENCRYPT: bool> Drop for Des<ENCRYPT> {
    fn drop(&mut self) {
        self.rows.as_flattened_mut().iter_mut().for_each(Zeroize::zeroize);
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn round(old: Planes, input: Planes, key: &Planes) -> Planes {
    // SAFETY: a table is 64 bytes, and so is a vector.
    let tables = const { unsafe { std::mem::transmute::<[[u8; 64]; 8], Planes>(TABLES.substitute) } };
    let nodes = eight!(N => _mm512_permutexvar_epi8(input[SBOX_AT[N]], tables[SBOX_AT[N]]));
    let nodes = eight!(N => cross::<0, N>(&nodes));
    let nodes = eight!(N => cross::<1, N>(&nodes));
    let nodes = eight!(N => cross::<2, N>(&nodes));
    eight!(J => _mm512_ternarylogic_epi32::<XOR3>(old[J], nodes[LEAVES[J]], key[J]))
}

/// A node's value after a stage of the butterfly. A mask and its complement share a register.
#[inline]
#[target_feature(enable = "avx512f")]
fn cross<const STAGE: usize, const NODE: usize>(nodes: &Planes) -> __m512i {
    let (own, partner, taken) = (nodes[NODE], nodes[NODE ^ 1 << STAGE], TABLES.crossing[STAGE][NODE]);
    match taken & 1 {
        0 => _mm512_ternarylogic_epi32::<C_PICKS_B>(own, partner, _mm512_set1_epi8(taken as i8)),
        _ => _mm512_ternarylogic_epi32::<C_PICKS_A>(own, partner, _mm512_set1_epi8((taken ^ 63) as i8)),
    }
}

/// E: each S-box takes five bits from one byte of the half, and the sixth from its neighbour.
#[inline]
#[target_feature(enable = "avx512f,gfni")]
fn expand(half: [__m512i; 4]) -> Planes {
    eight!(J => {
        let (neighbour, bit) = if J.is_multiple_of(2) { ((J / 2 + 3) % 4, i8::MIN) } else { ((J / 2 + 1) % 4, 1) };
        let bits = _mm512_ternarylogic_epi32::<C_PICKS_B>(half[J / 2], half[neighbour], _mm512_set1_epi8(bit));
        _mm512_gf2p8affine_epi64_epi8::<0>(bits, _mm512_set1_epi64(TABLES.expand[J] as i64))
    })
}

#[inline]
#[target_feature(enable = "avx512f,gfni")]
fn compress(half: Planes) -> [__m512i; 4] {
    let nibbles = eight!(J => _mm512_gf2p8affine_epi64_epi8::<0>(half[J], _mm512_set1_epi64(TABLES.compress[J] as i64)));
    eight!(B => _mm512_xor_si512(nibbles[2 * B], nibbles[2 * B + 1]); 0 1 2 3)
}

#[inline]
#[target_feature(enable = "avx512f")]
fn xor(a: Planes, b: Planes) -> Planes {
    eight!(P => _mm512_xor_si512(a[P], b[P]))
}

/// Transposes the bits of each block, by making the block the matrix. This is both IP and its inverse.
#[inline]
#[target_feature(enable = "avx512f,gfni")]
fn permute_bits(blocks: [Planes; 2]) -> [Planes; 2] {
    let columns = _mm512_set1_epi64(0x0102_0408_1020_4080);
    eight!(H => eight!(P => _mm512_gf2p8affine_epi64_epi8::<0>(columns, blocks[H][P])); 0 1)
}

/// Transposes 16 by 16 bytes within each quarter of the vectors, as four perfect shuffles.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn transpose(mut rows: [Planes; 2]) -> [Planes; 2] {
    for _ in 0..4 {
        rows = eight!(H => eight!(P => {
            let (upper, lower) = (rows[0][4 * H + P / 2], rows[1][4 * H + P / 2]);
            if P.is_multiple_of(2) { _mm512_unpacklo_epi8(upper, lower) } else { _mm512_unpackhi_epi8(upper, lower) }
        }); 0 1);
    }
    rows
}

/// Sixteen bytes from each lane, four lanes to a vector.
///
/// # Safety
/// Each place must have sixteen bytes at `offset`, and the processor must have AVX-512.
#[inline(always)]
unsafe fn load(places: &[*const u8; LANES], offset: usize) -> [Planes; 2] {
    // SAFETY: the caller's promise.
    unsafe {
        eight!(H => eight!(P => {
            let [a, b, c, d] = four!(L => _mm_loadu_si128(places[32 * H + 4 * P + L].add(offset).cast()));
            let two = _mm512_inserti32x4::<1>(_mm512_castsi128_si512(a), b);
            _mm512_inserti32x4::<3>(_mm512_inserti32x4::<2>(two, c), d)
        }); 0 1)
    }
}
