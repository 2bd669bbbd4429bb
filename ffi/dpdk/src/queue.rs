//! The queues of a started port. Each has one user.

use std::sync::Arc;

use dpdk_sys as sys;

use crate::gate::Gate;
use crate::started::Started;
use crate::{Mbuf, Monitor, Pool};

/// Vector drivers receive in multiples of at most this many packets, and return none if asked for fewer.
const BURST: usize = 32;

/// A receive queue of a port.
#[derive(Debug)]
pub struct Receiver {
    pub(crate) port: Arc<Started>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) queue: u16,
}

impl Receiver {
    /// Appends packets until the port has no more, or `packets` has no spare capacity for another burst.
    #[inline]
    pub fn receive(&mut self, packets: &mut Vec<Mbuf>) {
        // SAFETY: the port is running, we alone use this queue, and it gives away the buffers that it counts.
        self.gate.enter(|id| unsafe {
            fill(packets, |spare, room| sys::rte_eth_rx_burst(id, self.queue, spare, room))
        });
    }

    /// On a shared port, notes how many packets were for this queue's user, and how many for another.
    #[inline]
    pub fn count_sorted(&mut self, own: usize, strays: usize) {
        self.gate.count([own, strays]);
    }

    pub fn monitor(&self) -> Monitor {
        Monitor(self.port.clone())
    }

    /// The NUMA node of the device, and of its buffers, if it has one.
    pub fn node(&self) -> Option<usize> {
        self.port.node
    }
}

/// A transmit queue of a port.
#[derive(Debug)]
pub struct Transmitter {
    pub(crate) _port: Arc<Started>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) queue: u16,
    pub(crate) pool: Pool,
    pub(crate) longest: usize,
}

impl Transmitter {
    /// The port's own buffers, which hold its longest frame.
    #[inline]
    pub fn pool(&self) -> Pool {
        self.pool
    }

    /// What the port carries, without the CRC. A VLAN tag may come on top.
    pub fn longest_frame(&self) -> usize {
        self.longest
    }

    /// Sends from the front of `packets` while the port takes them, and leaves the rest.
    #[inline]
    pub fn transmit(&mut self, packets: &mut Vec<Mbuf>) {
        let offered = packets.len();
        if offered == 0 {
            return;
        }
        // SAFETY: the port is running, we alone use this queue, and it owns the buffers that it counts.
        self.gate.enter(|id| unsafe {
            empty(packets, |start, len| sys::rte_eth_tx_burst(id, self.queue, start, len))
        });
        self.gate.count([offered - packets.len(), packets.len()]);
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
