//! The two pipelines. They are generic over buffers and ports, so tests run them without DPDK.

mod admission;
mod bonding;
mod bursts;
mod claims;
mod deframer;
mod delivery;
mod depi;
mod downstream;
mod passage;
mod segments;
mod snooping;
mod transmitter;
mod upstream;
mod verdict;
mod waiting;

pub use downstream::Downstream;
pub use upstream::Upstream;

pub use crate::link::Link;
use crate::tables::prefetch;

/// The most frames that go through the stages together: enough to fill the DES kernel's lanes four times.
pub const BATCH: usize = 256;

/// The bytes of one packet, with room to grow at both ends.
pub trait Buffer {
    fn bytes(&self) -> &[u8];
    fn bytes_mut(&mut self) -> &mut [u8];
    /// Grows the packet at its front, and returns the new bytes.
    fn prepend(&mut self, len: usize) -> Option<&mut [u8]>;
    /// Grows the packet at its end, and returns the new bytes.
    fn append(&mut self, len: usize) -> Option<&mut [u8]>;
    /// Keeps only `len` bytes from `start` on.
    fn keep(&mut self, start: usize, len: usize);
}

/// Where packets leave.
pub trait Output {
    type Buffer: Buffer;
    /// A new buffer that holds a copy of `bytes`.
    fn copy(&mut self, bytes: &[u8]) -> Option<Self::Buffer>;
    fn send(&mut self, packet: Self::Buffer);
}

/// For running the pipelines without DPDK.
impl Buffer for Vec<u8> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn prepend(&mut self, len: usize) -> Option<&mut [u8]> {
        self.splice(..0, std::iter::repeat_n(0, len));
        self.get_mut(..len)
    }

    fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        let end = self.len();
        self.resize(end + len, 0);
        self.get_mut(end..)
    }

    fn keep(&mut self, start: usize, len: usize) {
        self.drain(..start);
        self.truncate(len);
    }
}

impl Output for Vec<Vec<u8>> {
    type Buffer = Vec<u8>;

    fn copy(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        Some(bytes.into())
    }

    fn send(&mut self, packet: Vec<u8>) {
        self.push(packet);
    }
}

/// The most of the control thread's frames to send between two batches.
const CONTROL_BURST: usize = 32;
const ETHERNET_HEADER: usize = 14;
const CACHE_LINE: usize = 64;

/// Starts to fetch a frame and the line after it, which the kernels' masked loads wait for although they skip it.
#[inline]
fn prefetch_all(bytes: &[u8]) {
    (0..(bytes.as_ptr().addr() % CACHE_LINE + bytes.len()) / CACHE_LINE + 2)
        .for_each(|line| prefetch(bytes.as_ptr().wrapping_add(line * CACHE_LINE)));
}

fn check_frame_len(len: usize) -> Result<(), crate::DropReason> {
    if (ETHERNET_HEADER..=sheath_wire::MAX_FRAME).contains(&len) {
        return Ok(());
    }
    std::hint::cold_path();
    Err(if len < ETHERNET_HEADER { crate::DropReason::TooShort } else { crate::DropReason::TooLong })
}
