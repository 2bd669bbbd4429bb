//! A worker without a permit forwards nothing, and finds its next hop only if it is about to have one.

mod support;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use sheath_dataplane::worker::Permit;
use sheath_dataplane::{Direction, DropReason, Event, Millis};
use sheath_wire::MacAddr;
use sheath_wire::arp::Arp;
use support::LINK;

#[test]
fn during_the_head_start_only_arp_passes_and_after_the_end_nothing() {
    let (mut writer, mut worker, [mut router, mut phy], _) = support::one_domain();
    let (question, permit) = (Arp::request(LINK.mac, LINK.local_ip, LINK.remote_ip), Permit::default());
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
