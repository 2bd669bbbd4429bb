//! Taking and releasing one address, so that a modem's rows, the domain's maps and the workers' indices agree.

use ipnet::IpNet;
use sheath_dataplane::tables::{Host, is_exclusive};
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
        let wider =
            std::iter::successors(net.supernet(), IpNet::supernet).filter(|wider| wider.addr().is_ipv6());
        let wider = wider.filter_map(|wider| self.nets.get_key_value(&wider));
        let inside = self.nets.range(net..=IpNet::from(net.broadcast())).take_while(|_| is_exclusive(net));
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
            Some(row) => row.host = host,
            None => holdings.hosts.push(HostRow { host, provisioned, last_seen: services.now.millis }),
        }
        self.note_addition(services, mac);
        true
    }

    pub(super) fn take_mac(&mut self, services: &mut Services, device: &Device, taken: MacAddr) -> bool {
        let indexed = !device.is_refused() && services.tables.set_mac(self.index, taken, Some(device.sid()));
        self.macs.extend(indexed.then_some((taken, device.mac)));
        indexed
    }

    /// Returns false if there is no room for it.
    pub(super) fn take_address(
        &mut self,
        services: &mut Services,
        device: &Device,
        net: IpNet,
        origin: Origin,
        host: Option<MacAddr>,
    ) -> bool {
        let Some(holdings) = self.holdings.get_mut(&device.mac) else { return false };
        let within_limit = origin == Origin::Provisioned || holdings.has_room(net.addr());
        let has_room =
            within_limit && self.nets.len() < services.tables.layout().max_hosts + Sid::MAX.index();
        if !has_room
            || self.nets.contains_key(&net)
            || holdings.addresses.iter().any(|row| row.net == net)
            || is_exclusive(net) && !services.tables.set_net(self.index, net, Some(device.sid()))
        {
            return false;
        }
        services.tell(self.if_index, device.mac, &[], || Kind::AddressAdded { address: net });
        holdings.add(net, origin, host, services.now.millis);
        self.nets.extend(is_exclusive(net).then_some((net, (device.mac, origin))));
        self.note_addition(services, device.mac);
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

    pub(super) fn note_addition(&mut self, services: &Services, mac: MacAddr) {
        self.changed.insert(mac);
        if let Some(lifetime) = services.subscribers.silence() {
            self.ageing.set_if_sooner(mac, services.now.millis + lifetime);
        }
    }
}
