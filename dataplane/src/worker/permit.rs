//! A worker of a node that can be replaced. It forwards only while it is permitted to, and announces stations.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use dpdk::Mbuf;
use sheath_wire::takeover::station_notice;

use super::{Running, Work, Worker, millis_since};
use crate::pipeline::Output;
use crate::tables::View;
use crate::{DropReason, Millis};

/// For each domain. A switch floods each notice, so they are spread out.
const NOTICES_A_MILLISECOND: usize = 16;

/// When workers may forward. It runs out unless it is extended, so a process that was frozen wakes up silent.
#[derive(Default)]
pub struct Permit {
    from: AtomicU64,
    until: AtomicU64,
}

impl Permit {
    /// Before `from`, only ARP, neighbour discovery and beacons pass.
    pub fn begin_at(&self, from: Millis) {
        self.from.store(from, Relaxed);
    }

    /// From `until` on, nothing goes out.
    pub fn end_at(&self, until: Millis) {
        self.until.store(until, Relaxed);
    }

    pub(super) fn has_ended(&self, now: Millis) -> bool {
        now >= self.until.load(Relaxed)
    }
}

impl Worker {
    /// As [`Self::run`], for as long as `permit` allows.
    pub fn run_permitted(&mut self, origin: Instant, stop: &AtomicBool, permit: &Permit) {
        let mut last_notices = 0;
        while !stop.load(Relaxed) {
            let now = millis_since(origin);
            let has_ended = permit.has_ended(now);
            if has_ended || now < permit.from.load(Relaxed) {
                self.each_lane(now, |lane, view, packets| lane.listen(view, packets, !has_ended));
                continue;
            }
            if std::mem::replace(&mut last_notices, now) != now {
                self.each_lane(now, |lane, view, _| lane.announce(view));
            }
            if self.poll_under(now, Some((permit, origin))) == 0 {
                std::hint::spin_loop();
            }
        }
    }

    fn each_lane(&mut self, now: Millis, work: impl Fn(&mut Running, &View<'_>, &mut Vec<Mbuf>)) {
        let Self { reader, lanes, packets } = self;
        lanes
            .iter_mut()
            .for_each(|lane| reader.with_view(lane.domain, now, |view| work(lane, view, packets)));
    }
}

impl Running {
    /// Drops everything but beacons. If it `resolves`, the next hop is found meanwhile.
    fn listen(&mut self, view: &View<'_>, packets: &mut Vec<Mbuf>, resolves: bool) {
        let counters = view.counters(self.direction);
        counters.polls.add(1);
        self.input.receive(view, counters, packets);
        match &mut self.work {
            Work::Upstream(pipeline, _) => packets.retain(|packet| {
                !(view.hear_beacon(packet.bytes()) || resolves && pipeline.overhear(view, packet.bytes()))
            }),
            Work::Downstream(_, from_mac) => {
                if let Some(port) = from_mac.as_mut().filter(|_| packets.is_empty()) {
                    port.receive(view, counters, packets);
                }
                if resolves {
                    let frame = view.queues().resolution.pop().and_then(|frame| self.output.copy(&frame));
                    frame.into_iter().for_each(|frame| self.output.send(frame));
                    self.output.finish(counters);
                }
            }
        }
        counters.refuse(DropReason::NotActive, packets.drain(..).count());
    }

    /// The next poll sends them.
    fn announce(&mut self, view: &View<'_>) {
        if let Work::Upstream(..) = self.work {
            for station in std::iter::from_fn(|| view.queues().stations.pop()).take(NOTICES_A_MILLISECOND) {
                self.output
                    .copy(&station_notice(station))
                    .into_iter()
                    .for_each(|notice| self.output.send(notice));
            }
        }
    }
}
