//! The Ethernet CRC, by carry-less multiplication.
//!
//! AVX2 cannot mask a load by bytes, so the last vector is read back from the frame's end, and what it shares with
//! the one before is zeroed.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use sheath_wire::checksum::{self, CRC_LEN};

use super::vector::Vector;
use crate::crc_tables::{DIVISOR, FINISH, RECIPROCAL, power};

/// A window on these gives ones in the first bytes of a vector, or in the last.
static FIRST: [[u8; 32]; 2] = [[u8::MAX; 32], [0; 32]];
static LAST: [[u8; 32]; 2] = [[0; 32], [u8::MAX; 32]];

/// # Safety
/// The processor must have the vector's features.
#[inline(always)]
pub(super) unsafe fn crc<V: Vector>(frame: &[u8]) -> [u8; CRC_LEN] {
    let (count, rest) = (frame.len() / V::BYTES, frame.len() % V::BYTES);
    if count == 0 {
        return checksum::crc(frame);
    }
    // SAFETY: the caller's promise. The frame has `count` vectors, and each window lies inside its table.
    unsafe {
        let load = |vector: usize| V::load(frame.as_ptr().add(vector * V::BYTES));
        let (mut sum, mut next) = (load(0).xor(V::load(FIRST.as_flattened()[32 - CRC_LEN..].as_ptr())), 1);
        if count >= 8 {
            // Four sums hide the multiplier's latency.
            let mut sums = [sum, load(1), load(2), load(3)];
            next = 4;
            while next + 4 <= count {
                sums = four!(S => fold::<V, 4>(sums[S], load(next + S)));
                next += 4;
            }
            sum = fold::<V, 1>(fold::<V, 2>(sums[0], sums[2]), fold::<V, 2>(sums[1], sums[3]));
        }
        for vector in next..count {
            sum = fold::<V, 1>(sum, load(vector));
        }
        let mask = V::load(LAST.as_flattened()[32 - V::BYTES + rest..].as_ptr());
        let tail = V::load(frame.as_ptr().add(frame.len() - V::BYTES)).and(mask);
        let finish = |len: usize| V::load(FINISH[len].0.as_ptr().cast());
        let sum = multiply(sum, finish(V::BYTES + rest)).xor(multiply(tail, finish(V::BYTES)));
        let sum = if V::BLOCKS == 1 { sum.first_block() } else { sum.first_block().xor(sum.last_block()) };
        let barrett = _mm_set_epi64x(DIVISOR, RECIPROCAL);
        let multiple = _mm_clmulepi64_si128::<0x10>(sum.multiply_low(barrett), barrett);
        (!_mm_extract_epi32::<2>(sum.xor(multiple))).to_le_bytes()
    }
}

/// Moves `sum` on by `VECTORS`, and adds what lies there.
///
/// # Safety
/// As for [`crc`].
#[inline(always)]
unsafe fn fold<V: Vector, const VECTORS: usize>(sum: V, next: V) -> V {
    let [low, high] = const {
        let bits = (8 * V::BYTES * VECTORS) as i32;
        [power(bits + 31) as i64, power(bits - 33) as i64]
    };
    // SAFETY: the caller's promise.
    unsafe { multiply(sum, V::repeat(_mm_set_epi64x(high, low))).xor(next) }
}

/// # Safety
/// As for [`crc`].
#[inline(always)]
unsafe fn multiply<V: Vector>(sum: V, factors: V) -> V {
    // SAFETY: the caller's promise.
    unsafe { sum.multiply_low(factors).xor(sum.multiply_high(factors)) }
}
