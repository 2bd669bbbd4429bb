//! A CMTS with real workers on DPDK ring ports, which its caller steps.

use std::sync::atomic::{AtomicUsize, Ordering};

use dpdk::{Eal, Mbuf, Pool, Port};
use sheath_control::{Cmts, Now};
use sheath_daemon::Failure;
use sheath_dataplane::worker::{Lane, Worker};
use sheath_modem::Plant;
use sheath_modem::pki::TestPki;
use sheath_wire::MAX_FRAME;

use crate::channels::{SKEW, topology};
use crate::head_end::HeadEnd;

pub struct RingRig {
    pub cmts: Cmts,
    /// Domains are dealt out to them in turn.
    pub workers: Vec<Worker>,
    pub domains: Vec<Surroundings>,
    /// The buffers of the CMTS's ports, and of their far ends.
    pub pools: [Pool; 2],
}

/// What lies beyond one domain's ports.
pub struct Surroundings {
    pub router: Port,
    pub phy: Port,
    pub plant: Plant,
    /// The number of its first modem and host in the rig.
    pub first: usize,
}

impl RingRig {
    /// It has no modems yet, and leaves `room` numbers for those of each domain.
    pub fn start(
        eal: Eal,
        head_end: &HeadEnd,
        pki: &TestPki,
        workers: usize,
        room: usize,
        now: Now,
    ) -> Result<Self, Failure> {
        static RIGS: AtomicUsize = AtomicUsize::new(0);
        let name = format!("rig{}", RIGS.fetch_add(1, Ordering::Relaxed));
        let mut ports = Port::ring_pairs(eal, &name, MAX_FRAME, 2 * u16::from(head_end.domains))
            .map_err(Failure::failed)?;
        let pools = [&ports[0].0, &ports[0].1].map(|port| port.transmitter.pool());
        let (mut hands, mut domains): (Vec<Vec<Lane>>, _) =
            ((0..workers).map(|_| Vec::new()).collect(), Vec::new());
        for (index, domain) in head_end.domain_configs().iter().enumerate() {
            let ((network, router), (cable, phy)) = (ports.remove(0), ports.remove(0));
            let lanes = Lane::pair(index, domain.link, head_end.kernel, [network, cable], None);
            hands[index % workers].extend(lanes.map_err(Failure::usage)?);
            let plant =
                Plant::with_topology(topology(domain, &head_end.group(domain), SKEW), Default::default());
            domains.push(Surroundings { router, phy, plant, first: index * room });
        }
        let (manager, readers) = head_end.start(pki, workers, now)?;
        let workers =
            readers.into_iter().zip(hands).map(|(reader, lanes)| Worker::new(reader, lanes)).collect();
        Ok(Self { cmts: manager.cmts, workers, domains, pools })
    }
}

/// Returns how many frames there were. It panics if they do not all fit.
pub fn send(port: &mut Port, frames: impl Iterator<Item = Vec<u8>>) -> usize {
    let pool = port.transmitter.pool();
    transmit(port, frames.map(|frame| pool.copy(&frame).expect("the pool has buffers")).collect())
}

pub fn transmit(port: &mut Port, mut packets: Vec<Mbuf>) -> usize {
    let count = packets.len();
    port.transmitter.transmit(&mut packets);
    assert!(packets.is_empty(), "the ring has room");
    count
}

pub fn receive(port: &mut Port) -> Vec<Mbuf> {
    let mut packets = Vec::with_capacity(2048);
    port.receiver.receive(&mut packets);
    packets
}
