//! The AVX2 kernels.
#![allow(unsafe_code)]

mod aes;
mod des;

use super::batch::Kernels;
use super::lanes::{Chunks, Lanes};
use super::tasks::{CHUNK, Task};
use super::{Kernel, Schedule, Unsupported};

pub(super) struct Avx2 {
    des: Lanes<{ des::LANES }>,
    aes: Lanes<{ aes::LANES }>,
}

impl Avx2 {
    pub(super) fn new() -> Result<Self, Unsupported> {
        Kernel::Avx2.check().map(|_| Self { des: Lanes::new(), aes: Lanes::new() })
    }
}

impl Kernels for Avx2 {
    #[target_feature(enable = "avx2")]
    unsafe fn des<const ENCRYPT: bool>(&mut self, tasks: &[Task]) {
        // SAFETY: the caller's promise.
        unsafe { self.des.run(&mut des::Des::<ENCRYPT>::new(tasks[0].key), tasks) }
    }

    #[target_feature(enable = "avx2,aes")]
    unsafe fn encrypt_aes<const ROWS: usize>(&mut self, tasks: &[Task]) {
        // SAFETY: the caller's promise.
        unsafe { self.aes.run(&mut aes::Aes::<ROWS>::new(tasks[0].key), tasks) }
    }

    #[inline]
    fn decrypt_aes<const ROWS: usize>(&self, key: &Schedule, data: &mut [u8]) {
        // SAFETY: `self` proves the features.
        unsafe { aes::decrypt::<ROWS>(key, data) }
    }
}

/// Stands in for masked loads and stores, which AVX2 has only for whole words: short chunks are ciphered here.
struct Scratch<const N: usize, const BLOCK: usize>([[u8; CHUNK]; N]);

impl<const N: usize, const BLOCK: usize> Scratch<N, BLOCK> {
    const NEW: Self = Self([[0; CHUNK]; N]);

    /// A whole chunk for each lane. A residual goes in as zeros, so that in CBC it comes out as its pad.
    ///
    /// # Safety
    /// Each cursor must have its length to read.
    #[inline(always)]
    unsafe fn open(&mut self, chunks: &Chunks<N>) -> [*mut u8; N] {
        let mut places = chunks.cursors;
        for ((place, len), scratch) in places.iter_mut().zip(chunks.lens).zip(&mut self.0) {
            if usize::from(len) < CHUNK {
                *scratch = [0; CHUNK];
                // SAFETY: the caller's promise.
                unsafe {
                    place.copy_to_nonoverlapping(scratch.as_mut_ptr(), usize::from(len) / BLOCK * BLOCK)
                };
                *place = scratch.as_mut_ptr();
            }
        }
        places
    }

    /// Writes the short chunks back.
    ///
    /// # Safety
    /// Each cursor must have its length to read and write.
    #[inline(always)]
    unsafe fn close(&self, chunks: &Chunks<N>) {
        for ((cursor, len), scratch) in chunks.cursors.into_iter().zip(chunks.lens).zip(&self.0) {
            if (1..CHUNK).contains(&len.into()) {
                // SAFETY: the caller's promise.
                let bytes = unsafe { std::slice::from_raw_parts_mut(cursor, len.into()) };
                let (whole, residual) = bytes.split_at_mut(usize::from(len) / BLOCK * BLOCK);
                whole.copy_from_slice(&scratch[..whole.len()]);
                residual.iter_mut().zip(&scratch[whole.len()..]).for_each(|(byte, pad)| *byte ^= pad);
            }
        }
    }
}
