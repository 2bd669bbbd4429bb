//! The vectors that the bitsliced kernel is written over. Each holds one bit of 256 lanes, in two halves of 16 bytes.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

pub(crate) const AND: i32 = 0xc0;
pub(crate) const OR: i32 = 0xfc;
pub(crate) const XOR: i32 = 0x3c;

/// # Safety
/// Every method needs its type's processor features, and a pointer to a half must have 16 bytes. Any 32 bytes must be a value.
pub(crate) trait Plane: Copy {
    /// Whether a gate may have any truth table. Otherwise it is AND, OR, XOR or AND NOT of its first two inputs.
    const THREE_INPUTS: bool;

    /// Runs `work` in a function of its own, so that its registers are allotted alike wherever it is called.
    unsafe fn apart(work: impl FnOnce());
    unsafe fn repeat(byte: u8) -> Self;
    unsafe fn gather(halves: [*const u8; 2]) -> Self;
    unsafe fn scatter(self, halves: [*mut u8; 2]);
    unsafe fn gate<const TABLE: i32>(a: Self, b: Self, c: Self) -> Self;
    /// Of each 16 bits, to the left and to the right.
    unsafe fn raise<const BITS: i32>(self) -> Self;
    unsafe fn lower<const BITS: i32>(self) -> Self;
    /// In each half, the bytes of both by turns: the first eight of each, and then the last.
    unsafe fn interleave(self, other: Self) -> [Self; 2];

    #[inline(always)]
    unsafe fn load(at: *const u8) -> Self {
        // SAFETY: the caller's promise of 32 bytes.
        unsafe { at.cast::<Self>().read_unaligned() }
    }

    #[inline(always)]
    unsafe fn store(self, at: *mut u8) {
        // SAFETY: the caller's promise of 32 bytes.
        unsafe { at.cast::<Self>().write_unaligned(self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::gate::<XOR>(self, other, other) }
    }
}

/// A register of AVX2, or with `TERNARY` one of AVX-512VL.
#[derive(Clone, Copy)]
pub(crate) struct Ymm<const TERNARY: bool>(__m256i);

impl<const TERNARY: bool> Plane for Ymm<TERNARY> {
    const THREE_INPUTS: bool = TERNARY;

    #[inline(always)]
    unsafe fn apart(work: impl FnOnce()) {
        #[inline(never)]
        #[target_feature(enable = "avx2")]
        fn binary(work: impl FnOnce()) {
            work();
        }
        #[inline(never)]
        #[target_feature(enable = "avx2,avx512f,avx512vl")]
        fn ternary(work: impl FnOnce()) {
            work();
        }
        // SAFETY: the caller's promise.
        unsafe { if TERNARY { ternary(work) } else { binary(work) } }
    }

    methods! {
        repeat(byte: u8) -> Self = Self(_mm256_set1_epi8(byte as i8));
        gather(halves: [*const u8; 2]) -> Self = Self(_mm256_loadu2_m128i(halves[1].cast(), halves[0].cast()));
        scatter(self, halves: [*mut u8; 2]) = _mm256_storeu2_m128i(halves[1].cast(), halves[0].cast(), self.0);
        interleave(self, other: Self) -> [Self; 2] =
            [Self(_mm256_unpacklo_epi8(self.0, other.0)), Self(_mm256_unpackhi_epi8(self.0, other.0))];
        raise<BITS>(self) -> Self = Self(_mm256_slli_epi16::<BITS>(self.0));
        lower<BITS>(self) -> Self = Self(_mm256_srli_epi16::<BITS>(self.0));
        gate<TABLE>(a: Self, b: Self, c: Self) -> Self = Self(match TABLE {
            AND => _mm256_and_si256(a.0, b.0),
            OR => _mm256_or_si256(a.0, b.0),
            XOR => _mm256_xor_si256(a.0, b.0),
            _ if TERNARY => _mm256_ternarylogic_epi32::<TABLE>(a.0, b.0, c.0),
            _ => _mm256_andnot_si256(a.0, b.0),
        });
    }
}

/// Runs the three-input circuits on any processor.
#[cfg(test)]
#[derive(Clone, Copy)]
pub(crate) struct Plain([u8; 32]);

#[cfg(test)]
impl Plain {
    fn of_words(word: impl Fn(usize) -> u64) -> Self {
        Self([0, 1, 2, 3].map(|place| word(place).to_le_bytes()).as_flattened().try_into().unwrap())
    }

    /// All but the top `without` of each 16 bits.
    fn low_bits(without: i32) -> u64 {
        0x0001_0001_0001_0001 * (0xffff >> without)
    }

    fn word(self, place: usize) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[place])
    }
}

#[cfg(test)]
impl Plane for Plain {
    const THREE_INPUTS: bool = true;

    methods! {
        apart(work: impl FnOnce()) = work();
        repeat(byte: u8) -> Self = Self([byte; 32]);
        gather(halves: [*const u8; 2]) -> Self = Self(std::array::from_fn(|at| *halves[at / 16].add(at % 16)));
        scatter(self, halves: [*mut u8; 2]) = (0..32).for_each(|at| *halves[at / 16].add(at % 16) = self.0[at]);
        interleave(self, other: Self) -> [Self; 2] =
            [0, 8].map(|start| Self(std::array::from_fn(|at| [self, other][at % 2].0[(at & 16) + start + at % 16 / 2])));
        raise<BITS>(self) -> Self = Self::of_words(|at| (self.word(at) & Self::low_bits(BITS)) << BITS);
        lower<BITS>(self) -> Self = Self::of_words(|at| (self.word(at) >> BITS) & Self::low_bits(BITS));
        gate<TABLE>(a: Self, b: Self, c: Self) -> Self =
            Self::of_words(|at| super::circuits::apply(TABLE, [a.word(at), b.word(at), c.word(at)]));
    }
}
