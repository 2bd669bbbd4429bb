//! Which modem holds each host MAC address and IP address in a domain.
//!
//! Workers confirm an index's answer in the modem's entry, so the two may be updated in either order.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;
use sheath_dataplane::tables::{Host, Sighting, is_exclusive};
use sheath_dataplane::{DropReason, Millis};
use sheath_wire::packet::is_host_address;
use sheath_wire::{MacAddr, Sid};

use super::holdings::{self, AddressRow, Holdings, HostRow};
use super::modem::Modem;
use super::{Domain, Subject, Timer};
use crate::SECOND;
use crate::services::Services;
use crate::status::{HostRefusal, Origin};

/// The least time between two log lines about one modem's refused hosts.
const REFUSAL_LOG_INTERVAL: Millis = 10 * SECOND;

/// Each address, and the MAC address of the modem that holds it.
#[derive(Default)]
pub(super) struct Owners {
    macs: HashMap<MacAddr, MacAddr>,
    nets: BTreeMap<IpNet, (MacAddr, Origin)>,
    /// Modems whose entries in the tables are out of date.
    changed: BTreeSet<MacAddr>,
}

impl Owners {
    pub(super) fn modem_of(&self, mac: MacAddr) -> Option<MacAddr> {
        self.macs.get(&mac).copied()
    }

    /// Every held address or prefix that contains `net` or lies inside it.
    fn overlapping(&self, net: IpNet) -> Vec<(IpNet, MacAddr, Origin)> {
        let wider =
            std::iter::successors(net.supernet(), IpNet::supernet).filter(|wider| wider.addr().is_ipv6());
        let wider = wider.filter_map(|wider| self.nets.get_key_value(&wider));
        let inside = self.nets.range(net..=IpNet::from(net.broadcast())).take_while(|_| is_exclusive(net));
        wider.chain(inside).map(|(&held, &(modem, origin))| (held, modem, origin)).collect()
    }
}

impl Domain {
    /// Publishes what the upstream worker has learned. Returns whether there was anything.
    pub(super) fn apply_sightings(&mut self, services: &mut Services) -> bool {
        let mut count = 0;
        // The journal is bounded, and has no new room until it is finished.
        while let Some(sighting) = services.tables.take_sighting(self.index) {
            self.apply_sighting(services, sighting);
            count += 1;
        }
        if count > 0 {
            self.publish_changed(services);
            services.tables.finish_sightings(self.index);
        }
        count > 0
    }

    /// A DHCP server's word outranks learning, but not provisioning.
    pub(super) fn handle_lease(&mut self, services: &mut Services, host: MacAddr, net: IpNet) {
        self.apply_sightings(services);
        let Some(modem) = self.owners.modem_of(host).and_then(|mac| self.modems.get_mut(&mac)) else {
            return;
        };
        let (mac, policy) = (modem.mac, modem.policy);
        if host == mac {
            modem.ip = Some(net.addr());
            self.unsaved.insert(Subject::Modem(mac));
            return;
        }
        let may_learn = policy.learnable && modem.holdings.host(host).is_some_and(|row| !row.host.dhcp_only);
        let overlapping = self.owners.overlapping(net);
        if !is_host_address(net.addr()) || overlapping.iter().any(|held| held.2 == Origin::Provisioned) {
            return;
        }
        for (held, owner, _) in overlapping.into_iter().filter(|held| held.1 != mac || net.contains(&held.0))
        {
            self.release_addresses(services, owner, |row| row.net == held);
        }
        if may_learn {
            // A host has one IPv4 lease at a time.
            let is_superseded = |row: &AddressRow| {
                row.origin == Origin::Leased && row.host == Some(host) && row.net.addr().is_ipv4()
            };
            self.release_addresses(services, mac, |row| net.addr().is_ipv4() && is_superseded(row));
            if let Some(victim) = self.least_used_learned(mac, net.addr()) {
                self.release_addresses(services, mac, |row| row.net == victim);
            }
            self.take_address(services, mac, net, Origin::Leased, Some(host));
        }
        self.publish_changed(services);
    }

    pub(super) fn note_refusal(
        &mut self,
        services: &mut Services,
        sid: Sid,
        host: MacAddr,
        address: Option<IpAddr>,
        reason: DropReason,
    ) {
        let now = services.now.millis;
        let Some(modem) = self.sids.get(&sid).and_then(|mac| self.modems.get_mut(mac)) else { return };
        modem.history.host_refusal = Some(HostRefusal { host, address, reason: reason.name() });
        if modem.last_refusal_logged.is_none_or(|last| now >= last + REFUSAL_LOG_INTERVAL) {
            modem.last_refusal_logged = Some(now);
            let address = address.map_or_else(String::new, |address| format!(" at {address}"));
            services.warn(format_args!(
                "dropped traffic from host {host}{address} behind modem {}: {reason}",
                modem.mac
            ));
        }
    }

    /// Points a modem's own address at it. Only a modem in service may take it from another's host.
    pub(super) fn take_own_mac(&mut self, services: &mut Services, mac: MacAddr, may_evict: bool) {
        match self.owners.modem_of(mac) {
            Some(owner) if owner == mac || !may_evict => return,
            Some(owner) => self.release_hosts(services, owner, |row| row.host.mac == mac),
            None => {}
        }
        self.take_mac(services, mac, mac);
        self.publish_changed(services);
    }

    /// Gives a modem the hosts and addresses in its registration. They outrank all but another's provisioning.
    pub(super) fn provision(&mut self, services: &mut Services, mac: MacAddr) {
        let Some(modem) = self.modems.get(&mac) else { return };
        let (hosts, nets) =
            (modem.attachment.settings.cpe_macs.clone(), holdings::provisioned(&modem.attachment.settings));
        for host in hosts {
            self.take_host(
                services,
                mac,
                Host { mac: host, host_type: Default::default(), dhcp_only: false },
                true,
            );
        }
        for net in nets {
            let overlapping = self.owners.overlapping(net).into_iter().filter(|held| held.1 != mac);
            let (fixed, movable): (Vec<_>, Vec<_>) =
                overlapping.partition(|held| held.2 == Origin::Provisioned);
            if let Some((held, owner, _)) = fixed.first() {
                services.warn(format_args!(
                    "{net} is provisioned for modem {mac}, but modem {owner} has {held} and keeps it"
                ));
                continue;
            }
            movable
                .into_iter()
                .for_each(|(held, owner, _)| self.release_addresses(services, owner, |row| row.net == held));
            if !self.take_address(services, mac, net, Origin::Provisioned, None) {
                services
                    .warn(format_args!("there is no room for {net}, which is provisioned for modem {mac}"));
            }
        }
        self.publish_changed(services);
    }

    /// Gives a restored modem its own address and what it held, and publishes it. Returns false if any has no room.
    pub(super) fn restore_holdings(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        mut holdings: Holdings,
    ) -> bool {
        let Some((sid, in_service)) =
            self.modems.get(&mac).map(|modem| (modem.attachment.sid(), modem.in_service))
        else {
            return false;
        };
        let saved = holdings.hosts.len() + holdings.addresses.len();
        // A modem that is not in service may share its address with another's host, which has the better right.
        let is_free = |domain: &Self, taken| {
            domain
                .owners
                .modem_of(taken)
                .is_none_or(|owner| owner == taken && !domain.modems[&owner].in_service)
        };
        holdings
            .hosts
            .retain(|row| is_free(self, row.host.mac) && self.take_mac(services, mac, row.host.mac));
        holdings.addresses.retain(|row| {
            !is_exclusive(row.net)
                || !self.owners.nets.contains_key(&row.net)
                    && services.tables.set_net(self.index, row.net, Some(sid))
        });
        let exclusive = holdings.addresses.iter().filter(|row| is_exclusive(row.net));
        self.owners.nets.extend(exclusive.map(|row| (row.net, (mac, row.origin))));
        let is_whole = saved == holdings.hosts.len() + holdings.addresses.len();
        self.modems.entry(mac).and_modify(|modem| modem.holdings = holdings);
        self.note_addition(services, mac);
        self.take_own_mac(services, mac, in_service);
        self.publish_changed(services);
        is_whole
    }

    /// Forgets what a modem has learned, and what was provisioned too if asked.
    pub(crate) fn forget_hosts(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        provisioned_too: bool,
    ) -> bool {
        self.apply_sightings(services);
        self.release_addresses(services, mac, |row| provisioned_too || row.origin != Origin::Provisioned);
        self.release_hosts(services, mac, |row| provisioned_too || !row.provisioned);
        self.publish_changed(services);
        self.modems.contains_key(&mac)
    }

    pub(super) fn age_hosts(&mut self, services: &mut Services, mac: MacAddr) {
        let (Some(modem), Some(lifetime)) = (self.modems.get_mut(&mac), ageing(services)) else { return };
        modem.refresh_last_seen();
        let now = services.now.millis;
        let addresses = modem
            .holdings
            .addresses
            .iter()
            .filter(|row| row.origin != Origin::Provisioned)
            .map(|row| row.last_seen);
        let hosts = modem.holdings.hosts.iter().filter(|row| !row.provisioned).map(|row| row.last_seen);
        if let Some(next) = addresses.chain(hosts).map(|seen| seen + lifetime).filter(|&due| due > now).min()
        {
            self.timers.set(Timer::Ageing(mac), next);
        }
        self.release_addresses(services, mac, |row| {
            row.origin != Origin::Provisioned && row.last_seen + lifetime <= now
        });
        self.release_hosts(services, mac, |row| !row.provisioned && row.last_seen + lifetime <= now);
        self.publish_changed(services);
    }

    /// For a modem that has just been removed.
    pub(super) fn release_everything(&mut self, services: &mut Services, modem: &Modem) {
        let own = Some(modem.mac).filter(|&mac| self.owners.modem_of(mac) == Some(mac));
        for mac in modem.holdings.hosts.iter().map(|row| row.host.mac).chain(own) {
            self.owners.macs.remove(&mac);
            services.tables.set_mac(self.index, mac, None);
        }
        for row in &modem.holdings.addresses {
            self.owners.nets.remove(&row.net);
            services.tables.set_net(self.index, row.net, None);
        }
        self.publish_changed(services);
    }

    fn apply_sighting(&mut self, services: &mut Services, sighting: Sighting) {
        let modem = self.sids.get(&sighting.sid).and_then(|mac| self.modems.get(mac));
        let Some(mac) =
            modem.filter(|modem| modem.id == sighting.modem && modem.in_service).map(|modem| modem.mac)
        else {
            return;
        };
        let is_free = |net: &IpNet| self.owners.overlapping(*net).is_empty();
        let net = sighting.address.map(IpNet::from).filter(is_free);
        if self.take_host(services, mac, sighting.host, false)
            && let Some(net) = net
        {
            self.take_address(services, mac, net, Origin::Learned, Some(sighting.host.mac));
        }
    }

    /// Records a host or updates it. Returns false if it cannot be this modem's.
    fn take_host(&mut self, services: &mut Services, mac: MacAddr, host: Host, provisioned: bool) -> bool {
        if host.mac == mac
            || host.mac == self.config.link.mac
            || self.owners.modem_of(host.mac).is_some_and(|owner| owner != mac)
        {
            return false;
        }
        if host.dhcp_only {
            self.release_hosts(services, mac, |row| row.host.dhcp_only && row.host.mac != host.mac);
        }
        let Some(modem) = self.modems.get(&mac) else { return false };
        let others =
            modem.holdings.hosts.iter().filter(|row| !row.host.dhcp_only && row.host.mac != host.mac).count();
        if !host.dhcp_only && others >= modem.policy.max_hosts.into()
            || !self.take_mac(services, mac, host.mac)
        {
            return false;
        }
        let Some(modem) = self.modems.get_mut(&mac) else { return false };
        match modem.holdings.host(host.mac) {
            Some(row) => row.host = host,
            None => modem.holdings.hosts.push(HostRow { host, provisioned, last_seen: services.now.millis }),
        }
        self.note_addition(services, mac);
        true
    }

    fn take_mac(&mut self, services: &mut Services, mac: MacAddr, taken: MacAddr) -> bool {
        let sid = self.modems.get(&mac).and_then(Modem::profile).map(|profile| profile.sid);
        let indexed = sid.is_some() && services.tables.set_mac(self.index, taken, sid);
        self.owners.macs.extend(indexed.then_some((taken, mac)));
        indexed
    }

    /// Returns false if there is no room for it.
    fn take_address(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        net: IpNet,
        origin: Origin,
        host: Option<MacAddr>,
    ) -> bool {
        let Some(modem) = self.modems.get_mut(&mac) else { return false };
        let within_limit =
            origin == Origin::Provisioned || modem.holdings.has_room(&modem.policy, net.addr());
        let has_room =
            within_limit && self.owners.nets.len() < services.tables.layout().max_hosts + Sid::MAX.index();
        if !has_room
            || self.owners.nets.contains_key(&net)
            || modem.holdings.addresses.iter().any(|row| row.net == net)
            || is_exclusive(net) && !services.tables.set_net(self.index, net, Some(modem.attachment.sid()))
        {
            return false;
        }
        modem.holdings.add(net, origin, host, services.now.millis);
        self.owners.nets.extend(is_exclusive(net).then_some((net, (mac, origin))));
        self.note_addition(services, mac);
        true
    }

    /// The learned address that must go for `address` to fit, if one must.
    fn least_used_learned(&mut self, mac: MacAddr, address: IpAddr) -> Option<IpNet> {
        let modem =
            self.modems.get_mut(&mac).filter(|modem| !modem.holdings.has_room(&modem.policy, address))?;
        modem.refresh_last_seen();
        let competes =
            |row: &&AddressRow| modem.policy.allowance(row.net.addr()).0 == modem.policy.allowance(address).0;
        let learned =
            modem.holdings.addresses.iter().filter(|row| row.origin == Origin::Learned).filter(competes);
        learned.min_by_key(|row| row.last_seen).map(|row| row.net)
    }

    fn release_addresses(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        chosen: impl Fn(&AddressRow) -> bool,
    ) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        for row in modem.holdings.addresses.extract_if(.., |row| chosen(row)) {
            self.owners.nets.remove(&row.net);
            self.owners.changed.insert(mac);
            services.tables.set_net(self.index, row.net, None);
        }
    }

    fn release_hosts(&mut self, services: &mut Services, mac: MacAddr, chosen: impl Fn(&HostRow) -> bool) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        for row in modem.holdings.hosts.extract_if(.., |row| chosen(row)) {
            self.owners.macs.remove(&row.host.mac);
            self.owners.changed.insert(mac);
            services.tables.set_mac(self.index, row.host.mac, None);
        }
    }

    fn note_addition(&mut self, services: &Services, mac: MacAddr) {
        self.owners.changed.insert(mac);
        if let Some(lifetime) = ageing(services) {
            self.timers.set_if_sooner(Timer::Ageing(mac), services.now.millis + lifetime);
        }
    }

    fn publish_changed(&mut self, services: &mut Services) {
        while let Some(mac) = self.owners.changed.pop_first() {
            self.publish(services, mac);
        }
        let hosts = self.owners.macs.len().saturating_sub(self.modems.len());
        let is_full = hosts.max(self.owners.nets.len()) >= services.tables.layout().max_hosts;
        services.tables.set_hosts_full(self.index, is_full);
    }
}

/// Workers note the time in whole seconds, so one is added.
fn ageing(services: &Services) -> Option<Millis> {
    services.subscribers.ageing.map(|seconds| (Millis::from(seconds) + 1) * SECOND)
}
