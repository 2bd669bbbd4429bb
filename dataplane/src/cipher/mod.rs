//! DES and AES in the BPI mode, on batches of packets that each have their own key.
//!
//! Whole blocks are CBC from the key's IV. What is left over is XORed with the encryption of the last
//! ciphertext block, or of the IV if there is none.

mod aes_avx512;
mod des_avx512;
mod des_tables;
mod lanes;
mod portable;
mod schedule;
mod vector;

use std::fmt;

pub use schedule::Schedule;
use serde::{Deserialize, Serialize};

/// The instruction set that the ciphers and the classifier use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kernel {
    /// DES on 64 packets at once and AES on 16.
    Avx512,
    /// One packet at a time, on any x86-64 processor.
    Portable,
}

/// This processor lacks what a kernel needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the {0} kernel needs AVX-512 F, BW, VL and VBMI, GFNI and VAES, which this processor lacks")]
pub struct Unsupported(Kernel);

impl Kernel {
    /// Those that this processor can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        [Self::Avx512, Self::Portable].into_iter().filter(|kernel| kernel.check().is_ok())
    }

    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::Portable)
    }

    pub fn check(self) -> Result<Self, Unsupported> {
        let supported = match self {
            Self::Portable => true,
            Self::Avx512 => {
                is_x86_feature_detected!("avx512f")
                    && is_x86_feature_detected!("avx512bw")
                    && is_x86_feature_detected!("avx512vl")
                    && is_x86_feature_detected!("avx512vbmi")
                    && is_x86_feature_detected!("gfni")
                    && is_x86_feature_detected!("vaes")
                    && is_x86_feature_detected!("aes")
                    && is_x86_feature_detected!("bmi2")
            }
        };
        supported.then_some(self).ok_or(Unsupported(self))
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Avx512 => "avx512",
            Self::Portable => "portable",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Direction {
    Encrypt,
    Decrypt,
}

/// Ciphers batches in place. It allocates only when it is made.
pub struct Engine(Option<Box<vector::Batch>>);

impl Engine {
    pub fn new(kernel: Kernel) -> Result<Self, Unsupported> {
        Ok(Self(match kernel {
            Kernel::Avx512 => Some(Box::new(vector::Batch::new()?)),
            Kernel::Portable => None,
        }))
    }

    pub fn encrypt<'a>(&mut self, packets: impl IntoIterator<Item = (&'a Schedule, &'a mut [u8])>) {
        self.run(Direction::Encrypt, packets.into_iter());
    }

    pub fn decrypt<'a>(&mut self, packets: impl IntoIterator<Item = (&'a Schedule, &'a mut [u8])>) {
        self.run(Direction::Decrypt, packets.into_iter());
    }

    #[inline]
    fn run<'a>(&mut self, direction: Direction, packets: impl Iterator<Item = (&'a Schedule, &'a mut [u8])>) {
        match &mut self.0 {
            Some(batch) => batch.run(direction, packets),
            None => packets.for_each(|(key, data)| portable::run(direction, key, data)),
        }
    }
}
