//! The wrapper against the real EAL.

use dpdk::{Device, Eal, Error, Port, Queues, Selector};

#[test]
fn ring_ports_carry_packets_and_return_every_buffer() {
    let arguments = ["--no-huge", "-m", "128", "--no-pci", "--no-shconf"].map(String::from);
    let eal = Eal::start(&arguments).unwrap();
    assert!(matches!(Eal::start(&arguments), Err(Error::AlreadyStarted)));
    let unknown = Port::open(eal, &Device::new("net_absent0"), 2000);
    assert!(matches!(unknown, Err(Error::UnusableVirtualDevice(_))));
    let null = Port::open(eal, &Device::new("net_null0"), 2000).unwrap();
    assert!(Port::open(eal, &Device::new("net_null0"), 2000).is_err(), "a port has one owner");
    drop(null);
    let selectors = [Selector::Vlan(1), Selector::Session(2)];
    let shared = Queues::open(eal, &Device::new("net_null1"), 2000, &selectors).unwrap();
    assert_eq!(
        (shared.receivers.len(), shared.transmitters.len()),
        (1, 2),
        "it has queues, but cannot steer"
    );
    drop(shared);

    let (mut near, mut far) = Port::ring_pair(eal, "test", 2000).unwrap();
    let pool = near.transmitter.pool();
    let mut packet = pool.copy(b"cd").unwrap();
    packet.prepend(2).unwrap().copy_from_slice(b"ab");
    packet.append(2).unwrap().copy_from_slice(b"ef");
    assert!(packet.prepend(127).is_none() && packet.append(2048).is_none());
    packet.keep(1, 99);
    assert_eq!(packet.bytes(), b"bcdef");
    drop(packet);

    let mut outgoing: Vec<_> =
        (0..3000_u32).map(|number| pool.copy(&number.to_be_bytes()).unwrap()).collect();
    near.transmitter.transmit(&mut outgoing);
    let sent = 3000 - outgoing.len();
    assert!(sent > 0 && sent < 3000, "the ring takes only some");
    assert_eq!(outgoing[0].bytes(), (sent as u32).to_be_bytes());
    let mut incoming = Vec::with_capacity(4096);
    far.receiver.receive(&mut incoming);
    assert!(
        incoming.iter().map(|packet| packet.bytes().to_vec()).eq((0..sent as u32).map(|n| n.to_be_bytes()))
    );
    drop((outgoing, incoming));
    assert_eq!(pool.in_use(), 0);
}
