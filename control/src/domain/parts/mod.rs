//! The four parts of a MAC domain, and the changes that must reach several of them: a device's arrival and end.

mod publishing;

use std::collections::BTreeSet;

use ipnet::IpNet;
use sheath_dataplane::news::{LeaseNews, Step};
use sheath_dataplane::tables::{Newcomer, Sighting};
use sheath_wire::management::BPKM_RSP;
use sheath_wire::packet::is_host_address;
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use super::device::{Device, Stage};
use super::link::Link;
use super::privacy::Privacy;
use super::roster::{Claim, Modem, Roster};
use super::subscribers::Subscribers;
use crate::config::{DomainConfig, Eae};
use crate::event::{Cause, Kind};
use crate::records::Subject;
use crate::services::Services;
use crate::{Error, Ranging};

/// The devices that may be booting under one address at once. Past this, the oldest is forgotten.
const MAX_ANNOUNCED: usize = 8;

/// Privacy and subscribers may read the roster. No part changes another.
pub(super) struct Parts {
    /// Its place in the tables.
    index: usize,
    pub(super) if_index: u32,
    pub(super) roster: Roster,
    pub(super) privacy: Privacy,
    pub(super) subscribers: Subscribers,
    pub(super) link: Link,
    /// Modems whose entries in the workers' tables are out of date.
    stale: BTreeSet<MacAddr>,
    /// What has changed since the key state was last written.
    unsaved: BTreeSet<Subject>,
    /// Devices that the current operation has removed, with the SIDs that they had.
    gone: Vec<(MacAddr, Vec<Sid>, Cause)>,
    last_spare_said: u16,
}

impl Parts {
    /// `index` is the domain's place in the tables.
    pub(super) fn new(index: usize, config: DomainConfig, services: &mut Services) -> Self {
        Self {
            index,
            if_index: config.if_index,
            roster: Roster::new(index),
            subscribers: Subscribers::new(index, config.if_index, config.link.mac),
            link: Link::new(index, &config, services),
            privacy: Privacy::new(index, config.if_index, config.privacy),
            stale: BTreeSet::new(),
            unsaved: BTreeSet::new(),
            gone: Vec::new(),
            last_spare_said: Sid::MAX.get(),
        }
    }

    /// The modem with this address, if unauthenticated messages must leave it as it is.
    pub(super) fn protected(&self, mac: MacAddr) -> Option<&Modem> {
        self.roster.modem(mac).filter(|modem| self.privacy.protects(modem))
    }

    /// Whether a message in a contention grant, which anyone can use, may change what `mac` and `sid` stand for.
    pub(super) fn heeds_contention(&self, mac: MacAddr, sid: Option<Sid>) -> bool {
        let is_announced = |modem: &Modem| modem.device.ranging.is_some() || !modem.device.retired.is_empty();
        self.protected(mac).is_none()
            && !self
                .roster
                .modem(mac)
                .into_iter()
                .chain(sid.and_then(|sid| self.roster.user_of(sid)))
                .any(is_announced)
            && !sid.and_then(|sid| self.roster.claim(sid)).is_some_and(|claim| claim.is_announced)
    }

    /// Whether `mac` may have a SID. A holder that is neither in service nor authorized gives way.
    pub(super) fn check_sid(&self, mac: MacAddr, sid: Sid) -> Result<(), Error> {
        match self.roster.holder_of(sid).filter(|holder| holder.device.mac != mac) {
            _ if !sid.is_unicast() => Err(Error::ReservedSid(sid)),
            _ if self.privacy.is_multicast(sid.into()) => Err(Error::SaidIsMulticast(sid.into())),
            Some(holder) if holder.in_service || self.privacy.protects(holder) => {
                Err(Error::SidInUse(sid, holder.device.mac))
            }
            _ => Ok(()),
        }
    }

    /// A modem without privacy enters service with no proof of its address.
    pub(super) fn check_unproven(
        &self,
        services: &Services,
        mac: MacAddr,
        settings: &Settings,
    ) -> Result<(), Error> {
        match self.subscribers.modem_of(mac) {
            _ if settings.privacy => Ok(()),
            _ if services.trust.hot_list().contains(&mac) => Err(Error::HotListed),
            Some(owner) if owner != mac => Err(Error::MacBehindModem(owner)),
            _ => Ok(()),
        }
    }

    /// Whether `mac` may have a primary SAID. An owner gives way as a SID's holder does.
    pub(super) fn check_said(&self, mac: MacAddr, said: Said) -> Result<(), Error> {
        let owner =
            self.roster.owner_of(said).filter(|owner| owner.in_service || self.privacy.protects(owner));
        match owner
            .map(|owner| owner.device.mac)
            .or(self.privacy.owner_of(said))
            .filter(|&owner| owner != mac)
        {
            _ if self.privacy.is_multicast(said) => Err(Error::SaidIsMulticast(said)),
            Some(owner) => Err(Error::SaidInUse(said, owner)),
            None => Ok(()),
        }
    }

    /// The primary SID, unless an SA has outlived that SID. Then it is the next unused number from the top.
    pub(super) fn default_said(&mut self, mac: MacAddr, sid: Sid) -> Said {
        if self.check_said(mac, sid.into()).is_ok() {
            return sid.into();
        }
        let is_unused = |other: &Sid| {
            other.is_unicast()
                && self.roster.user_of(*other).is_none()
                && self.roster.owner_of((*other).into()).is_none()
                && self.check_said(mac, (*other).into()).is_ok()
        };
        let (below, above) = (1..self.last_spare_said, self.last_spare_said..=Sid::MAX.get());
        let spare = below.rev().chain(above.rev()).filter_map(Sid::new).find(is_unused).unwrap_or(sid);
        self.last_spare_said = spare.get();
        spare.into()
    }

    pub(super) fn eae(&self, services: &Services, mac: MacAddr, ranging: Option<Ranging>) -> Eae {
        self.privacy.policy.eae_for(self.privacy.eae_policy(services), mac, ranging)
    }

    /// A new device, with the default SAID.
    pub(super) fn device(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        sids: Vec<Sid>,
        stage: Stage,
        settings: Settings,
    ) -> Device {
        let said = self.default_said(mac, sids[0]);
        Device::new(services, mac, sids, said, stage, settings)
    }

    /// Takes a device that has proved nothing. It waits as a claim if a protected modem has its address.
    pub(super) fn admit(&mut self, services: &mut Services, mut claim: Claim) {
        let (mac, sid) = (claim.device.mac, claim.device.sid());
        let Some(holder) = self.protected(mac) else { return self.install(services, claim.device) };
        let can_prove = claim.device.settings.privacy || claim.device.stage == Stage::Ranged;
        let looks_like_a_restart = can_prove && (claim.is_announced || holder.device.sid() == sid);
        if !looks_like_a_restart {
            services.warn(format_args!(
                "a device on SID {sid} uses the address of authorized modem {mac}; nothing changes until it sends \
                 a valid Key Request or the modem is removed"
            ));
        }
        self.drop_claim(services, sid, Cause::Replaced);
        if !claim.is_announced || claim.device.stage == Stage::Ranged {
            self.roster.count_claim();
        }
        if claim.is_announced {
            self.make_room_for_announced(services, mac, sid);
        }
        if claim.is_announced && claim.device.boots_in_the_clear() {
            let must_be_legacy = self.eae(services, mac, claim.device.ranging) == Eae::Offered;
            claim.device.newcomer = Some(Newcomer::new(sid, must_be_legacy, claim.device.addresses).into());
            self.touch(mac);
        }
        // Its Auth Request may span segments on several channels. The roster knows it by its primary SID.
        let device = &claim.device;
        let flow_of =
            |own| Some(device.flow_of(own)).filter(|&flow| flow != device.flow_of(sid)).unwrap_or(sid);
        self.set_spare_flows(services, &device.sids, flow_of);
        self.roster.add_claim(claim, services.now.millis);
    }

    /// Says which flow each of a claim's SIDs carries. It changes nothing for a SID or a flow that a modem uses.
    pub(super) fn set_spare_flows(
        &self,
        services: &mut Services,
        sids: &[Sid],
        flow_of: impl Fn(Sid) -> Sid,
    ) {
        for (sid, flow) in sids.iter().map(|&sid| (sid, flow_of(sid))) {
            if self.roster.user_of(sid).or(self.roster.user_of(flow)).is_none() {
                services.tables.set_flow(self.index, sid, flow);
            }
        }
    }

    /// Lets a claim that has proved itself replace the modem. Returns false if what it was given has since been taken or removed.
    pub(super) fn promote(&mut self, services: &mut Services, sid: Sid) -> bool {
        let is_free = |Claim { device, .. }: &Claim| {
            let (group, dsid) =
                (self.link.sessions.group(), device.downstream.as_ref().and_then(|own| own.dsid));
            device.sids.iter().all(|&sid| self.check_sid(device.mac, sid).is_ok())
                && self.check_said(device.mac, device.said).is_ok()
                && device.has_a_channel(group)
                && dsid.is_none_or(|dsid| self.link.bonding.check_dsid(group, device.mac, dsid).is_ok())
        };
        if !self.roster.claim(sid).is_some_and(is_free) {
            self.drop_claim(services, sid, Cause::Replaced);
            return false;
        }
        self.withdraw_claim(services, sid).map(|claim| self.install(services, claim.device)).is_some()
    }

    /// Takes a claim out of the roster and the tables. Its keys stay, for the caller to use or forget.
    pub(super) fn withdraw_claim(&mut self, services: &mut Services, sid: Sid) -> Option<Claim> {
        let mut claim = self.roster.remove_claim(sid)?;
        claim.device.addresses = claim.device.own_addresses();
        if claim.device.newcomer.take().is_some() {
            self.touch(claim.device.mac);
            if self.roster.user_of(sid).is_none() {
                services.tables.clear_sid(self.index, sid);
            }
        }
        Some(claim)
    }

    pub(super) fn drop_claim(&mut self, services: &mut Services, sid: Sid, cause: Cause) {
        if let Some(Claim { device, .. }) = self.withdraw_claim(services, sid) {
            self.privacy.forget_claim(device.id);
            self.set_spare_flows(services, &device.sids, |sid| sid);
            self.gone.push((device.mac, device.sids, cause));
        }
    }

    /// Makes a device the holder of its MAC address. Whatever had that address, those SIDs or that SAID is removed.
    pub(super) fn install(&mut self, services: &mut Services, mut device: Device) {
        let (mac, needs_no_proof) = (device.mac, !device.settings.privacy && !device.is_refused());
        let history = self.privacy.close(services, mac);
        let previous = self.roster.remove(services, mac);
        let legacy = self.subscribers.close(services, mac);
        self.make_room(services, &device, &device.sids);
        // Only ranging shows that a modem has restarted, and will ask for a new address.
        if let Some(previous) = previous.as_ref().filter(|_| device.ranging.is_none()) {
            device.addresses = previous.device.addresses;
        }
        (device.retired, device.newcomer) = (Vec::new(), None);
        self.privacy.review_claim(services, device.id, mac);
        self.privacy.open(&device, history);
        self.subscribers.open(services, &device, legacy);
        self.roster.insert(services, device, previous.as_ref().map(|modem| modem.status_index));
        if let Some(Modem { device, refusal, .. }) = previous.map(|modem| *modem) {
            self.roster.note_refusal(mac, refusal);
            self.gone.push((mac, device.sids, Cause::Replaced));
        }
        self.subscribers.take_own_mac(services, &self.roster, mac, false);
        self.touch(mac);
        if needs_no_proof {
            self.enter_service(services, mac);
        }
    }

    /// Gives a modem the SIDs and SAID of an edited copy of its device, and loses no frame.
    pub(super) fn relocate(&mut self, services: &mut Services, device: Device) {
        let Some(old) = self.roster.modem(device.mac).map(|modem| &modem.device) else { return };
        let (mac, is_moving) = (device.mac, old.sid() != device.sid());
        let added: Vec<Sid> =
            device.sids.iter().copied().filter(|&sid| !old.could_have_sent(Some(sid))).collect();
        self.make_room(services, &device, &added);
        // The keys, then the entry that leads to them, then the indices that lead to the entry.
        self.privacy.follow_sids(services, &device);
        self.roster.relocate(services, device);
        self.touch(mac);
        self.settle(services);
        if let Some(modem) = self.roster.modem(mac).filter(|_| is_moving) {
            self.subscribers.follow_sid(services, &modem.device);
        }
    }

    /// Frees a modem's keys, SIDs and addresses. Returns false if there is no such modem.
    pub(super) fn uninstall(&mut self, services: &mut Services, mac: MacAddr, cause: Cause) -> bool {
        self.privacy.close(services, mac);
        self.subscribers.close(services, mac);
        self.touch(mac);
        self.roster
            .remove(services, mac)
            .map(|modem| self.gone.push((mac, modem.device.sids, cause)))
            .is_some()
    }

    pub(super) fn end_retirement(&mut self, services: &mut Services, sid: Sid) {
        self.stale.extend(self.roster.end_retirement(services, sid));
    }

    /// A DHCP server confirmed an address, which matters here if it is for a modem itself.
    pub(super) fn handle_own_lease(&mut self, host: MacAddr, net: IpNet, modem_asked: bool) {
        let Some(modem) = self.roster.modem(host).filter(|_| self.subscribers.modem_of(host) == Some(host))
        else {
            return;
        };
        // A clone may have asked for it, and must not take the modem's address away.
        let is_contested = modem.device.addresses.like(net.addr()).is_some()
            && self.roster.claims_to(host).any(|claim| claim.is_announced);
        let is_new = modem.device.addresses.like(net.addr()) != Some(net.addr());
        if is_new
            && net.prefix_len() == net.max_prefix_len()
            && is_host_address(net.addr())
            && (modem_asked || !is_contested)
        {
            self.roster.set_address(host, net.addr());
            self.touch(host);
        }
    }

    pub(super) fn handle_lease_news(&mut self, services: &mut Services, news: LeaseNews) {
        self.apply_sightings(services);
        let modem = match news.asker {
            Some((id, sid)) => self.roster.user_of(sid).filter(|modem| modem.device.id == id),
            None => self.subscribers.modem_of(news.host).and_then(|mac| self.roster.modem(mac)),
        };
        let Some(device) = modem.filter(|modem| modem.in_service).map(|modem| &modem.device) else { return };
        match news.step {
            _ if news.host != device.mac => {
                self.subscribers.handle_news(services, &self.roster, device, news)
            }
            Step::Granted(grant, word)
                if news.asker.is_some() && word.may_take && word.is_direct && grant.seconds != Some(0) =>
            {
                self.handle_own_lease(news.host, grant.net, true);
            }
            _ => {}
        }
    }

    /// Gives a modem its provisioned addresses, and keeps it listed.
    pub(super) fn enter_service(&mut self, services: &mut Services, mac: MacAddr) {
        self.roster.enter_service(mac, services.now.millis);
        self.subscribers.take_own_mac(services, &self.roster, mac, true);
        self.subscribers.provision(services, &self.roster, mac);
        self.unsaved.insert(Subject::Modem(mac));
    }

    /// With its last AK, a modem loses its addresses too. `why` is the event to tell.
    pub(super) fn leave_service(&mut self, services: &mut Services, mac: MacAddr, why: Kind) {
        self.roster.leave_service(mac, services.now.millis);
        let sids = self.roster.modem(mac).map_or(&[][..], |modem| &modem.device.sids);
        services.tell(self.if_index, mac, sids, || why);
        self.apply_sightings(services);
        self.subscribers.vacate(services, mac);
    }

    /// Registers a modem that has already authenticated. It keeps its keys, and loses what it had learned.
    pub(super) fn reconfigure(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        settings: Settings,
        reservation: Reservation,
    ) {
        self.apply_sightings(services);
        self.subscribers.vacate(services, mac);
        self.subscribers.apply_settings(services, mac, &settings);
        self.privacy.set_auth_lifetime(mac, None);
        self.roster.register(mac, settings, reservation, services.now.millis);
        if self.roster.modem(mac).is_some_and(|modem| modem.in_service) {
            self.subscribers.provision(services, &self.roster, mac);
        }
        self.touch(mac);
    }

    /// Publishes what the upstream worker has learned. Returns whether there was anything.
    pub(super) fn apply_sightings(&mut self, services: &mut Services) -> bool {
        let mut found = false;
        // The journal is bounded, and has no new room until it is finished.
        while let Some(sighting) = services.tables.take_sighting(self.index) {
            self.apply_sighting(services, sighting);
            found = true;
        }
        if found {
            self.settle(services);
            services.tables.finish_sightings(self.index);
        }
        found
    }

    /// Notes that the workers' entry for a modem must be replaced.
    pub(super) fn touch(&mut self, mac: MacAddr) {
        self.stale.insert(mac);
    }

    /// Ends an operation: the workers get each modem that it changed, and the link gets each BPKM message.
    pub(super) fn settle(&mut self, services: &mut Services) {
        self.stale.extend(self.subscribers.take_changed());
        while let Some(mac) = self.stale.pop_first() {
            self.unsaved.insert(Subject::Modem(mac));
            self.publish(services, mac);
        }
        for (mac, mut sids, cause) in self.gone.drain(..) {
            let is_claimed = |sid: &Sid| {
                self.roster.claim(*sid).is_some()
                    || self.roster.claims_to(mac).any(|claim| claim.device.sids.contains(sid))
            };
            sids.retain(|sid| self.roster.holder_of(*sid).is_none() && !is_claimed(sid));
            // A device that only moved on to its next stage has freed nothing.
            if !sids.is_empty() || self.roster.modem(mac).is_none() {
                services.tell(self.if_index, mac, &sids, || Kind::Removed { cause });
            }
        }
        self.subscribers.publish_room(services);
        for (mac, message, notice) in self.privacy.take_messages() {
            notice.into_iter().for_each(|notice| services.report(notice));
            self.link.send(mac, BPKM_RSP, &message);
        }
    }

    /// What has changed since the key state was last written.
    pub(super) fn unsaved(&mut self) -> &mut BTreeSet<Subject> {
        self.unsaved.extend(self.privacy.take_unsaved());
        &mut self.unsaved
    }

    /// Removes every other modem or claim that has one of `sids`, or the device's SAID. Each must give way.
    fn make_room(&mut self, services: &mut Services, device: &Device, sids: &[Sid]) {
        for &sid in sids {
            self.vacate(services, device.mac, sid);
            self.drop_claim(services, sid, Cause::Replaced);
        }
        if let Some(owner) = self.roster.owner_of(device.said).filter(|owner| owner.device.mac != device.mac)
        {
            self.uninstall(services, owner.device.mac, Cause::Replaced);
        }
    }

    /// Takes a SID from any other modem than `mac` that has it, and from any that has retired it.
    fn vacate(&mut self, services: &mut Services, mac: MacAddr, sid: Sid) {
        self.end_retirement(services, sid);
        if let Some(holder) = self.roster.holder_of(sid).filter(|holder| holder.device.mac != mac) {
            self.uninstall(services, holder.device.mac, Cause::Replaced);
        }
    }

    fn make_room_for_announced(&mut self, services: &mut Services, mac: MacAddr, sid: Sid) {
        self.vacate(services, mac, sid);
        let announced: Vec<&Device> = self
            .roster
            .claims_to(mac)
            .filter(|claim| claim.is_announced)
            .map(|claim| &claim.device)
            .collect();
        if let Some(oldest) =
            announced.iter().min_by_key(|device| device.id).filter(|_| announced.len() >= MAX_ANNOUNCED)
        {
            self.drop_claim(services, oldest.sid(), Cause::Replaced);
        }
    }

    fn apply_sighting(&mut self, services: &mut Services, sighting: Sighting) {
        let Some(modem) = self.roster.user_of(sighting.sid).filter(|modem| modem.device.id == sighting.modem)
        else {
            return;
        };
        let mac = modem.device.mac;
        if sighting.host.mac != mac {
            self.subscribers.apply_sighting(services, modem, sighting);
        } else if let Some(first) =
            sighting.address.filter(|&address| modem.device.addresses.like(address).is_none())
        {
            self.roster.set_address(mac, first);
            self.touch(mac);
        }
    }
}
