//! The roster part: which device has each MAC address and SID, and which others claim an address.

use std::collections::BTreeMap;

use sheath_dataplane::{Millis, ModemTotals};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid};

use super::device::{Device, Stage};
use crate::SECOND;
use crate::services::Services;
use crate::timers::Timers;

/// How long a modem that is not in service stays listed.
pub(super) const LISTED_OFFLINE: Millis = 24 * 3600 * SECOND;
/// How long a claim lasts after its last message.
const CLAIM_LIFETIME: Millis = 120 * SECOND;
/// How long a modem may use its clear provisioning traffic before it must have registered.
const RANGED_LIFETIME: Millis = 600 * SECOND;

pub(crate) struct Roster {
    index: usize,
    modems: BTreeMap<MacAddr, Box<Modem>>,
    sids: BTreeMap<Sid, MacAddr>,
    claims: BTreeMap<Sid, Claim>,
    claims_made: u64,
    timers: Timers<Lapse>,
}

/// The device that has a MAC address in a domain.
pub(super) struct Modem {
    pub(super) device: Device,
    /// Kept when the modem registers again.
    pub(super) status_index: u32,
    /// Whether it has proved its identity, or needs no proof. Only then does it hold addresses.
    pub(super) in_service: bool,
    /// When it took its SID.
    pub(super) since: Millis,
    /// The SID's counters when the modem took it.
    pub(super) baseline: [ModemTotals; 2],
    /// Why its last registration was refused.
    pub(super) refusal: Option<String>,
}

/// A second device with a protected modem's address: a clone, or the modem itself after a restart.
pub(super) struct Claim {
    pub(super) device: Device,
    /// It began with a request on the modem's own SID under another public key, so the modem's requests are
    /// not its own.
    pub(super) has_other_key: bool,
}

/// What has been left for too long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lapse {
    /// A modem has been out of service for long enough to leave the list.
    Modem(MacAddr),
    /// A claim has made no progress.
    Claim(Sid),
}

impl Roster {
    pub(super) fn new(index: usize) -> Self {
        let (modems, sids, claims) = Default::default();
        Self { index, modems, sids, claims, claims_made: 0, timers: Timers::new() }
    }

    pub(super) fn modem(&self, mac: MacAddr) -> Option<&Modem> {
        self.modems.get(&mac).map(Box::as_ref)
    }

    pub(super) fn modems(&self) -> impl ExactSizeIterator<Item = &Modem> {
        self.modems.values().map(Box::as_ref)
    }

    pub(super) fn holder_of(&self, sid: Sid) -> Option<&Modem> {
        self.modem(*self.sids.get(&sid)?)
    }

    pub(crate) fn first_modem(&self, from: MacAddr) -> Option<MacAddr> {
        self.modems.range(from..).next().map(|(&mac, _)| mac)
    }

    pub(crate) fn first_sid(&self, from: Sid) -> Option<(Sid, MacAddr)> {
        self.sids.range(from..).next().map(|(&sid, &mac)| (sid, mac))
    }

    pub(super) fn claim(&self, sid: Sid) -> Option<&Claim> {
        self.claims.get(&sid)
    }

    pub(super) fn claims_to(&self, mac: MacAddr) -> Vec<Sid> {
        self.claims.iter().filter(|(_, claim)| claim.device.mac == mac).map(|(&sid, _)| sid).collect()
    }

    pub(super) fn claims_made(&self) -> u64 {
        self.claims_made
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.timers.next()
    }

    pub(super) fn pop_lapse(&mut self, now: Millis) -> Option<Lapse> {
        self.timers.pop_due(now)
    }

    /// When a modem will leave the list, unless it enters service.
    pub(super) fn listed_until(&self, mac: MacAddr) -> Option<Millis> {
        self.timers.due(Lapse::Modem(mac))
    }

    pub(super) fn list_until(&mut self, mac: MacAddr, end: Option<Millis>) {
        match end {
            Some(end) => self.timers.set(Lapse::Modem(mac), end),
            None => self.timers.cancel(Lapse::Modem(mac)),
        }
    }

    /// Lists a device, not yet in service, whose address and SIDs are free. It takes `status_index` or a new one.
    pub(super) fn insert(&mut self, services: &mut Services, device: Device, status_index: Option<u32>) {
        let (mac, now) = (device.mac, services.now.millis);
        let status_index = services.directory.list(status_index, self.index, mac);
        let baseline = services.tables.modem_totals(self.index, device.sid());
        self.sids.extend(device.sids.iter().map(|&sid| (sid, mac)));
        let modem = Modem { device, status_index, in_service: false, since: now, baseline, refusal: None };
        self.modems.insert(mac, Box::new(modem));
        self.list_until(mac, Some(now + LISTED_OFFLINE));
    }

    /// Frees a modem's SIDs, which the workers forget at once.
    pub(super) fn remove(&mut self, services: &mut Services, mac: MacAddr) -> Option<Box<Modem>> {
        let modem = self.modems.remove(&mac)?;
        for &sid in &modem.device.sids {
            self.sids.remove(&sid);
            services.tables.clear_sid(self.index, sid);
        }
        services.directory.unlist(modem.status_index);
        self.list_until(mac, None);
        Some(modem)
    }

    pub(super) fn enter_service(&mut self, mac: MacAddr, now: Millis) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        modem.in_service = true;
        let is_unproven = !modem.device.settings.privacy && modem.device.stage == Stage::Ranged;
        self.list_until(mac, is_unproven.then_some(now + RANGED_LIFETIME));
    }

    pub(super) fn leave_service(&mut self, mac: MacAddr, now: Millis) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        modem.in_service = false;
        self.list_until(mac, Some(now + LISTED_OFFLINE));
    }

    /// Gives a modem one more SID, which must be free.
    pub(super) fn add_sid(&mut self, mac: MacAddr, sid: Sid) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        modem.device.sids.push(sid);
        self.sids.insert(sid, mac);
    }

    pub(super) fn register(&mut self, mac: MacAddr, settings: Settings) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        (modem.device.stage, modem.device.settings, modem.refusal) = (Stage::Registered, settings, None);
    }

    pub(super) fn note_refusal(&mut self, mac: MacAddr, reason: Option<String>) {
        self.modems.entry(mac).and_modify(|modem| modem.refusal = reason);
    }

    /// Its SID must have no other claim.
    pub(super) fn add_claim(&mut self, claim: Claim, now: Millis) {
        let sid = claim.device.sid();
        self.claims_made += 1;
        self.claims.insert(sid, claim);
        self.renew_claim(sid, now);
    }

    pub(super) fn renew_claim(&mut self, sid: Sid, now: Millis) {
        self.timers.set(Lapse::Claim(sid), now + CLAIM_LIFETIME);
    }

    pub(super) fn remove_claim(&mut self, sid: Sid) -> Option<Claim> {
        self.timers.cancel(Lapse::Claim(sid));
        self.claims.remove(&sid)
    }
}
