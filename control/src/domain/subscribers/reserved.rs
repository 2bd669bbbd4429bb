//! The prefixes of TLV 43.7. Several modems may share one, and no other modem may use it.

use ipnet::IpNet;
use sheath_wire::MacAddr;

use super::Subscribers;
use crate::domain::device::Device;
use crate::domain::roster::Roster;
use crate::services::Services;
use crate::status::Origin;

impl Subscribers {
    /// A modem for which part of `net` is reserved, unless `net` is reserved for `asker` too.
    pub(super) fn reserver(&self, net: IpNet, asker: MacAddr) -> Option<MacAddr> {
        let (first, last) = (MacAddr::default(), MacAddr::BROADCAST);
        let wider = std::iter::successors(Some(net), IpNet::supernet).filter(|_| !self.reserved.is_empty());
        let owners =
            wider.flat_map(|wider| self.reserved.range((wider, first)..=(wider, last))).map(|entry| entry.1);
        let inside = self.reserved.range((net, first)..=(net.broadcast().into(), last)).map(|entry| entry.1);
        owners
            .clone()
            .all(|owner| owner != asker)
            .then(|| owners.chain(inside).find(|&owner| owner != asker))?
    }

    /// Gives a modem the prefixes that its registration and today's groups say. Others lose what they had in them.
    pub(super) fn reserve(&mut self, services: &mut Services, device: &Device) {
        if self.overrides.ignores_reservations {
            return self.set_reserved(device.mac, Vec::new());
        }
        let (mac, reservation) = (device.mac, &device.reservation);
        let groups = self.overrides.groups.as_deref().unwrap_or(&services.sources.groups);
        let named = reservation.group.as_ref().and_then(|name| groups.get(name));
        let mut prefixes: Vec<IpNet> =
            reservation.prefixes.iter().chain(named.into_iter().flatten()).map(IpNet::trunc).collect();
        if let Some(name) = reservation.group.as_ref().filter(|_| named.is_none()) {
            services.warn(format_args!(
                "modem {mac} names the source group \"{name}\", which is not in submgt.source_groups"
            ));
        }
        prefixes.sort();
        prefixes.dedup();
        self.set_reserved(mac, prefixes.clone());
        for net in prefixes.into_iter().filter(|net| net.prefix_len() > 0) {
            for (held, owner, origin) in self.within_or_around(net) {
                if origin != Origin::Provisioned
                    && (origin == Origin::Learned || self.reserver(held, owner).is_some())
                {
                    self.release_addresses(services, owner, |row| row.net == held);
                }
            }
        }
    }

    pub(super) fn set_reserved(&mut self, mac: MacAddr, prefixes: Vec<IpNet>) {
        let Some(holdings) = self.holdings.get_mut(&mac).filter(|holdings| holdings.reserved != prefixes)
        else {
            return;
        };
        holdings.reserved.iter().for_each(|&net| _ = self.reserved.remove(&(net, mac)));
        // A length of 0 allows every source, and takes none from anyone.
        self.reserved.extend(prefixes.iter().filter(|net| net.prefix_len() > 0).map(|&net| (net, mac)));
        (holdings.reserved, self.reserved_has_changed) = (prefixes, true);
        self.changed.insert(mac);
    }

    /// Its cost grows with the whole domain's prefixes, so it is done once after many changes.
    pub(in crate::domain) fn publish_reserved(&mut self, services: &mut Services) {
        if std::mem::take(&mut self.reserved_has_changed) {
            services.tables.set_reserved(self.index, self.reserved.iter().map(|entry| entry.0));
        }
    }

    /// Brings every modem into line with the groups, and with source verification.
    pub(in crate::domain) fn apply_source_policy(&mut self, services: &mut Services, roster: &Roster) {
        let mut rules = services.sources.rules.clone();
        rules.verify = self.verifies(services);
        services.tables.set_source_rules(self.index, rules);
        for modem in roster.modems().filter(|modem| modem.in_service) {
            self.apply_source_policy_to(services, &modem.device);
        }
    }

    pub(super) fn apply_source_policy_to(&mut self, services: &mut Services, device: &Device) {
        self.reserve(services, device);
        if self.verifies(services) {
            self.release_addresses(services, device.mac, |row| {
                row.origin == Origin::Learned && !row.is_link_local()
            });
        }
    }
}
