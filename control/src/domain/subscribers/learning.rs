//! How hosts and addresses come to a modem and leave it, other than by DHCP: provisioning, traffic and time.

use std::net::IpAddr;

use ipnet::IpNet;
use sheath_dataplane::tables::{Host, NOT_SEEN, Sighting};
use sheath_dataplane::{DropReason, Millis};
use sheath_wire::MacAddr;

use super::Subscribers;
use super::holdings::{self, AddressRow, Holdings};
use crate::domain::device::Device;
use crate::domain::roster::{Modem, Roster};
use crate::services::Services;
use crate::status::{HostRefusal, Origin};

impl Subscribers {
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
            // A host that two files name stays until it is seen behind the other modem.
            let holder = self.modem_of(host).and_then(|holder| self.holdings(holder));
            if !holder
                .is_some_and(|holder| holder.hosts.iter().any(|row| row.host.mac == host && row.provisioned))
            {
                self.move_host(services, device, host);
            }
        }
        self.provision_addresses(services, device, true);
        self.reserve(services, device);
        self.resume_leases(services, device);
    }

    /// Takes those of a modem's provisioned addresses that it lacks and can have.
    pub(super) fn provision_addresses(&mut self, services: &mut Services, device: &Device, warns: bool) {
        let mac = device.mac;
        for net in holdings::provisioned(&device.settings) {
            let is_held =
                |&(owner, origin): &(MacAddr, Origin)| owner == mac && origin == Origin::Provisioned;
            if self.nets.get(&net).is_some_and(is_held) {
                continue;
            }
            let overlapping = self.overlapping(net).into_iter().filter(|held| held.1 != mac || held.0 == net);
            let (fixed, movable): (Vec<_>, Vec<_>) =
                overlapping.partition(|held| held.2 == Origin::Provisioned);
            if let Some((held, owner, _)) = fixed.first() {
                warns.then(|| {
                    services.warn(format_args!(
                        "{net} is provisioned for modem {mac}, but modem {owner} has {held} and keeps it"
                    ))
                });
                continue;
            }
            movable
                .into_iter()
                .for_each(|(held, owner, _)| self.release_addresses(services, owner, |row| row.net == held));
            let is_taken = self.holdings(mac).is_some_and(|holdings| holdings.row(net).is_some())
                || self.take_address(
                    services,
                    device,
                    AddressRow::new(net, Origin::Provisioned, None, services.now.millis),
                );
            if warns && !is_taken {
                services
                    .warn(format_args!("there is no room for {net}, which is provisioned for modem {mac}"));
            }
        }
    }

    /// Records a host that the upstream worker has admitted.
    pub(in crate::domain) fn apply_sighting(
        &mut self,
        services: &mut Services,
        modem: &Modem,
        sighting: Sighting,
    ) {
        let Some(device) = modem.in_service.then_some(&modem.device) else { return };
        let (host, now) = (sighting.host.mac, services.now.millis);
        let is_free =
            |net: &IpNet| self.overlapping(*net).is_empty() && self.reserver(*net, device.mac).is_none();
        let row = sighting
            .address
            .map(IpNet::from)
            .filter(is_free)
            .map(|net| AddressRow::new(net, Origin::Learned, Some(host), now));
        let row = row.filter(|row| row.is_link_local() || !self.verifies(services));
        let gives_way = |old: &AddressRow| match old.origin {
            _ if old.last_seen == NOT_SEEN => Some(0),
            Origin::Learned if old.net.addr().is_ipv6() && old.host == Some(host) => {
                sighting.address.filter(IpAddr::is_ipv6).and(Some(1))
            }
            _ => None,
        };
        if self.take_host(services, device, sighting.host, false)
            && let Some(row) = row
            && self.make_room(services, device.mac, row.net.addr(), gives_way)
        {
            self.take_address(services, device, row);
        }
    }

    /// A worker dropped a host's frame. That may be the first sign that the host or its address is now this modem's.
    pub(in crate::domain) fn handle_refusal(
        &mut self,
        services: &mut Services,
        modem: &Modem,
        (host, address): (MacAddr, Option<IpAddr>),
        reason: DropReason,
    ) {
        let (device, mac) = (&modem.device, modem.device.mac);
        let holder = match reason {
            DropReason::MacTaken => self.modem_of(host),
            _ => address.map(IpNet::from).and_then(|net| {
                self.overlapping(net).first().map(|held| held.1).or_else(|| self.reserver(net, mac))
            }),
        };
        self.record_refusal(
            services,
            mac,
            HostRefusal { host, address, reason: reason.name() },
            holder.filter(|&holder| holder != mac),
        );
        if !modem.in_service || host == mac {
            return;
        }
        if reason == DropReason::MacTaken && device.settings.cpe_macs.contains(&host) {
            self.move_host(services, device, host);
        }
        let Some(address) = address else { return };
        if holdings::provisioned(&device.settings).iter().any(|net| net.contains(&address)) {
            self.provision_addresses(services, device, false);
        } else if self.verifies(services)
            && matches!(reason, DropReason::Unverified | DropReason::AddressTaken)
        {
            self.ask_about(services, mac, host, address);
        }
    }

    /// Ends what is due of one modem: leases, silent hosts and addresses, and visits.
    pub(in crate::domain) fn handle_timer(&mut self, services: &mut Services, roster: &Roster) {
        let now = services.now.millis;
        let Some(device) =
            self.timers.pop_due(now).and_then(|mac| roster.modem(mac)).map(|modem| &modem.device)
        else {
            return;
        };
        let (mac, silence) = (device.mac, services.subscribers.silence());
        self.holdings.get_mut(&mac).into_iter().for_each(|holdings| holdings.refresh_last_seen());
        self.end_leases(services, mac, |row| row.lease.expires.is_some_and(|end| end <= now));
        self.release_addresses(services, mac, |row| row.ends(silence).is_some_and(|end| end <= now));
        let silent = self.holdings(mac).into_iter().flat_map(|holdings| holdings.ageing_hosts(silence));
        let silent: Vec<MacAddr> = silent.filter_map(|(host, end)| (end <= now).then_some(host)).collect();
        self.release_hosts(services, mac, |row| silent.contains(&row.host.mac));
        self.review_visits(services, roster, device);
    }

    /// Sets a modem's timer for the first thing that may end.
    pub(super) fn schedule(&mut self, services: &Services, mac: MacAddr) {
        let first = |holdings: &Holdings| -> Option<Millis> {
            let silence = services.subscribers.silence();
            let addresses = holdings.addresses.iter().filter_map(|row| row.ends(silence));
            let hosts = holdings.ageing_hosts(silence).map(|(_, end)| end);
            addresses.chain(hosts).chain(holdings.visits.iter().map(|visit| visit.next_probe)).min()
        };
        match self.holdings(mac).and_then(first).filter(|&due| due != Millis::MAX) {
            Some(due) => self.timers.set(mac, due),
            None => self.timers.cancel(mac),
        }
    }

    /// Whether a host that a server has answered is, or can become, one of those that the modem serves.
    pub(super) fn serve_host(&mut self, services: &mut Services, device: &Device, host: MacAddr) -> bool {
        let Some(holdings) = self.holdings.get_mut(&device.mac) else { return false };
        let known = holdings.host(host).map(|row| row.host);
        let served = Host {
            mac: host,
            host_type: known.map(|known| known.host_type).unwrap_or_default(),
            dhcp_only: false,
        };
        known == Some(served)
            || self.make_room_for_host(services, device.mac, host)
                && self.take_host(services, device, served, false)
    }
}
