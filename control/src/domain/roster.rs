//! Which device has each MAC address and SID, and how one takes another's place.

use sheath_dataplane::Millis;
use sheath_dataplane::tables;
use sheath_wire::{MacAddr, Sid};

use super::modem::{Attachment, Claim, Modem, Stage};
use super::{Domain, Subject, Timer};
use crate::services::Services;
use crate::status::History;
use crate::{Error, SECOND};

/// How long a modem that is not in service stays listed.
pub(super) const LISTED_OFFLINE: Millis = 24 * 3600 * SECOND;
/// How long a claim lasts after its last message.
const CLAIM_LIFETIME: Millis = 120 * SECOND;

/// How long a modem may use its clear provisioning traffic before it must have registered.
const RANGED_LIFETIME: Millis = 600 * SECOND;

impl Domain {
    /// Whether `mac` may have a SID. A holder that is neither in service nor authorized gives way.
    pub(super) fn check_sid(&self, mac: MacAddr, sid: Sid) -> Result<(), Error> {
        let holder =
            self.sids.get(&sid).filter(|&&holder| holder != mac).and_then(|holder| self.modems.get(holder));
        match holder {
            _ if !sid.is_unicast() => Err(Error::ReservedSid(sid)),
            _ if self.multicast_row(sid.into()).is_some() => Err(Error::SaidIsMulticast(sid.into())),
            Some(holder) if holder.in_service || holder.is_protected() => {
                Err(Error::SidInUse(sid, holder.mac))
            }
            _ => Ok(()),
        }
    }

    /// Takes a device that has proved nothing. It waits as a claim if a protected modem has its address.
    pub(super) fn admit(&mut self, services: &mut Services, mac: MacAddr, attachment: Attachment) {
        let sid = attachment.sid();
        let Some(holder) = self.modems.get(&mac).filter(|holder| holder.is_protected()) else {
            return self.install(services, mac, attachment);
        };
        if holder.attachment.sid() != sid || !attachment.settings.privacy {
            services.warn(format_args!(
                "a device on SID {sid} uses the address of authorized modem {mac}; nothing changes until it sends \
                 a valid Key Request or the modem is removed"
            ));
        }
        self.counters.claims += 1;
        self.claims.insert(sid, Claim { mac, attachment, history: History::default(), has_other_key: false });
        self.renew_claim(services, sid);
    }

    pub(super) fn renew_claim(&mut self, services: &Services, sid: Sid) {
        self.timers.set(Timer::Claim(sid), services.now.millis + CLAIM_LIFETIME);
    }

    /// Lets a claim that has proved itself replace the modem. Returns false if its SID has since been taken.
    pub(super) fn promote(&mut self, services: &mut Services, sid: Sid) -> bool {
        let Some(Claim { mac, attachment, history, .. }) = self.claims.remove(&sid) else { return false };
        if self.check_sid(mac, sid).is_err() {
            return false;
        }
        self.install(services, mac, attachment);
        self.modems.entry(mac).and_modify(|modem| modem.history.absorb(history));
        self.list(services, mac);
        true
    }

    /// Makes a device the holder of a MAC address. Whatever had that address or those SIDs is removed.
    pub(super) fn install(&mut self, services: &mut Services, mac: MacAddr, attachment: Attachment) {
        let previous = self.uninstall(services, mac);
        for &sid in &attachment.sids {
            if let Some(holder) = self.sids.get(&sid).copied() {
                self.uninstall(services, holder);
            }
            self.sids.insert(sid, mac);
            self.claims.remove(&sid);
        }
        let (status_index, history) =
            previous.map(|modem| (modem.status_index, modem.history)).unwrap_or_else(|| {
                services.last_status_index = services.last_status_index % i32::MAX as u32 + 1;
                (services.last_status_index, History::default())
            });
        let needs_no_proof = !attachment.settings.privacy && !matches!(attachment.stage, Stage::Refused(_));
        let modem = Modem::new(
            services,
            self.index,
            mac,
            status_index,
            attachment,
            History { outcome: None, ..history },
        );
        self.modems.insert(mac, modem);
        self.list(services, mac);
        self.timers.set(Timer::Forget(mac), services.now.millis + LISTED_OFFLINE);
        self.watch_authorization(mac);
        self.publish(services, mac);
        self.take_own_mac(services, mac, false);
        if needs_no_proof {
            self.enter_service(services, mac);
        }
    }

    /// Gives a modem its provisioned addresses, and keeps it listed.
    pub(super) fn enter_service(&mut self, services: &mut Services, mac: MacAddr) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        modem.in_service = true;
        self.unsaved.insert(Subject::Modem(mac));
        match modem.attachment.settings.privacy || modem.attachment.stage != Stage::Ranged {
            true => self.timers.cancel(Timer::Forget(mac)),
            false => self.timers.set(Timer::Forget(mac), services.now.millis + RANGED_LIFETIME),
        }
        self.take_own_mac(services, mac, true);
        self.provision(services, mac);
    }

    /// The operator's removal, which also forgets any claims to the address.
    pub(crate) fn remove_modem(&mut self, services: &mut Services, mac: MacAddr) -> bool {
        self.claims.retain(|_, claim| claim.mac != mac);
        self.uninstall(services, mac).is_some()
    }

    /// Frees a modem's keys, SIDs and addresses.
    pub(super) fn uninstall(&mut self, services: &mut Services, mac: MacAddr) -> Option<Modem> {
        self.drop_own_associations(services, mac);
        let modem = self.modems.remove(&mac)?;
        for &sid in &modem.attachment.sids {
            self.sids.remove(&sid);
            services.tables.clear_sid(self.index, sid);
        }
        self.release_everything(services, &modem);
        self.unlist(services, &modem);
        [Timer::AuthExpiry(mac), Timer::Forget(mac), Timer::Ageing(mac)]
            .into_iter()
            .for_each(|timer| self.timers.cancel(timer));
        Some(modem)
    }

    /// Replaces the workers' entry for a modem.
    pub(super) fn publish(&mut self, services: &mut Services, mac: MacAddr) {
        self.list(services, mac);
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        let Some(profile) = modem.profile() else { return };
        modem.refresh_last_seen();
        let hosts = modem.holdings.hosts.iter().map(|row| (row.host, row.last_seen));
        let entry = tables::Modem::new(
            profile,
            hosts,
            modem.holdings.addresses.iter().map(|row| (row.net, row.last_seen)),
        );
        modem.published = Some(services.tables.set_modem(self.index, &modem.attachment.sids, entry));
    }
}
