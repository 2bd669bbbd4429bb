//! The real worker, on DPDK ring ports, never touches the heap.

use std::time::Instant;

use dpdk::{Eal, Port};
use rand::SeedableRng;
use sheath_control::certs::{Certificate, Source, Trust, TrustStore};
use sheath_control::config::{Config, DomainConfig, PrivacyPolicy, SubscriberDefaults};
use sheath_control::{Cmts, Now};
use sheath_dataplane::DropReason;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::{Action, Rule};
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{self, Layout};
use sheath_dataplane::worker::{Lane, Worker};
use sheath_modem::pki::{QuickKeys, TestPki};
use sheath_modem::traffic::{BLOCKED_PORT, Stream};
use sheath_modem::{Framing, Misbehaviour, Plant, Wiring};
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{GroupId, MacAddr, Sid, Suite};

const MODEMS: usize = 17;

fn send(port: &mut Port, frames: impl Iterator<Item = Vec<u8>>) {
    let mut packets: Vec<_> = frames.map(|frame| port.transmitter.pool().copy(&frame).unwrap()).collect();
    port.transmitter.transmit(&mut packets);
    assert!(packets.is_empty());
}

fn receive(port: &mut Port, mut take: impl FnMut(&[u8])) {
    let mut packets = Vec::with_capacity(4096);
    port.receiver.receive(&mut packets);
    packets.iter().for_each(|packet| take(packet.bytes()));
}

/// Covers registration, BPKM, ARP, learning, rollover, rule edits, every suite and framing, splits and drops.
fn exercise(eal: Eal, kernel: Kernel) {
    let pki = TestPki::generate().unwrap();
    let link = Link {
        mac: MacAddr([2; 6]),
        local_ip: [192, 0, 2, 1].into(),
        remote_ip: [192, 0, 2, 2].into(),
        depi_id: 1,
        uepi_id: 2,
        mtu: 1500,
    };
    let [(network, mut router), (cable, mut phy)] =
        ["n", "c"].map(|side| Port::ring_pair(eal, &format!("{side}{kernel}"), 2000).unwrap());
    let pools = [&network, &router, &cable, &phy].map(|port| port.transmitter.pool());
    let (writer, mut readers) =
        tables::create(Layout { domains: 1, workers: 1, max_hosts: 100, kernel }).unwrap();
    let mut worker =
        Worker::new(readers.remove(0), Lane::pair(0, link, kernel, [network, cable], None).unwrap().into());

    let privacy = PrivacyPolicy {
        suites: Suite::ALL.into(),
        tek_lifetime: 6,
        check_dates: false,
        ..Default::default()
    };
    let mut subscribers = SubscriberDefaults { active: true, ..Default::default() };
    subscribers.groups.0.fill(GroupId::MAX);
    let domains =
        vec![DomainConfig { if_index: 1, link, remote_mac: None, answers_registration: true, privacy }];
    let mut trust = TrustStore::default();
    trust.add_ca(Certificate::parse(pki.root.der()).unwrap(), Trust::Root, Source::Configuration).unwrap();
    let rng = rand::rngs::StdRng::seed_from_u64(1);
    let mut cmts =
        Cmts::new(Config { domains, shared_secret: None, subscribers }, trust, writer, rng, Now::default());

    let wiring = Wiring {
        mac: MacAddr([4; 6]),
        cmts_mac: link.mac,
        downstream: link.downstream_session(),
        upstream: link.upstream_session(),
        mtu: 1500,
    };
    let (mut plant, mut keys) = (Plant::new(wiring, Default::default()), QuickKeys::new(768));
    for number in 0..MODEMS {
        let framing =
            [Framing::Frames, Framing::Concatenations, Framing::Fragments, Framing::Segments][number / 4 % 4];
        let settings = Settings {
            timers: Timers::default().with(Timer::TekGrace, 2),
            segment_headers: framing == Framing::Segments,
            ..Default::default()
        };
        let config = sheath_modem::Config::new(
            pki.identity(number, keys.key().unwrap()).unwrap(),
            Sid::new(number as u16 + 1).unwrap(),
            &settings,
            b"-",
        );
        let misbehaviour = (number == MODEMS - 1).then_some(Misbehaviour::StaleKey);
        plant.add(sheath_modem::Config {
            framing,
            suites: vec![Suite::ALL[number % 4]],
            misbehaviour,
            ..config
        });
        plant.with_modem(number, 0, |modem| modem.restart(0));
    }

    let [mut up, mut down] = [true, false]
        .map(|upstream| Stream::new(upstream, 0, MODEMS, "64,300,2004".parse().unwrap(), Some(7)));
    let mut heap_calls = 0;
    for now in (0..10_000).step_by(50) {
        let blocking = |index: i64| {
            (
                index.try_into().unwrap(),
                Rule {
                    destination_port: Some(BLOCKED_PORT + index as u16 - 1),
                    action: Action::Drop,
                    ..Rule::default()
                },
            )
        };
        cmts.set_filter_group(GroupId::MAX, (1..=1 + now as i64 / 10).map(blocking).collect()).unwrap();
        cmts.poll(Now { millis: now, unix: None });
        plant.handle_timeout(now);
        for index in (0..MODEMS).filter(|&index| plant.modem(index).is_online()).collect::<Vec<_>>() {
            plant.send(
                index,
                plant.modem(index).sid(),
                &[up.next_frame(index), up.next_frame(index), up.next_frame(index)],
            );
        }
        send(&mut phy, std::iter::from_fn(|| plant.poll_transmit()).chain([vec![0; 60]]));
        send(
            &mut router,
            (0..MODEMS)
                .filter(|&index| up.has_reached(index))
                .map(|index| down.next_frame(index))
                .chain([vec![2; 60]]),
        );
        let seen = allocation_counter::measure(|| while worker.poll(now) > 0 {});
        heap_calls += seen.count_total + seen.count_current.unsigned_abs();
        receive(&mut router, |frame| up.check(frame, None, false));
        receive(&mut phy, |packet| {
            plant.handle_packet(now, packet, &mut |arrival| {
                down.check(arrival.frame, Some(arrival.modem), !arrival.encrypted)
            })
        });
    }

    assert_eq!(heap_calls, 0, "{kernel}");
    let (up, down, domain) = (up.tally(), down.tally(), cmts.domains().next().unwrap());
    assert!(
        up.arrived > 7000 && down.arrived == down.sent && up.mismatches + down.mismatches == 0,
        "{up:?} {down:?}"
    );
    assert!(
        [DropReason::Filtered, DropReason::UnknownKey, DropReason::NotPseudowire]
            .iter()
            .all(|&reason| domain.upstream.dropped(reason) > 0)
    );
    assert_eq!(pools.map(|pool| pool.in_use()), [0; 4], "no buffer leaks");
}

#[test]
fn the_packet_path_neither_allocates_nor_frees() {
    assert_eq!(
        allocation_counter::measure(|| drop(std::hint::black_box(Box::new(Instant::now())))).count_total,
        1,
        "the counter works"
    );
    let eal = Eal::start(&["--no-huge", "-m", "256", "--no-pci", "--no-shconf"].map(String::from)).unwrap();
    Kernel::available().for_each(|kernel| exercise(eal, kernel));
}
