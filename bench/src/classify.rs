//! The cost of a large filter group against a small one. Each packet is parsed, classified and counted.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::{Action, Rule, RuleIndex, Rules};
use sheath_dataplane::tables::{self, Layout};
use sheath_wire::packet::{Content, Datagram, TCP, Transport, UDP};
use sheath_wire::{GroupId, MacAddr};

use crate::measure::{Case, Pass, timed};

/// Too many for a branch predictor to learn.
const PACKETS: usize = 16_384;
const FRAME_LEN: usize = 64;

pub(crate) fn cases() -> Vec<Case> {
    let case = |rules: usize| Case {
        name: format!("classify-growth/{rules}"),
        unit: "Mpps",
        against: "our own group of 16 rules",
        prepare: Box::new(move || (contestant(rules), contestant(16))),
    };
    [128, 1024].map(case).into()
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
fn contestant(rule_count: usize) -> Pass {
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

    let layout = Layout { domains: 1, workers: 1, max_hosts: 1, kernel: Kernel::best() };
    let (mut writer, mut readers) = tables::create(layout).expect("the best kernel is available");
    writer.set_group(GroupId::MAX, &rules);
    let mut pass = move || {
        readers[0].with_view(0, 0, |view| {
            let passes = |frame: &&[u8; FRAME_LEN]| matches!(Content::parse(*frame), Ok(Content::Ip(ip)) if view.filter(GroupId::MAX, &ip).is_ok());
            black_box(frames.iter().filter(passes).count());
        });
        PACKETS as f64 * 1e-6
    };
    pass();
    let matched: u64 = rules.keys().map(|&index| writer.matches(GroupId::MAX, index)).sum();
    assert!((0.45..0.6).contains(&(matched as f64 / PACKETS as f64)), "{matched} packets matched");
    timed(pass)
}
