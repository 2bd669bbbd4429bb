//! The `[[domain]]` tables.

use std::collections::{BTreeMap, HashSet};

use dpdk::{Device, Selector};
use sheath_control::Error;
use sheath_control::config::{DomainConfig, MAX_SHARED_PER_MODEM, MulticastRow, PrivacyPolicy};
use sheath_control::provisioning::Multicast;
use sheath_dataplane::group::{GroupError, ServiceGroup};
use sheath_dataplane::pipeline::Link;
use sheath_wire::bpkm::SaType;
use sheath_wire::{MacAddr, Suite};

use super::group;
use super::schema::Domain;
use super::source::Source;
use crate::failure::Failure;

/// DPDK has room for 32 ports.
const MAX_PORTS: usize = 32;
const MAX_DOMAINS: usize = 64;

/// What a domain has besides its [`DomainConfig`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Devices {
    pub network: Device,
    pub vlan: Option<u16>,
    /// Without one, a port follows its device.
    pub network_mtu: Option<usize>,
    pub cable: Device,
    pub mac_port: Option<Device>,
    pub mac_port_mtu: Option<usize>,
    pub group: ServiceGroup,
}

impl Devices {
    pub fn all(&self) -> impl Iterator<Item = &Device> {
        [&self.network, &self.cable].into_iter().chain(&self.mac_port)
    }
}

/// Each has one entry for each domain.
type Domains = (Vec<DomainConfig>, Vec<Devices>, BTreeMap<u32, Multicast>);

pub(super) fn resolve(
    source: &Source,
    tables: &[Domain],
    privacy: &PrivacyPolicy,
) -> Result<Domains, Failure> {
    source.require(!tables.is_empty(), "domain", "at least one [[domain]] table is needed")?;
    source.require(tables.len() <= MAX_DOMAINS, "domain", "there may be at most 64")?;
    let (mut if_indices, mut cables, mut users) = (HashSet::new(), BTreeMap::new(), BTreeMap::new());
    let one = |(place, table): (usize, &Domain)| {
        let key = |name: &str| format!("domain[{place}].{name}");
        let (link, mut group) = group::resolve(source, &key, table)?;
        let config = config(source, &key, table, link, privacy)?;
        source.require(
            if_indices.insert(config.if_index),
            &key("if_index"),
            "another domain has this index",
        )?;
        let mut device = |name: &'static str, text: &str, selector: Option<Selector>| {
            let key = key(&format!("{name}.device"));
            let device = Device::new(&from_environment(text).map_err(|cause| source.mistake(&key, cause))?);
            source.require(
                !device.name().is_empty(),
                &key,
                "it must be a PCI address or a virtual device",
            )?;
            let (first, role, selectors) =
                users.entry(device.name().to_owned()).or_insert((device.clone(), name, Vec::new()));
            let clash = match name {
                _ if selectors.is_empty() => None,
                _ if *role != name || name == "mac_port" => {
                    Some("another port has this device; give each its own name")
                }
                _ if *first != device => Some("another domain gives this device other arguments"),
                _ if selector.is_some() && !selectors.contains(&None) && !selectors.contains(&selector) => {
                    None
                }
                "network" => {
                    Some("another domain has this device; to share it, give each a different network.vlan")
                }
                _ => Some("another domain has this device; to share it, give each a different uepi_id"),
            };
            selectors.push(selector);
            source.require(clash.is_none(), &key, clash.unwrap_or_default())?;
            source.require(users.len() <= MAX_PORTS, &key, "DPDK has room for 32 ports").map(|()| device)
        };
        let vlan = source.optional(&key("network.vlan"), table.network.vlan, 1..=4094)?;
        let network = device("network", &table.network.device, vlan.map(Selector::Vlan))?;
        let cable = device("cable", &table.cable.device, Some(Selector::Session(config.link.uepi_id)))?;
        let earlier: &mut Vec<ServiceGroup> = cables.entry(cable.name().to_owned()).or_default();
        group.port = Some(earlier.first().and_then(|first| first.port).unwrap_or(place as u32));
        for other in earlier.iter() {
            let needs_a_session = "domains that share a cable device each need a uepi_id";
            source.require(
                !group.upstream.is_empty() && !other.upstream.is_empty(),
                &key("cable.uepi_id"),
                needs_a_session,
            )?;
            match group.check_beside(other) {
                Err(cause @ GroupError::SessionOfAnother(id)) if other.upstream.contains(&id) => {
                    return Err(source.mistake(&key("cable.uepi_id"), cause));
                }
                Err(_) => {
                    return Err(source.mistake(
                        &key("cable.depi_id"),
                        "another domain sends this session to the same remote_ip",
                    ));
                }
                Ok(()) => {}
            }
        }
        earlier.push(group.clone());
        let mac_port =
            table.mac_port.as_ref().map(|port| device("mac_port", &port.device, None)).transpose()?;
        let multicast = (config.if_index, multicast(source, &key, table)?);
        let mtu = |name: &str, mtu| source.optional(&key(name), mtu, 576..=9216);
        let network_mtu = mtu("network.mtu", table.network.mtu)?;
        let mac_port_mtu = mtu("mac_port.mtu", table.mac_port.as_ref().and_then(|port| port.mtu))?;
        Ok((config, Devices { network, vlan, network_mtu, cable, mac_port, mac_port_mtu, group }, multicast))
    };
    tables.iter().enumerate().map(one).collect()
}

/// Expands `env:NAME` or `env:NAME[N]`, a place in the list that Kubernetes' SR-IOV device plugin sets.
fn from_environment(text: &str) -> Result<String, String> {
    let Some(reference) = text.trim().strip_prefix("env:") else { return Ok(text.into()) };
    let (reference, arguments) = reference.split_at(reference.find(',').unwrap_or(reference.len()));
    let (name, place) =
        reference.strip_suffix(']').and_then(|rest| rest.split_once('[')).unwrap_or((reference, "0"));
    let list = std::env::var(name)
        .map_err(|_| format!("the environment has no {name}; does the pod request that resource?"))?;
    let device = place.parse().ok().and_then(|place| list.split(',').nth(place));
    Ok(device
        .ok_or_else(|| {
            format!("{name} is {list:?}, which has no device at place {place}; they count from 0")
        })?
        .trim()
        .to_owned()
        + arguments)
}

fn config(
    source: &Source,
    key: &impl Fn(&str) -> String,
    table: &Domain,
    link: Link,
    privacy: &PrivacyPolicy,
) -> Result<DomainConfig, Failure> {
    let cable = &table.cable;
    for (name, mac) in [("mac", Some(table.mac)), ("cable.remote_mac", cable.remote_mac)] {
        source.require(
            mac.is_none_or(MacAddr::is_station),
            &key(name),
            "it must be a unicast address, and not zero",
        )?;
    }
    Ok(DomainConfig {
        if_index: source.ranged(&key("if_index"), table.if_index, 1..=i32::MAX as u32)?,
        link,
        remote_mac: cable.remote_mac,
        answers_registration: table.mac_port.is_none(),
        privacy: privacy.clone(),
    })
}

fn multicast(source: &Source, key: &impl Fn(&str) -> String, table: &Domain) -> Result<Multicast, Failure> {
    let (mut all, mut memberships) = (Multicast::default(), BTreeMap::<MacAddr, HashSet<_>>::new());
    for (place, entry) in table.multicast.iter().enumerate() {
        let (kind, suite) = (entry.kind.unwrap_or(SaType::Static), entry.suite.unwrap_or(Suite::Des56));
        source.require(
            !entry.groups.is_empty(),
            &key(&format!("multicast[{place}].groups")),
            "it needs at least one prefix",
        )?;
        for (number, &groups) in entry.groups.iter().enumerate() {
            let row = MulticastRow { groups: groups.into(), said: entry.said, kind, suite };
            row.check(all.rows.iter()).map_err(|cause| {
                source.mistake(&key(&format!("multicast[{place}].groups[{number}]")), cause)
            })?;
            all.rows.push(row);
        }
        for &mac in &entry.modems {
            let saids = memberships.entry(mac).or_default();
            all.members.extend(saids.insert(entry.said).then_some((entry.said, mac)));
            if saids.len() > MAX_SHARED_PER_MODEM {
                return Err(source
                    .mistake(&key(&format!("multicast[{place}].modems")), Error::TooManyAssociations(mac)));
            }
        }
    }
    Ok(all)
}
