//! A port that is open, as its queues and monitors share it.

use std::ffi::CString;

use dpdk_sys as sys;

/// Closes its port when the last queue is dropped.
#[derive(Debug)]
pub(crate) struct Started {
    pub(crate) id: u16,
    /// The kernel's interface, for a driver that never asks it for the link's state.
    pub(crate) interface: Option<CString>,
}

impl Drop for Started {
    fn drop(&mut self) {
        // SAFETY: all queues have been dropped, so no burst is in progress.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}
