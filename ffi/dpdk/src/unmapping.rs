//! Keeps memif from unmapping its rings under a worker.
//!
//! When the peer goes, the driver marks the port as disconnected and unmaps its memory, on DPDK's interrupt thread. It
//! does not wait for a burst in progress, which then faults, and it has no hook. So `munmap` itself waits, on that thread.

use std::ffi::{c_int, c_void};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::gate::Gate;

static GUARDED: Mutex<Vec<Weak<Gate>>> = Mutex::new(Vec::new());

pub(crate) fn guard<'a>(gates: impl Iterator<Item = &'a Arc<Gate>>) {
    let mut guarded = GUARDED.lock().unwrap_or_else(PoisonError::into_inner);
    guarded.retain(|gate| gate.strong_count() > 0);
    guarded.extend(gates.map(Arc::downgrade));
}

/// Takes the place of the C library's, for the whole process.
///
/// # Safety
/// As for that one.
#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(address: *mut c_void, len: usize) -> c_int {
    // SAFETY: it only compares thread IDs.
    if unsafe { dpdk_sys::rte_thread_is_intr() } != 0 {
        // A burst that begins later sees the mark, and returns at once.
        let guarded = GUARDED.lock().unwrap_or_else(PoisonError::into_inner);
        guarded.iter().filter_map(Weak::upgrade).for_each(|gate| gate.wait_out_burst());
    }
    // SAFETY: the caller's promise.
    unsafe { libc::syscall(libc::SYS_munmap, address, len) as c_int }
}

#[cfg(test)]
mod tests {
    #[test]
    fn drivers_find_our_munmap_before_the_c_librarys() {
        // SAFETY: the name is terminated.
        let [first, next] = [libc::RTLD_DEFAULT, libc::RTLD_NEXT]
            .map(|from| unsafe { libc::dlsym(from, c"munmap".as_ptr()) });
        assert!(first == super::munmap as *mut _ && first != next);
    }
}
