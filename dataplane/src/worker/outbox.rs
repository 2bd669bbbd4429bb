//! A transmit queue that takes packets one at a time.

use std::hint::cold_path;

use dpdk::{Consumer, Mbuf, Pool, Producer, Transmitter};
use sheath_wire::vlan;

use crate::DropReason;
use crate::counters::Counters;
use crate::pipeline::{BATCH, Output};

/// The most packets to gather before they go to the driver.
const TRANSMIT_BURST: usize = 64;
/// Ethernet's, without the CRC.
const MIN_FRAME: usize = 60;

pub(super) enum Sink {
    /// With the ring of the domains that have no queue of their own.
    Queue(Transmitter, Option<Consumer>),
    Ring(Producer),
}

pub(super) struct Outbox {
    sink: Sink,
    pool: Pool,
    vlan: Option<u16>,
    pending: Vec<Mbuf>,
    /// Other domains' packets. They wait for the port, so that a full ring is counted by their own domain.
    relayed: Vec<Mbuf>,
    /// The longest frame that the port carries, apart from one VLAN tag.
    longest: usize,
    unsent: u64,
    too_long: u64,
}

impl Outbox {
    pub(super) fn new(sink: Sink, (pool, longest): (Pool, usize), vlan: Option<u16>) -> Self {
        Self { sink, pool, vlan, pending: Vec::new(), relayed: Vec::new(), longest, unsent: 0, too_long: 0 }
    }

    /// Makes its working memory, on the worker's thread.
    pub(super) fn start(self) -> Self {
        Self { pending: Vec::with_capacity(TRANSMIT_BURST), relayed: Vec::with_capacity(4 * BATCH), ..self }
    }

    /// Sends what is pending. Counts what the port has refused since the last call.
    #[inline]
    pub(super) fn finish(&mut self, counters: &Counters) {
        self.flush();
        if let Sink::Queue(queue, Some(relay)) = &mut self.sink {
            relay.receive(&mut self.relayed);
            queue.transmit(&mut self.relayed);
        }
        if self.unsent | self.too_long != 0 {
            counters.dropped_many(DropReason::TransmitFull, std::mem::take(&mut self.unsent));
            counters.dropped_many(DropReason::TooLong, std::mem::take(&mut self.too_long));
        }
    }

    /// A device may cut such a frame, or stop its queue.
    #[cold]
    fn is_too_long(&self, frame: &[u8]) -> bool {
        let has_own_tag = self.vlan.is_none() && vlan::of(frame).is_some();
        frame.len() > self.longest + if has_own_tag { vlan::TAG_LEN } else { 0 }
    }

    fn flush(&mut self) {
        let offered = self.pending.len();
        if let Some(id) = self.vlan {
            self.pending.retain_mut(|packet| {
                packet.prepend(vlan::TAG_LEN).is_some() && vlan::push(packet.bytes_mut(), id).is_some()
            });
        }
        let untagged = offered - self.pending.len();
        match &mut self.sink {
            Sink::Queue(queue, _) => queue.transmit(&mut self.pending),
            Sink::Ring(ring) => ring.transmit(&mut self.pending),
        }
        self.unsent += (untagged + self.pending.len()) as u64;
        self.pending.clear();
    }
}

impl Output for Outbox {
    type Buffer = Mbuf;

    #[inline]
    fn copy(&mut self, bytes: &[u8]) -> Option<Mbuf> {
        self.pool.copy(bytes)
    }

    #[inline(always)]
    fn send(&mut self, mut packet: Mbuf) {
        if packet.bytes().len() > self.longest && self.is_too_long(packet.bytes()) {
            self.too_long += 1;
            return;
        }
        // Some NICs stop a queue for good when they are given a runt, which a modem can send.
        if let missing @ 1.. = MIN_FRAME.saturating_sub(packet.bytes().len()) {
            cold_path();
            packet.append(missing).unwrap_or_default().fill(0);
        }
        packet.join(&mut self.pending);
        if self.pending.len() == TRANSMIT_BURST {
            cold_path();
            self.flush();
        }
    }
}
