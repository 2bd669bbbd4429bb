//! Receiving a domain's packets, and passing on those that belong to another domain on the same port.

use dpdk::{Consumer, Mbuf, Pool, Producer, Receiver, Selector};
use sheath_wire::packet::Content;
use sheath_wire::{tunnel, vlan};

use crate::DropReason;
use crate::counters::Counters;
use crate::pipeline::BATCH;
use crate::tables::{Routing, View, prefetch};

pub(super) struct Inbox {
    pub(super) node: Option<usize>,
    pub(super) queue: Option<Receiver>,
    pub(super) sorter: Option<Sorter>,
}

impl Inbox {
    /// Makes its working memory, on the worker's thread.
    pub(super) fn start(mut self) -> Self {
        if let Some(sorter) = &mut self.sorter {
            sorter.arrived = Vec::with_capacity(BATCH);
            sorter.foreign = sorter.members.iter().map(|_| Vec::with_capacity(BATCH)).collect();
        }
        self
    }

    /// Returns how many packets it handled, including those that it dropped or passed on.
    #[inline]
    pub(super) fn receive(&mut self, view: &View<'_>, counters: &Counters, packets: &mut Vec<Mbuf>) -> usize {
        match (&mut self.queue, &mut self.sorter) {
            (queue, Some(sorter)) => sorter.receive(queue.as_mut(), view.routing(), counters, packets),
            (Some(queue), None) => receive_whole(queue, counters, packets),
            (None, None) => 0,
        }
    }
}

#[inline]
fn receive_whole(queue: &mut Receiver, counters: &Counters, packets: &mut Vec<Mbuf>) -> usize {
    queue.receive(packets);
    let received = packets.len();
    packets.iter().for_each(|packet| prefetch(packet.descriptor()));
    packets.retain(|packet| !packet.is_chained());
    counters.refuse(DropReason::TooLong, received - packets.len());
    received
}

/// A device's steering is never trusted: whatever a queue delivers is sorted again here.
pub(super) struct Sorter {
    own: usize,
    /// Every domain on the port, with the way to its ring.
    members: Vec<(Selector, Producer)>,
    ring: Consumer,
    pool: Pool,
    arrived: Vec<Mbuf>,
    foreign: Vec<Vec<Mbuf>>,
    ring_first: bool,
}

impl Sorter {
    pub(super) fn new(own: usize, members: Vec<(Selector, Producer)>, ring: Consumer, pool: Pool) -> Self {
        Self { own, members, ring, pool, arrived: Vec::new(), foreign: Vec::new(), ring_first: false }
    }

    fn receive(
        &mut self,
        queue: Option<&mut Receiver>,
        routing: Option<&Routing>,
        counters: &Counters,
        packets: &mut Vec<Mbuf>,
    ) -> usize {
        // They take turns to go first, so that a full queue cannot keep ARP waiting in the ring.
        self.ring_first ^= true;
        if self.ring_first {
            self.ring.receive(packets);
        }
        let sorted = queue
            .filter(|_| packets.is_empty())
            .map_or(0, |queue| self.sort(queue, routing, counters, packets));
        if !self.ring_first {
            self.ring.receive(packets);
        }
        if let Selector::Vlan(_) = self.members[self.own].0 {
            for packet in packets.iter_mut() {
                let start = vlan::pop(packet.bytes_mut());
                packet.keep(start, usize::MAX);
            }
        }
        sorted.max(packets.len())
    }

    fn sort(
        &mut self,
        queue: &mut Receiver,
        routing: Option<&Routing>,
        counters: &Counters,
        packets: &mut Vec<Mbuf>,
    ) -> usize {
        let received = receive_whole(queue, counters, &mut self.arrived);
        self.arrived.iter().for_each(|packet| prefetch(packet.bytes().as_ptr()));
        let by_vlan = matches!(self.members[self.own].0, Selector::Vlan(_));
        let (mut own, mut strays) = (0, 0);
        for packet in self.arrived.drain(..) {
            let bytes = packet.bytes();
            let selector = match by_vlan {
                true => vlan::of(bytes).map(Selector::Vlan),
                false => owner(routing, bytes).map(Selector::Session),
            };
            match self.members.iter().position(|member| Some(member.0) == selector) {
                Some(member) if member != self.own => {
                    strays += 1;
                    self.foreign[member].push(packet);
                }
                Some(_) => {
                    own += 1;
                    packets.push(packet);
                }
                None if by_vlan => counters.refuse(DropReason::WrongVlan, 1),
                None if concerns_all(bytes) => {
                    // Both are retried, so a copy that finds no buffer loses nothing for good.
                    let others =
                        self.foreign.iter_mut().enumerate().filter(|(member, _)| *member != self.own);
                    others.for_each(|(_, foreign)| foreign.extend(self.pool.copy(bytes)));
                    packets.push(packet);
                }
                None => packets.push(packet),
            }
        }
        queue.count_sorted(own, strays);
        for (foreign, (_, ring)) in self.foreign.iter_mut().zip(&self.members) {
            ring.transmit(foreign);
            counters.refuse(DropReason::WorkerBusy, foreign.drain(..).count());
        }
        received
    }
}

/// The session ID by which a cable port frame's domain took its share of the port.
#[inline]
fn owner(routing: Option<&Routing>, frame: &[u8]) -> Option<u32> {
    let session = tunnel::Packet::parse(&frame[vlan::of(frame).map_or(0, |_| vlan::TAG_LEN)..])
        .ok()
        .map(|packet| packet.session);
    let Some(routing) = routing else { return session };
    session.and_then(|id| routing.owner_of_session(id)).or_else(|| match Content::parse(frame) {
        Ok(Content::Ip(ip)) if !ip.is_neighbour_discovery() => {
            routing.owner_of_address(ip.destination(), ip.source())
        }
        _ => None,
    })
}

/// ARP and neighbour discovery.
fn concerns_all(frame: &[u8]) -> bool {
    Content::parse(frame).is_ok_and(|content| match content {
        Content::Ip(ip) => ip.is_neighbour_discovery(),
        other => matches!(other, Content::Arp(_)),
    })
}
