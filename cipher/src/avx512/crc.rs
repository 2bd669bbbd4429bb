//! The Ethernet CRC, by carry-less multiplication of 64 bytes at a time.
//!
//! The frame is padded with zeros to a whole vector. The last multiplication takes the padding out again, with a
//! negative power of x, so a short frame costs one load and four multiplications.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{XOR3, first_bytes};
use crate::crc_tables::{DIVISOR, FINISH, RECIPROCAL, power};

#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vl,vpclmulqdq,pclmulqdq,bmi2")]
pub(crate) fn crc(frame: &[u8]) -> u32 {
    let (whole, last) = frame.split_at(frame.len().saturating_sub(1) / 64 * 64);
    // SAFETY: the mask keeps to the last bytes, and the factors are one aligned vector.
    let (tail, finish) = unsafe {
        let tail = _mm512_maskz_loadu_epi8(first_bytes(last.len()), last.as_ptr().cast());
        (tail, _mm512_load_si512(FINISH[last.len()].0.as_ptr().cast()))
    };
    // SAFETY: a chunk is one vector.
    let load = |chunk: &[u8; 64]| unsafe { _mm512_loadu_si512(chunk.as_ptr().cast()) };
    let mut sum = _mm512_zextsi128_si512(_mm_cvtsi32_si128(-1));
    if let Some((first, mut rest)) = whole.as_chunks().0.split_first() {
        sum = _mm512_xor_si512(sum, load(first));
        if let Some((second, later)) = rest.split_first() {
            // Two sums hide the multiplier's latency.
            let (mut other, pairs) = (load(second), later.as_chunks());
            for [even, odd] in pairs.0 {
                (sum, other) = (fold::<1024>(sum, load(even)), fold::<1024>(other, load(odd)));
            }
            (sum, rest) = (fold::<512>(sum, other), pairs.1);
        }
        sum = fold::<512>(rest.first().map_or(sum, |odd| fold::<512>(sum, load(odd))), tail);
    } else {
        sum = _mm512_xor_si512(sum, tail);
    }
    let sum = multiply_add(sum, finish, _mm512_setzero_si512());
    let sum = _mm256_xor_si256(_mm512_castsi512_si256(sum), _mm512_extracti64x4_epi64::<1>(sum));
    let sum = _mm_xor_si128(_mm256_castsi256_si128(sum), _mm256_extracti128_si256::<1>(sum));
    let barrett = _mm_set_epi64x(DIVISOR, RECIPROCAL);
    let multiple = _mm_clmulepi64_si128::<0x10>(_mm_clmulepi64_si128::<0x00>(sum, barrett), barrett);
    !(_mm_extract_epi32::<2>(_mm_xor_si128(sum, multiple)) as u32)
}

/// Moves `sum` on by `BITS`, and adds what lies there.
#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn fold<const BITS: i32>(sum: __m512i, next: __m512i) -> __m512i {
    let (low, high) = const { (power(BITS + 31) as i64, power(BITS - 33) as i64) };
    multiply_add(sum, _mm512_set4_epi64(high, low, high, low), next)
}

#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn multiply_add(sum: __m512i, factors: __m512i, next: __m512i) -> __m512i {
    let low = _mm512_clmulepi64_epi128::<0x00>(sum, factors);
    _mm512_ternarylogic_epi32::<XOR3>(low, _mm512_clmulepi64_epi128::<0x11>(sum, factors), next)
}
