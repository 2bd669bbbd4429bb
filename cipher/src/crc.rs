//! The Ethernet CRC, by the fastest means that a kernel has.
#![allow(unsafe_code)]

use sheath_wire::checksum::{self, CRC_LEN};

use super::avx2::Width;
use super::{Kernel, avx512};

#[derive(Clone, Copy, Debug)]
pub struct Crc(Means);

#[derive(Clone, Copy, Debug)]
enum Means {
    Avx512,
    Avx2(Width),
    Portable,
}

impl Crc {
    pub fn new(kernel: Kernel) -> Self {
        Self(match (kernel.check(), Width::widest()) {
            (Ok(Kernel::Avx512), _) => Means::Avx512,
            (Ok(Kernel::Avx2), Ok(width)) => Means::Avx2(width),
            _ => Means::Portable,
        })
    }

    /// In wire order.
    #[inline]
    pub fn of(self, frame: &[u8]) -> [u8; CRC_LEN] {
        match self.0 {
            // SAFETY: `new` checked the processor.
            Means::Avx512 => unsafe { avx512::crc::crc(frame) }.to_le_bytes(),
            Means::Avx2(width) => width.crc(frame),
            Means::Portable => checksum::crc(frame),
        }
    }

    /// The bytes before the trailing CRC, if that CRC is right.
    #[inline]
    pub fn strip(self, pdu: &[u8]) -> Option<&[u8]> {
        let (frame, sent) = pdu.split_last_chunk()?;
        (self.of(frame) == *sent).then_some(frame)
    }
}
