//! The subscribers part's share of the key state, in both directions.

use ipnet::IpNet;
use sheath_dataplane::Millis;
use sheath_dataplane::tables::{Bindings, Host, NOT_SEEN, Policy, is_exclusive};
use sheath_wire::dhcp::HostType;
use sheath_wire::{GroupId, MacAddr};

use super::Subscribers;
use super::holdings::{AddressRow, Holdings, HostRow, Lease, Legacy};
use crate::domain::roster::{Modem, Roster};
use crate::records::{self, Clock};
use crate::services::Services;
use crate::status::Origin;

impl Subscribers {
    /// Fills in a modem's policy, hosts and addresses.
    pub(in crate::domain) fn record_modem(&self, mac: MacAddr, record: &mut records::Modem<'_>) {
        let Some(holdings) = self.holdings(mac) else { return };
        let Policy { active, learnable, max_hosts, max_addresses, max_ipv6, groups } = holdings.policy;
        let groups = groups.0.map(|group| group.get());
        let hosts = holdings.hosts.iter().filter(|row| !row.host.dhcp_only).map(|row| records::Host {
            mac: row.host.mac.0,
            host_type: row.host.host_type as u8,
            provisioned: row.provisioned,
        });
        let addresses = holdings.addresses.iter().map(|row| records::Address {
            slot: row.slot,
            address: row.net.addr(),
            prefix_len: row.net.prefix_len(),
            origin: row.origin as u8,
            host: row.host.map(|host| host.0),
        });
        record.policy = records::Policy { active, learnable, max_hosts, max_addresses, max_ipv6, groups };
        (record.hosts, record.addresses) = (hosts.collect(), addresses.collect());
    }

    pub(in crate::domain) fn record_tenure(&self, mac: MacAddr, clock: Clock) -> records::Tenure {
        let Some(holdings) = self.holdings(mac) else { return records::Tenure::default() };
        let leases =
            holdings.addresses.iter().filter(|row| row.origin == Origin::Leased).map(|row| records::Lease {
                slot: row.slot,
                expires: row.lease.expires.map(|end| if end == Millis::MAX { end } else { clock.save(end) }),
                client: row.lease.client,
                server: row.lease.server,
                is_idle: row.last_seen == NOT_SEEN,
            });
        let lapsed_hosts = holdings.hosts.iter().filter(|row| row.has_lost_a_lease).map(|row| row.host.mac.0);
        records::Tenure {
            leases: leases.collect(),
            lapsed_hosts: lapsed_hosts.collect(),
            zero_stops_all: holdings.zero_stops_all,
        }
    }

    /// Follows [`Self::restore_modem`]. A lease that ran out meanwhile ends at the next timer.
    pub(in crate::domain) fn restore_tenure(
        &mut self,
        services: &mut Services,
        modem: &Modem,
        saved: Option<&records::Tenure>,
        clock: Clock,
    ) {
        if let Some((holdings, saved)) = self.holdings.get_mut(&modem.device.mac).zip(saved) {
            holdings.zero_stops_all = saved.zero_stops_all;
            holdings
                .hosts
                .iter_mut()
                .for_each(|row| row.has_lost_a_lease = saved.lapsed_hosts.contains(&row.host.mac.0));
            for lease in &saved.leases {
                let Ok(place) = holdings.addresses.binary_search_by_key(&lease.slot, |row| row.slot) else {
                    continue;
                };
                let (row, expires) = (
                    &mut holdings.addresses[place],
                    lease.expires.map(|end| if end == Millis::MAX { end } else { clock.load(end) }),
                );
                row.lease = Lease { expires, client: lease.client, server: lease.server };
                row.last_seen = if lease.is_idle { NOT_SEEN } else { row.last_seen };
            }
        }
        if modem.in_service {
            self.apply_source_policy_to(services, &modem.device);
        }
        // The groups may have changed, and the modems that have them may be back already.
        let (mac, rows) = (
            modem.device.mac,
            self.holdings(modem.device.mac).into_iter().flat_map(|holdings| &holdings.addresses),
        );
        let kept_out: Vec<IpNet> =
            rows.map(|row| row.net).filter(|&net| self.reserver(net, mac).is_some()).collect();
        self.release_addresses(services, mac, |row| {
            row.origin != Origin::Provisioned && kept_out.contains(&row.net)
        });
    }

    /// Gives a restored modem its own address and what it held. Returns false if any has no room.
    pub(in crate::domain) fn restore_modem(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        modem: &Modem,
        policy: Policy,
        saved: &records::Modem<'_>,
    ) -> bool {
        let (device, mut holdings) = (&modem.device, Holdings::new(policy, Legacy::default()));
        let (mut hosts, mut addresses) =
            rows(saved, services.now.millis).filter(|_| modem.in_service).unwrap_or_default();
        let count = hosts.len() + addresses.len();
        // A modem that is not in service may share its address with another's host, which has the better right.
        let is_idle = |mac| roster.modem(mac).is_some_and(|modem| !modem.in_service);
        hosts.retain(|row| {
            let taken = row.host.mac;
            self.modem_of(taken).is_none_or(|owner| owner == taken && is_idle(owner))
                && self.take_mac(services, device, taken)
        });
        addresses.retain(|row| {
            !is_exclusive(row.net)
                || !self.nets.contains_key(&row.net)
                    && services.tables.set_net(self.index, row.net, Some(device.sid()))
        });
        let exclusive = addresses.iter().filter(|row| is_exclusive(row.net));
        self.nets.extend(exclusive.map(|row| (row.net, (device.mac, row.origin))));
        let is_whole = count == hosts.len() + addresses.len();
        (holdings.hosts, holdings.addresses) = (hosts, addresses);
        self.holdings.insert(device.mac, holdings);
        self.changed.insert(device.mac);
        self.take_own_mac(services, roster, device.mac, modem.in_service);
        is_whole
    }

    pub(in crate::domain) fn saved_policy(saved: &records::Policy) -> Option<Policy> {
        let &records::Policy { active, learnable, max_hosts, max_addresses, max_ipv6, groups } = saved;
        let groups: Vec<GroupId> = groups.into_iter().map(GroupId::new).collect::<Option<_>>()?;
        Some(Policy {
            active,
            learnable,
            max_hosts,
            max_addresses,
            max_ipv6,
            groups: Bindings(groups.try_into().ok()?),
        })
    }
}

/// Each counts as seen now, since nobody was watching.
fn rows(saved: &records::Modem<'_>, last_seen: u64) -> Option<(Vec<HostRow>, Vec<AddressRow>)> {
    let host = |row: &records::Host| {
        let host = Host {
            mac: MacAddr(row.mac),
            host_type: *HostType::ALL.get(usize::from(row.host_type))?,
            dhcp_only: false,
        };
        Some(HostRow { host, provisioned: row.provisioned, has_lost_a_lease: false, last_seen })
    };
    let address = |row: &records::Address| {
        let origin = *[Origin::Learned, Origin::Leased, Origin::Provisioned].get(usize::from(row.origin))?;
        let net = IpNet::new(row.address, row.prefix_len).ok()?;
        Some(AddressRow {
            slot: row.slot,
            net,
            origin,
            host: row.host.map(MacAddr),
            lease: Lease::default(),
            last_seen,
        })
    };
    Some((
        saved.hosts.iter().map(host).collect::<Option<_>>()?,
        saved.addresses.iter().map(address).collect::<Option<_>>()?,
    ))
}
