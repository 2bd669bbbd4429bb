//! The poll-mode loop that runs pipelines on DPDK ports.

mod attachment;
mod inbox;
mod outbox;
mod permit;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

pub use attachment::Attachment;
use dpdk::{Mbuf, Port};
use inbox::Inbox;
use outbox::Outbox;
pub use permit::Permit;

use crate::cipher::{Kernel, Unsupported};
use crate::pipeline::{BATCH, Buffer, Downstream, Link, Upstream};
use crate::tables::{Reader, View};
use crate::{Direction, DropReason, Millis, Stage};

/// One direction of one domain, with the queues that only it uses. One worker runs it, which keeps order.
pub struct Lane {
    domain: usize,
    link: Link,
    kernel: Kernel,
    input: Inbox,
    output: Outbox,
    mac_software: MacSoftware,
}

enum MacSoftware {
    From(Option<Inbox>),
    To(Option<Outbox>),
}

impl Lane {
    /// The downstream and upstream lanes of a domain.
    pub fn pair(
        domain: usize,
        link: Link,
        kernel: Kernel,
        [network, cable]: [impl Into<Attachment>; 2],
        mac_software: Option<Port>,
    ) -> Result<[Self; 2], Unsupported> {
        let (kernel, network, cable): (_, Attachment, Attachment) =
            (kernel.check()?, network.into(), cable.into());
        let (from_mac, to_mac) =
            mac_software.map(Attachment::from).map(|port| (port.inbox, port.outbox)).unzip();
        let lane = |input, output, mac_software| Self { domain, link, kernel, input, output, mac_software };
        Ok([
            lane(network.inbox, cable.outbox, MacSoftware::From(from_mac)),
            lane(cable.inbox, network.outbox, MacSoftware::To(to_mac)),
        ])
    }

    pub fn domain(&self) -> usize {
        self.domain
    }

    pub fn direction(&self) -> Direction {
        match self.mac_software {
            MacSoftware::From(_) => Direction::Downstream,
            MacSoftware::To(_) => Direction::Upstream,
        }
    }

    /// The NUMA node of the packets that it works on.
    pub fn node(&self) -> Option<usize> {
        self.input.node
    }
}

/// A lane with its pipeline.
struct Running {
    domain: usize,
    direction: Direction,
    input: Inbox,
    output: Outbox,
    work: Work,
}

enum Work {
    Downstream(Box<Downstream>, Option<Inbox>),
    Upstream(Box<Upstream<Mbuf>>, Option<Outbox>),
}

impl Running {
    fn new(lane: Lane) -> Self {
        let (direction, Lane { domain, link, kernel, input, output, mac_software }) =
            (lane.direction(), lane);
        let work = match mac_software {
            MacSoftware::From(port) => Downstream::new(link, kernel)
                .map(|work| Work::Downstream(work.into(), port.map(Inbox::start))),
            MacSoftware::To(port) => {
                Upstream::new(link, kernel).map(|work| Work::Upstream(work.into(), port.map(Outbox::start)))
            }
        };
        let work = work.expect("the lane has checked its kernel");
        Self { domain, direction, input: input.start(), output: output.start(), work }
    }

    /// Takes what has arrived, up to one batch, and never waits for more.
    fn poll(
        &mut self,
        view: &View<'_>,
        packets: &mut Vec<Mbuf>,
        permit: Option<(&Permit, Instant)>,
    ) -> usize {
        let (output, direction, counters) = (&mut self.output, self.direction, view.counters(self.direction));
        counters.polls.add(1);
        let received = self.input.receive(view, counters, packets);
        if received > 0 {
            counters.batches.add(1);
            view.lap(direction, Stage::Receive);
            // The process may have been frozen just before it took them, for long enough to be replaced.
            if permit.is_some_and(|(permit, origin)| permit.has_ended(millis_since(origin))) {
                counters.refuse(DropReason::NotActive, packets.drain(..).count());
                return received;
            }
        }
        match &mut self.work {
            Work::Downstream(pipeline, from_mac) => {
                if !packets.is_empty() {
                    pipeline.forward(view, packets, output);
                }
                pipeline.send_control(view, output);
                if from_mac.as_mut().is_some_and(|port| port.receive(view, counters, packets) > 0) {
                    pipeline.send_management(view, packets, output);
                }
            }
            Work::Upstream(pipeline, to_mac)
                if packets.is_empty()
                    && !pipeline.is_waiting()
                    && (to_mac.is_none() || view.queues().cleared.is_empty()) => {}
            Work::Upstream(pipeline, to_mac) => {
                pipeline.forward(view, packets, output, to_mac.as_mut());
                to_mac.iter_mut().for_each(|port| port.finish(counters));
            }
        }
        output.finish(counters);
        if received > 0 {
            view.lap(direction, Stage::Transmit);
        }
        received
    }
}

/// The lanes of one core.
pub struct Worker {
    reader: Reader,
    lanes: Vec<Running>,
    packets: Vec<Mbuf>,
}

impl Worker {
    /// Call it on the worker's own thread. What it writes is then on that core's NUMA node, and in no other
    /// worker's cache lines.
    pub fn new(reader: Reader, lanes: Vec<Lane>) -> Self {
        Self {
            reader,
            lanes: lanes.into_iter().map(Running::new).collect(),
            packets: Vec::with_capacity(BATCH),
        }
    }

    /// Gives each lane one turn. Returns how many packets arrived.
    pub fn poll(&mut self, now: Millis) -> usize {
        self.poll_under(now, None)
    }

    fn poll_under(&mut self, now: Millis, permit: Option<(&Permit, Instant)>) -> usize {
        let Self { reader, lanes, packets } = self;
        lanes
            .iter_mut()
            .map(|lane| reader.with_view(lane.domain, now, |view| lane.poll(view, packets, permit)))
            .sum()
    }

    /// Polls until told to stop. `origin` is time zero for key expiries.
    pub fn run(&mut self, origin: Instant, stop: &AtomicBool) {
        while !stop.load(Ordering::Relaxed) {
            if self.poll(millis_since(origin)) == 0 {
                std::hint::spin_loop();
            }
        }
    }
}

/// The clock is read in the vDSO, not by a system call.
fn millis_since(origin: Instant) -> Millis {
    origin.elapsed().as_millis() as Millis
}

impl Buffer for Mbuf {
    #[inline]
    fn bytes(&self) -> &[u8] {
        Mbuf::bytes(self)
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        Mbuf::bytes_mut(self)
    }

    #[inline(always)]
    fn prepend(&mut self, len: usize) -> Option<&mut [u8]> {
        Mbuf::prepend(self, len)
    }

    #[inline]
    fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        Mbuf::append(self, len)
    }

    #[inline]
    fn keep(&mut self, start: usize, len: usize) {
        Mbuf::keep(self, start, len);
    }
}
