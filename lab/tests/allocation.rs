//! The real worker, on DPDK ring ports, never touches the heap.

use std::time::Instant;

use dpdk::Eal;
use sheath_control::Now;
use sheath_dataplane::DropReason;
use sheath_dataplane::cipher::Kernel;
use sheath_lab::rings::{Surroundings, receive, send};
use sheath_lab::{FRAMINGS, HeadEnd, RingRig, blocking_rule};
use sheath_modem::pki::{QuickKeys, TestPki};
use sheath_modem::traffic::Stream;
use sheath_modem::{Framing, Misbehaviour};
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{GroupId, Sid, Suite};

const MODEMS: usize = 17;

/// Covers registration, BPKM, ARP, learning, rollover, rule edits, every suite and framing, splits and drops.
fn exercise(eal: Eal, kernel: Kernel) {
    let pki = TestPki::generate().unwrap();
    let mut head_end = HeadEnd { kernel, max_hosts: 100, asks_for_next_hop: true, ..HeadEnd::default() };
    (head_end.privacy.tek_lifetime, head_end.privacy.check_dates) = (6, false);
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
    let mut heap_calls = 0;
    for now in (0..10_000).step_by(50) {
        let blocking = |index: i64| blocking_rule(index, index as u16 - 1).unwrap();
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
        receive(&mut router).iter().for_each(|frame| up.check(frame.bytes(), None, false));
        for packet in receive(&mut phy) {
            plant.handle_packet(now, packet.bytes(), &mut |arrival| {
                down.check(arrival.frame, Some(arrival.modem), !arrival.encrypted)
            });
        }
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
    Kernel::available().for_each(|kernel| exercise(eal, kernel));
}
