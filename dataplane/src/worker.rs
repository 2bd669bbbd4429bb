//! The poll-mode loop that runs pipelines on DPDK ports.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use dpdk::{Mbuf, Port, Receiver, Transmitter};

use crate::cipher::{Kernel, Unsupported};
use crate::pipeline::{BATCH, Buffer, Downstream, Link, Output, Upstream};
use crate::tables::{Reader, View, prefetch};
use crate::{Direction, DropReason, Millis};

/// The most packets to gather before they go to the driver.
const TRANSMIT_BURST: usize = 64;

/// One direction of one domain, with the queues that only it uses. One worker runs it, which keeps order.
pub struct Lane {
    domain: usize,
    input: Receiver,
    output: Outbox,
    work: Work,
}

enum Work {
    Downstream(Box<Downstream>, Option<Receiver>),
    Upstream(Box<Upstream<Mbuf>>, Option<Outbox>),
}

impl Lane {
    /// The downstream and upstream lanes of a domain.
    pub fn pair(
        domain: usize,
        link: Link,
        kernel: Kernel,
        [network, cable]: [Port; 2],
        mac_software: Option<Port>,
    ) -> Result<[Self; 2], Unsupported> {
        let (from_mac, to_mac) =
            mac_software.map(|port| (port.receiver, Outbox::new(port.transmitter))).unzip();
        let down = Work::Downstream(Downstream::new(link, kernel)?.into(), from_mac);
        let up = Work::Upstream(Upstream::new(link, kernel)?.into(), to_mac);
        Ok([
            Self { domain, input: network.receiver, output: Outbox::new(cable.transmitter), work: down },
            Self { domain, input: cable.receiver, output: Outbox::new(network.transmitter), work: up },
        ])
    }

    /// Takes what has arrived, up to one batch, and never waits for more.
    fn poll(&mut self, view: &View<'_>, packets: &mut Vec<Mbuf>) -> usize {
        let (output, direction) = (&mut self.output, self.work.direction());
        let received = receive(&mut self.input, view, direction, packets);
        let mut unsent = 0;
        match &mut self.work {
            Work::Downstream(pipeline, from_mac) => {
                pipeline.forward(view, packets, output);
                pipeline.send_control(view, output);
                if let Some(from_mac) = from_mac {
                    receive(from_mac, view, direction, packets);
                    pipeline.send_management(view, packets, output);
                }
            }
            Work::Upstream(..) if received == 0 => {}
            Work::Upstream(pipeline, to_mac) => {
                pipeline.forward(view, packets, output, to_mac.as_mut());
                unsent = to_mac.as_mut().map_or(0, Outbox::finish);
            }
        }
        unsent += output.finish();
        if unsent > 0 {
            view.counters(direction).dropped_many(DropReason::TransmitFull, unsent);
        }
        received
    }
}

impl Work {
    fn direction(&self) -> Direction {
        match self {
            Self::Downstream(..) => Direction::Downstream,
            Self::Upstream(..) => Direction::Upstream,
        }
    }
}

fn receive(input: &mut Receiver, view: &View<'_>, direction: Direction, packets: &mut Vec<Mbuf>) -> usize {
    input.receive(packets);
    let received = packets.len();
    packets.iter().for_each(|packet| prefetch(packet.descriptor()));
    packets.retain(|packet| !packet.is_chained());
    if packets.len() < received {
        let (counters, chained) = (view.counters(direction), (received - packets.len()) as u64);
        counters.received.add(chained);
        counters.dropped_many(DropReason::TooLong, chained);
    }
    received
}

/// The lanes of one core.
pub struct Worker {
    reader: Reader,
    lanes: Vec<Lane>,
    packets: Vec<Mbuf>,
}

impl Worker {
    pub fn new(reader: Reader, lanes: Vec<Lane>) -> Self {
        Self { reader, lanes, packets: Vec::with_capacity(BATCH) }
    }

    /// Gives each lane one turn. Returns how many packets arrived.
    pub fn poll(&mut self, now: Millis) -> usize {
        let Self { reader, lanes, packets } = self;
        lanes.iter_mut().map(|lane| reader.with_view(lane.domain, now, |view| lane.poll(view, packets))).sum()
    }

    /// Polls until told to stop. `origin` is time zero for key expiries.
    pub fn run(&mut self, origin: Instant, stop: &AtomicBool) {
        while !stop.load(Ordering::Relaxed) {
            // The clock is read in the vDSO, not by a system call.
            if self.poll(origin.elapsed().as_millis() as Millis) == 0 {
                std::hint::spin_loop();
            }
        }
    }
}

/// A transmit queue that takes packets one at a time.
struct Outbox {
    transmitter: Transmitter,
    pending: Vec<Mbuf>,
    unsent: u64,
}

impl Outbox {
    fn new(transmitter: Transmitter) -> Self {
        Self { transmitter, pending: Vec::with_capacity(TRANSMIT_BURST), unsent: 0 }
    }

    fn flush(&mut self) {
        self.transmitter.transmit(&mut self.pending);
        self.unsent += self.pending.len() as u64;
        self.pending.clear();
    }

    /// Sends what is pending. Returns how many packets the port has refused since the last call.
    fn finish(&mut self) -> u64 {
        self.flush();
        std::mem::take(&mut self.unsent)
    }
}

impl Output for Outbox {
    type Buffer = Mbuf;

    #[inline]
    fn copy(&mut self, bytes: &[u8]) -> Option<Mbuf> {
        self.transmitter.pool().copy(bytes)
    }

    #[inline]
    fn send(&mut self, packet: Mbuf) {
        self.pending.push(packet);
        if self.pending.len() == TRANSMIT_BURST {
            self.flush();
        }
    }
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

    #[inline]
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
