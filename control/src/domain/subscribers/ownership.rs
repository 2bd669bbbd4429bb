//! Taking and releasing one address, so that a modem's rows, the domain's maps and the workers' indices agree.

use std::net::IpAddr;

use ipnet::IpNet;
use sheath_dataplane::tables::{Host, is_exclusive};
use sheath_wire::settings::MAX_ADDRESSES;
use sheath_wire::{MacAddr, Sid};

use super::Subscribers;
use super::holdings::{AddressRow, HostRow};
use crate::domain::device::Device;
use crate::event::Kind;
use crate::services::Services;
use crate::status::Origin;

impl Subscribers {
    /// Every held address or prefix that contains `net` or lies inside it, with its modem.
    pub(super) fn overlapping(&self, net: IpNet) -> Vec<(IpNet, MacAddr, Origin)> {
        if is_exclusive(net) { self.within_or_around(net) } else { Vec::new() }
    }

    /// The same, even for a prefix that is too wide to be held.
    pub(super) fn within_or_around(&self, net: IpNet) -> Vec<(IpNet, MacAddr, Origin)> {
        let wider =
            std::iter::successors(net.supernet(), IpNet::supernet).filter(|wider| wider.addr().is_ipv6());
        let wider = wider.filter_map(|wider| self.nets.get_key_value(&wider));
        let inside = self.nets.range(net..=IpNet::from(net.broadcast()));
        wider.chain(inside).map(|(&held, &(modem, origin))| (held, modem, origin)).collect()
    }

    /// Records a host or updates it. Returns false if it cannot be this modem's.
    pub(super) fn take_host(
        &mut self,
        services: &mut Services,
        device: &Device,
        host: Host,
        provisioned: bool,
    ) -> bool {
        let mac = device.mac;
        if host.mac == mac
            || host.mac == self.cmts
            || self.modem_of(host.mac).is_some_and(|owner| owner != mac)
        {
            return false;
        }
        if host.dhcp_only {
            self.release_hosts(services, mac, |row| row.host.dhcp_only && row.host.mac != host.mac);
        }
        let Some(holdings) = self.holdings(mac) else { return false };
        let others =
            holdings.hosts.iter().filter(|row| !row.host.dhcp_only && row.host.mac != host.mac).count();
        if !host.dhcp_only && others >= holdings.policy.max_hosts.into()
            || !self.take_mac(services, device, host.mac)
        {
            return false;
        }
        let Some(holdings) = self.holdings.get_mut(&mac) else { return false };
        if !host.dhcp_only && holdings.host(host.mac).is_none_or(|row| row.host.dhcp_only) {
            services.tell(self.if_index, mac, &[], || Kind::HostAdded { host: host.mac });
        }
        match holdings.host(host.mac) {
            Some(row) => (row.host, row.provisioned) = (host, row.provisioned || provisioned),
            None => holdings.hosts.push(HostRow {
                host,
                provisioned,
                has_lost_a_lease: false,
                last_seen: services.now.millis,
            }),
        }
        self.changed.insert(mac);
        true
    }

    pub(super) fn take_mac(&mut self, services: &mut Services, device: &Device, taken: MacAddr) -> bool {
        let indexed = !device.is_refused() && services.tables.set_mac(self.index, taken, Some(device.sid()));
        self.macs.extend(indexed.then_some((taken, device.mac)));
        indexed
    }

    /// Whether a modem can serve one more host. One whose lease has ended, and that has no other address, gives way.
    pub(super) fn make_room_for_host(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        host: MacAddr,
    ) -> bool {
        let Some(holdings) = self.holdings(mac) else { return false };
        let others = holdings.hosts.iter().filter(|row| !row.host.dhcp_only && row.host.mac != host);
        if others.clone().count() < holdings.policy.max_hosts.into() {
            return true;
        }
        let has_address =
            |host| holdings.addresses.iter().any(|row| row.host == Some(host) && !row.is_link_local());
        let gone = others
            .filter(|row| row.has_lost_a_lease && !row.provisioned)
            .map(|row| row.host.mac)
            .find(|&host| !has_address(host));
        self.release_addresses(services, mac, |row| gone.is_some() && row.host == gone);
        self.release_hosts(services, mac, |row| Some(row.host.mac) == gone);
        gone.is_some()
    }

    /// Whether `address` fits within a modem's limit, once rows to which `gives_way` gives a rank have gone. The lowest
    /// rank goes first, and within it the most silent. None goes unless that is enough.
    pub(super) fn make_room(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        address: IpAddr,
        gives_way: impl Fn(&AddressRow) -> Option<u8>,
    ) -> bool {
        let Some(holdings) = self.holdings.get_mut(&mac) else { return false };
        if holdings.has_room(address) {
            return true;
        }
        holdings.refresh_last_seen();
        let (policy, mut used) = (holdings.policy, holdings.used());
        let allowance = policy.allowance(address).0;
        let rivals = holdings.addresses.iter().filter(|row| policy.allowance(row.net.addr()).0 == allowance);
        let mut rivals: Vec<_> =
            rivals.filter_map(|row| Some((gives_way(row)?, row.last_seen, row.net))).collect();
        rivals.sort_unstable();
        let fits_without = |_: &_| {
            used[allowance] -= 1;
            policy.has_room(used, address)
        };
        let Some(last) = rivals.iter().position(fits_without) else { return false };
        self.release_addresses(services, mac, |row| rivals[..=last].iter().any(|rival| rival.2 == row.net));
        true
    }

    /// Gives a row that a modem has a new origin, host and lease. Returns false if it has none for that address.
    pub(super) fn renew(&mut self, mac: MacAddr, new: AddressRow) -> bool {
        let mut rows = self.holdings.get_mut(&mac).into_iter().flat_map(|holdings| &mut holdings.addresses);
        let Some(row) = rows.find(|row| row.net == new.net) else { return false };
        *row = AddressRow { slot: row.slot, ..new };
        self.nets.entry(new.net).and_modify(|held| held.1 = new.origin);
        self.changed.insert(mac);
        true
    }

    /// Returns false if the tables have no room for it. The modem's own limit is the caller's to check.
    pub(super) fn take_address(&mut self, services: &mut Services, device: &Device, row: AddressRow) -> bool {
        let (AddressRow { net, origin, .. }, Some(holdings)) = (row, self.holdings.get_mut(&device.mac))
        else {
            return false;
        };
        let has_room = holdings.addresses.len() < MAX_ADDRESSES
            && self.nets.len() < services.tables.layout().max_hosts + Sid::MAX.index();
        if !has_room
            || self.nets.contains_key(&net)
            || holdings.addresses.iter().any(|row| row.net == net)
            || is_exclusive(net) && !services.tables.set_net(self.index, net, Some(device.sid()))
        {
            return false;
        }
        services.tell(self.if_index, device.mac, &[], || Kind::AddressAdded { address: net });
        holdings.add(row);
        self.nets.extend(is_exclusive(net).then_some((net, (device.mac, origin))));
        self.changed.insert(device.mac);
        true
    }

    pub(super) fn release_addresses(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        chosen: impl Fn(&AddressRow) -> bool,
    ) {
        let Some(holdings) = self.holdings.get_mut(&mac) else { return };
        for row in holdings.addresses.extract_if(.., |row| chosen(row)) {
            services.tell(self.if_index, mac, &[], || Kind::AddressRemoved { address: row.net });
            self.nets.remove(&row.net);
            self.changed.insert(mac);
            services.tables.set_net(self.index, row.net, None);
        }
    }

    pub(super) fn release_hosts(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        chosen: impl Fn(&HostRow) -> bool,
    ) {
        let Some(holdings) = self.holdings.get_mut(&mac) else { return };
        for row in holdings.hosts.extract_if(.., |row| chosen(row)) {
            if !row.host.dhcp_only {
                services.tell(self.if_index, mac, &[], || Kind::HostRemoved { host: row.host.mac });
            }
            self.macs.remove(&row.host.mac);
            self.changed.insert(mac);
            services.tables.set_mac(self.index, row.host.mac, None);
        }
    }

    /// Points the workers' indices at a modem's new primary SID.
    pub(in crate::domain) fn follow_sid(&self, services: &mut Services, device: &Device) {
        let Some(holdings) = self.holdings(device.mac) else { return };
        let own = self.modem_of(device.mac).filter(|&owner| owner == device.mac);
        for mac in holdings.hosts.iter().map(|row| row.host.mac).chain(own) {
            services.tables.set_mac(self.index, mac, Some(device.sid()));
        }
        for row in holdings.addresses.iter().filter(|row| is_exclusive(row.net)) {
            services.tables.set_net(self.index, row.net, Some(device.sid()));
        }
    }
}
