//! Turns 16 bytes of each of 256 lanes into 128 bit planes, and back.
//!
//! Bits are exchanged within each group of 16 lanes, and then bytes between the groups. Each step is its own inverse.
#![allow(unsafe_code)]

use super::plane::{AND, Plane};
use super::rounds::{Block, permuted};

pub(super) const GROUPS: usize = 16;
pub(super) const GROUP: usize = 16;

/// Between the two steps: for each bit of a byte, a vector from each group.
pub(super) type Halfway<P> = [[P; GROUPS]; 8];

/// Takes a group's lanes, two to a vector.
///
/// # Safety
/// Like all here, it needs `P`'s features.
#[inline(always)]
pub(super) unsafe fn put<P: Plane>(halfway: &mut Halfway<P>, group: usize, lanes: [P; 8]) {
    // SAFETY: the caller's promise.
    let bits = unsafe { exchange_bits(lanes) };
    eight!(BIT => halfway[BIT][group] = bits[BIT]);
}

#[inline(always)]
pub(super) unsafe fn take<P: Plane>(halfway: &Halfway<P>, group: usize) -> [P; 8] {
    // SAFETY: the caller's promise.
    unsafe { exchange_bits(eight!(BIT => halfway[BIT][group])) }
}

/// Also does IP. If `CHAINS`, the first block is XORed with what the second was.
#[inline(always)]
pub(super) unsafe fn to_planes<P: Plane, const CHAINS: bool>(
    halfway: &Halfway<P>,
    blocks: &mut [Block<P>; 2],
) {
    let [first, second] = blocks.each_mut().map(|block| block.as_flattened_mut().as_chunks_mut::<8>().0);
    // SAFETY: the caller's promise.
    unsafe {
        for (bit, groups) in halfway.iter().enumerate() {
            let (row, bytes) = (row_of(bit), exchange_bytes::<P, 0>(*groups));
            first[row] = eight!(N => if CHAINS { bytes[7 - N].xor(second[row][N]) } else { bytes[7 - N] });
        }
        for (bit, groups) in halfway.iter().enumerate() {
            let bytes = exchange_bytes::<P, 1>(*groups);
            second[row_of(bit)] = eight!(N => bytes[7 - N]);
        }
    }
}

/// Also undoes IP.
#[inline(always)]
pub(super) unsafe fn from_planes<P: Plane>(halfway: &mut Halfway<P>, blocks: &[Block<P>; 2]) {
    let blocks = blocks.each_ref().map(|block| block.as_flattened().as_chunks::<8>().0);
    eight!(PART => for (bit, groups) in halfway.iter_mut().enumerate() {
        let bytes = sixteen!(N => blocks[N / 8][row_of(bit)][7 - N % 8]);
        // SAFETY: the caller's promise.
        groups.as_chunks_mut().0[PART] = unsafe { exchange_bytes::<P, PART>(bytes) };
    }; 0 1);
}

/// Makes planes in which each of `blocks` fills the four lanes of two neighbouring vectors.
#[inline(always)]
pub(super) unsafe fn spread<P: Plane>(
    blocks: &[[[u8; 8]; 4]; GROUPS],
    halfway: &mut Halfway<P>,
    planes: &mut Block<P>,
) {
    // SAFETY: the caller's promise, and two blocks are 16 bytes.
    unsafe {
        eight!(PART => for (pair, bytes) in halfway.iter_mut().enumerate().take(2) {
            // Hidden from the optimizer, which would otherwise keep keys on the stack, where nothing wipes them.
            let blocks = std::hint::black_box(blocks);
            let pairs = sixteen!(G => P::gather([blocks[G][2 * pair..].as_ptr().cast(); 2]));
            bytes.as_chunks_mut().0[PART] = exchange_bytes::<P, PART>(pairs);
        }; 0 1);
        for byte in 0..8 {
            let bits = exchange_bits(eight!(V => halfway[V / 4][8 * (V / 2 % 2) + byte]));
            eight!(BIT => planes.as_flattened_mut()[8 * row_of(BIT) + 7 - byte] = bits[BIT]);
        }
    }
}

/// IP puts this bit of every byte in one row of eight planes, the last byte first.
#[inline(always)]
fn row_of(bit: usize) -> usize {
    permuted(63 - bit) / 8
}

/// Bit `b` of a byte of vector `v` becomes bit `v` of that byte of vector `b`. Far pairs go first, so that equal neighbours share
/// their work.
#[inline(always)]
unsafe fn exchange_bits<P: Plane>(mut vectors: [P; 8]) -> [P; 8] {
    // SAFETY: the caller's promise.
    eight!(STAGE => eight!(V => if V & 1 << STAGE == 0 { unsafe {
        const DISTANCE: i32 = 1 << STAGE;
        let (first, second, mask) = (vectors[V], vectors[V | 1 << STAGE], P::repeat([0x55, 0x33, 0x0f][STAGE]));
        let moved = P::gate::<AND>(first.lower::<DISTANCE>().xor(second), mask, mask);
        (vectors[V], vectors[V | 1 << STAGE]) = (first.xor(moved.raise::<DISTANCE>()), second.xor(moved));
    }}); 2 1 0);
    vectors
}

/// Transposes 16 by 16 bytes within each half, as four perfect shuffles. It gives the first eight vectors or the last, since
/// all sixteen would not stay in registers.
#[inline(always)]
unsafe fn exchange_bytes<P: Plane, const PART: usize>(vectors: [P; 16]) -> [P; 8] {
    // SAFETY: the caller's promise.
    unsafe {
        let mut part = eight!(V => vectors[V].interleave(vectors[V + 8])[PART]);
        eight!(_STAGE => part = eight!(V => part[V / 2].interleave(part[V / 2 + 4])[V % 2]); 0 1 2);
        part
    }
}
