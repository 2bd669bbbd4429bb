//! The DHCP requests that subscribers have just sent, so that an answer can be tied to the modem that asked.
//!
//! The upstream worker writes and the downstream worker reads. A request that loses its slot to another costs
//! little: its answer is then believed only as far as one that nobody asked for.

use std::hash::{BuildHasher, RandomState};
use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use sheath_wire::{MacAddr, Sid};

use crate::Millis;
use crate::modem_id::ModemId;

const SLOTS: usize = 4096;
/// How long an answer may take.
const PATIENCE: Millis = 60_000;

/// The client's MAC address, and the transaction ID.
pub(crate) type Name = (MacAddr, u32);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Exchange {
    pub(crate) modem: ModemId,
    pub(crate) sid: Sid,
    /// The frame's source, which for a relay is not the client.
    pub(crate) host: MacAddr,
    pub(crate) client: u32,
    pub(crate) address: Option<Ipv4Addr>,
    /// Another modem has the host.
    pub(crate) is_visit: bool,
    pub(crate) may_lease: bool,
    pub(crate) at: Millis,
}

/// A slot's first word is the hash of its name, or zero while it is written.
pub(crate) struct Exchanges {
    slots: Box<[[AtomicU64; 5]]>,
    hasher: RandomState,
}

impl Exchanges {
    pub(super) fn new() -> Self {
        Self { slots: (0..SLOTS).map(|_| Default::default()).collect(), hasher: RandomState::new() }
    }

    pub(crate) fn note(&self, name: Name, exchange: &Exchange) {
        let (key, [stamp, words @ ..]) = self.slot(name);
        let flags = u64::from(exchange.is_visit) << 1 | u64::from(exchange.may_lease);
        let values = [
            exchange.modem.0 << 16 | u64::from(exchange.sid.get()),
            flags << 48 | exchange.host.to_bits(),
            u64::from(exchange.client) << 32 | u64::from(exchange.address.map_or(0, Ipv4Addr::to_bits)),
            exchange.at,
        ];
        stamp.store(0, Relaxed);
        fence(Release);
        words.iter().zip(values).for_each(|(word, value)| word.store(value, Relaxed));
        stamp.store(key, Release);
    }

    pub(crate) fn find(&self, name: Name, now: Millis) -> Option<Exchange> {
        let (key, [stamp, words @ ..]) = self.slot(name);
        let read = || words.each_ref().map(|word| word.load(Relaxed));
        let (before, values @ [modem, host, client, at]) = (stamp.load(Acquire), read());
        fence(Acquire);
        // The same name may have been written again meanwhile, so the words are compared too.
        (before == key && stamp.load(Acquire) == key && read() == values && now < at + PATIENCE)
            .then_some(())?;
        Some(Exchange {
            modem: ModemId(modem >> 16),
            sid: Sid::new(modem as u16)?,
            host: MacAddr::from_bits(host),
            client: (client >> 32) as u32,
            address: (client as u32 != 0).then(|| Ipv4Addr::from_bits(client as u32)),
            is_visit: host >> 49 & 1 == 1,
            may_lease: host >> 48 & 1 == 1,
            at,
        })
    }

    fn slot(&self, (client, transaction): Name) -> (u64, &[AtomicU64; 5]) {
        let hash = self.hasher.hash_one((client.to_bits(), transaction));
        (hash | 1, &self.slots[(hash >> 32) as usize % SLOTS])
    }
}
