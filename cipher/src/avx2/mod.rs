//! The AVX2 kernels.
#![allow(unsafe_code)]

mod aes;
mod crc;
mod des;
mod vector;

use std::arch::x86_64::{__m128i, __m256i};

use sheath_wire::checksum::CRC_LEN;

use super::batch::Kernels;
use super::lanes::Lanes;
use super::sliced::{Rival, Sliced, Ymm};
use super::tasks::Task;
use super::{Kernel, Schedule, Unsupported};

/// Whether AES and the CRC take two blocks in an instruction, or one. A value proves that the processor can.
#[derive(Clone, Copy, Debug)]
pub(super) struct Width {
    two_blocks: bool,
}

/// Calls a function of [`vector::Vector`] code, compiled for this width's features.
macro_rules! at_width {
    ($width:expr, $module:ident::$name:ident $(<$rows:ident>)? ($($argument:ident: $type:ty),*) -> $output:ty) => {{
        #[target_feature(enable = "avx2,aes,pclmulqdq")]
        unsafe fn narrow$(<const $rows: usize>)?($($argument: $type),*) -> $output {
            // SAFETY: the caller's promise.
            unsafe { $module::$name::<__m128i $(, $rows)?>($($argument),*) }
        }
        #[target_feature(enable = "avx2,aes,pclmulqdq,vaes,vpclmulqdq")]
        unsafe fn wide$(<const $rows: usize>)?($($argument: $type),*) -> $output {
            // SAFETY: the caller's promise.
            unsafe { $module::$name::<__m256i $(, $rows)?>($($argument),*) }
        }
        if $width.two_blocks { wide$(::<$rows>)?($($argument),*) } else { narrow$(::<$rows>)?($($argument),*) }
    }};
}

impl Width {
    pub(super) fn widest() -> Result<Self, Unsupported> {
        let two_blocks = is_x86_feature_detected!("vaes") && is_x86_feature_detected!("vpclmulqdq");
        Kernel::Avx2.check().map(|_| Self { two_blocks })
    }

    #[inline]
    pub(super) fn crc(self, frame: &[u8]) -> [u8; CRC_LEN] {
        // SAFETY: `self` proves the features.
        unsafe { at_width!(self, crc::crc(frame: &[u8]) -> [u8; CRC_LEN]) }
    }
}

/// The [`Rival::pace`] of the lane kernel, as measured on Zen 3.
const PACE: usize = 112;

pub(super) struct Avx2 {
    sliced: Sliced<Ymm<false>>,
    des: Lanes<{ des::LANES }>,
    width: Width,
}

impl Avx2 {
    pub(super) fn new(width: Width) -> Self {
        Self::with_pace(width, PACE)
    }

    pub(super) fn with_pace(width: Width, pace: usize) -> Self {
        Self { sliced: Sliced::new(Rival { lanes: des::LANES, pace }), des: Lanes::new(), width }
    }
}

impl Kernels for Avx2 {
    #[target_feature(enable = "avx2")]
    unsafe fn des<const ENCRYPT: bool>(&mut self, tasks: &[Task]) {
        // SAFETY: the caller's promise.
        let tasks = unsafe { self.sliced.run(ENCRYPT, tasks) };
        let Some(first) = tasks.first() else { return };
        tasks.iter().for_each(|task| des::prefetch_rows(task.key));
        // SAFETY: what is left of the tasks is as sound as they were.
        unsafe { self.des.run(&mut des::Des::<ENCRYPT>::new(first.key), tasks) }
    }

    unsafe fn encrypt_aes<const ROWS: usize>(&mut self, tasks: &[Task]) {
        // SAFETY: the caller's promise, and the width proves the features.
        unsafe { at_width!(self.width, aes::encrypt<ROWS>(tasks: &[Task]) -> ()) }
    }

    #[inline]
    fn decrypt_aes<const ROWS: usize>(&self, key: &Schedule, data: &mut [u8]) {
        // SAFETY: the width proves the features.
        unsafe { at_width!(self.width, aes::decrypt<ROWS>(key: &Schedule, data: &mut [u8]) -> ()) }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, RngExt, SeedableRng};
    use sheath_wire::{Suite, TrafficKey, checksum};

    use super::*;
    use crate::batch::Batch;
    use crate::{Direction, portable};

    /// The tests of the public interface reach only the widest that the processor has.
    #[test]
    fn one_block_vectors_equal_the_portable_kernel_at_every_length() {
        let Ok(narrow) = Width::widest().map(|_| Width { two_blocks: false }) else { return };
        let (mut rng, mut batch) = (StdRng::seed_from_u64(1), Batch::new(Avx2::new(narrow)));
        let mut clear: Vec<Vec<u8>> =
            (0..=2000).map(|len| (0..len).map(|_| rng.random()).collect()).collect();
        clear.iter().for_each(|frame| assert_eq!(narrow.crc(frame), checksum::crc(frame), "{}", frame.len()));
        for suite in [Suite::Aes128, Suite::Aes256] {
            rand::seq::SliceRandom::shuffle(&mut clear[..], &mut rng);
            let mut key = |_| Schedule::new(&TrafficKey::generate(suite, |bytes| rng.fill_bytes(bytes)));
            let keys: Vec<_> = clear.iter().map(&mut key).collect();
            let (mut expected, mut data) = (clear.clone(), clear.clone());
            keys.iter()
                .zip(&mut expected)
                .for_each(|(key, data)| portable::run(Direction::Encrypt, key, data));
            for (direction, result) in [(Direction::Encrypt, &expected), (Direction::Decrypt, &clear)] {
                batch.run(direction, keys.iter().zip(data.iter_mut().map(Vec::as_mut_slice)));
                assert!(data == *result, "{suite:?} {direction:?}");
            }
        }
    }
}
