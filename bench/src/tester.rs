//! A traffic tester on another core, while the worker runs its own loop on the measured one. Traffic is downstream DES.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use sheath_bench::Sizes;
use sheath_lab::rings::Surroundings;
use sheath_wire::{Suite, l2tp, psp};

use crate::cores;
use crate::pipeline::{SMALL, Sketch, script};
use crate::site::{EAL, Site};

const BURST: usize = 32;
/// A longer gap between two of the tester's turns means that it was taken off its core.
const PAUSE: Duration = Duration::from_micros(100);
const DRAIN: Duration = Duration::from_millis(200);
/// Where a DEPI packet has its sequence number.
const SEQUENCE_AT: usize = l2tp::HEADER_LEN + psp::HEADER_LEN - 2;

pub(crate) struct Tester<'a> {
    domain: &'a mut Surroundings,
    script: &'a [Sketch],
}

/// What became of one offer.
pub(crate) struct Trial {
    /// The frames that came out, for each second that the tester ran.
    pub(crate) rate: f64,
    pub(crate) lost: usize,
}

struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(crate) fn with_tester<T: Send>(sizes: Sizes, test: impl FnOnce(&mut Tester<'_>) -> T + Send) -> T {
    let Site { mut workers, mut domains, cmts: _tables, .. } = Site::online(Suite::Des56, SMALL);
    let (script, stop) = (script(&mut workers[0], &mut domains[0], sizes), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let tester = scope.spawn(|| {
            let _stop_even_on_panic = Raise(&stop);
            cores::pin(cores::other());
            let _buffer_cache = EAL.register_thread();
            test(&mut Tester { domain: &mut domains[0], script: &script })
        });
        workers[0].run(Instant::now(), &stop);
        tester.join().expect("the tester does not panic")
    })
}

impl Tester<'_> {
    /// Sends at an even pace. A frame that finds the worker's ring full is lost, as it would be in a NIC.
    ///
    /// `timed` gets when each frame went in and how long it took. The tester's own pauses are no part of the
    /// schedule, and a frame in flight during one is not timed, since nobody saw it come out.
    pub(crate) fn offer(
        &mut self,
        rate: f64,
        length: Duration,
        mut timed: impl FnMut(Duration, Duration),
    ) -> Trial {
        let Surroundings { router, phy, .. } = &mut *self.domain;
        let (pool, start) = (router.transmitter.pool(), Instant::now());
        let (mut in_flight, mut packets) = (VecDeque::with_capacity(8192), Vec::with_capacity(512));
        let (mut offered, mut arrived, mut next_sequence) = (0, 0, None);
        let (mut last, mut running, mut resumed) = (Duration::ZERO, Duration::ZERO, Duration::ZERO);
        while running < length || !in_flight.is_empty() && running < length + DRAIN {
            let due = if running < length { (running.as_secs_f64() * rate) as usize } else { 0 };
            let sketches = (offered..due).take(BURST).map(|number| &self.script[number % self.script.len()]);
            offered += sketches.len();
            packets.extend(sketches.filter_map(|sketch| sketch.packet(pool)));
            let (made, sent_at) = (packets.len(), start.elapsed());
            router.transmitter.transmit(&mut packets);
            in_flight.extend(std::iter::repeat_n(sent_at, made - packets.len()));
            packets.clear();

            phy.receiver.receive(&mut packets);
            let now = start.elapsed();
            match now - std::mem::replace(&mut last, now) {
                turn if turn < PAUSE => running += turn,
                _ => resumed = now,
            }
            arrived += packets.len();
            // Frames that the worker could not send have used up their sequence numbers.
            if let Some(newest) = packets.last() {
                let sequence =
                    u16::from_be_bytes([0, 1].map(|byte| newest.bytes()[SEQUENCE_AT + byte])).wrapping_add(1);
                let left = next_sequence
                    .replace(sequence)
                    .map_or(packets.len(), |next| sequence.wrapping_sub(next).into());
                let times =
                    in_flight.drain(..left.min(in_flight.len())).filter(|&sent_at| sent_at >= resumed);
                times.for_each(|sent_at| timed(sent_at, now - sent_at));
            }
            packets.clear();
        }
        Trial { rate: arrived as f64 / running.as_secs_f64(), lost: offered - arrived }
    }

    /// The frames a second that come out when the tester sends all that it can.
    pub(crate) fn top_rate(&mut self) -> f64 {
        self.offer(1e9, Duration::from_millis(500), |_, _| {}).rate
    }
}
