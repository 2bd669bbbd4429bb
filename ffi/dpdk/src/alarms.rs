//! The events by which a driver says that its device was reset or removed.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_sys as sys;

const RESET: u32 = sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RESET;
const REMOVALS: [u32; 2] =
    [sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RMV, sys::rte_eth_event_type_RTE_ETH_EVENT_RECOVERY_FAILED];

/// For each port, a bit for each event that has come.
static RAISED: [AtomicU32; sys::RTE_MAX_ETHPORTS as usize] = [const { AtomicU32::new(0) }; _];

pub(crate) enum Alarm {
    Reset,
    Removal,
}

/// Forgets the port's earlier events, and keeps those to come.
pub(crate) fn listen(id: u16) {
    take(id);
    for event in REMOVALS.into_iter().chain([RESET]) {
        // SAFETY: the callback ignores its argument. DPDK keeps one of several equal registrations.
        unsafe { sys::rte_eth_dev_callback_register(id, event, Some(raise), std::ptr::null_mut()) };
    }
}

pub(crate) fn take(id: u16) -> Option<Alarm> {
    match RAISED.get(usize::from(id))?.swap(0, Ordering::Relaxed) {
        0 => None,
        events if events == 1 << RESET => Some(Alarm::Reset),
        _ => Some(Alarm::Removal),
    }
}

/// It runs on DPDK's interrupt thread, which may not stop a port.
extern "C" fn raise(id: u16, event: sys::rte_eth_event_type, _: *mut c_void, _: *mut c_void) -> c_int {
    RAISED.get(usize::from(id)).map(|events| events.fetch_or(1 << event, Ordering::Relaxed));
    0
}
