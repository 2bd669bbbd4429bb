//! Settings of the C library's allocator, which Rust's uses too.

/// The most that one of its heaps holds, outside the main thread.
const WHOLE_HEAP: i32 = 64 << 20;

/// Has each heap mapped in one step. Otherwise any thread but the main one makes a system call for every page that it
/// adds. Pages are still supplied only when they are used.
pub fn map_heaps_whole() {
    // SAFETY: any value is allowed, and the allocator takes its own lock.
    unsafe { libc::mallopt(libc::M_TOP_PAD, WHOLE_HEAP) };
}

/// Gives the pages that are free back to the kernel.
pub fn trim_heaps() {
    // SAFETY: it touches only memory that has been freed, under the allocator's locks.
    unsafe { libc::malloc_trim(0) };
}
