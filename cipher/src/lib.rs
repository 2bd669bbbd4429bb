//! DES and AES in the BPI mode, on batches of packets that each have their own key.
//!
//! Whole blocks are CBC from the key's IV. What is left over is XORed with the encryption of the last
//! ciphertext block, or of the IV if there is none.

/// Repeats an expression with a constant index from 0 to 7, and collects the results. Closures would not inline.
macro_rules! eight {
    ($index:ident => $value:expr) => {
        eight!($index => $value; 0 1 2 3 4 5 6 7)
    };
    ($index:ident => $value:expr; $($each:literal)*) => {
        [$({ const $index: usize = $each; $value }),*]
    };
}

macro_rules! four {
    ($index:ident => $value:expr) => {
        eight!($index => $value; 0 1 2 3)
    };
}

macro_rules! sixteen {
    ($index:ident => $value:expr) => {
        eight!($index => $value; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
}

/// Defines the unsafe methods of a vector, each as one expression.
macro_rules! methods {
    ($($name:ident $(<$constant:ident>)? ($($parameter:tt)*) $(-> $output:ty)? = $body:expr;)*) => {$(
        #[inline(always)]
        #[allow(unused_unsafe)]
        unsafe fn $name $(<const $constant: i32>)? ($($parameter)*) $(-> $output)? {
            // SAFETY: the caller's promise.
            unsafe { $body }
        }
    )*};
}

mod avx2;
mod avx512;
mod batch;
mod crc;
mod crc_tables;
mod des_standard;
mod des_tables;
mod lanes;
mod portable;
mod prefetch;
mod race;
mod schedule;
mod self_test;
mod sliced;
mod tasks;

use std::fmt;

use avx2::{Avx2, Width};
use avx512::Avx512;
use batch::Batch;
pub use crc::Crc;
pub use schedule::Schedule;
pub use self_test::SelfTestError;
use serde::{Deserialize, Serialize};

/// The instruction set that the ciphers and the classifier use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kernel {
    /// DES on 64 packets at once, or on 256 where that is faster, and AES on 16.
    Avx512,
    /// DES on 32 or 256 packets at once and AES on 8, or on 16 where there is VAES.
    Avx2,
    /// One packet at a time, on any x86-64 processor.
    Portable,
}

/// This processor lacks what a kernel needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the {0} kernel needs {1}, which this processor lacks")]
pub struct Unsupported(Kernel, &'static str);

impl Kernel {
    /// Those that this processor can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        [Self::Avx512, Self::Avx2, Self::Portable].into_iter().filter(|kernel| kernel.check().is_ok())
    }

    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::Portable)
    }

    pub fn check(self) -> Result<Self, Unsupported> {
        macro_rules! need {
            ($($feature:tt)*) => { None$(.or((!is_x86_feature_detected!($feature)).then_some($feature)))* };
        }
        let missing = match self {
            Self::Portable => None,
            Self::Avx2 => need!("avx2" "aes" "pclmulqdq"),
            Self::Avx512 => {
                need!("avx512f" "avx512bw" "avx512vl" "avx512vbmi" "gfni" "vaes" "vpclmulqdq" "aes" "bmi2")
            }
        };
        missing.map_or(Ok(self), |feature| Err(Unsupported(self, feature)))
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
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
pub struct Engine(Inner);

enum Inner {
    Avx512(Box<Batch<Avx512>>),
    Avx2(Box<Batch<Avx2>>),
    Portable,
}

impl Engine {
    pub fn new(kernel: Kernel) -> Result<Self, Unsupported> {
        Ok(Self(match kernel {
            Kernel::Avx512 => Inner::Avx512(Batch::new(Avx512::new()?)),
            Kernel::Avx2 => Inner::Avx2(Batch::new(Avx2::new(Width::widest()?))),
            Kernel::Portable => Inner::Portable,
        }))
    }

    pub fn encrypt<'a>(&mut self, packets: impl IntoIterator<Item = (&'a Schedule, &'a mut [u8])>) {
        self.run(Direction::Encrypt, packets.into_iter());
    }

    pub fn decrypt<'a>(&mut self, packets: impl IntoIterator<Item = (&'a Schedule, &'a mut [u8])>) {
        self.run(Direction::Decrypt, packets.into_iter());
    }

    #[inline(always)]
    fn run<'a>(&mut self, direction: Direction, packets: impl Iterator<Item = (&'a Schedule, &'a mut [u8])>) {
        match &mut self.0 {
            Inner::Avx512(batch) => batch.run(direction, packets),
            Inner::Avx2(batch) => batch.run(direction, packets),
            Inner::Portable => packets.for_each(|(key, data)| portable::run(direction, key, data)),
        }
    }
}

#[cfg(test)]
mod sliced_tests;
