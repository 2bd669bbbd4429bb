//! Vectors of one 16-byte block or of two, so that AES and the CRC are written once for both.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

pub(super) const BLOCK: usize = 16;

/// # Safety
/// Every method needs the features of its [`super::Width`], and a pointer must have the bytes that it names.
pub(super) trait Vector: Copy + zeroize::Zeroize {
    const BLOCKS: usize;
    const BYTES: usize = Self::BLOCKS * BLOCK;

    /// The same block in each place.
    unsafe fn repeat(block: __m128i) -> Self;
    /// From the block at each place's own address.
    unsafe fn gather(at: impl Fn(usize) -> *const u8) -> Self;
    unsafe fn scatter(self, at: impl Fn(usize) -> *mut u8);
    /// The blocks that come one before each of these, if `previous` was the vector before.
    unsafe fn preceding(self, previous: Self) -> Self;
    unsafe fn first_block(self) -> __m128i;
    unsafe fn last_block(self) -> __m128i;

    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn and(self, other: Self) -> Self;
    unsafe fn encrypt(self, key: Self) -> Self;
    unsafe fn encrypt_last(self, key: Self) -> Self;
    unsafe fn decrypt(self, key: Self) -> Self;
    unsafe fn decrypt_last(self, key: Self) -> Self;
    /// Carry-less, of the low quadwords of each block and of the high ones.
    unsafe fn multiply_low(self, factors: Self) -> Self;
    unsafe fn multiply_high(self, factors: Self) -> Self;

    #[inline(always)]
    unsafe fn load(at: *const u8) -> Self {
        // SAFETY: the caller's promise, and any bytes are a vector.
        unsafe { at.cast::<Self>().read_unaligned() }
    }

    #[inline(always)]
    unsafe fn store(self, at: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { at.cast::<Self>().write_unaligned(self) }
    }
}

impl Vector for __m128i {
    const BLOCKS: usize = 1;

    methods! {
        repeat(block: __m128i) -> Self = block;
        gather(at: impl Fn(usize) -> *const u8) -> Self = Self::load(at(0));
        scatter(self, at: impl Fn(usize) -> *mut u8) = self.store(at(0));
        preceding(self, previous: Self) -> Self = previous;
        first_block(self) -> __m128i = self;
        last_block(self) -> __m128i = self;
        xor(self, other: Self) -> Self = _mm_xor_si128(self, other);
        and(self, other: Self) -> Self = _mm_and_si128(self, other);
        encrypt(self, key: Self) -> Self = _mm_aesenc_si128(self, key);
        encrypt_last(self, key: Self) -> Self = _mm_aesenclast_si128(self, key);
        decrypt(self, key: Self) -> Self = _mm_aesdec_si128(self, key);
        decrypt_last(self, key: Self) -> Self = _mm_aesdeclast_si128(self, key);
        multiply_low(self, factors: Self) -> Self = _mm_clmulepi64_si128::<0x00>(self, factors);
        multiply_high(self, factors: Self) -> Self = _mm_clmulepi64_si128::<0x11>(self, factors);
    }
}

impl Vector for __m256i {
    const BLOCKS: usize = 2;

    methods! {
        repeat(block: __m128i) -> Self = _mm256_broadcastsi128_si256(block);
        gather(at: impl Fn(usize) -> *const u8) -> Self = _mm256_loadu2_m128i(at(1).cast(), at(0).cast());
        scatter(self, at: impl Fn(usize) -> *mut u8) = _mm256_storeu2_m128i(at(1).cast(), at(0).cast(), self);
        preceding(self, previous: Self) -> Self = _mm256_permute2x128_si256::<0x21>(previous, self);
        first_block(self) -> __m128i = _mm256_castsi256_si128(self);
        last_block(self) -> __m128i = _mm256_extracti128_si256::<1>(self);
        xor(self, other: Self) -> Self = _mm256_xor_si256(self, other);
        and(self, other: Self) -> Self = _mm256_and_si256(self, other);
        encrypt(self, key: Self) -> Self = _mm256_aesenc_epi128(self, key);
        encrypt_last(self, key: Self) -> Self = _mm256_aesenclast_epi128(self, key);
        decrypt(self, key: Self) -> Self = _mm256_aesdec_epi128(self, key);
        decrypt_last(self, key: Self) -> Self = _mm256_aesdeclast_epi128(self, key);
        multiply_low(self, factors: Self) -> Self = _mm256_clmulepi64_epi128::<0x00>(self, factors);
        multiply_high(self, factors: Self) -> Self = _mm256_clmulepi64_epi128::<0x11>(self, factors);
    }
}
