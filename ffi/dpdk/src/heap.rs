//! Packet memory on transparent huge pages, for when DPDK has no reserved ones.
//!
//! On 4 KiB pages nearly every packet misses the TLB, at each stage. No device and no other process can reach this
//! memory. Packets cross from port to port, so it is used only while every port copies.

use std::alloc::Layout;
use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering};

use dpdk_sys as sys;

use crate::{Device, Eal};

const NAME: &CStr = c"transparent";
const HUGE_PAGE: usize = 2 << 20;

static IS_FORBIDDEN: AtomicBool = AtomicBool::new(false);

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
    // One more page holds the pool's own ring and caches.
    let layout = Layout::from_size_align(bytes.next_multiple_of(HUGE_PAGE) + HUGE_PAGE, HUGE_PAGE).ok()?;
    // SAFETY: the EAL has started, and the size is not zero. The memory is never freed, so DPDK may keep it.
    unsafe {
        if sys::rte_eal_has_hugepages() != 0 || IS_FORBIDDEN.load(Ordering::Relaxed) {
            return None;
        }
        if sys::rte_malloc_heap_get_socket(NAME.as_ptr()) < 0
            && sys::rte_malloc_heap_create(NAME.as_ptr()) != 0
        {
            return None;
        }
        let start = std::ptr::NonNull::new(std::alloc::alloc(layout))?.as_ptr();
        // If the kernel declines, the memory still works on small pages.
        sys::madvise(start.cast(), layout.size(), sys::MADV_HUGEPAGE as i32);
        start.write_bytes(0, layout.size());
        let added = sys::rte_malloc_heap_memory_add(
            NAME.as_ptr(),
            start.cast(),
            layout.size(),
            std::ptr::null_mut(),
            0,
            HUGE_PAGE,
        );
        (added == 0).then(|| sys::rte_malloc_heap_get_socket(NAME.as_ptr()))
    }
}
