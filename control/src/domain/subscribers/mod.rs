//! The subscribers part: which modem holds each host MAC address and IP address in a domain.
//!
//! Workers confirm an index's answer in the modem's entry, so the two may be updated in either order.

mod holdings;
mod learning;
mod ownership;
mod saving;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

pub(super) use holdings::Holdings;
use ipnet::IpNet;
use sheath_dataplane::tables::{self, Policy, Profile, Stack};
use sheath_dataplane::{DropReason, Millis};
use sheath_wire::MacAddr;
use sheath_wire::settings::Settings;

use super::device::Device;
use super::roster::Modem;
use crate::SECOND;
use crate::services::Services;
use crate::status::{HostRefusal, Origin};
use crate::timers::Timers;

/// The least time between two log lines about one modem's refused hosts.
const REFUSAL_LOG_INTERVAL: Millis = 10 * SECOND;

pub(super) struct Subscribers {
    index: usize,
    if_index: u32,
    cmts: MacAddr,
    /// One for each modem in the roster.
    holdings: HashMap<MacAddr, Box<Holdings>>,
    /// Each address, and the modem that holds it.
    macs: HashMap<MacAddr, MacAddr>,
    nets: BTreeMap<IpNet, (MacAddr, Origin)>,
    /// When one of a modem's learned hosts or addresses may have been silent for too long.
    ageing: Timers<MacAddr>,
    /// Modems whose entries in the tables are out of date.
    changed: BTreeSet<MacAddr>,
}

impl Subscribers {
    pub(super) fn new(index: usize, if_index: u32, cmts: MacAddr) -> Self {
        let (holdings, macs, nets, changed) = Default::default();
        Self { index, if_index, cmts, holdings, macs, nets, ageing: Timers::new(), changed }
    }

    /// For a device that joins the roster. It holds nothing yet.
    pub(super) fn open(&mut self, services: &Services, device: &Device, refusal: Option<HostRefusal>) {
        let policy = holdings::policy(&device.settings, &services.subscribers);
        self.holdings.insert(device.mac, Holdings::new(policy, refusal));
    }

    /// Frees all that a modem holds, and returns its last refused host.
    pub(super) fn close(&mut self, services: &mut Services, mac: MacAddr) -> Option<HostRefusal> {
        self.forget(services, mac, true);
        if self.modem_of(mac) == Some(mac) {
            self.macs.remove(&mac);
            services.tables.set_mac(self.index, mac, None);
        }
        self.ageing.cancel(mac);
        self.holdings.remove(&mac)?.refusal
    }

    pub(super) fn holdings(&self, mac: MacAddr) -> Option<&Holdings> {
        self.holdings.get(&mac).map(Box::as_ref)
    }

    /// The modem that has a MAC address, as its own or as a host's.
    pub(super) fn modem_of(&self, mac: MacAddr) -> Option<MacAddr> {
        self.macs.get(&mac).copied()
    }

    pub(super) fn apply_settings(&mut self, services: &Services, mac: MacAddr, settings: &Settings) {
        self.edit_policy(mac, |policy| *policy = holdings::policy(settings, &services.subscribers));
    }

    pub(super) fn edit_policy(&mut self, mac: MacAddr, edit: impl FnOnce(&mut Policy)) {
        if let Some(holdings) = self.holdings.get_mut(&mac) {
            edit(&mut holdings.policy);
            self.changed.insert(mac);
        }
    }

    /// Forgets what a modem has learned, and what was provisioned too if asked.
    pub(super) fn forget(&mut self, services: &mut Services, mac: MacAddr, provisioned_too: bool) {
        self.release_addresses(services, mac, |row| provisioned_too || row.origin != Origin::Provisioned);
        self.release_hosts(services, mac, |row| provisioned_too || !row.provisioned);
    }

    pub(super) fn note_refusal(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        host: MacAddr,
        address: Option<IpAddr>,
        reason: DropReason,
    ) {
        let now = services.now.millis;
        let Some(holdings) = self.holdings.get_mut(&mac) else { return };
        holdings.refusal = Some(HostRefusal { host, address, reason: reason.name() });
        if holdings.last_refusal_logged.is_none_or(|last| now >= last + REFUSAL_LOG_INTERVAL) {
            holdings.last_refusal_logged = Some(now);
            let address = address.map_or_else(String::new, |address| format!(" at {address}"));
            services
                .warn(format_args!("dropped traffic from host {host}{address} behind modem {mac}: {reason}"));
        }
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.ageing.next()
    }

    pub(super) fn take_changed(&mut self) -> BTreeSet<MacAddr> {
        std::mem::take(&mut self.changed)
    }

    /// Replaces the workers' entry for a modem.
    pub(super) fn publish(&mut self, services: &mut Services, modem: &Modem, profile: Profile, stack: Stack) {
        let Some(holdings) = self.holdings.get_mut(&profile.mac) else { return };
        services.directory.note_addresses(modem.status_index, !holdings.addresses.is_empty());
        holdings.refresh_last_seen();
        let hosts = holdings.hosts.iter().map(|row| (row.host, row.last_seen));
        let entry =
            tables::Modem::new(profile, hosts, holdings.addresses.iter().map(|row| (row.net, row.last_seen)));
        let Device { sids, retired, said, max_frame, .. } = &modem.device;
        let entry = entry.with_limits(*said, *max_frame).with_stack(stack);
        holdings.published =
            Some(services.tables.set_modem(self.index, &[&sids[..], retired].concat(), entry));
    }

    /// Tells the workers whether the domain has room to learn.
    pub(super) fn publish_room(&self, services: &mut Services) {
        let hosts = self.macs.len().saturating_sub(self.holdings.len());
        let is_full = hosts.max(self.nets.len()) >= services.tables.layout().max_hosts;
        services.tables.set_hosts_full(self.index, is_full);
    }
}
