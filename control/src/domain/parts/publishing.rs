//! A modem as the workers see it, put together from all four parts.

use sheath_dataplane::tables::{self, Profile, Protection, Stack};
use sheath_wire::MacAddr;
use sheath_wire::bpkm::Version;

use super::Parts;
use crate::config::Eae;
use crate::domain::device::{Device, Stage};
use crate::domain::link::Link;
use crate::services::Services;

impl Parts {
    /// Replaces the workers' entries for a modem, and for the devices that boot under its name.
    pub(super) fn publish(&mut self, services: &mut Services, mac: MacAddr) {
        // The workers do not know a modem whose registration was refused at all.
        let Some(modem) = self.roster.modem(mac).filter(|modem| !modem.device.is_refused()) else {
            return self.link.bonding.release(mac);
        };
        let Some(profile) = self.profile(&modem.device) else { return };
        let (device, mut stack) = (&modem.device, Stack::default());
        for claim in self.roster.claims_to(mac).map(|claim| &claim.device) {
            let Some(newcomer) = &claim.newcomer else { continue };
            stack.newcomers.push(newcomer.clone());
            if self.roster.user_of(claim.sid()).is_none() {
                // It must encrypt and has no keys, so only what a newcomer may send passes.
                let keyless = Profile {
                    id: claim.id,
                    sid: claim.sid(),
                    protection: Protection::Primary,
                    network_access: false,
                    segment_headers: false,
                    ..profile
                };
                let mut own = Stack::default();
                own.newcomers.push(newcomer.clone());
                services.tables.set_modem(
                    self.index,
                    &[claim.sid()],
                    tables::Modem::new(keyless, [], []).with_stack(own),
                );
            }
        }
        stack.addresses = device.addresses;
        stack.must_be_legacy =
            device.boots_in_the_clear() && self.eae(services, mac, device.ranging) == Eae::Offered;
        let Link { bonding, sessions, .. } = &mut self.link;
        let devices = || [device].into_iter().chain(self.roster.claims_to(mac).map(|claim| &claim.device));
        let is_placed = devices().any(|device| device.downstream.is_some());
        let listening =
            devices().filter(|_| is_placed).map(|device| device.primary_channel(sessions.group())).collect();
        let path = bonding.path(services, sessions.group(), device);
        device.sids.iter().for_each(|&sid| services.tables.set_flow(self.index, sid, device.flow_of(sid)));
        self.subscribers
            .publish(services, modem, profile, |entry| entry.with_stack(stack).with_path(path, listening));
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
