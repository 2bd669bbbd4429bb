//! Sorts a batch by cipher and hands each part to its AVX-512 kernel.
#![allow(unsafe_code)]

use sheath_wire::Suite;

use super::aes_avx512::{self, AES128, AES256, Aes};
use super::des_avx512::{self, Des};
use super::lanes::{Lanes, Task};
use super::{Direction, Kernel, Schedule, Unsupported};

/// A longer batch is ciphered in parts.
const MAX_PACKETS: usize = 512;
const DES_BLOCK: usize = 8;

/// Exists only if the processor has the kernels' features. Between calls it holds no packets.
pub(super) struct Batch {
    des_encrypt: Vec<Task>,
    des_decrypt: Vec<Task>,
    aes128: Vec<Task>,
    aes256: Vec<Task>,
    des_lanes: Lanes<{ des_avx512::LANES }>,
    aes_lanes: Lanes<{ aes_avx512::LANES }>,
}

// SAFETY: the pointers inside are followed only during `run`, which sets them all first.
unsafe impl Send for Batch {}

impl Batch {
    pub(super) fn new() -> Result<Self, Unsupported> {
        Kernel::Avx512.check()?;
        let tasks = || Vec::with_capacity(MAX_PACKETS);
        Ok(Self {
            des_encrypt: tasks(),
            des_decrypt: tasks(),
            aes128: tasks(),
            aes256: tasks(),
            des_lanes: Lanes::new(MAX_PACKETS),
            aes_lanes: Lanes::new(MAX_PACKETS),
        })
    }

    #[inline]
    pub(super) fn run<'a>(
        &mut self,
        direction: Direction,
        mut packets: impl Iterator<Item = (&'a Schedule, &'a mut [u8])>,
    ) {
        loop {
            // Cleared first, in case the iterator panicked during an earlier call.
            for tasks in [&mut self.des_encrypt, &mut self.des_decrypt, &mut self.aes128, &mut self.aes256] {
                tasks.clear();
            }
            let taken =
                packets.by_ref().take(MAX_PACKETS).map(|(key, data)| self.add(direction, key, data)).count();
            // SAFETY: `new` checked the processor, and the tasks come from borrows that last for `'a`.
            unsafe { self.flush() };
            if taken < MAX_PACKETS {
                return;
            }
        }
    }

    #[inline]
    fn add(&mut self, direction: Direction, key: &Schedule, data: &mut [u8]) {
        let task = Task { key, iv: key.iv.as_ptr(), len: data.len(), data: data.as_mut_ptr() };
        match (direction, key.suite) {
            _ if task.len == 0 => {}
            (Direction::Encrypt, Suite::Des56 | Suite::Des40) => self.des_encrypt.push(task),
            (Direction::Encrypt, Suite::Aes128) => self.aes128.push(task),
            (Direction::Encrypt, Suite::Aes256) => self.aes256.push(task),
            (Direction::Decrypt, Suite::Des56 | Suite::Des40) => {
                let (whole, residual) = (task.len / DES_BLOCK * DES_BLOCK, task.len % DES_BLOCK);
                let (end, mut iv) = (task.data.wrapping_add(whole), task.iv);
                if whole > 0 {
                    self.des_decrypt.push(Task { len: whole, ..task });
                    iv = end.wrapping_sub(DES_BLOCK);
                }
                // A residual is undone by encrypting it again, as a runt chained to the last block.
                if residual > 0 {
                    self.des_encrypt.push(Task { key, iv, data: end, len: residual });
                }
            }
            // SAFETY: `new` checked the processor.
            (Direction::Decrypt, Suite::Aes128) => unsafe { aes_avx512::decrypt::<AES128>(key, data) },
            // SAFETY: as above.
            (Direction::Decrypt, Suite::Aes256) => unsafe { aes_avx512::decrypt::<AES256>(key, data) },
        }
    }

    /// # Safety
    /// Every task must still be valid.
    #[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vbmi,gfni,vaes,aes,bmi2")]
    unsafe fn flush(&mut self) {
        // SAFETY: the caller's promise. Residuals go first, while the blocks before them are ciphertext.
        unsafe {
            if let [first, ..] = self.des_encrypt[..] {
                self.des_lanes.run(&mut Des::<true>::new(first.key), &self.des_encrypt);
            }
            if let [first, ..] = self.des_decrypt[..] {
                self.des_lanes.run(&mut Des::<false>::new(first.key), &self.des_decrypt);
            }
            if !self.aes128.is_empty() {
                self.aes_lanes.run(&mut Aes::<AES128>::new(), &self.aes128);
            }
            if !self.aes256.is_empty() {
                self.aes_lanes.run(&mut Aes::<AES256>::new(), &self.aes256);
            }
        }
    }
}
