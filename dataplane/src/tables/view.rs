//! A worker's side of the tables.

use std::cell::Cell;
use std::net::IpAddr;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use ipnet::IpNet;
use sheath_wire::packet::Ip;
use sheath_wire::takeover::Beacon;
use sheath_wire::{GroupId, MacAddr, Said, Sid};

use super::index::Search;
use super::publish::{Pinned, Subscriber, prefetch};
use super::{
    Domain, Entry, Exchanges, Granted, Keys, Modem, ModemId, MulticastMap, Pace, Profile, Routing, Sighting,
    SourceRules, Tables, WHEELS, Wheel,
};
use crate::classifier::Action;
use crate::counters::{Counters, LateCount};
use crate::queues::{Queues, Rejected};
use crate::tap::{Filtering, Tap, Trace, Way};
use crate::{Direction, DropReason, Millis, Stage};

/// How long the MAC software is given answers after it has asked for a neighbour.
const RESOLVING: Millis = 5000;

/// One worker's right to read the tables.
pub struct Reader(pub(super) Subscriber<Tables>);

impl Reader {
    /// Runs `work` on one domain at time `now`. Nothing that it looks up is freed before it returns.
    #[inline]
    pub fn with_view<R>(&mut self, domain: usize, now: Millis, work: impl FnOnce(&View<'_>) -> R) -> R {
        let pinned = self.0.pin();
        let (index, domain) = (domain, &pinned.state().domains[domain]);
        let tap = pinned.load(&pinned.state().tap).filter(|tap| tap.watches(index));
        // Read before any table, so that a sighting is always in the tables or in the journal after this.
        let (journal_start, grants_start) = (domain.journal.applied(), domain.grants.applied());
        work(&View {
            pinned: &pinned,
            domain,
            index,
            journal_start,
            grants_start,
            now,
            tap,
            last_filter: None.into(),
            way: Cell::default(),
            lap_start: dpdk::cycles().into(),
        })
    }
}

/// One domain's tables, for the length of a batch.
pub struct View<'a> {
    pinned: &'a Pinned<'a, Tables>,
    domain: &'a Domain,
    journal_start: u64,
    grants_start: u64,
    pub(crate) now: Millis,
    lap_start: Cell<u64>,
    /// The domain's place in the tables.
    index: usize,
    pub(crate) tap: Option<&'a Tap>,
    /// Kept only for a tap, which takes it.
    last_filter: Cell<Option<Filtering>>,
    pub(crate) way: Cell<Way>,
}

/// What the tables had under a SID earlier in this view. Nothing has confirmed that it is a frame's.
#[derive(Clone, Copy, Default)]
pub(crate) struct Hint<'a> {
    sid: Option<Sid>,
    pub(crate) modem: Option<&'a Modem>,
    keys: Option<&'a Keys>,
}

impl<'a> View<'a> {
    #[inline]
    pub(crate) fn modem(&self, sid: Sid) -> Option<&'a Modem> {
        self.pinned.load(&self.domain.entries[sid.index()].modem)
    }

    #[inline]
    pub(crate) fn uses_segment_headers(&self, sid: Sid) -> bool {
        self.domain.segmented[sid.index() / 64].load(Relaxed) >> (sid.index() % 64) & 1 == 1
    }

    /// An SA's keys, only if they are those of `owner`, where `None` means a multicast SA.
    #[inline]
    pub(crate) fn keys(&self, said: Said, owner: Option<ModemId>) -> Option<&'a Keys> {
        self.pinned.load(&self.domain.entries[said.index()].keys).filter(|keys| keys.owner == owner)
    }

    /// [`Self::keys`] of a modem's primary SA. The hint only saves looking for them again.
    #[inline(always)]
    pub(crate) fn primary_keys(&self, profile: &Profile, hint: &Hint<'a>) -> Option<&'a Keys> {
        match hint.keys {
            Some(keys) if hint.sid == Some(profile.sid) && keys.owner == Some(profile.id) => Some(keys),
            _ => self.keys(profile.sid.into(), Some(profile.id)),
        }
    }

    #[inline]
    pub(crate) fn routing(&self) -> Option<&'a Routing> {
        self.pinned.load(&self.domain.routing)
    }

    #[inline]
    pub(crate) fn wheel(&self, place: u16) -> Option<&'a Wheel> {
        self.pinned.load(&self.domain.wheels[usize::from(place) % WHEELS])
    }

    /// The SID that stands for the flow which `sid` carries.
    #[inline]
    pub(crate) fn flow_of(&self, sid: Sid) -> Sid {
        Sid::new(self.domain.flows[sid.index()].load(Relaxed)).unwrap_or(sid)
    }

    /// Says which upstream session the next trace is about, by its place.
    #[inline]
    pub(crate) fn note_session(&self, place: u8) {
        if self.tap.is_some() {
            self.way.set(Way {
                session: self.routing().and_then(|routing| routing.places.get(usize::from(place)).copied()),
                ..Way::default()
            });
        }
    }

    pub(crate) fn note_resolving(&self) {
        self.domain.resolving_until.store(self.now + RESOLVING, Relaxed);
    }

    pub(crate) fn is_resolving(&self) -> bool {
        self.now < self.domain.resolving_until.load(Relaxed)
    }

    pub(crate) fn membership_pace(&self, sid: Sid) -> &'a Pace {
        &self.domain.membership_paces[sid.index()]
    }

    pub(crate) fn multicast(&self) -> Option<&'a MulticastMap> {
        self.pinned.load(&self.domain.multicast)
    }

    /// The SID that probably has a MAC address. The modem's entry must confirm it.
    #[inline(always)]
    pub(crate) fn mac_hint(&self, mac: MacAddr) -> Option<Sid> {
        self.domain.macs.find(mac.to_bits())
    }

    /// Whether the tables give `address` to another modem than `asker`.
    pub(crate) fn held_by_another(&self, address: IpAddr, asker: ModemId) -> bool {
        self.holders(address).any(|holder| holder.profile.id != asker)
    }

    /// Whether a MAC address is that of another modem than `asker`, or of one of its hosts.
    pub(crate) fn mac_is_anothers(&self, mac: MacAddr, asker: ModemId) -> bool {
        let holder =
            self.mac_hint(mac).and_then(|sid| self.modem(sid)).filter(|other| other.profile.id != asker);
        holder.is_some_and(|other| other.profile.mac == mac || other.host(mac).is_some())
            || self.sightings().any(|(_, new)| new.modem != asker && new.host.mac == mac)
    }

    pub(crate) fn source_rules(&self) -> Option<&'a SourceRules> {
        self.pinned.load(&self.domain.source_rules)
    }

    /// Whether `address` is in a prefix that is reserved for some modem.
    pub(crate) fn is_reserved(&self, address: IpAddr) -> bool {
        self.pinned.load(&self.domain.reserved).is_some_and(|reserved| reserved.contains(address))
    }

    pub(crate) fn exchanges(&self) -> &'a Exchanges {
        &self.domain.exchanges
    }

    pub(crate) fn dhcp_pace(&self, direction: Direction, sid: Sid) -> &'a Pace {
        &self.domain.dhcp_paces[direction as usize][sid.index()]
    }

    /// Returns the position after it, if there is room.
    pub(crate) fn note_grant(&self, granted: &Granted) -> Option<u64> {
        self.domain.grants.append(self.grants_start, granted)
    }

    /// Whether a server has given `address` to a modem, and the tables may not say so yet.
    pub(crate) fn was_just_granted(&self, address: IpAddr, modem: ModemId) -> bool {
        self.domain
            .grants
            .since(self.grants_start)
            .any(|(_, new)| new.modem == modem && new.net.contains(&address))
    }

    /// Whether every modem may be asked who has `target`. A scan of unused addresses cannot use up the rate of the rest.
    pub(crate) fn may_resolve(&self, target: IpAddr) -> bool {
        self.source_rules().and_then(|rules| rules.resolution_rate).is_none_or(|rate| {
            let (rate, is_held) = (u64::from(rate.max(1)), self.holders(target).next().is_some());
            self.domain.resolution_paces[usize::from(is_held)].allows(self.now, 1_000_000 / rate, rate)
        })
    }

    /// The modems that the tables give `address` to, alone or in a prefix.
    pub(crate) fn holders(&self, address: IpAddr) -> impl Iterator<Item = &'a Modem> {
        let in_use =
            |len: u8| self.domain.prefix_lengths[usize::from(len / 64)].load(Acquire) >> (len % 64) & 1 == 1;
        let prefixes = (1..128).filter(move |&len| address.is_ipv6() && in_use(len));
        let nets = prefixes
            .filter_map(move |len| Some(IpNet::new(address, len).ok()?.trunc()))
            .chain([address.into()]);
        nets.filter_map(|net| self.modem(self.domain.addresses.find(self.domain.addresses.key_of(net))?))
            .filter(move |holder| holder.address(address).is_some())
    }

    /// Sightings that may not be in the tables yet, oldest first, each with its position.
    pub(crate) fn sightings(&self) -> impl DoubleEndedIterator<Item = (u64, Sighting)> + Clone + use<'a> {
        self.domain.journal.since(self.journal_start)
    }

    /// Returns false if there is no room to learn anything.
    pub(crate) fn learn(&self, sighting: &Sighting) -> bool {
        !self.domain.hosts_full.load(Relaxed)
            && self.domain.journal.append(self.journal_start, sighting).is_some()
    }

    /// Notes a modem's first address of some kind, which takes no room among the hosts.
    pub(crate) fn learn_own(&self, sighting: &Sighting) -> bool {
        self.domain.journal.append(self.journal_start, sighting).is_some()
    }

    /// Runs a packet through a filter group, and counts the rule that decides.
    #[inline(always)]
    pub fn filter(&self, id: GroupId, ip: &Ip<'_>) -> Result<(), DropReason> {
        self.filter_counting_later(id, ip, &mut LateCount::default())
    }

    #[inline(always)]
    pub(crate) fn filter_counting_later(
        &self,
        id: GroupId,
        ip: &Ip<'_>,
        count: &mut LateCount<'a>,
    ) -> Result<(), DropReason> {
        let Some(group) = self.pinned.load(&self.pinned.state().groups[id.index()]) else { return Ok(()) };
        if ip.hides_transport_header() {
            return Err(DropReason::HiddenHeader);
        }
        let (outcome, counter) = group.classify(ip, self.pinned.index());
        count.add_one_to(counter);
        if self.tap.is_some() {
            self.last_filter.set(Some((id, (outcome.index != 0).then_some((outcome.index, outcome.action)))));
        }
        match outcome.action {
            Action::Accept => Ok(()),
            Action::Drop => Err(DropReason::Filtered),
        }
    }

    #[inline]
    pub(crate) fn next_hop(&self) -> Option<MacAddr> {
        Some(self.domain.next_hop.load(Relaxed)).filter(|&bits| bits != 0).map(MacAddr::from_bits)
    }

    #[inline]
    pub(crate) fn queues(&self) -> &'a Queues {
        &self.domain.queues
    }

    /// Returns whether a cable port frame is a beacon. They are repeated, so a full ring loses nothing for good.
    #[cold]
    pub(crate) fn hear_beacon(&self, frame: &[u8]) -> bool {
        Beacon::parse(frame).map(|beacon| self.queues().beacons.force_push(beacon)).is_some()
    }

    #[inline]
    pub(crate) fn counters(&self, direction: Direction) -> &'a Counters {
        &self.domain.counters[direction as usize]
    }

    /// Offers a whole MAC frame to any capture.
    #[inline(always)]
    pub(crate) fn capture(&self, direction: Direction, modem: Option<Sid>, frame: &[u8]) {
        if let Some(tap) = self.tap {
            tap.capture(self.index, direction, self.named(modem).map(|(mac, _)| mac), frame);
        }
    }

    /// Gives a trace what the stages decided, with the modem and the filter that the frame met.
    #[cold]
    pub(crate) fn trace(&self, tap: &Tap, direction: Direction, modem: Option<Sid>, trace: Trace) {
        tap.trace(
            self.index,
            direction,
            Trace { filter: self.last_filter.take(), modem: self.named(modem), ..trace },
            self.way.take(),
        );
    }

    #[cold]
    pub(crate) fn count_rejected(&self, direction: Direction, Rejected { modem, reason, frame }: Rejected) {
        self.counters(direction).dropped(modem, reason);
        if let Some(tap) = self.tap {
            self.trace(tap, direction, modem, Trace { frame, dropped: Some(reason), ..Trace::default() });
        }
    }

    #[cold]
    fn named(&self, modem: Option<Sid>) -> Option<(MacAddr, Sid)> {
        self.modem(modem?).map(|modem| (modem.profile.mac, modem.profile.sid))
    }

    /// Charges the time since the last call to `stage`.
    #[inline]
    pub(crate) fn lap(&self, direction: Direction, stage: Stage) {
        let now = dpdk::cycles();
        self.counters(direction).cycles[stage as usize].add(now.saturating_sub(self.lap_start.replace(now)));
    }

    /// [`Self::mac_hint`] in two steps, between which its cache miss can pass.
    #[inline(always)]
    pub(crate) fn seek_mac(&self, mac: MacAddr) -> Search<'a> {
        self.domain.macs.seek(mac.to_bits())
    }

    #[inline(always)]
    pub(crate) fn finish_search(&self, search: Search<'_>) -> Option<Sid> {
        self.domain.macs.finish(search)
    }

    /// The first step towards a SID's modem and keys.
    #[inline]
    pub(crate) fn prefetch_slots(&self, sid: Sid) {
        prefetch(&self.domain.entries[sid.index()]);
    }

    /// The second step, once the slots are in cache.
    #[inline(always)]
    pub(crate) fn prefetch_entries(&self, sid: Sid, direction: Direction) -> Hint<'a> {
        let Entry { modem, keys } = &self.domain.entries[sid.index()];
        let (modem, keys) = (self.pinned.load(modem), self.pinned.load(keys));
        if let Some(modem) = modem.map(std::ptr::from_ref) {
            (0..2 + 2 * direction as usize).for_each(|line| prefetch(modem.wrapping_byte_add(64 * line)));
        }
        keys.inspect(|&keys| prefetch(keys));
        Hint { sid: Some(sid), modem, keys }
    }
}
