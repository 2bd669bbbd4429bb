//! DES-CBC on 32 packets at once, one byte lane each. See `des_tables::avx2` for the representation.
//!
//! An S-box is four shuffles and three blends. No address and no branch depends on a key or on data.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::offset_of;

use zeroize::Zeroize;

use crate::des_standard::{KEY_ROWS, half_bit};
use crate::des_tables::avx2::{ENTERS, Linear, POSITIONS, TABLES};
use crate::lanes::{Chunks, LaneCipher};
use crate::prefetch::prefetch;
use crate::tasks::CHUNK;
use crate::{Direction, Schedule};

pub(super) const LANES: usize = 32;
const BLOCK: usize = 8;

/// Eight vectors: a block as byte planes, or a key row.
type Planes = [__m256i; 8];
type Half = [__m256i; 4];

/// Where a schedule has this kernel's key rows.
const ROWS_AT: usize = offset_of!(Schedule, inverse_rows);

/// They lie beyond what [`Schedule::prefetch`] fetches.
#[inline]
pub(super) fn prefetch_rows(key: *const Schedule) {
    (0..3).for_each(|line| prefetch(key.wrapping_byte_add(ROWS_AT + 64 * line)));
}

/// The state of 32 lanes. `ENCRYPT` chooses the direction.
pub(super) struct Des<const ENCRYPT: bool> {
    keys: [*mut u8; LANES],
    ivs: [[u8; 16]; LANES],
    /// All ones for each lane that has started since the last step.
    fresh: [u8; LANES],
    rows: [Planes; KEY_ROWS],
    chain: Planes,
    scratch: Scratch,
}

impl<const ENCRYPT: bool> Des<ENCRYPT> {
    /// Idle lanes run too, and read their key rows from `any_key`.
    #[target_feature(enable = "avx2")]
    pub(super) fn new(any_key: *const Schedule) -> Self {
        let zero = [_mm256_setzero_si256(); 8];
        Self {
            keys: [any_key.cast_mut().cast(); LANES],
            ivs: [[0; 16]; LANES],
            fresh: [0; LANES],
            rows: [zero; KEY_ROWS],
            chain: zero,
            scratch: Scratch::NEW,
        }
    }

    #[inline(never)]
    #[target_feature(enable = "avx2")]
    unsafe fn load_keys(&mut self) {
        for pair in 0..KEY_ROWS / 2 {
            // SAFETY: every lane points at a live schedule, which has this row pair.
            let [first, second] = unsafe { load(&self.keys, ROWS_AT + 16 * pair) };
            let place = |row| if ENCRYPT { row } else { KEY_ROWS - 1 - row };
            (self.rows[place(2 * pair)], self.rows[place(2 * pair + 1)]) = (first, second);
        }
        // SAFETY: each IV has sixteen bytes, and the flags are one vector.
        let ([ivs, _], fresh) = unsafe {
            (
                load(&self.ivs.each_mut().map(|iv| iv.as_mut_ptr()), 0),
                _mm256_loadu_si256(self.fresh.as_ptr().cast()),
            )
        };
        let ivs = permute_bits(ivs);
        self.chain = eight!(P => _mm256_blendv_epi8(self.chain[P], ivs[P], fresh));
        self.fresh = [0; LANES];
    }

    /// One block in every lane. Plane `c` holds bit column `c` of the block, which is one byte of IP's output.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn cipher(&self, block: Planes) -> Planes {
        // Hidden from the optimizer, which would otherwise copy rows to the stack, where nothing wipes them.
        let rows = std::hint::black_box(&self.rows);
        let mut left = four!(B => apply(&TABLES.arrange[B], block[2 * B + 1]));
        let mut right = four!(B => _mm256_xor_si256(apply(&TABLES.arrange[B], block[2 * B]), rows[0][B]));
        for [odd, even] in rows[1..KEY_ROWS - 1].as_chunks().0 {
            left = round(left, right, odd);
            right = round(right, left, even);
        }
        let first = four!(B => apply(&TABLES.restore[B], right[B]));
        let second = four!(B => apply(&TABLES.restore[B], _mm256_xor_si256(left[B], rows[KEY_ROWS - 1][B])));
        [second[0], first[0], second[1], first[1], second[2], first[2], second[3], first[3]]
    }
}

impl<const ENCRYPT: bool> LaneCipher<LANES> for Des<ENCRYPT> {
    const BLOCK: usize = BLOCK;
    const DIRECTION: Direction = if ENCRYPT { Direction::Encrypt } else { Direction::Decrypt };

    #[inline(always)]
    unsafe fn start(&mut self, lane: usize, key: *const Schedule, iv: *const u8) {
        (self.keys[lane], self.fresh[lane]) = (key.cast_mut().cast(), u8::MAX);
        // SAFETY: the caller promises a block at `iv`.
        unsafe { iv.copy_to_nonoverlapping(self.ivs[lane].as_mut_ptr(), BLOCK) };
    }

    #[inline(never)]
    #[target_feature(enable = "avx2")]
    unsafe fn step(&mut self, chunks: &Chunks<LANES>) {
        if self.fresh != [0; LANES] {
            // SAFETY: the keys given to `new` and `start` are still live.
            unsafe { self.load_keys() };
        }
        // SAFETY: the caller promises each lane's bytes.
        let places = unsafe { self.scratch.open(chunks) };
        let blocks = chunks.longest.div_ceil(BLOCK);
        for pair in 0..blocks.div_ceil(2) {
            // SAFETY: `open` gave each lane a whole chunk.
            let mut planes = unsafe { load(&places, 16 * pair) };
            for block in planes.iter_mut().take(blocks - 2 * pair) {
                let (input, chain) = (permute_bits(*block), self.chain);
                let output = self.cipher(if ENCRYPT { xor(input, chain) } else { input });
                self.chain = if ENCRYPT { output } else { input };
                *block = permute_bits(if ENCRYPT { output } else { xor(output, chain) });
            }
            // SAFETY: as for the load.
            unsafe { store(&places, 16 * pair, &planes) };
        }
        // SAFETY: as for `open`.
        unsafe { self.scratch.close(chunks) };
    }
}

impl<const ENCRYPT: bool> Drop for Des<ENCRYPT> {
    fn drop(&mut self) {
        self.rows.as_flattened_mut().iter_mut().for_each(Zeroize::zeroize);
    }
}

/// Stands in for masked loads and stores, which AVX2 has only for whole words: short chunks are ciphered here.
struct Scratch([[u8; CHUNK]; LANES]);

impl Scratch {
    const NEW: Self = Self([[0; CHUNK]; LANES]);

    /// A whole chunk for each lane. A residual goes in as zeros, so that in CBC it comes out as its pad.
    ///
    /// # Safety
    /// Each cursor must have its length to read.
    #[inline(always)]
    unsafe fn open(&mut self, chunks: &Chunks<LANES>) -> [*mut u8; LANES] {
        let mut places = chunks.cursors;
        for ((place, len), scratch) in places.iter_mut().zip(chunks.lens).zip(&mut self.0) {
            if len == 0 {
                *place = scratch.as_mut_ptr();
            } else if usize::from(len) < CHUNK {
                *scratch = [0; CHUNK];
                // SAFETY: the caller's promise.
                unsafe {
                    place.copy_to_nonoverlapping(scratch.as_mut_ptr(), usize::from(len) / BLOCK * BLOCK)
                };
                *place = scratch.as_mut_ptr();
            }
        }
        places
    }

    /// Writes the short chunks back.
    ///
    /// # Safety
    /// Each cursor must have its length to read and write.
    #[inline(always)]
    unsafe fn close(&self, chunks: &Chunks<LANES>) {
        for ((cursor, len), scratch) in chunks.cursors.into_iter().zip(chunks.lens).zip(&self.0) {
            if (1..CHUNK).contains(&len.into()) {
                // SAFETY: the caller's promise.
                let bytes = unsafe { std::slice::from_raw_parts_mut(cursor, len.into()) };
                let (whole, residual) = bytes.split_at_mut(usize::from(len) / BLOCK * BLOCK);
                whole.copy_from_slice(&scratch[..whole.len()]);
                residual.iter_mut().zip(&scratch[whole.len()..]).for_each(|(byte, pad)| *byte ^= pad);
            }
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn round(old: Half, input: Half, key: &Planes) -> Half {
    let (outer, mut nodes) =
        (four!(B => _mm256_xor_si256(input[B], key[4 + B])), [_mm256_setzero_si256(); 4]);
    eight!(J => {
        const BITS: [usize; 2] = [half_bit(6 * J), half_bit(6 * J + 5)];
        let index = keep(_mm256_srli_epi16::<{ POSITIONS[4 * J] as i32 & 4 }>(input[J / 2]), 15);
        let [a, b, c, d] = four!(ROW => look_up(&TABLES.substitute[J][ROW], index));
        let [first, last] =
            eight!(E => _mm256_slli_epi16::<{ 7 - POSITIONS[BITS[E]] as i32 }>(outer[BITS[E] / 8]); 0 1);
        let value = _mm256_blendv_epi8(_mm256_blendv_epi8(a, b, last), _mm256_blendv_epi8(c, d, last), first);
        nodes[ENTERS[J]] = _mm256_or_si256(nodes[ENTERS[J]], value);
    });
    // Every node always holds eight bits, so what one takes from its partner it also gives.
    eight!(STAGE => four!(N => if N & 1 << STAGE == 0 {
        let (own, partner) = (nodes[N], nodes[N | 1 << STAGE]);
        let moved = keep(_mm256_xor_si256(own, partner), TABLES.crossing[STAGE][N]);
        (nodes[N], nodes[N | 1 << STAGE]) = (_mm256_xor_si256(own, moved), _mm256_xor_si256(partner, moved));
    }); 0 1);
    four!(B => _mm256_xor_si256(_mm256_xor_si256(old[B], key[B]), nodes[B]))
}

#[inline]
#[target_feature(enable = "avx2")]
fn apply([low, high]: &Linear, bytes: __m256i) -> __m256i {
    _mm256_xor_si256(look_up(low, keep(bytes, 15)), look_up(high, keep(_mm256_srli_epi16::<4>(bytes), 15)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn look_up(table: &[u8; 16], indices: __m256i) -> __m256i {
    // SAFETY: the table is as long as the half vector.
    _mm256_shuffle_epi8(
        _mm256_broadcastsi128_si256(unsafe { _mm_loadu_si128(table.as_ptr().cast()) }),
        indices,
    )
}

#[inline]
#[target_feature(enable = "avx2")]
fn keep(bytes: __m256i, bits: u8) -> __m256i {
    _mm256_and_si256(bytes, _mm256_set1_epi8(bits as i8))
}

#[inline]
#[target_feature(enable = "avx2")]
fn xor(a: Planes, b: Planes) -> Planes {
    eight!(P => _mm256_xor_si256(a[P], b[P]))
}

/// Bit `7 - c` of plane `p` becomes bit `7 - p` of plane `c`. This is both IP and its inverse.
#[inline]
#[target_feature(enable = "avx2")]
fn permute_bits(mut planes: Planes) -> Planes {
    eight!(STAGE => eight!(P => if P & 1 << STAGE == 0 {
        const DISTANCE: i32 = 1 << STAGE;
        let (first, second) = (planes[P], planes[P | 1 << STAGE]);
        let moved = keep(_mm256_xor_si256(first, _mm256_srli_epi16::<DISTANCE>(second)), [0x55, 0x33, 0x0f][STAGE]);
        planes[P] = _mm256_xor_si256(first, moved);
        planes[P | 1 << STAGE] = _mm256_xor_si256(second, _mm256_slli_epi16::<DISTANCE>(moved));
    }); 0 1 2);
    planes
}

/// Transposes 16 by 16 bytes within each half of the vectors, as four perfect shuffles. It gives the first eight vectors or the
/// last, since all sixteen would not stay in registers.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose<const PART: usize>(rows: &[Planes; 2]) -> Planes {
    let shuffle = |part: usize, upper, lower| {
        if part == 0 { _mm256_unpacklo_epi8(upper, lower) } else { _mm256_unpackhi_epi8(upper, lower) }
    };
    // Hidden from the optimizer, which would otherwise load the rows once for both parts.
    let [upper, lower] = std::hint::black_box(rows);
    let mut part = eight!(P => shuffle(PART, upper[P], lower[P]));
    for _ in 0..3 {
        part = eight!(P => shuffle(P % 2, part[P / 2], part[P / 2 + 4]));
    }
    part
}

/// Sixteen bytes from each lane, as byte planes.
///
/// # Safety
/// Each place must have sixteen bytes at `offset`.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn load(places: &[*mut u8; LANES], offset: usize) -> [Planes; 2] {
    let places = std::hint::black_box(places);
    let place = |lane: usize| places[lane].wrapping_add(offset).cast();
    // SAFETY: the caller's promise.
    let rows = unsafe {
        eight!(H => eight!(P => _mm256_loadu2_m128i(place(16 + 8 * H + P), place(8 * H + P))); 0 1)
    };
    eight!(PART => transpose::<PART>(&rows); 0 1)
}

/// # Safety
/// As for [`load`].
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn store(places: &[*mut u8; LANES], offset: usize, planes: &[Planes; 2]) {
    let places = std::hint::black_box(places);
    let place = |lane: usize| places[lane].wrapping_add(offset).cast();
    eight!(H => {
        let rows = transpose::<H>(planes);
        // SAFETY: the caller's promise.
        eight!(P => unsafe { _mm256_storeu2_m128i(place(16 + 8 * H + P), place(8 * H + P), rows[P]) });
    }; 0 1);
}
