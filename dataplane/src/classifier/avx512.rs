//! The classifier's AVX-512 kernels: a scan of 16 rules at once, and the bitset search on whole vectors.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::bitset::{self, Bitsets};
use super::pattern::Pattern;
use crate::cipher::Kernel;

/// The most rules for which a scan beats the bitsets.
pub(super) const MAX_SCAN: usize = 32;

const LANES: usize = 16;
/// `a | (b & c)`.
const OR_AND: i32 = 0xf8;

/// Proof that the processor has AVX-512.
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

impl Avx512 {
    pub(super) fn new(kernel: Kernel) -> Option<Self> {
        (kernel.check() == Ok(Kernel::Avx512)).then_some(Self(()))
    }

    /// The first pattern that matches, or a number past the last.
    #[inline(always)]
    pub(super) fn scan<const N: usize>(self, scan: &Scan<N>, key: &[u8; N]) -> usize {
        // SAFETY: `self` proves the features.
        unsafe { scan.find(key) }
    }

    #[inline]
    pub(super) fn search<const N: usize, const WORDS: usize>(
        self,
        bitsets: &Bitsets<N, WORDS>,
        key: &[u8; N],
    ) -> Option<usize> {
        // SAFETY: `self` proves the features.
        unsafe { search(bitsets, key) }
    }
}

/// One 32-bit word of the values and masks of 16 rules.
#[repr(C, align(64))]
struct Column {
    values: [u32; LANES],
    masks: [u32; LANES],
}

/// Patterns in blocks of 16, a column for each word of the key.
pub(super) struct Scan<const N: usize> {
    columns: Box<[Column]>,
}

impl<const N: usize> Scan<N> {
    pub(super) fn new(patterns: &[Pattern<N>]) -> Self {
        let column = |block: &[Pattern<N>], word: usize| {
            let lanes = |bytes: fn(&Pattern<N>) -> &[u8; N]| {
                std::array::from_fn(|lane| block.get(lane).map_or(0, |rule| word_of(bytes(rule), word)))
            };
            Column { values: lanes(|rule| &rule.value), masks: lanes(|rule| &rule.mask) }
        };
        let columns =
            patterns.chunks(LANES).flat_map(|block| (0..N / 4).map(move |word| column(block, word)));
        Self { columns: columns.collect() }
    }

    #[inline]
    #[target_feature(enable = "avx512f,bmi2")]
    fn find(&self, key: &[u8; N]) -> usize {
        let mut matched = 0_u64;
        for (block, columns) in self.columns.chunks_exact(N / 4).enumerate() {
            let mut wrong = _mm512_setzero_si512();
            for (word, Column { values, masks }) in columns.iter().enumerate() {
                // SAFETY: each array is one vector.
                let [values, masks] =
                    [values, masks].map(|lanes| unsafe { _mm512_loadu_si512(lanes.as_ptr().cast()) });
                let difference = _mm512_xor_si512(_mm512_set1_epi32(word_of(key, word) as i32), values);
                wrong = _mm512_ternarylogic_epi32::<OR_AND>(wrong, difference, masks);
            }
            matched |= u64::from(_mm512_testn_epi32_mask(wrong, wrong)) << (LANES * block);
        }
        // Unused lanes match anything, and come last.
        matched.trailing_zeros() as usize
    }
}

#[inline(always)]
fn word_of<const N: usize>(bytes: &[u8; N], word: usize) -> u32 {
    u32::from_le_bytes(bytes.as_chunks().0[word])
}

#[target_feature(enable = "avx512f,avx512vl,bmi2")]
fn search<const N: usize, const WORDS: usize>(bitsets: &Bitsets<N, WORDS>, key: &[u8; N]) -> Option<usize> {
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
