//! The Ethernet CRC, by the fastest means that a kernel has.
#![allow(unsafe_code)]

use sheath_wire::checksum::{self, CRC_LEN};

use super::{Kernel, avx512};

#[derive(Clone, Copy, Debug)]
pub struct Crc {
    avx512: bool,
}

impl Crc {
    pub fn new(kernel: Kernel) -> Self {
        Self { avx512: kernel.check() == Ok(Kernel::Avx512) }
    }

    /// In wire order.
    #[inline]
    pub fn of(self, frame: &[u8]) -> [u8; CRC_LEN] {
        // SAFETY: `new` checked the processor.
        if self.avx512 { unsafe { avx512::crc::crc(frame) }.to_le_bytes() } else { checksum::crc(frame) }
    }

    /// The bytes before the trailing CRC, if that CRC is right.
    #[inline]
    pub fn strip(self, pdu: &[u8]) -> Option<&[u8]> {
        let (frame, sent) = pdu.split_last_chunk()?;
        (self.of(frame) == *sent).then_some(frame)
    }
}
