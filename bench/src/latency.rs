//! The time from the network port's ring to the cable port's, for downstream DES at parts of its top rate.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;
use sheath_bench::Sizes;
use sheath_wire::Suite;

use crate::cores;
use crate::pipeline::{PASS, SMALL, Sketch, script};
use crate::site::{EAL, Site, Surroundings};

pub(crate) const NAME: &str = "latency/mix";
const LOADS: [u32; 3] = [1, 50, 90];
const RUN: Duration = Duration::from_secs(2);
const BURST: usize = 32;

#[derive(Serialize)]
pub(crate) struct Latency {
    load_percent: u32,
    frames_per_second: f64,
    /// The median, 99% and 99.9%.
    microseconds: [f64; 3],
}

impl fmt::Display for Latency {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { load_percent, frames_per_second, microseconds: [median, high, highest] } = self;
        write!(out, "{NAME} at {load_percent}% load ({frames_per_second:.0} frames/s): ")?;
        write!(out, "median {median:.0} us, 99% {high:.0}, 99.9% {highest:.0}")
    }
}

struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// The worker runs its own loop on the measured core, and the frames come from another.
pub(crate) fn measure() -> Vec<Latency> {
    let Site { mut worker, mut domains, cmts: _tables, .. } = Site::online(Suite::Des56, SMALL);
    let (script, stop) = (script(&mut worker, &mut domains[0], Sizes::Mix), AtomicBool::new(false));
    let origin = Instant::now();
    std::thread::scope(|scope| {
        let generator = scope.spawn(|| {
            let _stop_even_on_panic = Raise(&stop);
            cores::pin(cores::other());
            let _buffer_cache = EAL.register_thread();
            let top_rate = offer(&mut domains[0], &script, f64::INFINITY).len() as f64 / RUN.as_secs_f64();
            let at_load = |load_percent| {
                let frames_per_second = top_rate * f64::from(load_percent) / 100.0;
                let times = offer(&mut domains[0], &script, frames_per_second);
                let microseconds = [0.5, 0.99, 0.999].map(|part| times.value_at_quantile(part) as f64 / 1e3);
                Latency { load_percent, frames_per_second, microseconds }
            };
            LOADS.map(at_load)
        });
        worker.run(origin, &stop);
        generator.join().expect("the generator does not panic").into()
    })
}

/// Nanoseconds for each frame, from when it was due, so that a generator that is held up hides nothing.
fn offer(domain: &mut Surroundings, script: &[Sketch], rate: f64) -> Histogram<u64> {
    let mut times = Histogram::new(3).expect("three digits are allowed");
    let (mut in_flight, mut packets) = (VecDeque::with_capacity(PASS), Vec::with_capacity(PASS));
    let (pool, start, mut sent) = (domain.router.transmitter.pool(), Instant::now(), 0);
    while start.elapsed() < RUN || !in_flight.is_empty() && start.elapsed() < 2 * RUN {
        let now = start.elapsed();
        while now < RUN && packets.len() < BURST && in_flight.len() < PASS {
            let due = Duration::from_secs_f64(sent as f64 / rate);
            let Some(packet) = (due <= now).then(|| script[sent % script.len()].packet(pool)).flatten()
            else {
                break;
            };
            packets.push(packet);
            in_flight.push_back(due);
            sent += 1;
        }
        domain.router.transmitter.transmit(&mut packets);
        domain.phy.receiver.receive(&mut packets);
        let now = start.elapsed();
        for (_, due) in packets.drain(..).zip(std::iter::from_fn(|| in_flight.pop_front())) {
            times.record((now - due).as_nanos() as u64).expect("the histogram grows");
        }
    }
    assert!(in_flight.is_empty(), "every frame comes out");
    times
}
