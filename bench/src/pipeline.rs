//! The rows of whole pipelines. A pass fills the input rings, times the worker alone, and counts what came out.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dpdk::{Mbuf, Pool};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sheath_bench::{MODEMS, Sizes};
use sheath_control::Cmts;
use sheath_dataplane::worker::Worker;
use sheath_lab::SKEW;
use sheath_lab::rings::{Surroundings, receive, send, transmit};
use sheath_modem::Delivery;
use sheath_modem::traffic::Stream;
use sheath_wire::checksum::CRC_LEN;
use sheath_wire::{Said, Suite, l2tp, psp};

use crate::ciphers::{bare_peer, bare_peers_name};
use crate::cores;
use crate::measure::{Case, Pass};
use crate::site::{EAL, GROUP, LARGEST, NOW, Site, rules};

/// The frames of one pass. Of `mix`, they overflow an L2 cache before the worker starts.
pub(crate) const PASS: usize = 1792;
/// The frames of a domain before its traffic repeats.
const SCRIPT: usize = 16 * PASS;
pub(crate) const SMALL: (usize, usize) = (1, MODEMS);

pub(crate) fn cases() -> Vec<Case> {
    let case = |name: &str, against, prepare: fn() -> (Pass, Pass)| Case {
        name: name.into(),
        unit: "Gb/s",
        against,
        prepare: Box::new(prepare),
    };
    let [des, aes] = [Suite::Des56, Suite::Aes128].map(bare_peers_name);
    vec![
        case("downstream-des/mix", des, || downstream_and_peer(Suite::Des56, Sizes::Mix)),
        case("downstream-des/64", des, || downstream_and_peer(Suite::Des56, Sizes::Fixed(64))),
        case("downstream-aes/mix", aes, || downstream_and_peer(Suite::Aes128, Sizes::Mix)),
        case("upstream-des/mix", des, || upstream_and_peer(Sizes::Mix)),
        case("upstream-des/small", des, || upstream_and_peer(Sizes::Small)),
        case("churn/mix", "our own, with no changes", || {
            (churned(), downstream(Suite::Des56, Sizes::Mix, SMALL))
        }),
        case("scale/64000", "our own 300 modems", || {
            [LARGEST, SMALL].map(|shape| downstream(Suite::Des56, Sizes::Mix, shape)).into()
        }),
        case("scale/64000-upstream", "our own 300 modems", || {
            [LARGEST, SMALL].map(|shape| upstream(Sizes::Mix, shape)).into()
        }),
        case("workers/2", "our own one worker", || {
            (two_workers(), downstream(Suite::Des56, Sizes::Mix, SMALL))
        }),
    ]
}

fn downstream_and_peer(suite: Suite, sizes: Sizes) -> (Pass, Pass) {
    (downstream(suite, sizes, SMALL), bare_peer(suite, true, sizes))
}

fn upstream_and_peer(sizes: Sizes) -> (Pass, Pass) {
    (upstream(sizes, SMALL), bare_peer(Suite::Des56, false, sizes))
}

/// A pass over the domains of one worker.
pub(crate) type SitePass = Box<dyn FnMut(&mut Worker, &mut [Surroundings]) -> (f64, Duration) + Send>;

fn downstream(suite: Suite, sizes: Sizes, shape: (usize, usize)) -> Pass {
    on_site(Site::online(suite, shape), |site| downstream_pass(site, sizes))
}

fn upstream(sizes: Sizes, shape: (usize, usize)) -> Pass {
    on_site(Site::online(Suite::Des56, shape), |site| upstream_pass(site, sizes))
}

pub(crate) fn on_site(mut site: Site, prepare: impl FnOnce(&mut Site) -> SitePass) -> Pass {
    let mut pass = prepare(&mut site);
    Box::new(move || {
        // All of the site is kept, since the tables belong to its CMTS.
        let site = &mut site;
        pass(&mut site.workers[0], &mut site.domains)
    })
}

/// Two domains on two cores at once. A pass takes as long as the slower worker.
fn two_workers() -> Pass {
    const PASSES: usize = 8;
    let mut site = Site::spread(Suite::Des56, (2, MODEMS), 2);
    let arrivals = Arc::new(AtomicUsize::new(0));
    let mut passes = [0, 1].map(|side| {
        let arrivals = arrivals.clone();
        downstream_with(&mut site.workers[side], &mut site.domains[side..=side], Sizes::Mix, move || {
            let both = (arrivals.fetch_add(1, Ordering::AcqRel) + 1).next_multiple_of(2);
            let start = Instant::now();
            while arrivals.load(Ordering::Acquire) < both {
                assert!(start.elapsed().as_secs() < 10, "the other worker has stopped");
            }
        })
    });
    Box::new(move || {
        let Site { workers, domains, .. } = &mut site;
        let sides = passes
            .iter_mut()
            .zip(workers)
            .zip(domains.chunks_mut(1))
            .zip([cores::measured(), cores::other()]);
        let done: Vec<[(f64, Duration); PASSES]> = std::thread::scope(|scope| {
            let threads: Vec<_> = sides
                .map(|(((pass, worker), domain), core)| {
                    scope.spawn(move || {
                        cores::pin(core);
                        let _buffer_cache = EAL.register_thread();
                        std::array::from_fn(|_| pass(worker, domain))
                    })
                })
                .collect();
            threads.into_iter().map(|thread| thread.join().expect("no worker panics")).collect()
        });
        let pairs = done[0].iter().zip(&done[1]);
        pairs.fold((0.0, Duration::ZERO), |sum, (one, other)| {
            (sum.0 + one.0 + other.0, sum.1 + one.1.max(other.1))
        })
    })
}

/// Downstream DES, while the other core changes keys and rules.
fn churned() -> Pass {
    let mut site = Site::online(Suite::Des56, SMALL);
    let (mut pass, running) = (downstream_pass(&mut site, Sizes::Mix), Arc::new(()));
    let (Site { mut workers, mut domains, cmts, key_state, .. }, watched) = (site, Arc::downgrade(&running));
    let churn = std::thread::spawn(move || churn(cmts, &watched));
    Box::new(move || {
        assert!(key_state.path().exists() && Arc::weak_count(&running) > 0 && !churn.is_finished());
        pass(&mut workers[0], &mut domains)
    })
}

/// A key change each millisecond, and a rule edit every tenth.
fn churn(mut cmts: Cmts, running: &Weak<()>) {
    cores::pin(cores::other());
    let start = Instant::now();
    for tick in (0_u64..).take_while(|_| running.strong_count() > 0) {
        std::thread::sleep(Duration::from_millis(tick).saturating_sub(start.elapsed()));
        let said = Said::new((tick % MODEMS as u64) as u16 + 1).expect("it is in range");
        cmts.reset_teks(1, said).expect("the modem is online");
        if tick % 10 == 0 {
            cmts.set_filter_group(GROUP, rules((tick % 1000) as u16)).expect("the rules are valid");
        }
        cmts.poll(NOW);
    }
}

/// Frames in random order, each with its modem.
pub(crate) fn frames(stream: &mut Stream, modems: usize) -> impl Iterator<Item = (usize, Vec<u8>)> {
    let mut rng = StdRng::seed_from_u64(1);
    std::iter::repeat_with(move || rng.random_range(0..modems)).map(|modem| (modem, stream.next_frame(modem)))
}

pub(crate) fn stream(upstream: bool, domain: &Surroundings, sizes: Sizes) -> Stream {
    let sizes = sizes.to_string().parse().expect("both spell sizes alike");
    Stream::new(upstream, domain.first, domain.plant.modems().len(), sizes, None)
}

pub(crate) fn run(worker: &mut Worker) -> Duration {
    let start = Instant::now();
    while worker.poll(NOW.millis) > 0 {}
    start.elapsed()
}

/// A downstream frame, of which only the start is kept, so that reading scripts does not flush the tables.
pub(crate) struct Sketch {
    head: [u8; 60],
    len: usize,
}

impl Sketch {
    pub(crate) fn packet(&self, pool: Pool) -> Option<Mbuf> {
        let mut packet = pool.copy(&self.head)?;
        packet.append(self.len - self.head.len())?.fill(0x5a);
        Some(packet)
    }
}

/// A domain's downstream traffic, after a sample of it has been checked end to end.
pub(crate) fn script(worker: &mut Worker, domain: &mut Surroundings, sizes: Sizes) -> Vec<Sketch> {
    let (mut stream, modems) = (stream(false, domain, sizes), domain.plant.modems().len());
    send(&mut domain.router, frames(&mut stream, modems).take(PASS).map(|(_, frame)| frame));
    run(worker);
    let mut check = |got: Delivery<'_>| stream.check(got.frame, Some(got.modem), !got.encrypted);
    for packet in receive(&mut domain.phy) {
        domain.plant.handle_packet(NOW.millis, packet.bytes(), &mut check);
    }
    domain.plant.deliver_due(NOW.millis + SKEW, &mut check);
    assert_eq!(stream.tally().arrived, PASS as u64, "the modems decrypt every frame to what was sent");
    let sketch =
        |(_, frame): (usize, Vec<u8>)| Some(Sketch { head: *frame.first_chunk()?, len: frame.len() });
    frames(&mut stream, modems).filter_map(sketch).take(SCRIPT).collect()
}

pub(crate) fn downstream_pass(site: &mut Site, sizes: Sizes) -> SitePass {
    downstream_with(&mut site.workers[0], &mut site.domains, sizes, || {})
}

fn downstream_with(
    worker: &mut Worker,
    domains: &mut [Surroundings],
    sizes: Sizes,
    when_full: impl Fn() + Send + 'static,
) -> SitePass {
    let scripts: Vec<_> = domains.iter_mut().map(|domain| script(worker, domain, sizes)).collect();
    let (share, mut place) = (PASS / domains.len(), 0);
    Box::new(move |worker, domains| {
        let mut bytes = 0;
        for (domain, script) in domains.iter_mut().zip(&scripts) {
            let pool = domain.router.transmitter.pool();
            let sketches = &script[place..place + share];
            bytes += sketches.iter().map(|sketch| sketch.len + CRC_LEN).sum::<usize>();
            transmit(&mut domain.router, sketches.iter().filter_map(|sketch| sketch.packet(pool)).collect());
        }
        place = (place + share) % SCRIPT;
        when_full();
        let time = run(worker);
        let frame_control = l2tp::HEADER_LEN + psp::HEADER_LEN + psp::Table::Downstream as usize;
        let packets = domains.iter_mut().flat_map(|domain| receive(&mut domain.phy));
        assert_eq!(
            packets.filter(|packet| packet.bytes()[frame_control] == 1).count(),
            PASS,
            "every frame comes out"
        );
        (bytes as f64 * 8e-9, time)
    })
}

/// The modems encrypt a script once, one frame in each burst, and each pass replays part of it.
pub(crate) fn upstream_pass(site: &mut Site, sizes: Sizes) -> SitePass {
    let share = PASS / site.domains.len();
    let mut replays: Vec<Replay> =
        site.domains.iter_mut().map(|domain| Replay::new(domain, sizes, share)).collect();
    Box::new(move |worker, domains| {
        replays.iter_mut().zip(&mut *domains).for_each(|(replay, domain)| replay.send(domain, share));
        let time = run(worker);
        let bytes: usize =
            replays.iter_mut().zip(domains).map(|(replay, domain)| replay.check(domain, share)).sum();
        (bytes as f64 * 8e-9, time)
    })
}

struct Replay {
    stream: Stream,
    script: Vec<Vec<u8>>,
    sequence: u16,
    sent: usize,
}

impl Replay {
    const SEQUENCE_AT: usize = l2tp::HEADER_LEN + 2;

    /// Long enough for several passes, and for most of the modems to speak.
    fn new(domain: &mut Surroundings, sizes: Sizes, share: usize) -> Self {
        let (mut stream, plant) = (stream(true, domain, sizes), &mut domain.plant);
        let modems = plant.modems().len();
        for (modem, frame) in
            frames(&mut stream, modems).take((4 * PASS).max(3 * modems).next_multiple_of(share))
        {
            plant.send(modem, plant.modem(modem).sid(), &[frame]);
        }
        let script: Vec<_> = std::iter::from_fn(|| plant.poll_transmit()).collect();
        let sequence = u16::from_be_bytes([0, 1].map(|byte| script[0][Self::SEQUENCE_AT + byte]));
        Self { stream, script, sequence, sent: 0 }
    }

    fn send(&mut self, domain: &mut Surroundings, count: usize) {
        let pool = domain.phy.transmitter.pool();
        let packets = self.script[self.sent % self.script.len()..][..count].iter().filter_map(|bytes| {
            let mut packet = pool.copy(bytes)?;
            packet.bytes_mut()[Self::SEQUENCE_AT..][..2].copy_from_slice(&self.sequence.to_be_bytes());
            self.sequence = self.sequence.wrapping_add(1);
            Some(packet)
        });
        self.sent += transmit(&mut domain.phy, packets.collect());
    }

    /// Returns the bytes that came out.
    fn check(&mut self, domain: &mut Surroundings, count: usize) -> usize {
        let frames = receive(&mut domain.router);
        assert_eq!(frames.len(), count, "every frame comes out");
        if self.sent <= self.script.len() {
            frames.iter().for_each(|frame| self.stream.check(frame.bytes(), None, false));
            assert_eq!(self.stream.tally().arrived, self.sent as u64, "each is what was sent");
        }
        frames.iter().map(|frame| frame.bytes().len() + CRC_LEN).sum()
    }
}
