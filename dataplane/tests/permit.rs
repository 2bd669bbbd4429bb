//! A worker without a permit forwards nothing, and finds its next hop only if it is about to have one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use dpdk::{Eal, Port};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{self, Layout};
use sheath_dataplane::worker::{Lane, Permit, Worker};
use sheath_dataplane::{Direction, DropReason, Event, Millis};
use sheath_wire::MacAddr;
use sheath_wire::arp::Arp;

#[test]
fn during_the_head_start_only_arp_passes_and_after_the_end_nothing() {
    let eal = Eal::start(&["--no-huge", "-m", "128", "--no-pci", "--no-shconf"].map(String::from)).unwrap();
    let [(network, mut router), (cable, mut phy)] =
        ["n", "c"].map(|name| Port::ring_pair(eal, name, 2000).unwrap());
    let (kernel, mac) = (Kernel::best(), MacAddr([2; 6]));
    let link =
        Link { mac, local_ip: [1; 4].into(), remote_ip: [2; 4].into(), depi_id: 1, uepi_id: 2, mtu: 1000 };
    let (mut writer, mut readers) =
        tables::create(Layout { domains: 1, workers: 1, max_hosts: 1, kernel }).unwrap();
    writer.set_next_hop(0, mac);
    let mut worker =
        Worker::new(readers.remove(0), Lane::pair(0, link, kernel, [network, cable], None).unwrap().into());
    let (question, permit) = (Arp::request(mac, link.local_ip, link.remote_ip), Permit::default());
    permit.begin_at(Millis::MAX);

    let mut dropped = [0; 2];
    for (until, resolves) in [(Millis::MAX, true), (0, false)] {
        permit.end_at(until);
        writer.send_arp(0, question);
        let answer = question.reply(MacAddr([4; 6])).to_frame();
        for (port, frames) in [(&mut router, &[&[0xff; 64][..]][..]), (&mut phy, &[&answer, &[0xff; 64]])] {
            let pool = port.transmitter.pool();
            port.transmitter.transmit(&mut frames.iter().map(|frame| pool.copy(frame).unwrap()).collect());
        }
        let (stop, polls) = (AtomicBool::new(false), writer.totals(0, Direction::Upstream).polls);
        let watched = &mut writer;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while watched.totals(0, Direction::Upstream).polls < polls + 3 {}
                stop.store(true, Ordering::Relaxed);
            });
            worker.run_permitted(Instant::now(), &stop, &permit);
        });
        dropped = [dropped[0] + 1, dropped[1] + if resolves { 1 } else { 2 }];
        let counted = [Direction::Downstream, Direction::Upstream]
            .map(|direction| writer.totals(0, direction).dropped(DropReason::NotActive));
        let mut sent = Vec::with_capacity(256);
        [&mut router, &mut phy].into_iter().for_each(|port| port.receiver.receive(&mut sent));
        let is_heard = matches!(writer.take_event(0), Some(Event::Arp(_)));
        assert_eq!((counted, sent.len(), is_heard), (dropped, usize::from(resolves), resolves));
    }
}
