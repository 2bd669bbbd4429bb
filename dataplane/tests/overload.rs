//! A full transmit ring and an empty pool lose only what they must, and no buffer with it.

use dpdk::{Eal, Port};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{self, Layout};
use sheath_dataplane::worker::{Lane, Worker};
use sheath_dataplane::{Direction, DropReason};
use sheath_wire::MacAddr;

#[test]
fn each_loss_is_counted_and_forwarding_recovers() {
    let eal = Eal::start(&["--no-huge", "-m", "128", "--no-pci", "--no-shconf"].map(String::from)).unwrap();
    let [(network, mut router), (cable, mut phy)] =
        ["n", "c"].map(|name| Port::ring_pair(eal, name, 2000).unwrap());
    let pools = [&router, &cable].map(|port| port.transmitter.pool());
    let (kernel, mac) = (Kernel::best(), MacAddr([2; 6]));
    let link =
        Link { mac, local_ip: [1; 4].into(), remote_ip: [2; 4].into(), depi_id: 1, uepi_id: 2, mtu: 1000 };
    let (mut writer, mut readers) =
        tables::create(Layout { domains: 1, workers: 1, max_hosts: 1, kernel }).unwrap();
    writer.set_next_hop(0, mac);
    let mut worker =
        Worker::new(readers.remove(0), Lane::pair(0, link, kernel, [network, cable], None).unwrap().into());
    let mut offer = |count: usize, len: usize| {
        router
            .transmitter
            .transmit(&mut (0..count).map(|_| pools[0].copy(&vec![0xff; len]).unwrap()).collect());
        while worker.poll(0) > 0 {}
    };
    let mut collect = || {
        let mut packets = Vec::with_capacity(4096);
        phy.receiver.receive(&mut packets);
        assert!(packets.iter().all(|packet| packet.bytes().len() >= 60), "runts are padded");
        packets.len()
    };
    let drops = || writer.totals(0, Direction::Downstream).drops().collect::<Vec<_>>();

    (0..3).for_each(|_| offer(1000, 100));
    assert_eq!((collect(), drops()), (2047, vec![(DropReason::TransmitFull, 953)]));

    // Only a frame that must be split needs new buffers. This length leaves one byte for the second packet.
    let (split, hoard): (usize, Vec<_>) = (959, std::iter::from_fn(|| pools[1].allocate()).collect());
    offer(10, split);
    offer(10, 100);
    assert_eq!((collect(), drops()), (10, vec![(DropReason::NoBuffer, 10), (DropReason::TransmitFull, 953)]));
    drop(hoard);
    offer(10, split);
    assert_eq!((collect(), pools.map(|pool| pool.in_use())), (20, [0; 2]));
}
