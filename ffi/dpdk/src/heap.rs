//! Packet memory on transparent huge pages, for when DPDK has no reserved ones.
//!
//! On 4 KiB pages nearly every packet misses the TLB, at each stage. No device and no other process can reach this
//! memory. Packets cross from port to port, so it is used only while every port copies.

use std::alloc::Layout;
use std::ffi::CStr;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use dpdk_sys as sys;

use crate::{Device, Eal, Request};

const NAME: &CStr = c"transparent";
const HUGE_PAGE: usize = 2 << 20;

static IS_FORBIDDEN: AtomicBool = AtomicBool::new(false);
static RESERVE: Mutex<Vec<Block>> = Mutex::new(Vec::new());

/// Memory for one port, of which the kernel has supplied every page.
struct Block {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: it is the only owner of its memory.
unsafe impl Send for Block {}

impl Block {
    fn layout(bytes: usize) -> Option<Layout> {
        // One more page holds the pool's own ring and caches.
        Layout::from_size_align(bytes.next_multiple_of(HUGE_PAGE) + HUGE_PAGE, HUGE_PAGE).ok()
    }

    fn new(bytes: usize) -> Option<Self> {
        let layout = Self::layout(bytes)?;
        // SAFETY: the size is not zero, and only what has been allocated is written.
        unsafe {
            let start = NonNull::new(std::alloc::alloc(layout))?;
            // If the kernel declines, the memory still works on small pages.
            sys::madvise(start.as_ptr().cast(), layout.size(), sys::MADV_HUGEPAGE as i32);
            start.write_bytes(0, layout.size());
            Some(Self { start, layout })
        }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout, and one that DPDK has is never dropped.
        unsafe { std::alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}

/// Fetches the buffers' memory for ports that will be opened without huge pages, which is most of the time that they
/// take. It needs no EAL. Whatever an earlier call fetched, and no port has taken, is freed.
pub fn reserve_buffers(ports: &[(&Device, &Request)]) {
    let mut reserve = reserve();
    reserve.clear();
    if ports.iter().all(|(device, _)| device.copies()) {
        reserve.extend(ports.iter().filter_map(|(device, own)| Block::new(own.buffer_bytes(device).ok()?)));
    }
}

fn reserve() -> MutexGuard<'static, Vec<Block>> {
    RESERVE.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Eal {
    /// Names a device that will be opened, so that the ports before it get buffers that it can reach.
    pub fn expect_device(self, device: &Device) {
        if !device.copies() {
            forbid();
        }
    }
}

pub(crate) fn forbid() {
    IS_FORBIDDEN.store(true, Ordering::Relaxed);
}

/// Adds at least `bytes` to the heap, for ever, and returns the socket number that allocates from it.
/// `None` means that DPDK's own memory should be used.
pub(crate) fn grow(_: Eal, bytes: usize) -> Option<i32> {
    let layout = Block::layout(bytes)?;
    // SAFETY: the EAL has started. The memory is never freed, so DPDK may keep it.
    unsafe {
        if sys::rte_eal_has_hugepages() != 0 || IS_FORBIDDEN.load(Ordering::Relaxed) {
            return None;
        }
        if sys::rte_malloc_heap_get_socket(NAME.as_ptr()) < 0
            && sys::rte_malloc_heap_create(NAME.as_ptr()) != 0
        {
            return None;
        }
        let reserved = reserve().extract_if(.., |block| block.layout == layout).next();
        let block = ManuallyDrop::new(reserved.or_else(|| Block::new(bytes))?);
        let added = sys::rte_malloc_heap_memory_add(
            NAME.as_ptr(),
            block.start.as_ptr().cast(),
            layout.size(),
            std::ptr::null_mut(),
            0,
            HUGE_PAGE,
        );
        (added == 0).then(|| sys::rte_malloc_heap_get_socket(NAME.as_ptr()))
    }
}
