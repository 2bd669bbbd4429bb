//! The classifier's vector kernels: the scan, and the bitset search on whole vectors.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::bitset::{self, Bitsets};
use super::scan::{Column, Scan, word_of};
use crate::cipher::Kernel;

/// `a | (b & c)`.
const OR_AND: i32 = 0xf8;

/// Proof that the processor has AVX2, or AVX-512.
#[derive(Clone, Copy)]
pub(super) struct Vectors {
    avx512: bool,
}

impl Vectors {
    pub(super) fn new(kernel: Kernel) -> Option<Self> {
        match kernel.check().ok()? {
            Kernel::Avx512 => Some(Self { avx512: true }),
            Kernel::Avx2 => Some(Self { avx512: false }),
            _ => None,
        }
    }

    /// The first pattern that matches, or a number past the last.
    #[inline(always)]
    pub(super) fn scan<const N: usize>(self, scan: &Scan<N>, key: &[u8; N]) -> usize {
        // SAFETY: `self` proves the features.
        unsafe { if self.avx512 { scan_avx512(scan, key) } else { scan_avx2(scan, key) } }
    }

    #[inline]
    pub(super) fn search<const N: usize, const WORDS: usize>(
        self,
        bitsets: &Bitsets<N, WORDS>,
        key: &[u8; N],
    ) -> Option<usize> {
        // SAFETY: `self` proves the features.
        unsafe { if self.avx512 { search_avx512(bitsets, key) } else { search_avx2(bitsets, key) } }
    }
}

#[inline]
#[target_feature(enable = "avx512f,bmi2")]
fn scan_avx512<const N: usize>(scan: &Scan<N>, key: &[u8; N]) -> usize {
    scan.find(|columns| {
        let mut wrong = _mm512_setzero_si512();
        for (word, Column { values, masks }) in columns.iter().enumerate() {
            // SAFETY: each array is one vector.
            let [values, masks] =
                [values, masks].map(|lanes| unsafe { _mm512_loadu_si512(lanes.as_ptr().cast()) });
            let difference = _mm512_xor_si512(_mm512_set1_epi32(word_of(key, word) as i32), values);
            wrong = _mm512_ternarylogic_epi32::<OR_AND>(wrong, difference, masks);
        }
        _mm512_testn_epi32_mask(wrong, wrong)
    })
}

#[inline]
#[target_feature(enable = "avx2")]
fn scan_avx2<const N: usize>(scan: &Scan<N>, key: &[u8; N]) -> usize {
    scan.find(|columns| {
        let half = |first: usize| {
            let mut wrong = _mm256_setzero_si256();
            for (word, Column { values, masks }) in columns.iter().enumerate() {
                // SAFETY: each array is two vectors.
                let load = |lanes: &[u32]| unsafe { _mm256_loadu_si256(lanes[first..].as_ptr().cast()) };
                let difference = _mm256_xor_si256(_mm256_set1_epi32(word_of(key, word) as i32), load(values));
                wrong = _mm256_or_si256(wrong, _mm256_and_si256(difference, load(masks)));
            }
            let right = _mm256_cmpeq_epi32(wrong, _mm256_setzero_si256());
            (_mm256_movemask_ps(_mm256_castsi256_ps(right)) as u16) << first
        };
        half(0) | half(8)
    })
}

#[target_feature(enable = "avx512f,avx512vl,bmi2")]
fn search_avx512<const N: usize, const WORDS: usize>(
    bitsets: &Bitsets<N, WORDS>,
    key: &[u8; N],
) -> Option<usize> {
    bitsets.find(key, |set| {
        if WORDS < 8 {
            return bitset::lowest(set);
        }
        let occupied = set.as_chunks::<8>().0.iter().rev().fold(0_u32, |later, words| {
            // SAFETY: eight words are one vector.
            let words = unsafe { _mm512_loadu_si512(words.as_ptr().cast()) };
            later << 8 | u32::from(_mm512_test_epi64_mask(words, words))
        });
        let word = occupied.trailing_zeros() as usize;
        set.get(word).map(|bits| 64 * word + bits.trailing_zeros() as usize)
    })
}

#[target_feature(enable = "avx2")]
fn search_avx2<const N: usize, const WORDS: usize>(
    bitsets: &Bitsets<N, WORDS>,
    key: &[u8; N],
) -> Option<usize> {
    bitsets.find(key, |set| {
        if WORDS < 4 {
            return bitset::lowest(set);
        }
        let empty = set.as_chunks::<4>().0.iter().rev().fold(0, |later, words| {
            // SAFETY: four words are one vector.
            let words = unsafe { _mm256_loadu_si256(words.as_ptr().cast()) };
            later << 4
                | _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(words, _mm256_setzero_si256())))
        });
        let word = empty.trailing_ones() as usize;
        set.get(word).map(|bits| 64 * word + bits.trailing_zeros() as usize)
    })
}
