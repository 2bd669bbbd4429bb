//! The subscribers part: which modem holds each host MAC address and IP address in a domain.
//!
//! Workers confirm an index's answer in the modem's entry, so the two may be updated in either order.

mod holdings;
mod learning;
mod leases;
mod moving;
mod ownership;
mod queries;
mod reserved;
mod saving;

use std::collections::{BTreeMap, BTreeSet, HashMap};

pub(super) use holdings::Holdings;
use holdings::Legacy;
use ipnet::IpNet;
use queries::Query;
use sheath_dataplane::Millis;
use sheath_dataplane::tables::{self, Policy, Profile};
use sheath_wire::MacAddr;
use sheath_wire::settings::Settings;

use super::device::Device;
use super::roster::Modem;
use crate::SECOND;
use crate::services::Services;
use crate::sources::SourceOverrides;
use crate::status::{HostRefusal, Origin};
use crate::timers::Timers;

/// The least time between two log lines about one modem's refused hosts.
const REFUSAL_LOG_INTERVAL: Millis = 10 * SECOND;

pub(super) struct Subscribers {
    index: usize,
    if_index: u32,
    cmts: MacAddr,
    pub(super) overrides: SourceOverrides,
    /// One for each modem in the roster.
    holdings: HashMap<MacAddr, Box<Holdings>>,
    /// Each address, and the modem that holds it.
    macs: HashMap<MacAddr, MacAddr>,
    nets: BTreeMap<IpNet, (MacAddr, Origin)>,
    /// Each reserved prefix, with each modem that it is reserved for.
    reserved: BTreeSet<(IpNet, MacAddr)>,
    reserved_has_changed: bool,
    /// When something of a modem's may end.
    timers: Timers<MacAddr>,
    /// Lease queries by transaction, and when each is given up.
    queries: HashMap<u32, Query>,
    query_timers: Timers<u32>,
    /// Modems whose entries in the tables are out of date.
    changed: BTreeSet<MacAddr>,
}

impl Subscribers {
    pub(super) fn new(index: usize, if_index: u32, cmts: MacAddr) -> Self {
        let (holdings, macs, nets, reserved, queries, changed) = Default::default();
        Self {
            index,
            if_index,
            cmts,
            overrides: SourceOverrides::default(),
            holdings,
            macs,
            nets,
            reserved,
            reserved_has_changed: false,
            timers: Timers::new(),
            queries,
            query_timers: Timers::new(),
            changed,
        }
    }

    /// For a device that joins the roster. It holds nothing yet.
    pub(super) fn open(&mut self, services: &Services, device: &Device, legacy: Legacy) {
        let policy = holdings::policy(&device.settings, &services.subscribers);
        let mut holdings = Holdings::new(policy, legacy);
        holdings.zero_stops_all = holdings::zero_stops_all(&device.settings, &services.subscribers);
        self.holdings.insert(device.mac, holdings);
    }

    /// Frees all that a modem holds, and returns what it would keep if it registered again.
    pub(super) fn close(&mut self, services: &mut Services, mac: MacAddr) -> Legacy {
        self.vacate(services, mac);
        if self.modem_of(mac) == Some(mac) {
            self.macs.remove(&mac);
            services.tables.set_mac(self.index, mac, None);
        }
        self.timers.cancel(mac);
        self.holdings.remove(&mac).map(|holdings| holdings.into_legacy()).unwrap_or_default()
    }

    pub(super) fn holdings(&self, mac: MacAddr) -> Option<&Holdings> {
        self.holdings.get(&mac).map(Box::as_ref)
    }

    /// The modem that has a MAC address, as its own or as a host's.
    pub(super) fn modem_of(&self, mac: MacAddr) -> Option<MacAddr> {
        self.macs.get(&mac).copied()
    }

    /// The address of every modem and host.
    pub(super) fn stations(&self) -> impl Iterator<Item = MacAddr> {
        self.macs.keys().copied()
    }

    pub(super) fn apply_settings(&mut self, services: &Services, mac: MacAddr, settings: &Settings) {
        self.edit_policy(mac, |policy| *policy = holdings::policy(settings, &services.subscribers));
        let zero_stops_all = holdings::zero_stops_all(settings, &services.subscribers);
        self.holdings.entry(mac).and_modify(|holdings| holdings.zero_stops_all = zero_stops_all);
    }

    /// DOCS-SUBMGT-MIB's one limit, for which 0 means no service.
    pub(super) fn set_limit(&mut self, mac: MacAddr, limit: u16) {
        self.edit_policy(mac, |policy| policy.max_addresses = limit);
        self.holdings.entry(mac).and_modify(|holdings| holdings.zero_stops_all = true);
    }

    /// DOCS-SUBMGT3-MIB's limits, each of which leaves the other family's as it was.
    pub(super) fn set_limits(&mut self, mac: MacAddr, ipv4: Option<u16>, ipv6: Option<u16>) {
        self.edit_policy(mac, |policy| {
            policy.max_ipv6 = ipv6.or(policy.max_ipv6).or(Some(policy.max_addresses));
            policy.max_addresses = ipv4.unwrap_or(policy.max_addresses);
        });
        self.holdings.entry(mac).and_modify(|holdings| holdings.zero_stops_all = false);
    }

    pub(super) fn verifies(&self, services: &Services) -> bool {
        self.overrides.verify.unwrap_or(services.sources.rules.verify)
    }

    pub(super) fn edit_policy(&mut self, mac: MacAddr, edit: impl FnOnce(&mut Policy)) {
        if let Some(holdings) = self.holdings.get_mut(&mac) {
            edit(&mut holdings.policy);
            self.changed.insert(mac);
        }
    }

    /// The operator's reset: forgets all but what was provisioned.
    pub(super) fn reset(&mut self, services: &mut Services, mac: MacAddr) {
        self.release_addresses(services, mac, |row| row.origin != Origin::Provisioned);
        self.release_hosts(services, mac, |row| !row.provisioned);
        if let Some(holdings) = self.holdings.get_mut(&mac) {
            (holdings.kept, holdings.asked) = Default::default();
            holdings.last_reset = services.now.millis;
        }
    }

    /// Frees all that a modem holds. Its leases wait for it to be provisioned again.
    pub(super) fn vacate(&mut self, services: &mut Services, mac: MacAddr) {
        let Some(holdings) = self.holdings.get_mut(&mac) else { return };
        holdings.kept.extend(holdings.addresses.iter().filter(|row| row.lease.expires.is_some()));
        holdings.visits.clear();
        self.release_addresses(services, mac, |_| true);
        self.release_hosts(services, mac, |_| true);
        self.set_reserved(mac, Vec::new());
    }

    /// `holder` is the modem that has the host's MAC address or IP address.
    fn record_refusal(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        refusal: HostRefusal,
        holder: Option<MacAddr>,
    ) {
        let (now, HostRefusal { host, address, reason }) = (services.now.millis, refusal);
        let Some(holdings) = self.holdings.get_mut(&mac) else { return };
        holdings.refusal = Some((refusal, holder));
        if holdings.last_refusal_logged.is_none_or(|last| now >= last + REFUSAL_LOG_INTERVAL) {
            holdings.last_refusal_logged = Some(now);
            let address = address.map_or_else(String::new, |address| format!(" at {address}"));
            let holder = holder.map_or_else(String::new, |holder| format!("; modem {holder} has it"));
            services.warn(format_args!(
                "dropped traffic from host {host}{address} behind modem {mac}: {reason}{holder}"
            ));
        }
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.timers.next()
    }

    pub(super) fn take_changed(&mut self) -> BTreeSet<MacAddr> {
        std::mem::take(&mut self.changed)
    }

    /// Replaces the workers' entry for a modem. `finish` adds what the other parts know.
    pub(super) fn publish(
        &mut self,
        services: &mut Services,
        modem: &Modem,
        profile: Profile,
        finish: impl FnOnce(tables::Modem) -> tables::Modem,
    ) {
        let Some(holdings) = self.holdings.get_mut(&profile.mac) else { return };
        services.directory.note_addresses(modem.status_index, !holdings.addresses.is_empty());
        holdings.refresh_last_seen();
        let hosts = holdings.hosts.iter().map(|row| (row.host, row.last_seen));
        let entry =
            tables::Modem::new(profile, hosts, holdings.addresses.iter().map(|row| (row.net, row.last_seen)));
        let Device { sids, retired, said, max_frame, .. } = &modem.device;
        let entry = finish(entry.with_limits(*said, *max_frame).with_guard(holdings.guard()));
        holdings.published =
            Some(services.tables.set_modem(self.index, &[&sids[..], retired].concat(), entry));
        self.schedule(services, profile.mac);
    }

    /// Tells the workers whether the domain has room to learn.
    pub(super) fn publish_room(&self, services: &mut Services) {
        let hosts = self.macs.len().saturating_sub(self.holdings.len());
        let is_full = hosts.max(self.nets.len()) >= services.tables.layout().max_hosts;
        services.tables.set_hosts_full(self.index, is_full);
    }
}
