//! The control thread's side of the tables. Domains are numbered from 0.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use ipnet::IpNet;
use sheath_wire::arp::Arp;
use sheath_wire::mac::Kind;
use sheath_wire::takeover::Beacon;
use sheath_wire::{GroupId, MacAddr, Said, Sid};

use super::publish::Publisher;
use super::{
    Domain, Keys, Layout, Modem, ModemId, MulticastMap, Path, Reserved, Routing, Sighting, SourceRules,
    Tables, Wheel,
};
use crate::classifier::{Group, Matches, RuleIndex, Rules};
use crate::news::LeaseNews;
use crate::queues::Rejected;
use crate::tap::{Summary, Tap};
use crate::{Direction, DropReason, Event, Inbound, ModemTotals, Totals};

/// The only way to change the tables.
pub struct Writer {
    publisher: Publisher<Tables>,
    layout: Layout,
    matches: HashMap<GroupId, Arc<Matches>>,
    /// For each domain, the position of the next sighting to take.
    taken: Vec<u64>,
    /// For each domain, the end of the grants whose news has been taken.
    settled: Vec<u64>,
    last_id: u64,
    routings: u64,
}

impl Writer {
    pub(super) fn new(publisher: Publisher<Tables>, layout: Layout) -> Self {
        Self {
            publisher,
            layout,
            matches: HashMap::new(),
            taken: vec![0; layout.domains],
            settled: vec![0; layout.domains],
            last_id: 0,
            routings: 0,
        }
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn new_modem_id(&mut self) -> ModemId {
        self.last_id += 1;
        ModemId(self.last_id)
    }

    /// Publishes a modem under each of its SIDs. It must reflect every sighting taken so far.
    pub fn set_modem(&mut self, domain: usize, sids: &[Sid], mut modem: Modem) -> Arc<Modem> {
        modem.journal_position = self.taken[domain];
        let modem = Arc::new(modem);
        sids.iter().for_each(|&sid| self.set_sid(domain, sid, Some(modem.clone())));
        modem
    }

    pub fn clear_sid(&mut self, domain: usize, sid: Sid) {
        self.set_sid(domain, sid, None);
        self.set_flow(domain, sid, sid);
    }

    /// Says that a SID's segments are numbered in one sequence with those of `flow`.
    pub fn set_flow(&mut self, domain: usize, sid: Sid, flow: Sid) {
        self.domain(domain).flows[sid.index()].store(flow.get(), Relaxed);
    }

    pub fn set_routing(&mut self, domain: usize, mut routing: Routing) {
        self.routings += 1;
        routing.version = self.routings;
        self.publisher.replace(|tables| &tables.domains[domain].routing, Some(Arc::new(routing)));
    }

    /// `place` is below [`super::WHEELS`].
    pub fn set_wheel(&mut self, domain: usize, place: u16, wheel: Wheel) {
        self.publisher
            .replace(|tables| &tables.domains[domain].wheels[usize::from(place)], Some(Arc::new(wheel)));
    }

    /// A bonded path whose first frame has gone.
    pub fn take_begun(&mut self, domain: usize) -> Option<Path> {
        self.domain(domain).queues.begun.pop()
    }

    /// The MAC frames of a downstream channel, by its ID, or the packets of an upstream session, by its place; and their bytes.
    pub fn channel_totals(&self, domain: usize, direction: Direction, channel: u8) -> [u64; 2] {
        self.domain(domain).counters[direction as usize].channel_totals(channel)
    }

    /// A modem's own keys go at the SID that they serve, whatever their SAID. A multicast SA's go at its SAID.
    pub fn set_keys(&mut self, domain: usize, said: Said, keys: Option<Keys>) {
        self.publisher
            .replace(|tables| &tables.domains[domain].entries[said.index()].keys, keys.map(Arc::new));
    }

    pub fn set_multicast(&mut self, domain: usize, map: MulticastMap) {
        let map = (!map.0.is_empty()).then(|| Arc::new(map));
        self.publisher.replace(|tables| &tables.domains[domain].multicast, map);
    }

    /// Points a MAC address at a modem's primary SID, or at nothing. Returns false if the table is full.
    pub fn set_mac(&mut self, domain: usize, mac: MacAddr, sid: Option<Sid>) -> bool {
        self.domain(domain).macs.set(mac.to_bits(), sid)
    }

    /// The same for an IP address, or an IPv6 prefix with no host bits.
    pub fn set_net(&mut self, domain: usize, net: IpNet, sid: Option<Sid>) -> bool {
        let (domain, len) = (self.domain(domain), net.prefix_len());
        if len < net.max_prefix_len() {
            domain.prefix_lengths[usize::from(len / 64)].fetch_or(1 << (len % 64), Release);
        }
        domain.addresses.set(domain.addresses.key_of(net), sid)
    }

    pub fn set_source_rules(&mut self, domain: usize, rules: SourceRules) {
        self.publisher.replace(|tables| &tables.domains[domain].source_rules, Some(Arc::new(rules)));
    }

    /// Keeps every modem out of these prefixes, except those whose [`super::Guard`] has them.
    pub fn set_reserved(&mut self, domain: usize, prefixes: impl Iterator<Item = IpNet>) {
        self.publisher
            .replace(|tables| &tables.domains[domain].reserved, Some(Arc::new(Reserved::new(prefixes))));
    }

    /// The next step of a subscriber's DHCP. Publish what it changes before [`Self::finish_lease_news`].
    pub fn take_lease_news(&mut self, domain: usize) -> Option<LeaseNews> {
        let news = self.domain(domain).queues.leases.pop()?;
        self.settled[domain] = news.settles.unwrap_or(self.settled[domain]);
        Some(news)
    }

    /// Tells the workers that the tables now cover all the news taken.
    pub fn finish_lease_news(&mut self, domain: usize) {
        self.domain(domain).grants.mark_applied(self.settled[domain]);
    }

    /// Queues a frame of [`sheath_wire::packet::probe`] for a modem. Probes are repeated, so a full ring loses little.
    pub fn send_probe(&mut self, domain: usize, modem: ModemId, sid: Sid, frame: &[u8]) {
        let _ = frame.try_into().map(|frame| self.domain(domain).queues.probes.push((modem, sid, frame)));
    }

    /// Stops or resumes learning in a domain.
    pub fn set_hosts_full(&mut self, domain: usize, full: bool) {
        self.domain(domain).hosts_full.store(full, Relaxed);
    }

    pub fn set_next_hop(&mut self, domain: usize, next_hop: MacAddr) {
        self.domain(domain).next_hop.store(next_hop.to_bits(), Relaxed);
    }

    /// Compiles one group and publishes it in one step. Its match counters carry on.
    pub fn set_group(&mut self, id: GroupId, rules: &Rules) {
        let group = (id != GroupId::NONE && !rules.is_empty()).then(|| {
            let matches =
                self.matches.entry(id).or_insert_with(|| Arc::new(Matches::new(self.layout.workers)));
            Arc::new(Group::compile(rules, self.layout.kernel, matches.clone()))
        });
        self.publisher.replace(|tables| &tables.groups[id.index()], group);
    }

    /// Replaces the one trace or capture.
    pub fn set_tap(&mut self, tap: Option<Arc<Tap>>) {
        self.publisher.replace(|tables| &tables.tap, tap);
    }

    /// How many packets any rule at this place has ever decided.
    pub fn matches(&self, group: GroupId, index: RuleIndex) -> u64 {
        self.matches.get(&group).map_or(0, |matches| matches.total(index))
    }

    /// The next sighting. Publish what it changes before [`Self::finish_sightings`].
    pub fn take_sighting(&mut self, domain: usize) -> Option<Sighting> {
        let (position, sighting) = self.domain(domain).journal.since(self.taken[domain]).next()?;
        self.taken[domain] = position + 1;
        Some(sighting)
    }

    /// Tells the workers that the tables now cover every sighting taken.
    pub fn finish_sightings(&mut self, domain: usize) {
        self.domain(domain).journal.mark_applied(self.taken[domain]);
    }

    pub fn take_message(&mut self, domain: usize) -> Option<Inbound> {
        self.domain(domain).queues.inbound.pop()
    }

    /// From a modem that has traffic keys.
    pub fn take_keyed_message(&mut self, domain: usize) -> Option<Inbound> {
        self.domain(domain).queues.keyed.pop()
    }

    pub fn take_event(&mut self, domain: usize) -> Option<Event> {
        let queues = &self.domain(domain).queues;
        queues.events.pop().or_else(|| queues.complaints.pop()).or_else(|| queues.memberships.pop())
    }

    /// Queues a whole MAC frame for the cable. Returns false if it is too long or the ring is full.
    pub fn send_frame(&mut self, domain: usize, frame: &[u8]) -> bool {
        frame.try_into().is_ok_and(|frame| self.domain(domain).queues.outbound.push(Ok(frame)).is_ok())
    }

    /// A message from the MAC software, of a type that is signed when its modem has privacy on.
    pub fn take_unsigned_message(&mut self, domain: usize) -> Option<Vec<u8>> {
        self.domain(domain).queues.unsigned.pop().map(|message| message.to_vec())
    }

    /// Queues a modem's message for the `mac` port. Returns false if it is too long or the ring is full.
    pub fn send_to_mac_software(&mut self, domain: usize, message: &[u8]) -> bool {
        message.try_into().is_ok_and(|message| self.domain(domain).queues.cleared.push(Ok(message)).is_ok())
    }

    /// Has a worker count and trace a message that the control thread dropped. Returns false if the ring is full.
    pub fn report_drop(
        &mut self,
        domain: usize,
        direction: Direction,
        modem: Option<Sid>,
        message: &[u8],
        reason: DropReason,
    ) -> bool {
        let (queues, rejected) = (
            &self.domain(domain).queues,
            Rejected { modem, reason, frame: Summary::of(message, Kind::Management) },
        );
        match direction {
            Direction::Downstream => queues.outbound.push(Err(rejected)).is_ok(),
            Direction::Upstream => queues.cleared.push(Err(rejected)).is_ok(),
        }
    }

    /// Queues an ARP message for the cable port. ARP is retried, so a full ring loses nothing for good.
    pub fn send_arp(&mut self, domain: usize, arp: Arp) {
        self.send_resolution(domain, &arp.to_frame());
    }

    /// The same for a whole frame of ARP or neighbour discovery, which may have a VLAN tag.
    pub fn send_resolution(&mut self, domain: usize, frame: &[u8]) {
        let _ = frame.try_into().map(|frame| self.domain(domain).queues.resolution.push(frame));
    }

    /// Queues an address to announce on the network port. Returns false if the ring is full.
    pub fn announce_station(&mut self, domain: usize, station: MacAddr) -> bool {
        self.domain(domain).queues.stations.push(station).is_ok()
    }

    pub fn take_beacon(&mut self, domain: usize) -> Option<Beacon> {
        self.domain(domain).queues.beacons.pop()
    }

    pub fn totals(&self, domain: usize, direction: Direction) -> Totals {
        self.domain(domain).counters[direction as usize].totals()
    }

    pub fn modem_totals(&self, domain: usize, sid: Sid) -> [ModemTotals; 2] {
        self.domain(domain).counters.each_ref().map(|counters| counters.modem_totals(sid))
    }

    /// Wipes and frees what no worker can still see. Returns how many replaced values are left.
    pub fn reclaim(&mut self) -> usize {
        self.publisher.reclaim()
    }

    fn set_sid(&mut self, domain: usize, sid: Sid, modem: Option<Arc<Modem>>) {
        let segmented = modem.as_ref().is_some_and(|modem| modem.profile.segment_headers);
        let (word, bit) = (&self.domain(domain).segmented[sid.index() / 64], sid.index() % 64);
        word.store(word.load(Relaxed) & !(1 << bit) | u64::from(segmented) << bit, Relaxed);
        self.publisher.replace(|tables| &tables.domains[domain].entries[sid.index()].modem, modem);
    }

    fn domain(&self, domain: usize) -> &Domain {
        &self.publisher.state().domains[domain]
    }
}
