//! The subscribers part's share of the key state, in both directions.

use ipnet::IpNet;
use sheath_dataplane::tables::{Bindings, Host, Policy, is_exclusive};
use sheath_wire::dhcp::HostType;
use sheath_wire::{GroupId, MacAddr};

use super::Subscribers;
use super::holdings::{AddressRow, Holdings, HostRow};
use crate::domain::roster::{Modem, Roster};
use crate::records;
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

    /// Gives a restored modem its own address and what it held. Returns false if any has no room.
    pub(in crate::domain) fn restore_modem(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        modem: &Modem,
        policy: Policy,
        saved: &records::Modem<'_>,
    ) -> bool {
        let (device, mut holdings) = (&modem.device, Holdings::new(policy, None));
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
        self.note_addition(services, device.mac);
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
        Some(HostRow { host, provisioned: row.provisioned, last_seen })
    };
    let address = |row: &records::Address| {
        let origin = *[Origin::Learned, Origin::Leased, Origin::Provisioned].get(usize::from(row.origin))?;
        let net = IpNet::new(row.address, row.prefix_len).ok()?;
        Some(AddressRow { slot: row.slot, net, origin, host: row.host.map(MacAddr), last_seen })
    };
    Some((
        saved.hosts.iter().map(host).collect::<Option<_>>()?,
        saved.addresses.iter().map(address).collect::<Option<_>>()?,
    ))
}
