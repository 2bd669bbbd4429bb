//! Three domains on one network port and one cable port, each with its own worker.

use dpdk::{Eal, Port, Queues, Selector};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{self, Layout};
use sheath_dataplane::worker::{Attachment, Lane, Worker};
use sheath_dataplane::{Direction, DropReason, Event};
use sheath_wire::arp::Arp;
use sheath_wire::l2tp::Session;
use sheath_wire::{MacAddr, vlan};

const DOMAINS: u16 = 3;

fn link(domain: u16) -> Link {
    let (local_ip, remote_ip) = ([192, 0, 2, 1].into(), [192, 0, 2, 2].into());
    let (depi_id, uepi_id) = (100 + u32::from(domain), 200 + u32::from(domain));
    Link { mac: MacAddr([2; 6]), local_ip, remote_ip, depi_id, uepi_id, mtu: 1500 }
}

fn port(eal: Eal, name: &str, queues: u16, selector: fn(u16) -> Selector) -> (Vec<Attachment>, Vec<Port>) {
    let (near, far): (Vec<_>, Vec<_>) =
        Port::ring_pairs(eal, name, 2004, queues).unwrap().into_iter().unzip();
    let (receivers, transmitters) = near.into_iter().map(|port| (port.receiver, port.transmitter)).unzip();
    let selectors: Vec<_> = (0..DOMAINS).map(selector).collect();
    (Attachment::share(eal, Queues { receivers, transmitters }, &selectors).unwrap(), far)
}

fn send(port: &mut Port, frames: impl IntoIterator<Item = Vec<u8>>) {
    let mut packets: Vec<_> =
        frames.into_iter().map(|frame| port.transmitter.pool().copy(&frame).unwrap()).collect();
    port.transmitter.transmit(&mut packets);
    assert!(packets.is_empty());
}

fn broadcast(tag: Option<u16>, number: u8) -> Vec<u8> {
    let frame = [&[0xff; 6][..], &[2; 6], &[0x88, 0xb5], &[number; 46]].concat();
    let mut tagged = [&[0; vlan::TAG_LEN][..], &frame].concat();
    tag.and_then(|tag| vlan::push(&mut tagged, tag)).map_or(frame, |()| tagged)
}

/// With a queue for each domain, everything arrives on the last, as from a device that steers wrongly.
fn exercise(eal: Eal, queues: u16) {
    let (networks, mut routers) =
        port(eal, &format!("n{queues}"), queues, |domain| Selector::Vlan(10 + domain));
    let (cables, mut phys) =
        port(eal, &format!("c{queues}"), queues, |domain| Selector::Session(link(domain).uepi_id));
    let (kernel, count) = (Kernel::best(), usize::from(DOMAINS));
    let (mut writer, readers) =
        tables::create(Layout { domains: count, workers: count, max_hosts: 1, kernel }).unwrap();
    let parts = readers.into_iter().zip(networks.into_iter().zip(cables)).zip(0..);
    let mut workers: Vec<_> = parts
        .map(|((reader, (network, cable)), domain)| {
            writer.set_next_hop(usize::from(domain), MacAddr([4; 6]));
            Worker::new(
                reader,
                Lane::pair(domain.into(), link(domain), kernel, [network, cable], None).unwrap().into(),
            )
        })
        .collect();
    let sorter = usize::from(queues - 1);
    let mut settle = |only: Option<usize>| {
        for _ in 0..40 {
            let chosen =
                workers.iter_mut().enumerate().filter(|(place, _)| only.is_none_or(|only| only == *place));
            chosen.for_each(|(_, worker)| _ = worker.poll(0));
        }
    };

    let tags = [Some(10), Some(11), Some(12), Some(13), None];
    send(&mut routers[sorter], (0..200).flat_map(|number| tags.map(|tag| broadcast(tag, number))));
    settle(None);
    let mut packets = Vec::with_capacity(8192);
    phys.iter_mut().for_each(|phy| phy.receiver.receive(&mut packets));
    for domain in 0..DOMAINS {
        let sublayers = packets.iter().filter_map(|packet| Session::parse(packet.bytes()).ok());
        let own = sublayers.filter(|(session, _)| session.id == link(domain).depi_id);
        let frames = own.map(|(_, sublayer)| sublayer[14..sublayer.len() - 4].to_vec());
        assert!(
            frames.eq((0..200).map(|number| broadcast(None, number))),
            "untagged, in order, and no other's"
        );
    }
    assert_eq!(writer.totals(sorter, Direction::Downstream).dropped(DropReason::WrongVlan), 400);
    packets.clear();

    let Link { local_ip, remote_ip, .. } = link(0);
    let arp = Arp {
        is_reply: false,
        sender_mac: MacAddr([4; 6]),
        sender_ip: remote_ip,
        target_mac: MacAddr([0; 6]),
        target_ip: local_ip,
    };
    let junk =
        |domain| link(domain).upstream_session().template(MacAddr([4; 6]), MacAddr([2; 6])).packet(&[]);
    send(&mut phys[sorter], [arp.to_frame().to_vec(), junk(1), junk(1), junk(2), junk(9)]);
    settle(None);
    let drops = |domain, reason| writer.totals(domain, Direction::Upstream).dropped(reason);
    assert_eq!([0, 1, 2].map(|domain| drops(domain, DropReason::BadSublayer)), [0, 2, 1]);
    assert_eq!(drops(sorter, DropReason::WrongSession), 1);
    assert!((0..count).all(|domain| matches!(writer.take_event(domain), Some(Event::Arp(_)))));

    for _ in 0..2 {
        send(&mut routers[sorter], (0..1500).map(|_| broadcast(Some(11), 0)));
        settle(Some(sorter));
    }
    settle(None);
    phys.iter_mut().for_each(|phy| phy.receiver.receive(&mut packets));
    let busy = writer.totals(sorter, Direction::Downstream).dropped(DropReason::WorkerBusy);
    assert!(busy > 0 && busy as usize + packets.len() == 3000, "a stalled domain's losses are counted");
    drop(packets);
    assert_eq!([&routers[0], &phys[0]].map(|port| port.transmitter.pool().in_use()), [0; 2]);
}

#[test]
fn each_domain_gets_its_own_packets_by_rings_and_by_queues() {
    let eal = Eal::start(&["--no-huge", "-m", "128", "--no-pci", "--no-shconf"].map(String::from)).unwrap();
    exercise(eal, 1);
    exercise(eal, DOMAINS);
}
