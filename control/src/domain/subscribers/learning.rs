//! How hosts and addresses come to a modem and leave it: provisioning, traffic, DHCP and silence.

use std::net::IpAddr;

use ipnet::IpNet;
use sheath_dataplane::tables::{Host, Sighting};
use sheath_wire::MacAddr;
use sheath_wire::packet::is_host_address;

use super::Subscribers;
use super::holdings::{self, AddressRow};
use crate::domain::roster::{Modem, Roster};
use crate::services::Services;
use crate::status::Origin;

impl Subscribers {
    /// A DHCP server's word outranks learning, but not provisioning.
    pub(in crate::domain) fn handle_lease(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        host: MacAddr,
        net: IpNet,
    ) {
        let Some(device) = self.modem_of(host).and_then(|mac| roster.modem(mac)).map(|modem| &modem.device)
        else {
            return;
        };
        let mac = device.mac;
        let Some(holdings) = self.holdings.get_mut(&mac) else { return };
        let may_learn =
            holdings.policy.learnable && holdings.host(host).is_some_and(|row| !row.host.dhcp_only);
        let overlapping = self.overlapping(net);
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
            self.take_address(services, device, net, Origin::Leased, Some(host));
        }
    }

    /// Points a modem's own address at it. Only a modem in service may take it from another's host.
    pub(in crate::domain) fn take_own_mac(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        mac: MacAddr,
        may_evict: bool,
    ) {
        match self.modem_of(mac) {
            Some(owner) if owner == mac || !may_evict => return,
            Some(owner) => self.release_hosts(services, owner, |row| row.host.mac == mac),
            None => {}
        }
        roster.modem(mac).inspect(|modem| _ = self.take_mac(services, &modem.device, mac));
    }

    /// Gives a modem the hosts and addresses in its registration. They outrank all but another's provisioning.
    pub(in crate::domain) fn provision(&mut self, services: &mut Services, roster: &Roster, mac: MacAddr) {
        let Some(device) = roster.modem(mac).map(|modem| &modem.device) else { return };
        for &host in &device.settings.cpe_macs {
            self.take_host(
                services,
                device,
                Host { mac: host, host_type: Default::default(), dhcp_only: false },
                true,
            );
        }
        for net in holdings::provisioned(&device.settings) {
            let overlapping = self.overlapping(net).into_iter().filter(|held| held.1 != mac);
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
            if !self.take_address(services, device, net, Origin::Provisioned, None) {
                services
                    .warn(format_args!("there is no room for {net}, which is provisioned for modem {mac}"));
            }
        }
    }

    /// Forgets the silent hosts and addresses of one modem whose time has come.
    pub(in crate::domain) fn handle_timer(&mut self, services: &mut Services) {
        let now = services.now.millis;
        let Some((mac, lifetime)) = self.ageing.pop_due(now).zip(services.subscribers.silence()) else {
            return;
        };
        let Some(holdings) = self.holdings.get_mut(&mac) else { return };
        holdings.refresh_last_seen();
        let addresses = holdings
            .addresses
            .iter()
            .filter(|row| row.origin != Origin::Provisioned)
            .map(|row| row.last_seen);
        let hosts = holdings.hosts.iter().filter(|row| !row.provisioned).map(|row| row.last_seen);
        if let Some(next) = addresses.chain(hosts).map(|seen| seen + lifetime).filter(|&due| due > now).min()
        {
            self.ageing.set(mac, next);
        }
        self.release_addresses(services, mac, |row| {
            row.origin != Origin::Provisioned && row.last_seen + lifetime <= now
        });
        self.release_hosts(services, mac, |row| !row.provisioned && row.last_seen + lifetime <= now);
    }

    /// Records a host that the upstream worker has admitted.
    pub(in crate::domain) fn apply_sighting(
        &mut self,
        services: &mut Services,
        modem: &Modem,
        sighting: Sighting,
    ) {
        let Some(device) = modem.in_service.then_some(&modem.device) else { return };
        let net = sighting.address.map(IpNet::from).filter(|&net| self.overlapping(net).is_empty());
        if self.take_host(services, device, sighting.host, false)
            && let Some(net) = net
        {
            self.take_address(services, device, net, Origin::Learned, Some(sighting.host.mac));
        }
    }

    /// The learned address that must go for `address` to fit, if one must.
    fn least_used_learned(&mut self, mac: MacAddr, address: IpAddr) -> Option<IpNet> {
        let holdings = self.holdings.get_mut(&mac).filter(|holdings| !holdings.has_room(address))?;
        holdings.refresh_last_seen();
        let competes = |row: &&AddressRow| {
            holdings.policy.allowance(row.net.addr()).0 == holdings.policy.allowance(address).0
        };
        let learned = holdings.addresses.iter().filter(|row| row.origin == Origin::Learned).filter(competes);
        learned.min_by_key(|row| row.last_seen).map(|row| row.net)
    }
}
