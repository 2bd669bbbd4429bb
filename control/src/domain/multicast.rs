//! Multicast maps, who may have their keys, and SA Map Requests.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use sheath_dataplane::tables::MulticastMap;
use sheath_wire::bpkm::{Body, ErrorCode, Fault, SaDescriptor, SaType};
use sheath_wire::{MacAddr, Said};

use super::{Domain, Sender, Subject};
use crate::Error;
use crate::config::{MAX_SHARED_PER_MODEM, MulticastRow};
use crate::services::Services;

impl MulticastRow {
    /// Whether the row can stand beside `others`.
    pub fn check<'a>(&self, mut others: impl Iterator<Item = &'a Self>) -> Result<(), Error> {
        let (address, mask) = (self.groups.address(), self.groups.mask());
        let fixes_class = match mask {
            IpAddr::V4(mask) => mask.octets()[0] >= 0xf0,
            IpAddr::V6(mask) => mask.octets()[0] == 0xff,
        };
        match self.kind {
            SaType::Primary => Err(Error::MulticastPrimary),
            _ if !address.is_multicast() || !fixes_class => Err(Error::NotMulticast(address)),
            _ if others.any(|other| {
                other.said == self.said && (other.kind, other.suite) != (self.kind, self.suite)
            }) =>
            {
                Err(Error::SaidDisagrees(self.said))
            }
            _ => Ok(()),
        }
    }

    fn descriptor(&self) -> SaDescriptor {
        SaDescriptor { said: self.said, kind: self.kind, suite: self.suite.to_wire() }
    }
}

impl Domain {
    /// Whether a whole map could be set. An error comes with the row at fault.
    pub(crate) fn check_multicast_map(&self, map: &BTreeMap<u64, MulticastRow>) -> Result<(), (u64, Error)> {
        let mut first_of_each = BTreeMap::new();
        map.iter().try_for_each(|(&index, row)| {
            let holder = self
                .sids
                .get(&row.said.into())
                .map_or(Ok(()), |&modem| Err(Error::SidInUse(row.said.into(), modem)));
            row.check([*first_of_each.entry(row.said).or_insert(row)].into_iter())
                .and(holder)
                .map_err(|cause| (index, cause))
        })
    }

    /// Sets a checked map. An SA has keys for as long as a row names it.
    pub(crate) fn set_multicast_map(&mut self, services: &mut Services, map: BTreeMap<u64, MulticastRow>) {
        let old = std::mem::replace(&mut self.multicast_map, map.clone());
        self.map_counters.retain(|index, _| map.contains_key(index));
        for row in map.values() {
            if self
                .associations
                .get(&row.said)
                .is_none_or(|sa| (sa.kind, sa.suite()) != (row.kind, row.suite))
            {
                self.create_association(services, row.said, row.kind, row.suite, None);
                let members: Vec<MacAddr> = self.members(row.said).collect();
                members.into_iter().for_each(|mac| self.announce(mac, row.said));
            }
        }
        services.tables.set_multicast(
            self.index,
            MulticastMap(map.values().map(|row| (row.groups, row.said)).collect()),
        );
        let named: BTreeSet<Said> = map.values().map(|row| row.said).collect();
        old.values()
            .filter(|row| !named.contains(&row.said))
            .for_each(|row| self.drop_association(services, row.said));
    }

    /// Lets a modem have an SA's keys, or withdraws that and replaces the keys.
    pub(crate) fn set_multicast_member(
        &mut self,
        services: &mut Services,
        said: Said,
        mac: MacAddr,
        allowed: bool,
    ) -> Result<(), Error> {
        self.unsaved.insert(Subject::Multicast(said));
        if !allowed {
            if self.multicast_members.remove(&(mac, said)) && self.multicast_row(said).is_some() {
                self.reset_teks(services, said);
            }
        } else if !self.multicast_members.contains(&(mac, said)) {
            if self.memberships(mac).count() >= MAX_SHARED_PER_MODEM {
                return Err(Error::TooManyAssociations(mac));
            }
            self.multicast_members.insert((mac, said));
            self.announce(mac, said);
        }
        Ok(())
    }

    pub(super) fn handle_map_request(&mut self, sender: Sender, group: IpAddr) {
        self.counters.map_requests += 1;
        let is_authorized = self.modems.get(&sender.mac).is_some_and(|modem| modem.is_protected());
        let reject = |code, text| Body::MapReject { group, fault: Fault::new(code, text) };
        let found = self.multicast_map.iter().find(|(_, row)| row.groups.matches(group));
        let body = match found.map(|(_, row)| row) {
            None => reject(ErrorCode::FLOW_NOT_MAPPED, "the group is not encrypted"),
            Some(row) if is_authorized && self.multicast_members.contains(&(sender.mac, row.said)) => {
                Body::MapReply { group, association: row.descriptor() }
            }
            Some(_) => reject(ErrorCode::FLOW_NOT_AUTHORIZED, "the modem is not authorized for the group"),
        };
        if let Some(counters) = found.map(|(&index, _)| self.map_counters.entry(index).or_default()) {
            match &body {
                Body::MapReject { fault, .. } => {
                    (counters.rejects, counters.reject) = (counters.rejects + 1, Some(fault.clone()))
                }
                _ => counters.replies += 1,
            }
        }
        match body {
            Body::MapReply { .. } => self.counters.map_replies += 1,
            _ => self.counters.map_rejects += 1,
        }
        self.send_bpkm(sender.mac, sender.identifier, body, None);
    }

    /// Any row that names a SAID.
    pub(super) fn multicast_row(&self, said: Said) -> Option<&MulticastRow> {
        self.multicast_map.values().find(|row| row.said == said)
    }

    /// The multicast SAs whose keys a modem may have.
    pub(super) fn shared_associations(&self, mac: MacAddr) -> Vec<SaDescriptor> {
        self.memberships(mac)
            .filter_map(|said| self.multicast_row(said))
            .map(MulticastRow::descriptor)
            .collect()
    }

    pub(super) fn members(&self, said: Said) -> impl Iterator<Item = MacAddr> {
        self.multicast_members.iter().filter(move |member| member.1 == said).map(|member| member.0)
    }

    fn memberships(&self, mac: MacAddr) -> impl Iterator<Item = Said> {
        self.multicast_members.range((mac, Said::MIN)..=(mac, Said::MAX)).map(|member| member.1)
    }

    /// A modem learns of a static SA only from an Auth Reply, so it is made to ask for one.
    pub(super) fn announce(&mut self, mac: MacAddr, said: Said) {
        let is_static = self.multicast_row(said).is_some_and(|row| row.kind == SaType::Static);
        if is_static && self.modems.get(&mac).is_some_and(|modem| modem.is_protected()) {
            self.send_auth_invalid(
                mac,
                0,
                Fault::new(ErrorCode::UNSOLICITED, "the modem has a new static SA"),
            );
        }
    }
}
