//! Multicast maps, who may have their keys, and SA Map Requests.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use sheath_dataplane::tables::MulticastMap;
use sheath_wire::bpkm::{Body, ErrorCode, Fault, SaDescriptor, SaType};
use sheath_wire::{MacAddr, Said};

use super::{Privacy, Sender};
use crate::Error;
use crate::config::{FIRST_SESSION_ROW, MAX_SHARED_PER_MODEM, MulticastRow};
use crate::domain::roster::Roster;
use crate::records::Subject;
use crate::services::Services;
use crate::status::MapCounters;

#[derive(Default)]
pub(super) struct Multicast {
    /// Where rows overlap, the lowest place wins.
    map: BTreeMap<u64, MulticastRow>,
    counters: BTreeMap<u64, MapCounters>,
    members: BTreeSet<(MacAddr, Said)>,
}

impl Multicast {
    pub(super) fn admits(&self, mac: MacAddr, said: Said) -> bool {
        self.members.contains(&(mac, said))
    }

    /// The multicast SAs whose keys a modem may have.
    pub(super) fn associations_of(&self, mac: MacAddr) -> Vec<SaDescriptor> {
        self.memberships(mac).filter_map(|said| self.row(said)).map(MulticastRow::descriptor).collect()
    }

    pub(super) fn members(&self, said: Said) -> impl Iterator<Item = MacAddr> {
        self.members.iter().filter(move |member| member.1 == said).map(|member| member.0)
    }

    /// Any row that names a SAID.
    fn row(&self, said: Said) -> Option<&MulticastRow> {
        self.map.values().find(|row| row.said == said)
    }

    fn memberships(&self, mac: MacAddr) -> impl Iterator<Item = Said> {
        self.members.range((mac, Said::MIN)..=(mac, Said::MAX)).map(|member| member.1)
    }
}

impl Privacy {
    pub(crate) fn multicast_map(&self) -> &BTreeMap<u64, MulticastRow> {
        &self.multicast.map
    }

    pub(crate) fn map_counters(&self, place: u64) -> Option<&MapCounters> {
        self.multicast.counters.get(&place)
    }

    pub(crate) fn is_multicast(&self, said: Said) -> bool {
        self.multicast.row(said).is_some()
    }

    pub(crate) fn multicast_members(&self, said: Said) -> impl Iterator<Item = MacAddr> {
        self.multicast.members(said)
    }

    pub(crate) fn multicast_saids(&self) -> BTreeSet<Said> {
        self.multicast.map.values().map(|row| row.said).collect()
    }

    /// Whether a whole map could be set. An error comes with the row at fault.
    pub(in crate::domain) fn check_multicast_map(
        roster: &Roster,
        map: &BTreeMap<u64, MulticastRow>,
    ) -> Result<(), (u64, Error)> {
        let mut first_of_each = BTreeMap::new();
        map.iter().try_for_each(|(&index, row)| {
            let is_free = match (roster.user_of(row.said.into()), roster.owner_of(row.said)) {
                (Some(modem), _) => Err(Error::SidInUse(row.said.into(), modem.device.mac)),
                (None, Some(modem)) => Err(Error::SaidInUse(row.said, modem.device.mac)),
                (None, None) => Ok(()),
            };
            let first = *first_of_each.entry(row.said).or_insert(row);
            row.check([first].into_iter()).and(is_free).map_err(|cause| (index, cause))
        })
    }

    /// Sets a checked map. An SA has keys for as long as a row names it.
    pub(in crate::domain) fn set_multicast_map(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        map: BTreeMap<u64, MulticastRow>,
    ) {
        let old = self.multicast_saids();
        self.multicast.map = map.clone();
        self.multicast.counters.retain(|index, _| map.contains_key(index));
        for row in map.values() {
            if self
                .associations
                .get(&row.said)
                .is_none_or(|sa| (sa.kind, sa.suite()) != (row.kind, row.suite))
            {
                self.create_association(services, row.said, row.kind, row.suite, None);
                let members: Vec<MacAddr> = self.multicast.members(row.said).collect();
                members.into_iter().for_each(|mac| self.announce(roster, mac, row.said));
            }
        }
        // Workers find a session's SA through the session, which may be for one source only.
        let rows = map.range(..FIRST_SESSION_ROW).map(|(_, row)| (row.groups, row.said));
        services.tables.set_multicast(self.index, MulticastMap(rows.collect()));
        old.difference(&self.multicast_saids()).for_each(|&said| self.drop_association(services, said));
    }

    /// Lets a modem have an SA's keys, or withdraws that and replaces the keys.
    pub(in crate::domain) fn set_multicast_member(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        said: Said,
        mac: MacAddr,
        allowed: bool,
    ) -> Result<(), Error> {
        self.unsaved.insert(Subject::Multicast(said));
        if !allowed {
            if self.multicast.members.remove(&(mac, said)) && self.is_multicast(said) {
                self.reset_teks(services, said);
            }
        } else if !self.multicast.admits(mac, said) {
            if self.multicast.memberships(mac).count() >= MAX_SHARED_PER_MODEM {
                return Err(Error::TooManyAssociations(mac));
            }
            self.multicast.members.insert((mac, said));
            self.announce(roster, mac, said);
        }
        Ok(())
    }

    pub(in crate::domain) fn handle_map_request(&mut self, roster: &Roster, sender: Sender, group: IpAddr) {
        self.counters.map_requests += 1;
        let is_authorized = roster.modem(sender.mac).is_some_and(|modem| self.protects(modem));
        let found = self.multicast.map.iter().find(|(_, row)| row.groups.matches(group));
        let answer = match found.map(|(_, row)| row) {
            _ if roster.modem(sender.mac).is_some_and(|modem| modem.device.forwards_by_dsid) => {
                Err(Fault::new(
                    ErrorCode::FLOW_NOT_AUTHORIZED,
                    "a modem with DSID forwarding gets its SAs from the MAC software",
                ))
            }
            None => Err(Fault::new(ErrorCode::FLOW_NOT_MAPPED, "the group is not encrypted")),
            Some(row) if is_authorized && self.multicast.admits(sender.mac, row.said) => Ok(row.descriptor()),
            Some(_) => {
                Err(Fault::new(ErrorCode::FLOW_NOT_AUTHORIZED, "the modem is not authorized for the group"))
            }
        };
        let mut unmapped = MapCounters::default();
        let counters =
            found.map_or(&mut unmapped, |(&index, _)| self.multicast.counters.entry(index).or_default());
        let body = match answer {
            Ok(association) => {
                counters.replies += 1;
                self.counters.map_replies += 1;
                Body::MapReply { group, association }
            }
            Err(fault) => {
                (counters.rejects, counters.reject) = (counters.rejects + 1, Some(fault.clone()));
                self.counters.map_rejects += 1;
                Body::MapReject { group, fault }
            }
        };
        self.send(sender.mac, sender.identifier, body, None);
    }

    /// A modem learns of a static SA only from an Auth Reply, so it is made to ask for one.
    pub(super) fn announce(&mut self, roster: &Roster, mac: MacAddr, said: Said) {
        let is_static = self.multicast.row(said).is_some_and(|row| row.kind == SaType::Static);
        if is_static
            && roster.modem(mac).is_some_and(|modem| self.protects(modem) && !modem.device.forwards_by_dsid)
        {
            self.send_auth_invalid(
                mac,
                0,
                Fault::new(ErrorCode::UNSOLICITED, "the modem has a new static SA"),
            );
        }
    }
}
