//! The rows of whole pipelines. A pass fills the input rings, times the worker alone, and counts what came out.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dpdk::{Mbuf, Pool};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sheath_bench::{MODEMS, Sizes};
use sheath_control::Cmts;
use sheath_dataplane::worker::Worker;
use sheath_modem::traffic::Stream;
use sheath_wire::checksum::CRC_LEN;
use sheath_wire::{Said, Suite, l2tp, psp};

use crate::ciphers::bare_peer;
use crate::cores;
use crate::measure::{Case, Pass};
use crate::site::{GROUP, LARGEST, NOW, Site, Surroundings, receive, rules, send, transmit};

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
    let (des, aes) = ("intel-ipsec-mb's bare DES", "intel-ipsec-mb's bare AES with CRC");
    vec![
        case("downstream-des/mix", des, || downstream_and_peer(Suite::Des56, Sizes::Mix)),
        case("downstream-des/64", des, || downstream_and_peer(Suite::Des56, Sizes::Fixed(64))),
        case("downstream-aes/mix", aes, || downstream_and_peer(Suite::Aes128, Sizes::Mix)),
        case("upstream-des/mix", des, || (upstream(), bare_peer(Suite::Des56, false, Sizes::Mix))),
        case("churn/mix", "our own, with no changes", || {
            (churned(), downstream(Suite::Des56, Sizes::Mix, SMALL))
        }),
        case("scale/64000", "our own 300 modems", || {
            [LARGEST, SMALL].map(|shape| downstream(Suite::Des56, Sizes::Mix, shape)).into()
        }),
    ]
}

fn downstream_and_peer(suite: Suite, sizes: Sizes) -> (Pass, Pass) {
    (downstream(suite, sizes, SMALL), bare_peer(suite, true, sizes))
}

fn downstream(suite: Suite, sizes: Sizes, shape: (usize, usize)) -> Pass {
    let Site { worker, domains, cmts, .. } = Site::online(suite, shape);
    let mut pass = downstream_pass(worker, domains, sizes);
    Box::new(move || {
        // The tables belong to it.
        let _alive = &cmts;
        pass()
    })
}

/// Downstream DES, while the other core changes keys and rules.
fn churned() -> Pass {
    let Site { worker, domains, cmts, .. } = Site::online(Suite::Des56, SMALL);
    let (mut pass, running) = (downstream_pass(worker, domains, Sizes::Mix), Arc::new(()));
    let watched = Arc::downgrade(&running);
    let churn = std::thread::spawn(move || churn(cmts, &watched));
    Box::new(move || {
        assert!(Arc::weak_count(&running) > 0 && !churn.is_finished());
        pass()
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
fn frames(stream: &mut Stream, modems: usize) -> impl Iterator<Item = (usize, Vec<u8>)> {
    let mut rng = StdRng::seed_from_u64(1);
    std::iter::repeat_with(move || rng.random_range(0..modems)).map(|modem| (modem, stream.next_frame(modem)))
}

fn stream(upstream: bool, domain: &Surroundings, sizes: Sizes) -> Stream {
    let sizes = sizes.to_string().parse().expect("both spell sizes alike");
    Stream::new(upstream, domain.first, domain.plant.modems().len(), sizes, None)
}

fn run(worker: &mut Worker) -> Duration {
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
    for packet in receive(&mut domain.phy) {
        domain.plant.handle_packet(NOW.millis, packet.bytes(), &mut |got| {
            stream.check(got.frame, Some(got.modem), !got.encrypted)
        });
    }
    assert_eq!(stream.tally().arrived, PASS as u64, "the modems decrypt every frame to what was sent");
    let sketch =
        |(_, frame): (usize, Vec<u8>)| Some(Sketch { head: *frame.first_chunk()?, len: frame.len() });
    frames(&mut stream, modems).filter_map(sketch).take(SCRIPT).collect()
}

fn downstream_pass(mut worker: Worker, mut domains: Vec<Surroundings>, sizes: Sizes) -> Pass {
    let scripts: Vec<_> = domains.iter_mut().map(|domain| script(&mut worker, domain, sizes)).collect();
    let (share, mut place) = (PASS / domains.len(), 0);
    Box::new(move || {
        let mut bytes = 0;
        for (domain, script) in domains.iter_mut().zip(&scripts) {
            let pool = domain.router.transmitter.pool();
            let sketches = &script[place..place + share];
            bytes += sketches.iter().map(|sketch| sketch.len + CRC_LEN).sum::<usize>();
            transmit(&mut domain.router, sketches.iter().filter_map(|sketch| sketch.packet(pool)).collect());
        }
        place = (place + share) % SCRIPT;
        let time = run(&mut worker);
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
fn upstream() -> Pass {
    let mut site = Site::online(Suite::Des56, SMALL);
    let mut stream = stream(true, &site.domains[0], Sizes::Mix);
    let plant = &mut site.domains[0].plant;
    frames(&mut stream, MODEMS)
        .take(4 * PASS)
        .for_each(|(modem, frame)| _ = plant.send(modem, plant.modem(modem).sid(), &[frame]));
    let script: Vec<_> = std::iter::from_fn(|| plant.poll_transmit()).collect();
    let sequence_at = l2tp::HEADER_LEN + 2..l2tp::HEADER_LEN + psp::HEADER_LEN;
    let (mut sequence, mut sent) =
        (u16::from_be_bytes([0, 1].map(|byte| script[0][sequence_at.start + byte])), 0);
    Box::new(move || {
        let Site { worker, domains, .. } = &mut site;
        let pool = domains[0].phy.transmitter.pool();
        let packets = script[sent % script.len()..][..PASS].iter().filter_map(|bytes| {
            let mut packet = pool.copy(bytes)?;
            packet.bytes_mut()[sequence_at.clone()].copy_from_slice(&sequence.to_be_bytes());
            sequence = sequence.wrapping_add(1);
            Some(packet)
        });
        sent += transmit(&mut domains[0].phy, packets.collect());
        let (time, frames) = (run(worker), receive(&mut domains[0].router));
        assert_eq!(frames.len(), PASS, "every frame comes out");
        if sent <= script.len() {
            frames.iter().for_each(|frame| stream.check(frame.bytes(), None, false));
            assert_eq!(stream.tally().arrived, sent as u64, "each is what was sent");
        }
        (frames.iter().map(|frame| frame.bytes().len() + CRC_LEN).sum::<usize>() as f64 * 8e-9, time)
    })
}
