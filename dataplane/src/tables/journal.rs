//! Hosts and addresses that a worker has admitted, until the control thread has published them.
//!
//! The upstream worker appends and the control thread consumes. Both workers also read it after a miss in the
//! tables, so a limit holds within a burst and the answer to a new host's first packet finds its way back. The
//! downstream worker keeps a second journal in the same way, so that a lease works from its first packet.

use std::marker::PhantomData;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use crossbeam_utils::CachePadded;
use ipnet::IpNet;
use sheath_wire::dhcp::HostType;
use sheath_wire::{MacAddr, Sid};

use super::{Host, ModemId};

const CAPACITY: u64 = 2048;

/// A host seen behind a modem, with a new address if it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub modem: ModemId,
    pub sid: Sid,
    pub host: Host,
    pub address: Option<IpAddr>,
}

/// A lease that a server has just given to a host of a modem.
pub(crate) struct Granted {
    pub(crate) modem: ModemId,
    pub(crate) net: IpNet,
}

pub(super) trait Record: Sized {
    fn pack(&self) -> [u64; 4];
    fn unpack(words: [u64; 4]) -> Option<Self>;
}

pub(super) struct Journal<R> {
    kind: PhantomData<R>,
    records: Box<[[AtomicU64; 4]]>,
    appended: CachePadded<AtomicU64>,
    applied: CachePadded<AtomicU64>,
}

impl<R: Record> Journal<R> {
    pub(super) fn new() -> Self {
        let records = (0..CAPACITY).map(|_| Default::default()).collect();
        Self { kind: PhantomData, records, appended: CachePadded::default(), applied: CachePadded::default() }
    }

    /// The position before which every sighting is in the tables, or was refused.
    #[inline]
    pub(super) fn applied(&self) -> u64 {
        self.applied.load(Acquire)
    }

    pub(super) fn mark_applied(&self, position: u64) {
        self.applied.store(position, Release);
    }

    /// `oldest` is the first position that the caller may still read. Returns the next position, unless the journal is full.
    pub(super) fn append(&self, oldest: u64, new: &R) -> Option<u64> {
        let position = self.appended.load(Relaxed);
        // One record is kept spare, so that a reader can tell an overwrite from a full journal.
        if position - oldest >= CAPACITY - 1 {
            return None;
        }
        fence(Release);
        let record = &self.records[(position % CAPACITY) as usize];
        record.iter().zip(new.pack()).for_each(|(word, value)| word.store(value, Relaxed));
        self.appended.store(position + 1, Release);
        Some(position + 1)
    }

    /// The records from `oldest` on, each with its position.
    pub(super) fn since(&self, oldest: u64) -> impl DoubleEndedIterator<Item = (u64, R)> + Clone {
        let end = self.appended.load(Acquire);
        (oldest.max(end.saturating_sub(CAPACITY))..end).filter_map(|position| {
            let words =
                self.records[(position % CAPACITY) as usize].each_ref().map(|word| word.load(Relaxed));
            // A downstream worker that stalled for a whole lap could have read a torn record.
            fence(Acquire);
            let intact = self.appended.load(Relaxed) - position < CAPACITY;
            Some((position, R::unpack(words).filter(|_| intact)?))
        })
    }
}

impl Record for Sighting {
    fn pack(&self) -> [u64; 4] {
        let address = self.address.map_or(0, crate::address::address_bits);
        let flags = (self.host.host_type as u64) << 1 | u64::from(self.host.dhcp_only);
        let modem = self.modem.0 << 16 | u64::from(self.sid.get());
        [modem, flags << 48 | self.host.mac.to_bits(), (address >> 64) as u64, address as u64]
    }

    fn unpack([modem, host, high, low]: [u64; 4]) -> Option<Self> {
        let address = u128::from(high) << 64 | u128::from(low);
        Some(Self {
            modem: ModemId(modem >> 16),
            sid: Sid::new(modem as u16)?,
            host: Host {
                mac: MacAddr::from_bits(host),
                host_type: HostType::ALL[(host >> 49) as usize & 3],
                dhcp_only: host >> 48 & 1 == 1,
            },
            address: (address != 0).then(|| Ipv6Addr::from_bits(address).to_canonical()),
        })
    }
}

impl Record for Granted {
    fn pack(&self) -> [u64; 4] {
        let address = crate::address::address_bits(self.net.addr());
        [self.modem.0, self.net.prefix_len().into(), (address >> 64) as u64, address as u64]
    }

    fn unpack([modem, len, high, low]: [u64; 4]) -> Option<Self> {
        let address = Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).to_canonical();
        Some(Self { modem: ModemId(modem), net: IpNet::new(address, len as u8).ok()? })
    }
}
