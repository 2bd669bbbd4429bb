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

/// # Safety
/// Each place must have 16 bytes at `offset`. Like all here, it needs `P`'s features.
#[inline(always)]
pub(super) unsafe fn load<P: Plane>(
    halfway: &mut Halfway<P>,
    group: usize,
    places: &[*mut u8; GROUP],
    offset: usize,
) {
    // SAFETY: the caller's promise.
    let bits = unsafe {
        exchange_bits(
            eight!(L => P::gather([places[2 * L].wrapping_add(offset), places[2 * L + 1].wrapping_add(offset)])),
        )
    };
    eight!(BIT => halfway[BIT][group] = bits[BIT]);
}

/// # Safety
/// As for [`load`].
#[inline(always)]
pub(super) unsafe fn store<P: Plane>(
    halfway: &Halfway<P>,
    group: usize,
    places: &[*mut u8; GROUP],
    offset: usize,
) {
    // SAFETY: the caller's promise.
    unsafe {
        let lanes = exchange_bits(eight!(BIT => halfway[BIT][group]));
        eight!(L => lanes[L].scatter([places[2 * L].wrapping_add(offset), places[2 * L + 1].wrapping_add(offset)]));
    }
}

/// Also does IP.
#[inline(always)]
pub(super) unsafe fn to_planes<P: Plane>(halfway: &Halfway<P>, blocks: &mut [Block<P>; 2]) {
    for (bit, groups) in halfway.iter().enumerate() {
        let row = permuted(63 - bit);
        // SAFETY: the caller's promise.
        let bytes = unsafe { exchange_bytes(*groups) };
        eight!(B => eight!(BYTE => blocks[B].as_flattened_mut()[row + 7 - BYTE] = bytes[8 * B + BYTE]); 0 1);
    }
}

/// Takes the halves as the rounds leave them, and so swaps them before it undoes IP.
#[inline(always)]
pub(super) unsafe fn from_planes<P: Plane>(halfway: &mut Halfway<P>, blocks: &[Block<P>; 2]) {
    for (bit, groups) in halfway.iter_mut().enumerate() {
        let row = permuted(63 - bit) ^ 32;
        let bytes = sixteen!(N => blocks[N / 8].as_flattened()[row + 7 - N % 8]);
        // SAFETY: the caller's promise.
        *groups = unsafe { exchange_bytes(bytes) };
    }
}

/// Bit `b` of a byte of vector `v` becomes bit `v` of that byte of vector `b`.
#[inline(always)]
unsafe fn exchange_bits<P: Plane>(mut vectors: [P; 8]) -> [P; 8] {
    // SAFETY: the caller's promise.
    eight!(STAGE => eight!(V => if V & 1 << STAGE == 0 { unsafe {
        const DISTANCE: i32 = 1 << STAGE;
        let (first, second, mask) = (vectors[V], vectors[V | 1 << STAGE], P::repeat([0x55, 0x33, 0x0f][STAGE]));
        let moved = P::gate::<AND>(first.lower::<DISTANCE>().xor(second), mask, mask);
        (vectors[V], vectors[V | 1 << STAGE]) = (first.xor(moved.raise::<DISTANCE>()), second.xor(moved));
    }}); 0 1 2);
    vectors
}

/// Transposes 16 by 16 bytes within each half, as four perfect shuffles.
#[inline(always)]
unsafe fn exchange_bytes<P: Plane>(mut vectors: [P; 16]) -> [P; 16] {
    four!(_STAGE => {
        // SAFETY: the caller's promise.
        let pairs = unsafe { eight!(V => vectors[V].interleave(vectors[V + 8])) };
        vectors = sixteen!(V => pairs[V / 2][V % 2]);
    });
    vectors
}
