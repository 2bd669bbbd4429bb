//! The roster part: which device has each MAC address and SID, and which others claim an address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use sheath_dataplane::{Millis, ModemTotals};
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use super::device::{Device, Stage};
use crate::SECOND;
use crate::services::Services;
use crate::status::FileStatus;
use crate::timers::Timers;

/// How long a modem that is not in service stays listed.
pub(super) const LISTED_OFFLINE: Millis = 24 * 3600 * SECOND;
/// How long a claim lasts after its last message.
const CLAIM_LIFETIME: Millis = 120 * SECOND;
/// How long a modem may use its clear provisioning traffic before it must have registered.
const RANGED_LIFETIME: Millis = 600 * SECOND;
/// How long a replaced SID goes on working: longer than the retries of REG-RSP take.
const RETIREMENT: Millis = 10 * SECOND;

pub(crate) struct Roster {
    index: usize,
    modems: BTreeMap<MacAddr, Box<Modem>>,
    sids: BTreeMap<Sid, MacAddr>,
    retired: BTreeMap<Sid, MacAddr>,
    saids: BTreeMap<Said, MacAddr>,
    /// By primary SID.
    claims: BTreeMap<Sid, Claim>,
    claimed: BTreeSet<(MacAddr, Sid)>,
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
    /// `None` if that was before the daemon started, or has not happened.
    pub(super) registered_at: Option<Millis>,
    /// The SID's counters when the modem took it.
    baseline: [ModemTotals; 2],
    /// What it had counted on its earlier primary SIDs.
    earlier: [ModemTotals; 2],
    /// Why its last registration was refused.
    pub(super) refusal: Option<String>,
}

/// A second device with a protected modem's address: a clone, or the modem itself after a restart.
pub(super) struct Claim {
    pub(super) device: Device,
    /// It began with a request on the modem's own SID under another public key, so the modem's requests are
    /// not its own.
    pub(super) has_other_key: bool,
    /// The MAC software has said that it has its SIDs.
    pub(super) is_announced: bool,
}

impl Claim {
    pub(super) fn new(device: Device) -> Self {
        Self { device, has_other_key: false, is_announced: false }
    }

    pub(super) fn announced(device: Device) -> Self {
        Self { is_announced: true, ..Self::new(device) }
    }
}

/// What has been left for too long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lapse {
    /// A modem has been out of service for long enough to leave the list.
    Modem(MacAddr),
    /// A claim has made no progress.
    Claim(Sid),
    Retirement(Sid),
}

impl Roster {
    pub(super) fn new(index: usize) -> Self {
        let (modems, sids, retired, saids, claims, claimed) = Default::default();
        Self { index, modems, sids, retired, saids, claims, claimed, claims_made: 0, timers: Timers::new() }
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

    /// The modem whose frames come on a SID, even a retired one.
    pub(super) fn user_of(&self, sid: Sid) -> Option<&Modem> {
        self.modem(*self.sids.get(&sid).or(self.retired.get(&sid))?)
    }

    /// The modem whose primary SAID this is.
    pub(super) fn owner_of(&self, said: Said) -> Option<&Modem> {
        self.modem(*self.saids.get(&said)?)
    }

    /// What TLV 43.7 of a modem's registration said.
    pub(crate) fn reservation(&self, mac: MacAddr) -> Option<&Reservation> {
        self.modem(mac).map(|modem| &modem.device.reservation)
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

    pub(super) fn claims_to(&self, mac: MacAddr) -> impl Iterator<Item = &Claim> {
        self.claimed.range((mac, Sid::MIN)..=(mac, Sid::MAX)).filter_map(|(_, sid)| self.claims.get(sid))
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
        self.saids.insert(device.said, mac);
        let modem = Modem {
            registered_at: (device.stage == Stage::Registered).then_some(now),
            device,
            status_index,
            in_service: false,
            since: now,
            baseline,
            earlier: Default::default(),
            refusal: None,
        };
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
        modem.device.retired.iter().for_each(|&sid| _ = self.end_retirement(services, sid));
        self.saids.remove(&modem.device.said);
        services.directory.unlist(modem.status_index);
        self.list_until(mac, None);
        Some(modem)
    }

    pub(super) fn enter_service(&mut self, mac: MacAddr, now: Millis) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        modem.in_service = true;
        let is_unproven = modem.device.boots_in_the_clear();
        self.list_until(mac, is_unproven.then_some(now + RANGED_LIFETIME));
    }

    pub(super) fn leave_service(&mut self, mac: MacAddr, now: Millis) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        modem.in_service = false;
        self.list_until(mac, Some(now + LISTED_OFFLINE));
    }

    /// Replaces a modem's device with an edited copy, whose new SIDs and SAID must be free. Lost SIDs retire.
    pub(super) fn relocate(&mut self, services: &Services, mut device: Device) {
        let Some(totals) = self.modem(device.mac).map(|modem| self.totals(services, modem)) else { return };
        let Some(modem) = self.modems.get_mut(&device.mac) else { return };
        device.retired = std::mem::take(&mut modem.device.retired);
        for &sid in modem.device.sids.iter().filter(|sid| !device.sids.contains(sid)) {
            self.sids.remove(&sid);
            self.retired.insert(sid, device.mac);
            self.timers.set(Lapse::Retirement(sid), services.now.millis + RETIREMENT);
            device.retired.push(sid);
        }
        for &sid in &device.sids {
            self.sids.insert(sid, device.mac);
            self.retired.remove(&sid);
            self.timers.cancel(Lapse::Retirement(sid));
        }
        device.retired.retain(|sid| !device.sids.contains(sid));
        self.saids.remove(&modem.device.said);
        self.saids.insert(device.said, device.mac);
        if device.sid() != modem.device.sid() {
            (modem.earlier, modem.baseline) =
                (totals, services.tables.modem_totals(self.index, device.sid()));
        }
        modem.device = device;
    }

    /// Stops a retired SID from working. Returns the modem that had it, if it was retired.
    pub(super) fn end_retirement(&mut self, services: &mut Services, sid: Sid) -> Option<MacAddr> {
        let mac = self.retired.remove(&sid)?;
        self.timers.cancel(Lapse::Retirement(sid));
        self.modems.entry(mac).and_modify(|modem| modem.device.retired.retain(|&own| own != sid));
        services.tables.clear_sid(self.index, sid);
        Some(mac)
    }

    /// A modem's traffic in each direction since it joined the roster.
    pub(super) fn totals(&self, services: &Services, modem: &Modem) -> [ModemTotals; 2] {
        let now = services.tables.modem_totals(self.index, modem.device.sid());
        [0, 1].map(|way| {
            let (earlier, since) = (modem.earlier[way], now[way].since(modem.baseline[way]));
            ModemTotals {
                frames: earlier.frames + since.frames,
                bytes: earlier.bytes + since.bytes,
                drops: earlier.drops + since.drops,
                last_drop: since.last_drop.or(earlier.last_drop),
            }
        })
    }

    pub(super) fn register(
        &mut self,
        mac: MacAddr,
        settings: Settings,
        reservation: Reservation,
        now: Millis,
    ) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        (modem.device.reservation, modem.registered_at) = (reservation, Some(now));
        (modem.device.stage, modem.device.settings, modem.refusal) = (Stage::Registered, settings, None);
    }

    pub(super) fn note_restored(&mut self, mac: MacAddr) {
        self.modems.entry(mac).and_modify(|modem| modem.registered_at = None);
    }

    pub(super) fn note_file(&mut self, mac: MacAddr, file: Option<FileStatus>, max_frame: Option<u16>) {
        let Some(Modem { device, .. }) = self.modems.get_mut(&mac).map(Box::as_mut) else { return };
        (device.file, device.max_frame) = (file.map(Box::new), max_frame.or(device.max_frame));
    }

    /// Replaces the modem's own address of that kind.
    pub(super) fn set_address(&mut self, mac: MacAddr, address: IpAddr) {
        self.modems.entry(mac).and_modify(|modem| modem.device.addresses.set(address));
    }

    pub(super) fn note_refusal(&mut self, mac: MacAddr, reason: Option<String>) {
        self.modems.entry(mac).and_modify(|modem| modem.refusal = reason);
    }

    pub(super) fn count_claim(&mut self) {
        self.claims_made += 1;
    }

    /// Its SID must have no other claim.
    pub(super) fn add_claim(&mut self, claim: Claim, now: Millis) {
        let sid = claim.device.sid();
        self.claimed.insert((claim.device.mac, sid));
        self.claims.insert(sid, claim);
        self.renew_claim(sid, now);
    }

    pub(super) fn renew_claim(&mut self, sid: Sid, now: Millis) {
        let is_booting = self
            .claims
            .get(&sid)
            .is_some_and(|claim| claim.is_announced && claim.device.stage == Stage::Ranged);
        self.timers.set(Lapse::Claim(sid), now + if is_booting { RANGED_LIFETIME } else { CLAIM_LIFETIME });
    }

    pub(super) fn remove_claim(&mut self, sid: Sid) -> Option<Claim> {
        self.timers.cancel(Lapse::Claim(sid));
        self.claims.remove(&sid).inspect(|claim| _ = self.claimed.remove(&(claim.device.mac, sid)))
    }
}
