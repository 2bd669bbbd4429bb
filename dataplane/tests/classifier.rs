//! The compiled classifier against a plain reading of DOCS-SUBMGT-MIB, and its publication under traffic.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sheath_dataplane::DropReason;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::*;
use sheath_dataplane::tables::{self, Layout, MaskedAddress, Reader, Writer};
use sheath_wire::packet::{Content, Datagram, Transport};
use sheath_wire::{GroupId, MacAddr};

const GROUP: GroupId = GroupId::MAX;

/// A packet as the MIB sees it. The frame is built from this, and never parsed by the reference.
#[derive(Clone, Copy, Debug)]
struct Sample {
    addresses: [IpAddr; 2],
    protocol: u8,
    tos: u8,
    ports: (u16, u16),
    flags: u8,
    later_fragment: bool,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn mib_matches(rule: &Rule, packet: &Sample) -> bool {
    let address_matches = |test: Option<MaskedAddress>, address| {
        test.is_none_or(|test| {
            let (packet, value, mask) = (octets(address), octets(test.address()), octets(test.mask()));
            packet.len() == value.len()
                && (0..mask.len()).all(|at| packet[at] & mask[at] == value[at] & mask[at])
        })
    };
    // A later fragment may have any ports and flags for an accept rule, and has none for a drop rule.
    let is_unknown = packet.later_fragment;
    let has_ports = [6, 17].contains(&packet.protocol) && (!is_unknown || rule.action == Action::Accept);
    let transport_matches =
        rule.source_port.is_none_or(|port| has_ports && (is_unknown || port == packet.ports.0))
            && rule.destination_port.is_none_or(|port| has_ports && (is_unknown || port == packet.ports.1))
            && (rule.tcp_flags.mask == 0
                || has_ports
                    && packet.protocol == 6
                    && (is_unknown || packet.flags & rule.tcp_flags.mask == rule.tcp_flags.value));
    address_matches(rule.source, packet.addresses[0])
        && address_matches(rule.destination, packet.addresses[1])
        && rule.protocol.is_none_or(|protocol| protocol == packet.protocol)
        && packet.tos & rule.tos.mask == rule.tos.value & rule.tos.mask
        && (transport_matches || rule.protocol.is_some_and(|protocol| ![6, 17].contains(&protocol)))
}

impl Sample {
    /// Values come from a set of `variety` so that rules and packets meet often, or nearly.
    fn random(rng: &mut SmallRng, variety: u8, ipv6_share: f64) -> Self {
        let is_ipv6 = rng.random_bool(ipv6_share);
        let mut byte = || rng.random_range(0..variety).wrapping_mul(73);
        let mut address = || match is_ipv6 {
            true => IpAddr::from(std::array::from_fn::<u8, 16, _>(|at| if at % 5 == 0 { byte() } else { 1 })),
            false => IpAddr::from([byte(), byte(), byte(), byte()]),
        };
        let addresses = [address(), address()];
        let (tos, ports) = (byte(), (u16::from(byte()) * 257, u16::from(byte())));
        Self {
            addresses,
            protocol: *[6, 6, 17, 17, 1, 47].choose(rng).unwrap(),
            tos,
            ports,
            flags: rng.random(),
            later_fragment: rng.random_bool(0.1),
        }
    }

    fn frame(&self) -> Vec<u8> {
        let transport = match self.protocol {
            6 => Transport::Tcp { ports: self.ports, flags: self.flags },
            17 => Transport::Udp(self.ports.0, self.ports.1),
            other => Transport::Raw(other),
        };
        let [source, destination] = self.addresses.map(|address| (MacAddr([2; 6]), address));
        // Other protocols start with bytes that look like the ports.
        let payload = [self.ports.0.to_be_bytes(), self.ports.1.to_be_bytes()].concat().repeat(5);
        let mut frame = Datagram { source, destination, tos: self.tos, transport }.to_frame(&payload);
        if self.later_fragment && source.1.is_ipv4() {
            frame[21] = 2;
        } else if self.later_fragment {
            frame.splice(54..54, [self.protocol, 0, 0, 16, 0, 0, 0, 1]);
            (frame[19], frame[20]) = (frame[19] + 8, 44);
        }
        frame
    }

    /// A rule that this packet satisfies, testing each field with probability `strictness`.
    fn rule(&self, rng: &mut SmallRng, strictness: f64) -> Rule {
        let [source, destination] = self.addresses.map(|address| {
            let mask = match address {
                IpAddr::V4(_) => IpAddr::from(u32::MAX.unbounded_shl(rng.random_range(0..=32)).to_be_bytes()),
                IpAddr::V6(_) => IpAddr::from(std::array::from_fn::<u8, 16, _>(|_| {
                    *[0, 0xff, 0xff, 0x5a].choose(rng).unwrap()
                })),
            };
            rng.random_bool(strictness).then(|| MaskedAddress::new(address, mask).unwrap())
        });
        let mut mask =
            |bits: u8| if rng.random_bool(strictness / 2.0) { rng.random::<u8>() & bits } else { 0 };
        let (tos, flag_mask) = (MaskedByte { value: self.tos, mask: mask(0xff) }, mask(0x3f));
        Rule {
            source,
            destination,
            protocol: rng.random_bool(strictness).then_some(self.protocol),
            tos,
            source_port: rng.random_bool(strictness / 2.0).then_some(self.ports.0),
            destination_port: rng.random_bool(strictness).then_some(self.ports.1),
            tcp_flags: MaskedByte { value: self.flags & flag_mask, mask: flag_mask },
            action: if rng.random() { Action::Drop } else { Action::Accept },
        }
    }
}

fn tables(kernel: Kernel) -> (Writer, Vec<Reader>) {
    tables::create(Layout { domains: 1, workers: 2, max_hosts: 1, kernel }).unwrap()
}

fn filter(reader: &mut Reader, frame: &[u8]) -> Result<(), DropReason> {
    let Ok(Content::Ip(ip)) = Content::parse(frame) else { panic!("{frame:x?}") };
    reader.with_view(0, 0, |view| view.filter(GROUP, &ip))
}

proptest! {
    #![proptest_config(sheath_testkit::seeded(12))]

    /// The sizes sit on both sides of every change of search, in a group of either family or of both.
    #[test]
    fn every_path_equals_the_mib_counters_included(seed: u64, variety in prop::sample::select(&[2, 6, 255][..]), strictness in 0.5..1.0) {
        let mut rng = SmallRng::seed_from_u64(seed);
        for (size, kernel) in [1, 16, 17, 32, 33, 64, 65, 128, 129, 512, 513, 1024].into_iter().flat_map(|size| Kernel::available().map(move |kernel| (size, kernel))) {
            let ipv6_share = *[0.0, 0.5, 1.0].choose(&mut rng).unwrap();
            let mut packets: Vec<_> = (0..size + 200).map(|_| Sample::random(&mut rng, variety, ipv6_share)).collect();
            let indices = rand::seq::index::sample(&mut rng, 1024, size).into_iter().map(|index| RuleIndex::try_from(index as i64 + 1).unwrap());
            let rules: Rules = indices.zip(&packets).map(|(index, packet)| (index, packet.rule(&mut rng, strictness))).collect();
            packets.extend((0..20).map(|_| Sample::random(&mut rng, variety, 1.0 - ipv6_share)));
            let (mut writer, mut readers) = tables(kernel);
            writer.set_group(GROUP, &rules);

            let mut counts = BTreeMap::<RuleIndex, u64>::new();
            for (number, packet) in packets.iter().enumerate() {
                let first = rules.iter().find(|(_, rule)| mib_matches(rule, packet));
                first.inspect(|&(&index, _)| *counts.entry(index).or_default() += 1);
                let expected = if first.is_some_and(|(_, rule)| rule.action == Action::Drop) { Err(DropReason::Filtered) } else { Ok(()) };
                prop_assert_eq!(filter(&mut readers[number % 2], &packet.frame()), expected, "{} rules, {}: {:?} meets {:?}", size, kernel, packet, first);
            }
            let counted: BTreeMap<_, _> = rules.keys().map(|&index| (index, writer.matches(GROUP, index))).filter(|count| count.1 > 0).collect();
            prop_assert_eq!(&counted, &counts);
            let decided: Vec<_> = packets.iter().filter(|packet| !packet.later_fragment).filter_map(|packet| rules.keys().find(|index| mib_matches(&rules[index], packet))).collect();
            prop_assert!(hidden_rules(&rules).iter().all(|(hidden, earlier)| earlier < hidden && !decided.contains(&hidden)));
        }
    }
}

#[test]
fn under_edits_every_packet_sees_one_whole_group_and_is_counted_once() {
    // In either version the packet is accepted; in any mixture or gap it is dropped or not counted.
    let version = |matching: i64, len: i64| -> Rules {
        let rule = |index| match index {
            _ if index < matching => {
                Rule { destination_port: Some(1), action: Action::Drop, ..Rule::default() }
            }
            _ => Rule {
                action: if index == matching { Action::Accept } else { Action::Drop },
                ..Rule::default()
            },
        };
        (1..=len).map(|index| (index.try_into().unwrap(), rule(index))).collect()
    };
    let (versions, (mut writer, mut readers)) = ([version(3, 16), version(90, 200)], tables(Kernel::best()));
    let sample = Sample {
        addresses: [[10, 0, 0, 1].into(); 2],
        protocol: 17,
        tos: 0,
        ports: (7, 7),
        flags: 0,
        later_fragment: false,
    };
    let (frame, done) = (sample.frame(), AtomicBool::new(false));
    writer.set_group(GROUP, &versions[0]);
    let passed = std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            (0..)
                .take_while(|_| !done.load(Ordering::Relaxed))
                .inspect(|_: &u64| filter(&mut readers[0], &frame).unwrap())
                .count()
        });
        let mut edits = 0;
        while (edits < 1000
            || [3, 90].iter().any(|&index| writer.matches(GROUP, index.try_into().unwrap()) == 0))
            && !worker.is_finished()
        {
            edits += 1;
            writer.set_group(GROUP, &versions[edits % 2]);
            writer.reclaim();
        }
        done.store(true, Ordering::Relaxed);
        worker.join().unwrap()
    });
    assert_eq!(
        [3, 90].map(|index| writer.matches(GROUP, index.try_into().unwrap())).iter().sum::<u64>(),
        passed as u64
    );
}
