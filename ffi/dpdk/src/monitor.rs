//! A port's link and its own counters, for the control thread.

use std::ffi::CStr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;

use dpdk_sys as sys;

use crate::started::Started;

/// It keeps the port open. DPDK's control calls are not thread-safe, so keep a port's monitors on one thread.
#[derive(Debug)]
pub struct Monitor(pub(crate) Arc<Started>);

/// Packets that never reached a worker, or never left.
#[derive(Clone, Copy, Debug, Default)]
pub struct Losses([u64; 4]);

impl Losses {
    pub fn by_name(&self) -> [(&'static str, u64); 4] {
        let [full, no_buffer, damaged, unsent] = self.0;
        [
            ("receive-full", full),
            ("no-buffer", no_buffer),
            ("receive-error", damaged),
            ("transmit-error", unsent),
        ]
    }
}

impl Monitor {
    pub fn link_is_up(&self) -> bool {
        // SAFETY: the port is open.
        let driver_says = unsafe { sys::rte_eth_link_is_up(self.0.id) };
        driver_says && self.0.interface.as_deref().and_then(is_running).unwrap_or(true)
    }

    /// Zeros where the driver does not count.
    pub fn losses(&self) -> Losses {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open, and `stats` is writable.
        unsafe { sys::rte_eth_stats_get(self.0.id, &mut stats) };
        Losses([stats.imissed, stats.rx_nombuf, stats.ierrors, stats.oerrors])
    }
}

fn is_running(interface: &CStr) -> Option<bool> {
    let socket = UnixDatagram::unbound().ok()?;
    // SAFETY: all zeros is a valid request, the name's length was checked when the port opened, and the call
    // fills the flags of the union.
    unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name.iter_mut().zip(interface.to_bytes()).for_each(|(to, &from)| *to = from as _);
        let found = libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS, &mut request) == 0;
        Some(found && i32::from(request.ifr_ifru.ifru_flags) & libc::IFF_RUNNING != 0)
    }
}
