//! One domain on ring ports, with its next hop known.

use dpdk::{Eal, Pool, Port};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{self, Layout, Writer};
use sheath_dataplane::worker::{Lane, Worker};
use sheath_wire::MacAddr;

pub(crate) const LINK: Link = Link {
    mac: MacAddr([2; 6]),
    local_ip: std::net::Ipv4Addr::new(1, 1, 1, 1),
    remote_ip: std::net::Ipv4Addr::new(2, 2, 2, 2),
    depi_id: 1,
    uepi_id: 2,
    mtu: 1000,
};

/// With the router's and the PHY's ends of the ports, and the pool that the cable port sends from. It starts DPDK.
pub(crate) fn one_domain() -> (Writer, Worker, [Port; 2], Pool) {
    let eal = Eal::start(&["--no-huge", "-m", "128", "--no-pci", "--no-shconf"].map(String::from)).unwrap();
    let [(network, router), (cable, phy)] = ["n", "c"].map(|name| Port::ring_pair(eal, name, 2000).unwrap());
    let (kernel, cable_pool) = (Kernel::best(), cable.transmitter.pool());
    let (mut writer, mut readers) =
        tables::create(Layout { domains: 1, workers: 1, max_hosts: 1, kernel }).unwrap();
    writer.set_next_hop(0, LINK.mac);
    let lanes = Lane::pair(0, LINK, kernel, [network, cable], None).unwrap();
    (writer, Worker::new(readers.remove(0), lanes.into()), [router, phy], cable_pool)
}
