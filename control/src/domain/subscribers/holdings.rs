//! The hosts and addresses of one modem, and the limits that its registration sets on them.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use sheath_dataplane::Millis;
use sheath_dataplane::tables::{self, Host, Policy};
use sheath_wire::MacAddr;
use sheath_wire::settings::Settings;

use crate::config::SubscriberDefaults;
use crate::status::{AddressStatus, HostRefusal, Origin};

pub(in crate::domain) struct Holdings {
    pub(in crate::domain) policy: Policy,
    /// The last host whose traffic was dropped.
    pub(in crate::domain) refusal: Option<HostRefusal>,
    pub(super) last_refusal_logged: Option<Millis>,
    pub(super) hosts: Vec<HostRow>,
    /// In the order of their slots.
    pub(super) addresses: Vec<AddressRow>,
    pub(super) published: Option<Arc<tables::Modem>>,
}

pub(super) struct HostRow {
    pub(super) host: Host,
    pub(super) provisioned: bool,
    pub(super) last_seen: Millis,
}

#[derive(Clone, Copy)]
pub(super) struct AddressRow {
    /// From 1. It stays the same for as long as the row does.
    pub(super) slot: u16,
    pub(super) net: IpNet,
    pub(super) origin: Origin,
    pub(super) host: Option<MacAddr>,
    pub(super) last_seen: Millis,
}

impl Holdings {
    pub(super) fn new(policy: Policy, refusal: Option<HostRefusal>) -> Box<Self> {
        let (hosts, addresses) = (Vec::new(), Vec::new());
        Box::new(Self { policy, refusal, last_refusal_logged: None, hosts, addresses, published: None })
    }

    /// Those within the limit.
    pub(in crate::domain) fn served_hosts(&self) -> Vec<MacAddr> {
        self.hosts.iter().filter(|row| !row.host.dhcp_only).map(|row| row.host.mac).collect()
    }

    pub(in crate::domain) fn address_statuses(&self) -> Vec<AddressStatus> {
        let type_of =
            |mac| self.hosts.iter().find(|row| Some(row.host.mac) == mac).map(|row| row.host.host_type);
        let status = |&AddressRow { slot, net, origin, host, .. }| AddressStatus {
            slot,
            address: net,
            origin,
            host,
            host_type: type_of(host).unwrap_or_default(),
        };
        self.addresses.iter().map(status).collect()
    }

    pub(super) fn host(&mut self, mac: MacAddr) -> Option<&mut HostRow> {
        self.hosts.iter_mut().find(|row| row.host.mac == mac)
    }

    pub(super) fn has_room(&self, address: IpAddr) -> bool {
        self.policy.has_room(used(&self.policy, self.addresses.iter().map(|row| row.net)), address)
    }

    /// Adds a row in the lowest free slot.
    pub(super) fn add(&mut self, net: IpNet, origin: Origin, host: Option<MacAddr>, now: Millis) {
        let place = (1..).zip(&self.addresses).take_while(|(slot, row)| row.slot == *slot).count();
        self.addresses
            .insert(place, AddressRow { slot: place as u16 + 1, net, origin, host, last_seen: now });
    }

    /// Copies from the workers' entry the times at which they last saw each host and address.
    pub(super) fn refresh_last_seen(&mut self) {
        let Some(entry) = &self.published else { return };
        for row in &mut self.hosts {
            row.last_seen = row.last_seen.max(entry.host_last_seen(row.host.mac).unwrap_or(0));
        }
        for row in &mut self.addresses {
            row.last_seen = row.last_seen.max(entry.net_last_seen(row.net).unwrap_or(0));
        }
    }
}

/// A registration's settings over the defaults. A limit is raised to cover what is provisioned.
pub(super) fn policy(settings: &Settings, defaults: &SubscriberDefaults) -> Policy {
    let control = settings.cpe_control;
    let max_hosts = settings.max_cpe_mac.unwrap_or(defaults.max_cpe_mac).max(1);
    let mut policy = Policy {
        active: control.map_or(defaults.active, |control| control.active),
        learnable: control.map_or(defaults.learnable, |control| control.learnable),
        max_hosts: u16::from(max_hosts).max(settings.cpe_macs.len() as u16),
        max_addresses: control.map_or(defaults.max_cpe_ip, |control| control.max_cpe_ip),
        max_ipv6: settings.max_cpe_ipv6.or(defaults.max_cpe_ipv6),
        groups: defaults.groups,
    };
    policy
        .groups
        .0
        .iter_mut()
        .zip(&settings.filter_groups)
        .for_each(|(group, signalled)| *group = *signalled);
    let [first, second] = used(&policy, provisioned(settings).into_iter()).map(|count| count as u16);
    policy.max_addresses = policy.max_addresses.max(first);
    policy.max_ipv6 = policy.max_ipv6.map(|limit| limit.max(second));
    policy
}

/// The addresses and prefixes in a registration, each once.
pub(super) fn provisioned(settings: &Settings) -> Vec<IpNet> {
    let ipv4 = settings.cpe_ipv4.iter().map(|&address| IpNet::V4(address.into()));
    let ipv6 = settings.cpe_ipv6.iter().map(|&address| IpNet::V6(address.into()));
    let prefixes = settings.cpe_ipv6_prefixes.iter().map(|prefix| IpNet::V6(prefix.trunc()));
    let mut seen = std::collections::HashSet::new();
    ipv4.chain(ipv6).chain(prefixes).filter(|net| seen.insert(*net)).collect()
}

fn used(policy: &Policy, nets: impl Iterator<Item = IpNet>) -> [usize; 2] {
    let mut used = [0; 2];
    nets.for_each(|net| used[policy.allowance(net.addr()).0] += 1);
    used
}
