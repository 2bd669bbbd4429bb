//! The bounded rings between one domain's workers and the control thread. Nothing in them is on the heap.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use ipnet::IpNet;
use sheath_wire::arp::Arp;
use sheath_wire::mac::MAX_MAC_FRAME;
use sheath_wire::packet::{Membership, Neighbour};
use sheath_wire::takeover::Beacon;
use sheath_wire::{MAX_FRAME, MacAddr, Said, Sid};

use crate::DropReason;
use crate::modem_id::ModemId;
use crate::news::LeaseNews;
use crate::path::Path;
use crate::tap::Summary;

const MESSAGES: usize = 512;
const RELAYED: usize = 256;
const LEASES: usize = 4096;
/// A neighbour solicitation with one option.
const MAX_PROBE: usize = 86;
const EVENTS: usize = 1024;

/// A management message for the control thread.
#[derive(Debug)]
pub struct Inbound {
    /// The SID of the grant that it came in, unless that was for contention.
    pub sid: Option<Sid>,
    /// The modem under whose key it was encrypted, if it was.
    pub encrypted_by: Option<ModemId>,
    /// From the destination address on, with a good CRC removed.
    pub message: ArrayVec<u8, MAX_FRAME>,
}

/// Something that a worker saw and the control thread should know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// On the cable port, from or about one of the pseudowire's ends.
    Arp(Arp),
    /// A modem encrypted with a key that its SA does not have.
    UnknownKey { sid: Sid, said: Said },
    /// CPE control dropped a host's frame. Reported at a limited rate.
    Refused { sid: Sid, host: MacAddr, address: Option<IpAddr>, reason: DropReason },
    /// A DHCP server confirmed an address or prefix for a host.
    Lease { host: MacAddr, net: IpNet },
    /// The same as [`Self::Arp`], for IPv6.
    Neighbour(Neighbour),
    /// A host joined or left a multicast group.
    Membership { sid: Sid, host: MacAddr, change: Membership },
}

/// A message that the control thread dropped. The worker counts and traces it, as it does every other drop.
pub(crate) struct Rejected {
    pub(crate) modem: Option<Sid>,
    pub(crate) reason: DropReason,
    pub(crate) frame: Option<Summary>,
}

pub(crate) struct Queues {
    pub(crate) inbound: ArrayQueue<Inbound>,
    /// From modems that have traffic keys, in their own grants. No stranger can crowd these out.
    pub(crate) keyed: ArrayQueue<Inbound>,
    /// Caused by modems, and kept apart so that they cannot crowd out the operator's side.
    pub(crate) complaints: ArrayQueue<Event>,
    pub(crate) events: ArrayQueue<Event>,
    pub(crate) leases: ArrayQueue<LeaseNews>,
    /// Ethernet frames for a host of one modem.
    pub(crate) probes: ArrayQueue<(ModemId, Sid, ArrayVec<u8, MAX_PROBE>)>,
    /// Whole MAC frames.
    pub(crate) outbound: ArrayQueue<Result<ArrayVec<u8, MAX_MAC_FRAME>, Rejected>>,
    /// The MAC software's messages that may need a digest.
    pub(crate) unsigned: ArrayQueue<ArrayVec<u8, MAX_FRAME>>,
    /// Modems' messages that the control thread has checked, for the MAC software.
    pub(crate) cleared: ArrayQueue<Result<ArrayVec<u8, MAX_FRAME>, Rejected>>,
    /// ARP and neighbour discovery for the cable port.
    pub(crate) resolution: ArrayQueue<ArrayVec<u8, { MAX_PROBE + sheath_wire::vlan::TAG_LEN }>>,
    pub(crate) memberships: ArrayQueue<Event>,
    /// The paths whose first numbered frame has gone.
    pub(crate) begun: ArrayQueue<Path>,
    /// Other nodes', from the cable port.
    pub(crate) beacons: ArrayQueue<Beacon>,
    /// Addresses to announce on the network port.
    pub(crate) stations: ArrayQueue<MacAddr>,
}

impl Queues {
    pub(crate) fn new() -> Self {
        Self {
            inbound: ArrayQueue::new(MESSAGES),
            keyed: ArrayQueue::new(MESSAGES),
            complaints: ArrayQueue::new(EVENTS),
            events: ArrayQueue::new(EVENTS),
            leases: ArrayQueue::new(LEASES),
            probes: ArrayQueue::new(RELAYED),
            outbound: ArrayQueue::new(MESSAGES),
            unsigned: ArrayQueue::new(RELAYED),
            cleared: ArrayQueue::new(RELAYED),
            resolution: ArrayQueue::new(16),
            memberships: ArrayQueue::new(EVENTS),
            begun: ArrayQueue::new(Sid::MAX.index() + 1),
            beacons: ArrayQueue::new(64),
            stations: ArrayQueue::new(RELAYED),
        }
    }
}
