//! The four parts of a MAC domain, and the changes that must reach several of them: a device's arrival and end.

use std::collections::BTreeSet;

use sheath_dataplane::tables::{Profile, Protection};
use sheath_wire::bpkm::Version;
use sheath_wire::management::BPKM_RSP;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid};

use super::device::{Device, Stage};
use super::link::Link;
use super::privacy::Privacy;
use super::roster::{Claim, Modem, Roster};
use super::subscribers::Subscribers;
use crate::Error;
use crate::config::DomainConfig;
use crate::records::Subject;
use crate::services::Services;

/// Privacy and subscribers may read the roster. No part changes another.
pub(super) struct Parts {
    pub(super) if_index: u32,
    pub(super) roster: Roster,
    pub(super) privacy: Privacy,
    pub(super) subscribers: Subscribers,
    pub(super) link: Link,
    /// Modems whose entries in the workers' tables are out of date.
    stale: BTreeSet<MacAddr>,
    /// What has changed since the key state was last written.
    unsaved: BTreeSet<Subject>,
}

impl Parts {
    /// `index` is the domain's place in the tables.
    pub(super) fn new(index: usize, config: DomainConfig, services: &mut Services) -> Self {
        Self {
            if_index: config.if_index,
            roster: Roster::new(index),
            subscribers: Subscribers::new(index, config.link.mac),
            link: Link::new(index, &config, services),
            privacy: Privacy::new(index, config.if_index, config.privacy),
            stale: BTreeSet::new(),
            unsaved: BTreeSet::new(),
        }
    }

    /// The modem with this address, if unauthenticated messages must leave it as it is.
    pub(super) fn protected(&self, mac: MacAddr) -> Option<&Modem> {
        self.roster.modem(mac).filter(|modem| self.privacy.protects(modem))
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

    /// Takes a device that has proved nothing. It waits as a claim if a protected modem has its address.
    pub(super) fn admit(&mut self, services: &mut Services, claim: Claim) {
        let (mac, sid) = (claim.device.mac, claim.device.sid());
        let Some(holder) = self.protected(mac) else { return self.install(services, claim.device) };
        if holder.device.sid() != sid || !claim.device.settings.privacy {
            services.warn(format_args!(
                "a device on SID {sid} uses the address of authorized modem {mac}; nothing changes until it sends \
                 a valid Key Request or the modem is removed"
            ));
        }
        self.drop_claim(sid);
        self.roster.add_claim(claim, services.now.millis);
    }

    /// Lets a claim that has proved itself replace the modem. Returns false if its SID has since been taken.
    pub(super) fn promote(&mut self, services: &mut Services, sid: Sid) -> bool {
        let Some(Claim { device, .. }) = self.roster.remove_claim(sid) else { return false };
        let is_free = self.check_sid(device.mac, sid).is_ok();
        match is_free {
            true => self.install(services, device),
            false => self.privacy.forget_claim(device.id),
        }
        is_free
    }

    pub(super) fn drop_claim(&mut self, sid: Sid) {
        self.roster.remove_claim(sid).inspect(|claim| self.privacy.forget_claim(claim.device.id));
    }

    /// Makes a device the holder of its MAC address. Whatever had that address or those SIDs is removed.
    pub(super) fn install(&mut self, services: &mut Services, device: Device) {
        let (mac, needs_no_proof) = (device.mac, !device.settings.privacy && !device.is_refused());
        let history = self.privacy.close(services, mac);
        let previous = self.roster.remove(services, mac);
        let host_refusal = self.subscribers.close(services, mac);
        for &sid in &device.sids {
            self.vacate(services, sid);
            self.drop_claim(sid);
        }
        self.privacy.open(&device, history);
        self.subscribers.open(services, &device, host_refusal);
        self.roster.insert(services, device, previous.as_ref().map(|modem| modem.status_index));
        self.roster.note_refusal(mac, previous.and_then(|modem| modem.refusal));
        self.subscribers.take_own_mac(services, &self.roster, mac, false);
        self.touch(mac);
        if needs_no_proof {
            self.enter_service(services, mac);
        }
    }

    /// Removes the modem that has a SID, if one does.
    pub(super) fn vacate(&mut self, services: &mut Services, sid: Sid) {
        if let Some(holder) = self.roster.holder_of(sid) {
            self.uninstall(services, holder.device.mac);
        }
    }

    /// Frees a modem's keys, SIDs and addresses. Returns false if there is no such modem.
    pub(super) fn uninstall(&mut self, services: &mut Services, mac: MacAddr) -> bool {
        self.privacy.close(services, mac);
        self.subscribers.close(services, mac);
        self.touch(mac);
        self.roster.remove(services, mac).is_some()
    }

    /// Gives a modem its provisioned addresses, and keeps it listed.
    pub(super) fn enter_service(&mut self, services: &mut Services, mac: MacAddr) {
        self.roster.enter_service(mac, services.now.millis);
        self.subscribers.take_own_mac(services, &self.roster, mac, true);
        self.subscribers.provision(services, &self.roster, mac);
        self.unsaved.insert(Subject::Modem(mac));
    }

    /// When its last AK expires, a modem loses its addresses too.
    pub(super) fn leave_service(&mut self, services: &mut Services, mac: MacAddr) {
        self.roster.leave_service(mac, services.now.millis);
        self.forget_hosts(services, mac, true);
    }

    /// Registers a modem that has already authenticated. It keeps its keys, and loses what it had learned.
    pub(super) fn reconfigure(&mut self, services: &mut Services, mac: MacAddr, settings: Settings) {
        self.forget_hosts(services, mac, true);
        self.subscribers.apply_settings(services, mac, &settings);
        self.roster.register(mac, settings);
        if self.roster.modem(mac).is_some_and(|modem| modem.in_service) {
            self.subscribers.provision(services, &self.roster, mac);
        }
        self.touch(mac);
    }

    /// Forgets what a modem has learned, and what was provisioned too if asked.
    pub(super) fn forget_hosts(&mut self, services: &mut Services, mac: MacAddr, provisioned_too: bool) {
        self.apply_sightings(services);
        self.subscribers.forget(services, mac, provisioned_too);
    }

    /// Publishes what the upstream worker has learned. Returns whether there was anything.
    pub(super) fn apply_sightings(&mut self, services: &mut Services) -> bool {
        let found = self.subscribers.take_sightings(services, &self.roster);
        if found {
            self.settle(services);
            self.subscribers.finish_sightings(services);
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
            // The workers do not know a modem whose registration was refused at all.
            if let Some(modem) = self.roster.modem(mac).filter(|modem| !modem.device.is_refused())
                && let Some(profile) = self.profile(&modem.device)
            {
                self.subscribers.publish(services, modem, profile);
            }
        }
        self.subscribers.publish_room(services);
        for (mac, message) in self.privacy.take_messages() {
            self.link.send(mac, BPKM_RSP, &message);
        }
    }

    /// What has changed since the key state was last written.
    pub(super) fn unsaved(&mut self) -> &mut BTreeSet<Subject> {
        self.unsaved.extend(self.privacy.take_unsaved());
        &mut self.unsaved
    }

    fn profile(&self, device: &Device) -> Option<Profile> {
        let protection = match self.privacy.version(device.mac) {
            _ if !device.settings.privacy => Protection::Clear,
            Some(Version::Bpi) => Protection::EachSid,
            Some(Version::BpiPlus) | None => Protection::Primary,
        };
        Some(Profile {
            id: device.id,
            mac: device.mac,
            sid: device.sid(),
            protection,
            network_access: device.stage == Stage::Registered && device.settings.network_access,
            segment_headers: device.settings.segment_headers,
            policy: self.subscribers.holdings(device.mac)?.policy,
        })
    }
}
