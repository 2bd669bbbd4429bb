//! The classifier against DPDK's `rte_acl`. On our side each packet is parsed, classified and counted.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rte_acl::{Acl, METHODS};
use sheath_bench::BATCH;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::{Action, Rule, RuleIndex, Rules};
use sheath_dataplane::tables::{self, Layout, MaskedAddress};
use sheath_wire::packet::{Content, Datagram, TCP, Transport, UDP};
use sheath_wire::{GroupId, MacAddr};

use crate::measure::{Case, Pass, timed};
use crate::site::EAL;

/// Too many for a branch predictor to learn.
const PACKETS: usize = 16_384;
const FRAME_LEN: usize = 64;

type Frame = [u8; FRAME_LEN];

pub(crate) fn cases() -> Vec<Case> {
    let case = |count: usize| Case {
        name: format!("classify/{count}"),
        unit: "Mpps",
        against: "rte_acl, by its fastest method",
        prepare: Box::new(move || {
            let (rules, frames) = workload(count);
            let ((ours, our_matches), (peer, peer_matches)) =
                (ours(&rules, frames.clone()), peer(&rules, frames));
            assert_eq!(our_matches, peer_matches, "each rule decides as many packets on both sides");
            (ours, peer)
        }),
    };
    [16, 1024].map(case).into()
}

fn random_packet(rng: &mut StdRng) -> Datagram {
    let [source, destination] =
        [(); 2].map(|()| (MacAddr([2; 6]), IpAddr::from(Ipv4Addr::from_bits(rng.random()))));
    let ports = (rng.random_range(1024..=u16::MAX), rng.random_range(1..10_000));
    let transport =
        if rng.random() { Transport::Udp(ports.0, ports.1) } else { Transport::Tcp { ports, flags: 0x10 } };
    Datagram { source, destination, tos: 0, transport }
}

/// A rule that `packet` matches: a source prefix, a destination prefix and a service port, or some of them.
fn rule_for(packet: &Datagram, rng: &mut StdRng) -> Rule {
    let (protocol, port) = match packet.transport {
        Transport::Tcp { ports, .. } => (TCP, ports.1),
        Transport::Udp(_, port) => (UDP, port),
        Transport::Raw(protocol) => (protocol, 0),
    };
    let fields: u8 = rng.random_range(1..8);
    let mut prefix =
        |address, bit: u8| IpNet::new(address, rng.random_range(16..=32)).ok().filter(|_| fields & bit != 0);
    Rule {
        source: prefix(packet.source.1, 1).map(Into::into),
        destination: prefix(packet.destination.1, 2).map(Into::into),
        protocol: (fields & 4 != 0).then_some(protocol),
        destination_port: (fields & 4 != 0).then_some(port),
        action: if rng.random() { Action::Drop } else { Action::Accept },
        ..Rule::default()
    }
}

/// Half of the packets match a rule chosen at random. The others are random, and nearly all match none.
fn workload(rule_count: usize) -> (Rules, Vec<Frame>) {
    let mut rng = StdRng::seed_from_u64(1);
    let targets: Vec<Datagram> = (0..rule_count).map(|_| random_packet(&mut rng)).collect();
    let indices = (1..).filter_map(|index| RuleIndex::try_from(index).ok());
    let rules: Rules =
        targets.iter().zip(indices).map(|(target, index)| (index, rule_for(target, &mut rng))).collect();
    let mut frames = vec![[0; FRAME_LEN]; PACKETS];
    for frame in &mut frames {
        let aimed = targets.choose(&mut rng).copied().filter(|_| rng.random());
        frame.copy_from_slice(
            &aimed.unwrap_or_else(|| random_packet(&mut rng)).to_frame(&[0; FRAME_LEN])[..FRAME_LEN],
        );
    }
    (rules, frames)
}

/// Each contestant comes with how many of the frames each rule decided.
fn ours(rules: &Rules, frames: Vec<Frame>) -> (Pass, Vec<u64>) {
    let layout = Layout { domains: 1, workers: 1, max_hosts: 1, kernel: Kernel::best() };
    let (mut writer, mut readers) = tables::create(layout).expect("the best kernel is available");
    writer.set_group(GroupId::MAX, rules);
    let mut pass = move || {
        readers[0].with_view(0, 0, |view| {
            let passes = |frame: &&Frame| matches!(Content::parse(*frame), Ok(Content::Ip(ip)) if view.filter(GroupId::MAX, &ip).is_ok());
            black_box(frames.iter().filter(passes).count());
        });
        PACKETS as f64 * 1e-6
    };
    pass();
    (timed(pass), rules.keys().map(|&index| writer.matches(GroupId::MAX, index)).collect())
}

/// The peer parses nothing: it is told where the fields are.
fn peer(rules: &Rules, frames: Vec<Frame>) -> (Pass, Vec<u64>) {
    let mut acl =
        Acl::new(*EAL, &rules.values().map(to_acl).collect::<Vec<_>>()).expect("DPDK has the memory");
    let pass = move |acl: &Acl, matches: &mut [u64]| {
        for burst in frames.as_chunks::<BATCH>().0 {
            acl.classify(burst).into_iter().for_each(|place| matches[place as usize] += 1);
        }
        PACKETS as f64 * 1e-6
    };
    let mut matches = vec![0; rules.len() + 1];
    let mut trials = Vec::new();
    for method in METHODS.repeat(20) {
        let start = Instant::now();
        trials.extend(
            acl.set_method(method).then(|| pass(&acl, &mut matches)).map(|_| (start.elapsed(), method)),
        );
    }
    acl.set_method(trials.into_iter().min().expect("the scalar method always runs").1);
    matches.fill(0);
    pass(&acl, &mut matches);
    let first_pass = matches[1..].to_vec();
    (timed(move || pass(&acl, &mut matches)), first_pass)
}

fn to_acl(rule: &Rule) -> rte_acl::Rule {
    let prefix = |test: Option<MaskedAddress>| match test.map(|test| (test.address(), test.mask())) {
        Some((IpAddr::V4(address), IpAddr::V4(mask))) => [address.to_bits(), mask.to_bits().count_ones()],
        _ => [0, 0],
    };
    rte_acl::Rule {
        source: prefix(rule.source),
        destination: prefix(rule.destination),
        protocol: rule.protocol.map_or([0, 0], |protocol| [protocol.into(), 0xff]),
        ports: rule.destination_port.map_or([0, 0xffff], |port| [port.into(); 2]),
    }
}
