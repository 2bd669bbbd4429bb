//! Packet buffers and the pools that they come from.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_sys as sys;

use crate::{Eal, Error, c_string};

const THREAD_CACHE: u32 = 512;

/// A pool of packet buffers. It is never freed, because its buffers may be in any queue.
#[derive(Clone, Copy, Debug)]
pub struct Pool(pub(crate) NonNull<sys::rte_mempool>);

// SAFETY: pools are created multi-producer and multi-consumer.
unsafe impl Send for Pool {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pool {}

impl Pool {
    pub(crate) fn new(_: Eal, count: u32, room: u16, socket: i32, owner: &str) -> Result<Self, Error> {
        static POOLS: AtomicU32 = AtomicU32::new(0);
        let name = c_string(&format!("pool{}", POOLS.fetch_add(1, Ordering::Relaxed)))?;
        let size = room + sys::RTE_PKTMBUF_HEADROOM as u16;
        // SAFETY: the EAL has started, and DPDK copies the name.
        let pool =
            unsafe { sys::rte_pktmbuf_pool_create(name.as_ptr(), count, THREAD_CACHE, 0, size, socket) };
        NonNull::new(pool).map(Self).ok_or_else(|| Error::NoMemory(format!("the buffers of {owner}")))
    }

    /// An empty buffer with the usual headroom, unless the pool has run out.
    #[inline]
    pub fn allocate(self) -> Option<Mbuf> {
        // SAFETY: the pool lives for ever.
        NonNull::new(unsafe { sys::rte_pktmbuf_alloc(self.0.as_ptr()) }).map(Mbuf)
    }

    /// A buffer that holds a copy of `bytes`.
    #[inline]
    pub fn copy(self, bytes: &[u8]) -> Option<Mbuf> {
        let mut buffer = self.allocate()?;
        buffer.append(bytes.len())?.copy_from_slice(bytes);
        Some(buffer)
    }

    /// How many buffers are out of the pool. Slow.
    pub fn in_use(self) -> usize {
        // SAFETY: the pool lives for ever.
        unsafe { sys::rte_mempool_in_use_count(self.0.as_ptr()) as usize }
    }
}

/// One packet. It is the only owner of its buffer, and frees it when dropped.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: the buffer has one owner, and any thread may return it to its pool.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// The bytes of the first segment, which is the whole packet unless [`Self::is_chained`].
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: drivers and the methods below keep the offset and length inside the buffer, which DPDK
        // hands out as initialized memory.
        unsafe { std::slice::from_raw_parts(self.start(), self.raw().data_len.into()) }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `bytes`; and buffers are never cloned, so nothing else refers to this one.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.raw().data_len.into()) }
    }

    /// Whether the packet was too long for one buffer.
    #[inline]
    pub fn is_chained(&self) -> bool {
        self.raw().nb_segs > 1
    }

    /// Grows the packet at its front, and returns the new bytes.
    #[inline(always)]
    pub fn prepend(&mut self, len: usize) -> Option<&mut [u8]> {
        let offset = usize::from(self.raw().data_off).checked_sub(len)?;
        self.set_extent(offset, self.bytes().len() + len);
        // SAFETY: as for `bytes_mut`, of which these are the first.
        Some(unsafe { std::slice::from_raw_parts_mut(self.start(), len) })
    }

    /// Grows the packet at its end, and returns the new bytes.
    #[inline]
    pub fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        let (offset, old_len) = (usize::from(self.raw().data_off), self.bytes().len());
        if len > usize::from(self.raw().buf_len) - offset - old_len {
            return None;
        }
        self.set_extent(offset, old_len + len);
        // SAFETY: as for `bytes_mut`, of which these are the last.
        Some(unsafe { std::slice::from_raw_parts_mut(self.start().add(old_len), len) })
    }

    /// Keeps at most `len` bytes from `start` on.
    #[inline]
    pub fn keep(&mut self, start: usize, len: usize) {
        let start = start.min(self.bytes().len());
        self.set_extent(usize::from(self.raw().data_off) + start, len.min(self.bytes().len() - start));
    }

    /// As `packets.push(self)`, which the compiler makes a call of in a long function.
    #[inline(always)]
    pub fn join(self, packets: &mut Vec<Self>) {
        let Some(spare) = packets.spare_capacity_mut().first_mut() else {
            std::hint::cold_path();
            return packets.push(self);
        };
        spare.write(self);
        // SAFETY: the next place has just been filled.
        unsafe { packets.set_len(packets.len() + 1) };
    }

    /// Where the buffer's descriptor is, for prefetching.
    #[inline]
    pub fn descriptor(&self) -> *const u8 {
        self.0.as_ptr().cast()
    }

    #[inline]
    fn raw(&self) -> &sys::rte_mbuf_head {
        // SAFETY: we own the descriptor, and the bindings assert that it begins with these fields.
        unsafe { self.0.cast().as_ref() }
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        self.raw().buf_addr.cast::<u8>().wrapping_add(self.raw().data_off.into())
    }

    #[inline]
    fn set_extent(&mut self, offset: usize, len: usize) {
        // SAFETY: as for `raw`; and callers keep the extent inside the buffer.
        let raw = unsafe { self.0.cast::<sys::rte_mbuf_head>().as_mut() };
        raw.pkt_len = raw.pkt_len - u32::from(raw.data_len) + len as u32;
        (raw.data_off, raw.data_len) = (offset as u16, len as u16);
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own the buffer and any chained to it.
        unsafe { sys::rte_pktmbuf_free(self.0.as_ptr()) }
    }
}
