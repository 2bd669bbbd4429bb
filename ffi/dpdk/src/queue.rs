//! The queues of a started port. Each has one user.

use std::sync::Arc;

use dpdk_sys as sys;

use crate::started::Started;
use crate::{Mbuf, Monitor, Pool};

/// Vector drivers receive in multiples of at most this many packets, and return none if asked for fewer.
const BURST: usize = 32;

/// A receive queue of a port.
#[derive(Debug)]
pub struct Receiver {
    pub(crate) port: Arc<Started>,
    pub(crate) queue: u16,
}

impl Receiver {
    /// Appends packets until the port has no more, or `packets` has no spare capacity for another burst.
    #[inline]
    pub fn receive(&mut self, packets: &mut Vec<Mbuf>) {
        // SAFETY: we alone use this queue, and it gives away the buffers that it counts.
        unsafe { fill(packets, |spare, room| sys::rte_eth_rx_burst(self.port.id, self.queue, spare, room)) }
    }

    pub fn monitor(&self) -> Monitor {
        Monitor(self.port.clone())
    }

    /// The NUMA node of the device, and of its buffers, if it has one.
    pub fn node(&self) -> Option<usize> {
        // SAFETY: the port is open.
        usize::try_from(unsafe { sys::rte_eth_dev_socket_id(self.port.id) }).ok()
    }
}

/// A transmit queue of a port.
#[derive(Debug)]
pub struct Transmitter {
    pub(crate) port: Arc<Started>,
    pub(crate) queue: u16,
    pub(crate) pool: Pool,
}

impl Transmitter {
    /// The port's own buffers, which hold its longest frame.
    #[inline]
    pub fn pool(&self) -> Pool {
        self.pool
    }

    /// Sends from the front of `packets` while the port takes them, and leaves the rest.
    #[inline]
    pub fn transmit(&mut self, packets: &mut Vec<Mbuf>) {
        // SAFETY: we alone use this queue, and it owns the buffers that it counts.
        unsafe { empty(packets, |start, len| sys::rte_eth_tx_burst(self.port.id, self.queue, start, len)) }
    }
}

/// # Safety
/// `burst` must write as many owned buffers as it returns, and no more than it is given room for.
#[inline(always)]
pub(crate) unsafe fn fill(
    packets: &mut Vec<Mbuf>,
    mut burst: impl FnMut(*mut *mut sys::rte_mbuf, u16) -> u16,
) {
    while let Some(spare) = packets.spare_capacity_mut().first_chunk_mut::<BURST>() {
        let count = usize::from(burst(spare.as_mut_ptr().cast(), BURST as u16));
        // SAFETY: the caller's promise, and `Mbuf` is a transparent pointer.
        unsafe { packets.set_len(packets.len() + count) };
        if count < BURST {
            return;
        }
    }
}

/// # Safety
/// `burst` must take over as many of the first buffers as it returns.
#[inline(always)]
pub(crate) unsafe fn empty(
    packets: &mut Vec<Mbuf>,
    mut burst: impl FnMut(*mut *mut sys::rte_mbuf, u16) -> u16,
) {
    while !packets.is_empty() {
        let (start, len) = (packets.as_mut_ptr(), packets.len());
        let sent = usize::from(burst(start.cast(), len.min(u16::MAX.into()) as u16));
        // SAFETY: the buffers that were sent are no longer ours, so they are overwritten without being dropped.
        unsafe {
            start.copy_from(start.add(sent), len - sent);
            packets.set_len(len - sent);
        }
        if sent == 0 {
            return;
        }
    }
}
