//! Ordered lists of modems, so that a walk of a sparse table finds its next row without a scan.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use sheath_wire::bpkm::Version;
use sheath_wire::{GroupId, MacAddr, Said, Sid};

use super::modem::Modem;
use super::{AuthReset, Domain, Subject};
use crate::services::Services;

/// Every domain's modems, by status index.
#[derive(Default)]
pub(crate) struct Directory {
    /// Each modem's domain, by its place, and its MAC address.
    pub(crate) modems: BTreeMap<u32, (usize, MacAddr)>,
    pub(crate) with_addresses: BTreeSet<u32>,
}

#[derive(Default)]
pub(super) struct Listings {
    /// Modems that have sent an Auth Request.
    applicants: BTreeSet<MacAddr>,
    bpi_applicants: BTreeSet<MacAddr>,
    bpi_plus_applicants: BTreeSet<MacAddr>,
    /// The SIDs of BPI 1.0 modems that have keys.
    pub(super) bpi_sids: BTreeSet<Sid>,
}

/// A change to one modem or SA that lasts only as long as it does. Settings sort before resets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Tuning {
    AuthLifetime(MacAddr, u32),
    TekLifetime(Said, u32),
    MaxAddresses(MacAddr, u16),
    Active(MacAddr, bool),
    Learnable(MacAddr, bool),
    Group(MacAddr, usize, GroupId),
    ResetHosts(MacAddr),
    ResetTeks(Said),
    /// `None` only records that no reset is wanted.
    ResetAuthorization(MacAddr, Option<AuthReset>),
}

impl Domain {
    pub(crate) fn first_modem(&self, from: MacAddr) -> Option<MacAddr> {
        self.modems.range(from..).next().map(|(&mac, _)| mac)
    }

    pub(crate) fn first_applicant(&self, from: MacAddr, only: Option<Version>) -> Option<MacAddr> {
        let listed = match only {
            None => &self.listings.applicants,
            Some(Version::Bpi) => &self.listings.bpi_applicants,
            Some(Version::BpiPlus) => &self.listings.bpi_plus_applicants,
        };
        listed.range(from..).next().copied()
    }

    pub(crate) fn first_sid(&self, from: Sid) -> Option<(Sid, MacAddr)> {
        self.sids.range(from..).next().map(|(&sid, &mac)| (sid, mac))
    }

    pub(crate) fn first_said(&self, from: Said, only_bpi: bool) -> Option<Said> {
        match only_bpi {
            true => self.listings.bpi_sids.range(Sid::from(from)..).next().map(|&sid| sid.into()),
            false => self.associations.range(from..).next().map(|(&said, _)| said),
        }
    }

    pub(crate) fn tune(&mut self, services: &mut Services, tuning: Tuning) {
        let mut edit = |mac, change: &dyn Fn(&mut Modem)| {
            self.modems.entry(mac).and_modify(change);
            self.publish(services, mac);
        };
        match tuning {
            Tuning::AuthLifetime(mac, seconds) => {
                edit(mac, &|modem| modem.history.auth_lifetime = Some(seconds))
            }
            Tuning::MaxAddresses(mac, limit) => edit(mac, &|modem| modem.policy.max_addresses = limit),
            Tuning::Active(mac, active) => edit(mac, &|modem| modem.policy.active = active),
            Tuning::Learnable(mac, learnable) => edit(mac, &|modem| modem.policy.learnable = learnable),
            Tuning::Group(mac, binding, group) => edit(mac, &|modem| modem.policy.groups.0[binding] = group),
            Tuning::ResetAuthorization(mac, None) => edit(mac, &|modem| modem.history.last_reset = None),
            Tuning::ResetAuthorization(mac, Some(reset)) => {
                _ = self.reset_authorization(services, mac, reset)
            }
            Tuning::TekLifetime(said, seconds) => {
                _ = self.associations.entry(said).and_modify(|sa| sa.lifetime = Some(seconds));
                self.note_keys(said);
            }
            Tuning::ResetHosts(mac) => _ = self.forget_hosts(services, mac, false),
            Tuning::ResetTeks(said) => _ = self.reset_teks(services, said),
        }
    }

    /// Brings the lists up to date with a modem that has changed, and notes it for the key state.
    pub(super) fn list(&mut self, services: &mut Services, mac: MacAddr) {
        let Some(modem) = self.modems.get(&mac) else { return };
        self.unsaved.insert(Subject::Modem(mac));
        services.directory.modems.insert(modem.status_index, (self.index, mac));
        self.listings.update(&mut services.directory, modem, true);
        let runs_bpi = self.listings.bpi_applicants.contains(&mac);
        for &sid in &modem.attachment.sids {
            include(
                &mut self.listings.bpi_sids,
                sid,
                runs_bpi && self.associations.contains_key(&sid.into()),
            );
        }
    }

    pub(super) fn unlist(&mut self, services: &mut Services, modem: &Modem) {
        self.unsaved.insert(Subject::Modem(modem.mac));
        services.directory.modems.remove(&modem.status_index);
        self.listings.update(&mut services.directory, modem, false);
        modem.attachment.sids.iter().for_each(|sid| _ = self.listings.bpi_sids.remove(sid));
    }
}

impl Listings {
    fn update(&mut self, directory: &mut Directory, modem: &Modem, is_present: bool) {
        let version = modem.history.request.as_ref().map(|request| request.version).filter(|_| is_present);
        include(
            &mut directory.with_addresses,
            modem.status_index,
            is_present && !modem.holdings.addresses.is_empty(),
        );
        include(&mut self.applicants, modem.mac, version.is_some());
        include(&mut self.bpi_applicants, modem.mac, version == Some(Version::Bpi));
        include(&mut self.bpi_plus_applicants, modem.mac, version == Some(Version::BpiPlus));
    }
}

fn include<T: Ord>(set: &mut BTreeSet<T>, member: T, included: bool) {
    match included {
        true => set.insert(member),
        false => set.remove(&member),
    };
}
