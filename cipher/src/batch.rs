//! Sorts a batch by cipher and hands each part to its vector kernel.
#![allow(unsafe_code)]

use sheath_wire::Suite;

use super::schedule::{AES128, AES256};
use super::tasks::{MAX_TASKS, Task, Tasks};
use super::{Direction, Schedule};

const DES_BLOCK: usize = 8;

/// The kernels of one instruction set. A value exists only if the processor has it.
///
/// # Safety
/// The tasks given to a method must be valid, not empty and apart from each other, and there must be at least one.
pub(super) trait Kernels {
    /// Takes whole blocks only, unless it encrypts.
    unsafe fn des<const ENCRYPT: bool>(&mut self, tasks: &[Task]);
    unsafe fn encrypt_aes<const ROWS: usize>(&mut self, tasks: &[Task]);
    fn decrypt_aes<const ROWS: usize>(&self, key: &Schedule, data: &mut [u8]);
}

/// Between calls it holds no packets.
pub(super) struct Batch<K> {
    kernels: K,
    des_encrypt: Tasks,
    des_decrypt: Tasks,
    aes128: Tasks,
    aes256: Tasks,
}

// SAFETY: the pointers inside are followed only during `run`, which sets them all first.
unsafe impl<K: Kernels> Send for Batch<K> {}

impl<K: Kernels> Batch<K> {
    pub(super) fn new(kernels: K) -> Box<Self> {
        let [des_encrypt, des_decrypt, aes128, aes256] = [(); 4].map(|()| Tasks::new());
        Box::new(Self { kernels, des_encrypt, des_decrypt, aes128, aes256 })
    }

    #[inline(always)]
    pub(super) fn run<'a>(
        &mut self,
        direction: Direction,
        packets: impl Iterator<Item = (&'a Schedule, &'a mut [u8])>,
    ) {
        // In case the iterator panicked during an earlier call.
        self.clear();
        for (number, (key, data)) in packets.enumerate() {
            self.add(direction, key, data);
            if number % MAX_TASKS == MAX_TASKS - 1 {
                // SAFETY: the tasks come from borrows that last for `'a`.
                unsafe { self.flush() };
            }
        }
        // SAFETY: as above.
        unsafe { self.flush() };
    }

    #[inline(always)]
    fn clear(&mut self) {
        for tasks in [&mut self.des_encrypt, &mut self.des_decrypt, &mut self.aes128, &mut self.aes256] {
            tasks.clear();
        }
    }

    #[inline(always)]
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
            (Direction::Decrypt, Suite::Aes128) => self.kernels.decrypt_aes::<AES128>(key, data),
            (Direction::Decrypt, Suite::Aes256) => self.kernels.decrypt_aes::<AES256>(key, data),
        }
    }

    /// # Safety
    /// Every task must still be valid.
    #[inline(never)]
    unsafe fn flush(&mut self) {
        let kernels = &mut self.kernels;
        // SAFETY: the caller's promise. Residuals go first, while the blocks before them are ciphertext.
        unsafe {
            self.des_encrypt.longest_first().inspect(|tasks| kernels.des::<true>(tasks));
            self.des_decrypt.longest_first().inspect(|tasks| kernels.des::<false>(tasks));
            self.aes128.longest_first().inspect(|tasks| kernels.encrypt_aes::<AES128>(tasks));
            self.aes256.longest_first().inspect(|tasks| kernels.encrypt_aes::<AES256>(tasks));
        }
        self.clear();
    }
}
