//! The tables that the control thread writes and the workers read, with the rings between the two.

mod exchanges;
mod index;
mod journal;
mod keys;
mod modem;
mod pace;
mod publish;
mod routing;
mod sources;
mod stack;
mod view;
mod writer;

use std::sync::atomic::{self, AtomicBool, AtomicU16, AtomicU64};

pub(crate) use exchanges::Exchange;
use exchanges::Exchanges;
use index::Index;
pub(crate) use journal::Granted;
use journal::Journal;
pub use journal::Sighting;
pub use keys::{Keys, MulticastMap};
pub use modem::{Bindings, Host, Modem, NOT_SEEN, Policy, Profile, Protection, is_exclusive};
use pace::Pace;
use publish::Slot;
pub(crate) use publish::prefetch;
pub use routing::{Routing, WHEELS, Wheel};
use sheath_wire::{GroupId, Sid};
use sources::Reserved;
pub use sources::{Guard, SourceRules};
pub(crate) use stack::Objection;
pub use stack::{Newcomer, OwnAddresses, Stack};
pub(crate) use view::Hint;
pub use view::{Reader, View};
pub use writer::Writer;

pub use crate::address::{MaskError, MaskedAddress};
use crate::cipher::{Kernel, Unsupported};
use crate::classifier::Group;
use crate::counters::Counters;
pub use crate::modem_id::ModemId;
pub use crate::path::Path;
use crate::queues::Queues;
use crate::tap::Tap;

const SIDS: usize = Sid::MAX.index() + 1;

/// How large the tables are. They never grow.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub domains: usize,
    pub workers: usize,
    /// The most host MAC addresses in a domain, and also the most IP addresses.
    pub max_hosts: usize,
    pub kernel: Kernel,
}

/// Makes empty tables, with their one writer and a reader for each worker.
pub fn create(layout: Layout) -> Result<(Writer, Vec<Reader>), Unsupported> {
    layout.kernel.check()?;
    let domains = (0..layout.domains).map(|_| Domain::new(layout.max_hosts)).collect();
    let (publisher, subscribers) =
        publish::share(Tables { domains, groups: slots(), tap: Slot::default() }, layout.workers);
    Ok((Writer::new(publisher, layout), subscribers.into_iter().map(Reader).collect()))
}

struct Tables {
    tap: Slot<Tap>,
    domains: Box<[Domain]>,
    groups: Box<[Slot<Group>; GroupId::MAX.index() + 1]>,
}

/// Side by side, so that one miss finds both.
#[derive(Default)]
#[repr(align(16))]
struct Entry {
    /// Under each of a modem's SIDs.
    modem: Slot<Modem>,
    keys: Slot<Keys>,
}

struct Domain {
    /// By SID or SAID.
    entries: Box<[Entry; SIDS]>,
    /// One bit for each SID, so that a burst can be parsed before its modem is in cache.
    segmented: [AtomicU64; SIDS / 64],

    /// For a SID that shares its segments' sequence with others, the SID that stands for them all. Otherwise 0.
    flows: Box<[AtomicU16; SIDS]>,
    routing: Slot<Routing>,
    wheels: Box<[Slot<Wheel>; WHEELS]>,
    /// Until when the MAC software wants the answers of ARP and neighbour discovery.
    resolving_until: AtomicU64,
    membership_paces: Box<[Pace; SIDS]>,
    multicast: Slot<MulticastMap>,
    macs: Index,
    addresses: Index,
    /// One bit for each length of IPv6 prefix that `addresses` has ever held.
    prefix_lengths: [AtomicU64; 2],
    hosts_full: AtomicBool,
    /// Zero until it is known.
    next_hop: AtomicU64,
    reserved: Slot<Reserved>,
    source_rules: Slot<SourceRules>,
    journal: Journal<Sighting>,
    grants: Journal<Granted>,
    exchanges: Exchanges,
    /// By direction and primary SID.
    dhcp_paces: [Box<[Pace; SIDS]>; 2],
    /// For addresses that no modem holds, and for those that one does.
    resolution_paces: [Pace; 2],
    queues: Queues,
    counters: [Counters; 2],
}

impl Domain {
    fn new(max_hosts: usize) -> Self {
        Self {
            entries: slots(),
            segmented: std::array::from_fn(|_| AtomicU64::new(0)),

            flows: slots(),
            routing: Slot::default(),
            wheels: slots(),
            resolving_until: AtomicU64::new(0),
            membership_paces: slots(),
            multicast: Slot::default(),
            macs: Index::new(max_hosts + SIDS),
            addresses: Index::new(max_hosts + SIDS),
            prefix_lengths: Default::default(),
            hosts_full: AtomicBool::new(false),
            next_hop: AtomicU64::new(0),
            reserved: Slot::default(),
            source_rules: Slot::default(),
            journal: Journal::new(),
            grants: Journal::new(),
            exchanges: Exchanges::new(),
            dhcp_paces: [slots(), slots()],
            resolution_paces: Default::default(),
            queues: Queues::new(),
            counters: [Counters::new(), Counters::new()],
        }
    }
}

fn slots<T: Default, const N: usize>() -> Box<[T; N]> {
    let slots: Box<[T]> = (0..N).map(|_| T::default()).collect();
    slots.try_into().unwrap_or_else(|_| unreachable!("there are N slots"))
}
