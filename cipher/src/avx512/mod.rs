//! The AVX-512 kernels.
#![allow(unsafe_code)]

mod aes;
pub(super) mod crc;
mod des;

use std::arch::x86_64::*;
use std::sync::OnceLock;

use super::batch::{Batch, Kernels};
use super::lanes::Lanes;
use super::race;
use super::sliced::{self, Rival, Sliced, Ymm};
use super::tasks::Task;
use super::{Kernel, Schedule, Unsupported};

/// The `vpternlog` function `a ^ b ^ c`.
const XOR3: i32 = 0x96;

pub(super) struct Avx512 {
    sliced: Sliced<Ymm<true>>,
    des: Lanes<{ des::LANES }>,
}

impl Avx512 {
    pub(super) fn new() -> Result<Self, Unsupported> {
        static PACE: OnceLock<usize> = OnceLock::new();
        Kernel::Avx512.check()?;
        // Processors differ in whether 512-bit instructions cost more than 256-bit ones, so the two DES kernels race once.
        Self::with_pace(*PACE.get_or_init(|| {
            let [sliced, lanes] = [0, sliced::LANES].map(|pace| Self::with_pace(pace).map(Batch::new));
            sliced.ok().zip(lanes.ok()).map_or(sliced::LANES, |(sliced, lanes)| race::pace([sliced, lanes]))
        }))
    }

    /// See [`Rival::pace`].
    pub(super) fn with_pace(pace: usize) -> Result<Self, Unsupported> {
        let rival = Rival { lanes: des::LANES, pace };
        Kernel::Avx512.check().map(|_| Self { sliced: Sliced::new(rival), des: Lanes::new() })
    }
}

impl Kernels for Avx512 {
    #[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vbmi,gfni,bmi2")]
    unsafe fn des<const ENCRYPT: bool>(&mut self, tasks: &[Task]) {
        // SAFETY: the caller's promise, and what is left of the tasks is as sound as they were.
        unsafe {
            if let tasks @ [first, ..] = self.sliced.run(ENCRYPT, tasks) {
                tasks.iter().for_each(|task| (*task.key).prefetch());
                self.des.run(&mut des::Des::<ENCRYPT>::new(first.key), tasks);
            }
        }
    }

    unsafe fn encrypt_aes<const ROWS: usize>(&mut self, tasks: &[Task]) {
        // SAFETY: the caller's promise, and `self` proves the features.
        unsafe {
            tasks.iter().for_each(|task| (*task.key).prefetch());
            aes::encrypt::<ROWS>(tasks)
        }
    }

    #[inline]
    fn decrypt_aes<const ROWS: usize>(&self, key: &Schedule, data: &mut [u8]) {
        // SAFETY: `self` proves the features.
        unsafe { aes::decrypt::<ROWS>(key, data) }
    }
}

/// Transposes the sixteen quarters of four vectors.
#[inline]
#[target_feature(enable = "avx512f")]
fn swap_quarters([a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
    let (low_ab, high_ab) = (_mm512_shuffle_i64x2::<0x44>(a, b), _mm512_shuffle_i64x2::<0xee>(a, b));
    let (low_cd, high_cd) = (_mm512_shuffle_i64x2::<0x44>(c, d), _mm512_shuffle_i64x2::<0xee>(c, d));
    [
        _mm512_shuffle_i64x2::<0x88>(low_ab, low_cd),
        _mm512_shuffle_i64x2::<0xdd>(low_ab, low_cd),
        _mm512_shuffle_i64x2::<0x88>(high_ab, high_cd),
        _mm512_shuffle_i64x2::<0xdd>(high_ab, high_cd),
    ]
}

/// The mask of a vector's first `len` bytes, which are at most 255.
#[inline]
#[target_feature(enable = "bmi2")]
fn first_bytes(len: usize) -> u64 {
    _bzhi_u64(u64::MAX, len as u32)
}

/// The whole blocks among the `len` bytes at `at`, and then zeros. In CBC those come out as the residual's pad.
///
/// # Safety
/// `at` must have `len` bytes, and the processor the kernel's features.
#[inline(always)]
unsafe fn load_blocks<const BLOCK: usize>(at: *const u8, len: usize) -> __m512i {
    // SAFETY: the caller's promise.
    unsafe { _mm512_maskz_loadu_epi8(first_bytes(len & !(BLOCK - 1)), at.cast()) }
}

/// Writes back what became of [`load_blocks`], and pads the residual.
///
/// # Safety
/// As for the load.
#[inline(always)]
unsafe fn store_blocks<const BLOCK: usize>(at: *mut u8, len: usize, ciphered: __m512i) {
    // SAFETY: the caller's promise.
    unsafe {
        let all = first_bytes(len);
        let residual = _mm512_maskz_loadu_epi8(all ^ first_bytes(len & !(BLOCK - 1)), at.cast());
        _mm512_mask_storeu_epi8(at.cast(), all, _mm512_xor_si512(residual, ciphered));
    }
}
