//! Rings that pass packets between threads.

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_sys as sys;

use crate::queue::{empty, fill};
use crate::{Eal, Error, Mbuf, c_string};

const SLOTS: u32 = 2048;
const ANY_SOCKET: i32 = -1;

/// A ring that is never freed. Unless a call says otherwise, it has one producer and one consumer.
pub(crate) fn create(_: Eal, node: Option<usize>) -> Result<NonNull<sys::rte_ring>, Error> {
    static RINGS: AtomicU32 = AtomicU32::new(0);
    let name = c_string(&format!("ring{}", RINGS.fetch_add(1, Ordering::Relaxed)))?;
    let (socket, flags) =
        (node.map_or(ANY_SOCKET, |node| node as i32), sys::RING_F_SP_ENQ | sys::RING_F_SC_DEQ);
    // SAFETY: the EAL has started, and DPDK copies the name.
    NonNull::new(unsafe { sys::rte_ring_create(name.as_ptr(), SLOTS, socket, flags) })
        .ok_or_else(|| Error::NoMemory("a ring".into()))
}

/// The one reader of a ring.
#[derive(Debug)]
pub struct Consumer(NonNull<sys::rte_ring>);

/// One of a ring's writers.
#[derive(Clone, Copy, Debug)]
pub struct Producer(NonNull<sys::rte_ring>);

// SAFETY: a ring has one consumer, which any thread may be.
unsafe impl Send for Consumer {}
// SAFETY: producers use the multi-producer call.
unsafe impl Send for Producer {}

impl Consumer {
    pub fn new(eal: Eal, node: Option<usize>) -> Result<Self, Error> {
        create(eal, node).map(Self)
    }

    pub fn producer(&self) -> Producer {
        Producer(self.0)
    }

    /// As [`crate::Receiver::receive`].
    #[inline]
    pub fn receive(&mut self, packets: &mut Vec<Mbuf>) {
        // SAFETY: we are the only consumer, and the ring holds nothing but owned buffers.
        unsafe {
            fill(packets, |spare, room| {
                sys::rte_ring_sc_dequeue_burst(self.0.as_ptr(), spare.cast(), room.into(), null_mut()) as u16
            });
        }
    }
}

impl Producer {
    /// As [`crate::Transmitter::transmit`].
    #[inline]
    pub fn transmit(self, packets: &mut Vec<Mbuf>) {
        // SAFETY: the ring lives for ever, and owns the buffers that it counts.
        unsafe {
            empty(packets, |start, len| {
                sys::rte_ring_mp_enqueue_burst(self.0.as_ptr(), start.cast(), len.into(), null_mut()) as u16
            });
        }
    }
}
