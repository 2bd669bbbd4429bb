//! A host that turns up behind another modem. It moves once a DHCP server has answered it there, and its old modem has
//! not heard from it for a while, even when asked.

use sheath_dataplane::tables::Host;
use sheath_dataplane::{DropReason, Millis};
use sheath_wire::MacAddr;
use sheath_wire::packet::probe;

use super::Subscribers;
use super::holdings::{self, AddressRow, Visit};
use super::leases::Offer;
use crate::SECOND;
use crate::domain::device::Device;
use crate::domain::roster::Roster;
use crate::services::Services;
use crate::status::{HostRefusal, Origin};

/// For each modem. Past this, the oldest is forgotten.
const MAX_VISITS: usize = 4;
const MAX_OFFERS: usize = 8;
/// The old modem is asked this often, and has at least this long to answer.
const PROBE_INTERVAL: Millis = SECOND;
const MAX_PROBED: usize = 3;
/// How long a visit waits for a server's answer.
const PATIENCE: Millis = 60 * SECOND;

impl Subscribers {
    pub(super) fn note_visit(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        device: &Device,
        host: MacAddr,
    ) {
        if device.settings.cpe_macs.contains(&host) {
            return self.move_host(services, device, host);
        }
        let refusal = HostRefusal { host, address: None, reason: DropReason::MacTaken.name() };
        let (now, Some(holder)) =
            (services.now.millis, self.modem_of(host).filter(|&holder| holder != device.mac))
        else {
            return;
        };
        self.record_refusal(services, device.mac, refusal, Some(holder));
        let Some(visits) = self.holdings.get_mut(&device.mac).map(|holdings| &mut holdings.visits) else {
            return;
        };
        if visits.iter().all(|visit| visit.host != host) {
            visits.truncate(MAX_VISITS - 1);
            visits.insert(
                0,
                Visit { host, since: now, next_probe: now, is_answered: false, offers: Vec::new() },
            );
            self.review_visits(services, roster, device);
        }
    }

    pub(super) fn note_visitors_answer(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        device: &Device,
        host: MacAddr,
        offer: Option<Offer>,
    ) {
        let mut visits =
            self.holdings.get_mut(&device.mac).into_iter().flat_map(|holdings| &mut holdings.visits);
        let Some(visit) = visits.find(|visit| visit.host == host) else { return };
        visit.is_answered = true;
        visit.offers.retain(|earlier| offer.is_none_or(|offer| offer.net != earlier.0));
        visit
            .offers
            .extend(offer.filter(|_| visit.offers.len() < MAX_OFFERS).map(|offer| (offer.net, offer.lease)));
        self.review_visits(services, roster, device);
    }

    pub(super) fn review_visits(&mut self, services: &mut Services, roster: &Roster, device: &Device) {
        let Some(holdings) = self.holdings.get_mut(&device.mac) else { return };
        let mut visits = std::mem::take(&mut holdings.visits);
        visits.retain_mut(|visit| self.review(services, roster, device, visit));
        self.holdings.entry(device.mac).and_modify(|holdings| holdings.visits = visits);
        self.schedule(services, device.mac);
    }

    /// Returns whether the visit goes on.
    fn review(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        device: &Device,
        visit: &mut Visit,
    ) -> bool {
        let (now, host) = (services.now.millis, visit.host);
        // Workers note the time in whole seconds.
        let silence = Millis::from(services.sources.move_after + 1) * SECOND;
        if let Some(old) = self
            .modem_of(host)
            .and_then(|holder| roster.modem(holder))
            .filter(|old| old.device.mac != device.mac)
        {
            let Some(holdings) = self.holdings.get_mut(&old.device.mac) else { return false };
            holdings.refresh_last_seen();
            let Some(heard) = holdings.host(host).filter(|row| !row.provisioned).map(|row| row.last_seen)
            else {
                return false;
            };
            if heard > visit.since || now >= visit.since + silence + PATIENCE {
                return false;
            }
            if !visit.is_answered || now < heard + silence || now < visit.since + PROBE_INTERVAL {
                if now >= visit.next_probe {
                    visit.next_probe = now + PROBE_INTERVAL;
                    self.probe(services, &old.device, host);
                }
                return true;
            }
        } else if !visit.is_answered {
            return false;
        }
        self.move_host(services, device, host);
        for &(net, lease) in &visit.offers {
            match lease.expires.is_none_or(|end| end > now) {
                _ if self.modem_of(host) != Some(device.mac) => {}
                true => {
                    self.grant(services, device, Offer { host, net, lease, may_take: true, is_direct: true })
                }
                false => self.end_leases(services, device.mac, |row| row.net == net),
            }
        }
        false
    }

    /// A host that is plugged in answers, however idle it is.
    fn probe(&self, services: &mut Services, old: &Device, host: MacAddr) {
        let rows = self.holdings(old.mac).into_iter().flat_map(|holdings| &holdings.addresses);
        let mut own: Vec<_> = rows
            .filter(|row| row.host == Some(host) && row.net.prefix_len() == row.net.max_prefix_len())
            .collect();
        own.sort_by_key(|row| (row.origin != Origin::Leased, std::cmp::Reverse(row.last_seen)));
        for address in own.iter().map(|row| row.net.addr()).chain([host.link_local().into()]).take(MAX_PROBED)
        {
            services.tables.send_probe(self.index, old.id, old.sid(), &probe(self.cmts, host, address));
        }
    }

    /// Gives a modem a host, with its leases and with whatever both modems' files provision. It loses what it had learned.
    pub(super) fn move_host(&mut self, services: &mut Services, device: &Device, host: MacAddr) {
        let (mac, is_named) = (device.mac, device.settings.cpe_macs.contains(&host));
        let old = self.modem_of(host).filter(|&old| old != mac);
        if old == Some(host) || !self.make_room_for_host(services, mac, host) {
            return;
        }
        let mut arriving = Host { mac: host, host_type: Default::default(), dhcp_only: false };
        let mut leases = Vec::new();
        if let Some((old, holdings)) = old.and_then(|old| Some((old, self.holdings.get_mut(&old)?))) {
            arriving.host_type = holdings.host(host).map_or(arriving.host_type, |row| row.host.host_type);
            let is_its_own = |row: &AddressRow| row.host == Some(host);
            leases.extend(
                holdings
                    .addresses
                    .iter()
                    .filter(|row| is_its_own(row) && row.origin == Origin::Leased)
                    .copied(),
            );
            let provisioned = holdings::provisioned(&device.settings);
            self.release_addresses(services, old, |row| is_its_own(row) || provisioned.contains(&row.net));
            self.release_hosts(services, old, |row| row.host.mac == host);
            services.warn(format_args!("host {host} has moved from modem {old} to modem {mac}"));
        }
        self.take_host(services, device, arriving, is_named);
        self.provision_addresses(services, device, false);
        for AddressRow { net, lease, .. } in leases {
            self.grant(services, device, Offer { host, net, lease, may_take: true, is_direct: false });
        }
    }
}
