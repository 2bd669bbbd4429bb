//! One MAC domain's state, and the dispatch of what happens to it.

mod auth_keys;
mod authorization;
mod directory;
mod holdings;
mod hosts;
mod keying;
mod modem;
mod multicast;
mod next_hop;
mod registration;
mod report;
mod restoring;
mod roster;
mod saving;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use authorization::Announcement;
pub use authorization::AuthReset;
use directory::Listings;
pub(crate) use directory::{Directory, Tuning};
use hosts::Owners;

use keying::Association;
use modem::{Claim, Modem};
use next_hop::NextHop;
pub use registration::NewModem;
use registration::Parts;
pub(crate) use saving::Subject;
use sheath_dataplane::{Event, Inbound, Millis};
use sheath_wire::bpkm::{Body, HmacKey, Message};
use sheath_wire::management::{BPKM_REQ, BPKM_RSP, Management};
use sheath_wire::{MacAddr, Said, Sid};

use crate::config::{DomainConfig, MulticastRow};
use crate::services::Services;
use crate::status::{DomainCounters, MapCounters};
use crate::timers::Timers;

/// The most messages, events or timers of a domain in one poll, so that nothing else is starved.
const TURN: usize = 128;
/// Fewer for modems that have no keys, since each of their messages may cost an RSA operation.
const ADMISSION_TURN: usize = 64;
/// One second, in microseconds: that much of the admission rate may come at once.
const ADMISSION_BURST: u64 = 1_000_000;
/// The most frames that wait for room in the workers' ring: one for every modem, and some.
const MAX_BACKLOG: usize = 20_000;

pub(crate) struct Domain {
    /// Its place in the tables.
    index: usize,
    pub(crate) config: DomainConfig,
    modems: BTreeMap<MacAddr, Modem>,
    sids: BTreeMap<Sid, MacAddr>,
    /// Devices that use a protected modem's address and have not proved that it is theirs.
    claims: BTreeMap<Sid, Claim>,
    parts: BTreeMap<Sid, Parts>,
    announcements: BTreeMap<Option<Sid>, Announcement>,
    associations: BTreeMap<Said, Association>,
    pub(crate) multicast_map: BTreeMap<u64, MulticastRow>,
    pub(crate) map_counters: BTreeMap<u64, MapCounters>,
    listings: Listings,
    multicast_members: BTreeSet<(MacAddr, Said)>,
    owners: Owners,
    next_hop: NextHop,
    timers: Timers<Timer>,
    backlog: VecDeque<Vec<u8>>,
    counters: DomainCounters,
    /// What has changed since the key state was last written.
    pub(crate) unsaved: BTreeSet<Subject>,
    /// In microseconds: when the messages of modems that have no keys will have been paid for.
    admitted_until: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// An SA's older TEK expires.
    Rollover(Said),
    /// A modem's AK expires.
    AuthExpiry(MacAddr),
    /// A modem has been offline for long enough to leave the list.
    Forget(MacAddr),
    /// One of a modem's learned hosts or addresses may have been silent for too long.
    Ageing(MacAddr),
    /// A claim has made no progress.
    Claim(Sid),
    /// The rest of a REG-REQ-MP has not come.
    Parts(Sid),
    /// The next hop should be asked for, or asked for again.
    Arp,
}

/// Where a management message came from.
#[derive(Clone, Copy, Debug)]
struct Sender {
    mac: MacAddr,
    /// The SID of its grant, which the PHY vouches for.
    grant: Option<Sid>,
    /// The BPKM identifier to repeat.
    identifier: u8,
}

impl Domain {
    pub(crate) fn new(index: usize, config: DomainConfig, services: &mut Services) -> Self {
        let mut domain = Self {
            index,
            config,
            modems: BTreeMap::new(),
            sids: BTreeMap::new(),
            claims: BTreeMap::new(),
            parts: BTreeMap::new(),
            announcements: BTreeMap::new(),
            associations: BTreeMap::new(),
            multicast_map: BTreeMap::new(),
            map_counters: BTreeMap::new(),
            listings: Listings::default(),
            multicast_members: BTreeSet::new(),
            owners: Owners::default(),
            next_hop: NextHop::default(),
            timers: Timers::new(),
            backlog: VecDeque::new(),
            counters: DomainCounters::default(),
            unsaved: BTreeSet::new(),
            admitted_until: 0,
        };
        domain.start_next_hop(services);
        domain
    }

    /// Does one turn of work. Returns whether there was any.
    pub(crate) fn poll(&mut self, services: &mut Services) -> bool {
        let mut busy = self.apply_sightings(services);
        for _ in 0..TURN {
            let Some(timer) = self.timers.pop_due(services.now.millis) else { break };
            self.handle_timer(services, timer);
            busy = true;
        }
        for _ in 0..TURN {
            let Some(event) = services.tables.take_event(self.index) else { break };
            self.handle_event(services, event);
            busy = true;
        }
        // Requests wait in their bounded rings while the answers cannot be sent.
        for _ in self.backlog.len()..TURN {
            let Some(inbound) = services.tables.take_keyed_message(self.index) else { break };
            self.counters.malformed_messages += u64::from(self.handle_message(services, &inbound).is_none());
            busy = true;
        }
        let now = services.now.millis * 1000;
        for _ in self.backlog.len()..ADMISSION_TURN {
            let is_paid_for = self.admitted_until < now + ADMISSION_BURST;
            let Some(inbound) = is_paid_for.then(|| services.tables.take_message(self.index)).flatten()
            else {
                break;
            };
            self.admitted_until = self.admitted_until.max(now)
                + ADMISSION_BURST / u64::from(self.config.privacy.admission_rate.max(1));
            self.counters.malformed_messages += u64::from(self.handle_message(services, &inbound).is_none());
            busy = true;
        }
        busy
    }

    /// Returns whether anything went.
    pub(crate) fn send_backlog(&mut self, services: &mut Services) -> bool {
        let waiting = self.backlog.len();
        while self.backlog.pop_front_if(|frame| services.tables.send_frame(self.index, frame)).is_some() {}
        self.backlog.len() < waiting
    }

    pub(crate) fn deadline(&self) -> Option<Millis> {
        self.timers.next()
    }

    fn handle_timer(&mut self, services: &mut Services, timer: Timer) {
        match timer {
            Timer::Rollover(said) => self.roll_over(services, said),
            Timer::AuthExpiry(mac) => self.expire_authorization(services, mac),
            Timer::Forget(mac) => drop(self.uninstall(services, mac)),
            Timer::Ageing(mac) => self.age_hosts(services, mac),
            Timer::Claim(sid) => drop(self.claims.remove(&sid)),
            Timer::Parts(sid) => drop(self.parts.remove(&sid)),
            Timer::Arp => self.ask_for_next_hop(services),
        }
    }

    fn handle_event(&mut self, services: &mut Services, event: Event) {
        match event {
            Event::Arp(arp) => self.handle_arp(services, arp),
            Event::UnknownKey { sid, said } => self.handle_unknown_key(services, sid, said),
            Event::Refused { sid, host, address, reason } => {
                self.note_refusal(services, sid, host, address, reason)
            }
            Event::Lease { host, net } => self.handle_lease(services, host, net),
        }
    }

    /// Returns `None` for a message that is dropped silently.
    fn handle_message(&mut self, services: &mut Services, inbound: &Inbound) -> Option<()> {
        let management = Management::parse(&inbound.message)?;
        let mac = Some(management.source).filter(|&mac| mac.is_station() && mac != self.config.link.mac)?;
        // Anyone can use a contention grant, so what comes in one must be signed to count for a protected modem.
        let is_anonymous = inbound.sid.is_none() && self.modems.get(&mac).is_some_and(Modem::is_protected);
        if management.message_type != BPKM_REQ {
            (!is_anonymous).then_some(())?;
            return self.handle_registration(services, inbound, &management);
        }
        let (Message { identifier, body }, signature) = Message::parse(management.body).ok()?;
        let sender = Sender { mac, grant: inbound.sid, identifier };
        match body {
            Body::AuthRequest(_) if is_anonymous => return None,
            Body::AuthInfo { ca_certificate } => self.handle_auth_info(services, sender, &ca_certificate),
            Body::AuthRequest(request) => self.handle_auth_request(services, sender, &request),
            Body::KeyRequest { auth_sequence, said, .. } => {
                self.handle_key_request(services, sender, auth_sequence, said, signature);
            }
            Body::MapRequest { group, .. } => self.handle_map_request(sender, group),
            _ => return None,
        }
        Some(())
    }

    fn send_bpkm(&mut self, to: MacAddr, identifier: u8, body: Body, key: Option<&HmacKey>) {
        self.send_management(to, BPKM_RSP, &Message { identifier, body }.emit(key));
    }

    fn send_management(&mut self, destination: MacAddr, message_type: u8, body: &[u8]) {
        if self.backlog.len() >= MAX_BACKLOG {
            self.counters.unsent_messages += 1;
            return;
        }
        self.backlog.push_back(
            Management { destination, source: self.config.link.mac, message_type, body }.to_frame(),
        );
    }
}
