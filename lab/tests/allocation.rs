//! The real worker, on DPDK ring ports, never touches the heap.

use std::time::Instant;

use dpdk::Eal;
use sheath_control::Now;
use sheath_dataplane::DropReason;
use sheath_dataplane::cipher::Kernel;
use sheath_lab::rings::{Surroundings, receive, send};
use sheath_lab::{FRAMINGS, HeadEnd, RingRig, SKEW, blocking_rule, bond};
use sheath_modem::pki::{QuickKeys, TestPki};
use sheath_modem::traffic::Stream;
use sheath_modem::{Delivery, Framing, Misbehaviour};
use sheath_wire::packet::{Datagram, Transport};
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{GroupId, MacAddr, Sid, Suite};

const MODEMS: usize = 17;

/// Covers registration, BPKM, ARP, learning, rollover, rule edits, every suite and framing, splits and drops.
///
/// With several channels it also covers bonding, shared packets, copies for groups, and segments that are early or lost.
fn exercise(eal: Eal, kernel: Kernel, channels: (u8, u8)) {
    let pki = TestPki::generate().unwrap();
    let mut head_end = HeadEnd { kernel, max_hosts: 100, asks_for_next_hop: true, ..HeadEnd::default() };
    (head_end.privacy.tek_lifetime, head_end.privacy.check_dates) = (6, false);
    let is_bonded = channels != (1, 1);
    (head_end.channels, head_end.frames_per_packet) = (channels, if is_bonded { 4 } else { 1 });
    let group = head_end.group(&head_end.domain_configs()[0]);
    let RingRig { mut cmts, mut workers, mut domains, pools } =
        RingRig::start(eal, &head_end, &pki, 1, MODEMS, Now::default()).unwrap();
    let (worker, Surroundings { mut router, mut phy, mut plant, .. }) = (&mut workers[0], domains.remove(0));
    let mut keys = QuickKeys::new(768);
    for number in 0..MODEMS {
        let framing = FRAMINGS[number / 4 % 4];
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
    let [source, destination] = [([2; 6], "fe80::1"), ([0x33, 0x33, 0, 0, 0, 1], "ff02::1")]
        .map(|(mac, ip)| (MacAddr(mac), ip.parse().unwrap()));
    let to_all_nodes =
        Datagram { source, destination, tos: 0, transport: Transport::Udp(9, 9) }.to_frame(&[0; 9]);
    let (mut heap_calls, mut unbonded) = (0, Vec::from_iter((0..MODEMS).filter(|_| is_bonded)));
    for now in (0..10_000).step_by(50) {
        let blocking = |index: i64| blocking_rule(index, index as u16 - 1).unwrap();
        cmts.set_filter_group(GroupId::MAX, (1..=1 + now as i64 / 10).map(blocking).collect()).unwrap();
        cmts.poll(Now { millis: now, unix: None });
        plant.handle_timeout(now);
        for index in unbonded.extract_if(.., |&mut index| plant.modem(index).is_online()).collect::<Vec<_>>()
        {
            bond((&mut cmts, 1), &group, &mut plant, index).unwrap();
        }
        for index in (0..MODEMS).filter(|&index| plant.modem(index).is_online()).collect::<Vec<_>>() {
            plant.send(
                index,
                plant.modem(index).sid(),
                &[up.next_frame(index), up.next_frame(index), up.next_frame(index)],
            );
        }
        // The slower channels' bursts follow the others.
        plant.handle_timeout(now + SKEW);
        let mut bursts: Vec<_> = std::iter::from_fn(|| plant.poll_transmit()).collect();
        if is_bonded && now % 1000 == 500 {
            bursts.pop();
        }
        send(&mut phy, bursts.into_iter().chain([vec![0; 60]]));
        send(
            &mut router,
            (0..MODEMS)
                .filter(|&index| up.has_reached(index))
                .flat_map(|index| [down.next_frame(index), down.next_frame(index)])
                .chain([vec![2; 60], to_all_nodes.clone()]),
        );
        let seen = allocation_counter::measure(|| while worker.poll(now) > 0 {});
        heap_calls += seen.count_total + seen.count_current.unsigned_abs();
        receive(&mut router).iter().for_each(|frame| up.check(frame.bytes(), None, false));
        let mut check = |it: Delivery<'_>| down.check(it.frame, Some(it.modem), !it.encrypted);
        receive(&mut phy).iter().for_each(|packet| plant.handle_packet(now, packet.bytes(), &mut check));
        plant.deliver_due(now + 49, &mut check);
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
    let (held, has_gaps) =
        (plant.channel_counters().resequencing.held, domain.upstream.dropped(DropReason::Incomplete) > 0);
    assert_eq!((held > 0, has_gaps), (is_bonded, is_bonded));
    assert_eq!(pools.map(|pool| pool.in_use()), [0; 2], "no buffer leaks");
}

#[test]
fn the_packet_path_neither_allocates_nor_frees() {
    assert_eq!(
        allocation_counter::measure(|| drop(std::hint::black_box(Box::new(Instant::now())))).count_total,
        1,
        "the counter works"
    );
    let eal = Eal::start(&["--no-huge", "-m", "256", "--no-pci", "--no-shconf"].map(String::from)).unwrap();
    Kernel::available().for_each(|kernel| exercise(eal, kernel, (1, 1)));
    exercise(eal, Kernel::best(), (8, 4));
}
