//! A lease's life: granted, renewed, replaced, given up, refused, or kept while its modem restarts.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use sheath_dataplane::Millis;
use sheath_dataplane::news::{LeaseNews, Step, Word};
use sheath_dataplane::tables::NOT_SEEN;
use sheath_wire::MacAddr;
use sheath_wire::lease::{FOREVER, Grant};
use sheath_wire::packet::is_host_address;

use super::Subscribers;
use super::holdings::{AddressRow, Lease};
use crate::SECOND;
use crate::domain::device::Device;
use crate::domain::roster::Roster;
use crate::services::Services;
use crate::status::Origin;

/// What a server says that a host has.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub(super) host: MacAddr,
    pub(super) net: IpNet,
    pub(super) lease: Lease,
    /// It may take the address from another modem.
    pub(super) may_take: bool,
    /// The client is the host itself.
    pub(super) is_direct: bool,
}

impl Offer {
    pub(super) fn new(host: MacAddr, grant: Grant, now: Millis) -> Self {
        let end =
            |seconds| if seconds == FOREVER { Millis::MAX } else { now + Millis::from(seconds) * SECOND };
        let lease = Lease { expires: grant.seconds.map(end), ..Lease::default() };
        Self { host, net: grant.net, lease, may_take: true, is_direct: true }
    }

    fn by(self, word: Word) -> Self {
        let lease = Lease { client: word.client, server: word.server, ..self.lease };
        Self { lease, may_take: word.may_take, is_direct: word.is_direct, ..self }
    }
}

impl Subscribers {
    /// `device` is the modem that asked, or else the one that has the host.
    pub(in crate::domain) fn handle_news(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        device: &Device,
        news: LeaseNews,
    ) {
        let (mac, host, now) = (device.mac, news.host, services.now.millis);
        let is_visitor = self.modem_of(host).is_some_and(|holder| holder != mac);
        match news.step {
            Step::Visited => self.note_visit(services, roster, device, host),
            Step::Answered if is_visitor => self.note_visitors_answer(services, roster, device, host, None),
            Step::Granted(grant, word) if is_visitor && word.may_take => {
                self.note_visitors_answer(
                    services,
                    roster,
                    device,
                    host,
                    Some(Offer::new(host, grant, now).by(word)),
                );
            }
            _ if is_visitor => {}
            Step::Answered => {}
            Step::Granted(grant, word) => {
                let offer = Offer::new(host, grant, now).by(word);
                let held = self.holdings(mac).and_then(|holdings| holdings.row(offer.net)?.lease.expires);
                let shortens = offer.lease.expires.is_none_or(|end| end <= now) || offer.lease.expires < held;
                match grant.seconds {
                    _ if !word.may_shorten && shortens && (held.is_some() || grant.seconds.is_some()) => {}
                    Some(0) => self.end_leases(services, mac, |row| row.net == offer.net),
                    _ => self.grant(services, device, offer),
                }
            }
            Step::GivenUp(net) => {
                self.end_leases(services, mac, |row| row.net == net && row.host == Some(host))
            }
            Step::Refused { is_ipv6, address, word } => {
                self.end_leases(services, mac, |row| {
                    row.host == Some(host) && is_refused(row, is_ipv6, address, word)
                });
            }
        }
    }

    /// A server's word outranks learning and any older lease, but not provisioning.
    pub(super) fn grant(&mut self, services: &mut Services, device: &Device, offer: Offer) {
        let (mac, Offer { host, net, lease, .. }) = (device.mac, offer);
        let Some(holdings) = self.holdings(mac).filter(|_| is_host_address(net.addr())) else { return };
        let is_renewal = holdings.row(net).is_some_and(|row| row.origin == Origin::Leased);
        if holdings.is_given(net) || !offer.may_take && !is_renewal && self.verifies(services) {
            return;
        }
        let rivals = self.overlapping(net);
        let outranks = |held: &&(IpNet, MacAddr, Origin)| {
            held.1 != mac && (held.2 == Origin::Provisioned || !offer.may_take)
        };
        if let Some(holder) =
            rivals.iter().find(outranks).map(|held| held.1).or_else(|| self.reserver(net, mac))
        {
            return self.refuse_lease(services, mac, offer, format_args!("modem {holder} has it"));
        }
        for (held, owner, origin) in rivals {
            if owner != mac || origin == Origin::Learned && held != net {
                self.release_addresses(services, owner, |row| row.net == held);
            }
        }
        if net.addr().is_ipv4() {
            // A client has one IPv4 lease at a time.
            let is_same = |other: Option<u32>| {
                other.zip(lease.client).map_or(offer.is_direct, |(one, other)| one == other)
            };
            self.release_addresses(services, mac, |row| {
                row.is_ipv4_lease_of(host) && row.net != net && is_same(row.lease.client)
            });
        }
        let row =
            AddressRow { lease, ..AddressRow::new(net, Origin::Leased, Some(host), services.now.millis) };
        if !self.renew(mac, row) {
            self.add_lease(services, device, offer, row);
        }
    }

    fn add_lease(&mut self, services: &mut Services, device: &Device, offer: Offer, row: AddressRow) {
        let (mac, Offer { host, net, .. }) = (device.mac, offer);
        let Some(policy) = self.holdings(mac).map(|holdings| holdings.policy) else { return };
        // Without CPE control a limit drops nothing, so it must not keep a lease from being verified.
        let is_unlimited = !policy.active && self.verifies(services);
        if !policy.learnable && !is_unlimited {
            return;
        }
        if !self.serve_host(services, device, host) {
            return self.refuse_lease(
                services,
                mac,
                offer,
                format_args!("the modem has as many hosts as it may"),
            );
        }
        let gives_way = |row: &AddressRow| match row.origin {
            _ if row.last_seen == NOT_SEEN => Some(0),
            Origin::Learned => Some(1),
            // As when a host starts another system, which names itself otherwise.
            _ => (offer.is_direct && net.addr().is_ipv4() && row.is_ipv4_lease_of(host)).then_some(2),
        };
        let has_room = is_unlimited || self.make_room(services, mac, net.addr(), gives_way);
        if !has_room || !self.take_address(services, device, row) {
            self.refuse_lease(
                services,
                mac,
                offer,
                format_args!("the modem has as many addresses as it may"),
            );
        }
    }

    /// Takes up the leases that a modem had before it registered again. Until one is used, it takes no room.
    pub(super) fn resume_leases(&mut self, services: &mut Services, device: &Device) {
        let Some(holdings) = self.holdings.get_mut(&device.mac) else { return };
        let (kept, policy, now) = (std::mem::take(&mut holdings.kept), holdings.policy, services.now.millis);
        let is_unlimited = !policy.active && self.verifies(services);
        for row in
            kept.into_iter().filter(|row| row.lease.expires > Some(now) && (policy.learnable || is_unlimited))
        {
            let rivals = self.overlapping(row.net).into_iter().filter(|held| held.1 != device.mac);
            let (learned, firm): (Vec<_>, Vec<_>) = rivals.partition(|held| held.2 == Origin::Learned);
            let has_room = self
                .holdings(device.mac)
                .is_some_and(|holdings| is_unlimited || holdings.has_room(row.net.addr()));
            if has_room && firm.is_empty() && self.reserver(row.net, device.mac).is_none() {
                learned.iter().for_each(|&(held, owner, _)| {
                    self.release_addresses(services, owner, |row| row.net == held)
                });
                self.take_address(services, device, AddressRow { last_seen: NOT_SEEN, ..row });
            }
        }
    }

    pub(super) fn end_leases(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        chosen: impl Fn(&AddressRow) -> bool,
    ) {
        let (chosen, Some(holdings)) =
            (|row: &AddressRow| row.origin == Origin::Leased && chosen(row), self.holdings.get_mut(&mac))
        else {
            return;
        };
        for host in &mut holdings.hosts {
            host.has_lost_a_lease |=
                holdings.addresses.iter().any(|row| chosen(row) && row.host == Some(host.host.mac));
        }
        self.release_addresses(services, mac, chosen);
    }

    fn refuse_lease(
        &self,
        services: &mut Services,
        mac: MacAddr,
        offer: Offer,
        why: std::fmt::Arguments<'_>,
    ) {
        services.warn(format_args!(
            "the lease of {} to host {} behind modem {mac} is not recorded: {why}",
            offer.net, offer.host
        ));
    }
}

/// Whether a refusal is about a lease. One server's refusal does not end what another has granted.
fn is_refused(row: &AddressRow, is_ipv6: bool, address: Option<Ipv4Addr>, word: Word) -> bool {
    let agrees = |held: Option<u32>, said| held.zip(said).is_none_or(|(held, said): (u32, u32)| held == said);
    match row.net {
        // NotOnLink is about addresses, and any server on the link may say it.
        IpNet::V6(net) => is_ipv6 && net.prefix_len() == 128 && agrees(row.lease.client, word.client),
        IpNet::V4(_) => {
            let is_named = address.is_none_or(|address| row.net.addr() == IpAddr::V4(address));
            !is_ipv6
                && is_named
                && agrees(row.lease.client, word.client)
                && agrees(row.lease.server, word.server)
        }
    }
}
