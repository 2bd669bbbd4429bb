//! The hosts and addresses of one modem, and the limits that its registration sets on them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;
use sheath_dataplane::Millis;
use sheath_dataplane::tables::{self, Guard, Host, NOT_SEEN, Policy};
use sheath_wire::MacAddr;
use sheath_wire::settings::Settings;

use crate::SECOND;
use crate::config::SubscriberDefaults;
use crate::status::{AddressStatus, HostRefusal, Origin};

/// Where TLV 35 limits IPv4 and nothing limits IPv6 (MULPI C.1.1.19.1).
const USUAL_IPV6_LIMIT: u16 = 16;

pub(in crate::domain) struct Holdings {
    pub(in crate::domain) policy: Policy,
    /// An address limit of 0 stops IPv6 too.
    pub(super) zero_stops_all: bool,
    /// The last host whose traffic was dropped, and the modem that had what it wanted.
    pub(in crate::domain) refusal: Option<(HostRefusal, Option<MacAddr>)>,
    pub(super) last_refusal_logged: Option<Millis>,
    /// 0 for never.
    pub(in crate::domain) last_reset: Millis,
    discards: Arc<AtomicU64>,
    pub(super) hosts: Vec<HostRow>,
    /// In the order of their slots.
    pub(super) addresses: Vec<AddressRow>,
    pub(in crate::domain) reserved: Vec<IpNet>,
    /// Leases from before the modem last left service.
    pub(super) kept: Vec<AddressRow>,
    /// The newest first.
    pub(super) visits: Vec<Visit>,
    /// Addresses that servers have been asked about, and when each may be asked about again.
    pub(super) asked: Vec<(IpAddr, Millis)>,
    pub(super) published: Option<Arc<tables::Modem>>,
}

/// What a modem keeps when it registers again.
#[derive(Default)]
pub(in crate::domain) struct Legacy {
    refusal: Option<(HostRefusal, Option<MacAddr>)>,
    discards: Arc<AtomicU64>,
    leases: Vec<AddressRow>,
}

pub(super) struct HostRow {
    pub(super) host: Host,
    pub(super) provisioned: bool,
    pub(super) has_lost_a_lease: bool,
    pub(super) last_seen: Millis,
}

#[derive(Clone, Copy)]
pub(super) struct AddressRow {
    /// From 1. It stays the same for as long as the row does.
    pub(super) slot: u16,
    pub(super) net: IpNet,
    pub(super) origin: Origin,
    pub(super) host: Option<MacAddr>,
    pub(super) lease: Lease,
    /// It may be [`NOT_SEEN`].
    pub(super) last_seen: Millis,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Lease {
    /// `Millis::MAX` for never. Without it, the address ages as a learned one does.
    pub(super) expires: Option<Millis>,
    /// Digests of the client's and the server's identifiers.
    pub(super) client: Option<u32>,
    pub(super) server: Option<u32>,
}

/// A host of another modem that has asked for an address from behind this one.
pub(super) struct Visit {
    pub(super) host: MacAddr,
    pub(super) since: Millis,
    pub(super) next_probe: Millis,
    pub(super) is_answered: bool,
    pub(super) offers: Vec<(IpNet, Lease)>,
}

impl AddressRow {
    pub(super) fn new(net: IpNet, origin: Origin, host: Option<MacAddr>, now: Millis) -> Self {
        Self { slot: 0, net, origin, host, lease: Lease::default(), last_seen: now }
    }

    pub(super) fn is_link_local(&self) -> bool {
        matches!(self.net.addr(), IpAddr::V6(address) if address.is_unicast_link_local())
    }

    pub(super) fn is_ipv4_lease_of(&self, host: MacAddr) -> bool {
        self.origin == Origin::Leased && self.host == Some(host) && self.net.addr().is_ipv4()
    }

    /// When it will go, unless it is renewed or used.
    pub(super) fn ends(&self, silence: Option<Millis>) -> Option<Millis> {
        self.lease.expires.or(silence
            .filter(|_| self.origin != Origin::Provisioned)
            .map(|silence| self.last_seen + silence))
    }
}

impl Holdings {
    pub(super) fn new(policy: Policy, legacy: Legacy) -> Box<Self> {
        let (hosts, addresses, reserved, visits, asked) = Default::default();
        let Legacy { refusal, discards, leases: kept } = legacy;
        Box::new(Self {
            policy,
            zero_stops_all: false,
            refusal,
            last_refusal_logged: None,
            last_reset: 0,
            discards,
            hosts,
            addresses,
            reserved,
            kept,
            visits,
            asked,
            published: None,
        })
    }

    pub(super) fn into_legacy(self) -> Legacy {
        Legacy { refusal: self.refusal, discards: self.discards, leases: self.kept }
    }

    pub(in crate::domain) fn is_shut(&self) -> bool {
        self.published.as_ref().is_some_and(|entry| entry.is_shut())
    }

    pub(in crate::domain) fn discards(&self) -> u64 {
        self.discards.load(Relaxed)
    }

    pub(super) fn guard(&self) -> Guard {
        let learned =
            self.addresses.iter().filter(|row| row.origin == Origin::Learned && row.net.addr().is_ipv6());
        let mut guard = Guard::default();
        guard.replaceable = learned.filter_map(|row| Some((row.host?, row.net.addr()))).collect();
        (guard.reserved, guard.zero_stops_all, guard.discards) =
            (self.reserved.clone(), self.zero_stops_all, self.discards.clone());
        guard
    }

    /// For each address that will go unless it is renewed or used.
    pub(in crate::domain) fn seconds_left(
        &self,
        silence: Option<Millis>,
        now: Millis,
    ) -> BTreeMap<IpNet, u64> {
        let left = |row: &AddressRow| {
            let seen = self.published.as_ref().and_then(|entry| entry.net_last_seen(row.net)).unwrap_or(0);
            let end = AddressRow { last_seen: row.last_seen.max(seen), ..*row }
                .ends(silence)
                .filter(|&end| end != Millis::MAX)?;
            Some((row.net, end.saturating_sub(now) / SECOND))
        };
        self.addresses.iter().filter_map(left).collect()
    }

    pub(in crate::domain) fn address_count(&self) -> usize {
        self.addresses.len()
    }

    pub(super) fn row(&self, net: IpNet) -> Option<&AddressRow> {
        self.addresses.iter().find(|row| row.net == net)
    }

    /// Whether its registration gives the modem all of `net`.
    pub(super) fn is_given(&self, net: IpNet) -> bool {
        let provisioned = self
            .addresses
            .iter()
            .filter(|row| row.origin == Origin::Provisioned && tables::is_exclusive(row.net));
        provisioned
            .map(|row| &row.net)
            .chain(self.reserved.iter().filter(|net| net.prefix_len() > 0))
            .any(|own| own.contains(&net))
    }

    pub(super) fn has_a_live_lease(&self, host: MacAddr) -> bool {
        self.addresses.iter().any(|row| row.host == Some(host) && row.lease.expires.is_some())
    }

    /// The hosts that will go if they stay silent, and when.
    pub(super) fn ageing_hosts(&self, silence: Option<Millis>) -> impl Iterator<Item = (MacAddr, Millis)> {
        let ageing = self
            .hosts
            .iter()
            .filter(move |row| silence.is_some() && !row.provisioned && !self.has_a_live_lease(row.host.mac));
        ageing.map(move |row| (row.host.mac, row.last_seen + silence.unwrap_or(0)))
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
        self.policy.has_room(self.used(), address)
    }

    pub(super) fn used(&self) -> [usize; 2] {
        used(&self.policy, self.addresses.iter().map(|row| row.net))
    }

    /// Adds a row in the lowest free slot.
    pub(super) fn add(&mut self, row: AddressRow) {
        let place = (1..).zip(&self.addresses).take_while(|(slot, row)| row.slot == *slot).count();
        self.addresses.insert(place, AddressRow { slot: place as u16 + 1, ..row });
    }

    /// Copies from the workers' entry the times at which they last saw each host and address.
    pub(super) fn refresh_last_seen(&mut self) {
        let Some(entry) = &self.published else { return };
        for row in &mut self.hosts {
            row.last_seen = row.last_seen.max(entry.host_last_seen(row.host.mac).unwrap_or(0));
        }
        for row in &mut self.addresses {
            row.last_seen = match (row.last_seen, entry.net_last_seen(row.net)) {
                (own, None | Some(NOT_SEEN)) => own,
                (NOT_SEEN, Some(seen)) => seen,
                (own, Some(seen)) => own.max(seen),
            };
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
        max_ipv6: settings.max_cpe_ipv6.or(defaults.max_cpe_ipv6).or(control.and(Some(USUAL_IPV6_LIMIT))),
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

/// Unless someone has asked for IPv6, a limit of 0 means no service at all.
pub(super) fn zero_stops_all(settings: &Settings, defaults: &SubscriberDefaults) -> bool {
    settings.max_cpe_ipv6.or(defaults.max_cpe_ipv6).is_none()
        && settings.cpe_ipv6.is_empty()
        && settings.cpe_ipv6_prefixes.is_empty()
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
