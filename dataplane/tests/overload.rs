//! A full transmit ring and an empty pool lose only what they must, and no buffer with it.

mod support;

use sheath_dataplane::{Direction, DropReason};

#[test]
fn each_loss_is_counted_and_forwarding_recovers() {
    let (writer, mut worker, [mut router, mut phy], cable_pool) = support::one_domain();
    let pools = [router.transmitter.pool(), cable_pool];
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
