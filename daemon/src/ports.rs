//! Opens each device once, and gives every domain that names it a share.

use dpdk::{Device, Eal, Error, Monitor, Port, Queues, Selector};
use sheath_control::config::DomainConfig;
use sheath_dataplane::worker::Attachment;
use sheath_wire::{MAX_FRAME, l2tp, vlan};

use crate::config::Devices;

/// The open ports of one domain.
pub struct Ports {
    pub network: Attachment,
    pub cable: Attachment,
    pub mac_port: Option<Port>,
    /// Of the devices that no earlier domain has, by name.
    pub monitors: Vec<Named>,
}

type Named = (String, Monitor);

/// A domain's use of a device, with its longest frame.
type Use<'a> = (&'a Device, usize, Option<Selector>);

pub(crate) fn open(eal: Eal, devices: &[Devices], domains: &[DomainConfig]) -> Result<Vec<Ports>, Error> {
    let networks = devices.iter().map(|own| {
        (&own.network, MAX_FRAME + own.vlan.map_or(0, |_| vlan::TAG_LEN), own.vlan.map(Selector::Vlan))
    });
    let cables = devices.iter().zip(domains).map(|(own, domain)| {
        let is_shared = devices.iter().filter(|other| other.cable == own.cable).count() > 1;
        (
            &own.cable,
            longest_on_cable(own, domain),
            is_shared.then_some(Selector::Session(domain.link.uepi_id)),
        )
    });
    let (networks, cables) = (attach(eal, networks.collect())?, attach(eal, cables.collect())?);
    let ports = networks.into_iter().zip(cables).zip(devices.iter().zip(domains)).map(
        |(((network, first), (cable, second)), (own, domain))| {
            // It carries management messages, which may be tagged, and packets of the cable port.
            let longest = longest_on_cable(own, domain).max(MAX_FRAME + vlan::TAG_LEN);
            let mac_port =
                own.mac_port.as_ref().map(|device| Port::open(eal, device, longest)).transpose()?;
            let third = own
                .mac_port
                .as_ref()
                .zip(mac_port.as_ref())
                .map(|(device, port)| (device.name().into(), port.receiver.monitor()));
            Ok(Ports {
                network,
                cable,
                mac_port,
                monitors: [first, second, third].into_iter().flatten().collect(),
            })
        },
    );
    ports.collect()
}

fn longest_on_cable(own: &Devices, domain: &DomainConfig) -> usize {
    domain.link.mtu + l2tp::ETHERNET_LEN + own.group.vlan.map_or(0, |_| vlan::TAG_LEN)
}

/// In the order of `uses`.
fn attach(eal: Eal, uses: Vec<Use<'_>>) -> Result<Vec<(Attachment, Option<Named>)>, Error> {
    let mut attached = Vec::new();
    for (first, &(device, ..)) in uses.iter().enumerate() {
        let sharers: Vec<usize> = (0..uses.len()).filter(|&other| uses[other].0 == device).collect();
        if sharers[0] != first {
            continue;
        }
        let max_frame = sharers.iter().map(|&sharer| uses[sharer].1).max().unwrap_or(MAX_FRAME);
        let selectors: Vec<Selector> = sharers.iter().filter_map(|&sharer| uses[sharer].2).collect();
        if selectors.is_empty() {
            let port = Port::open(eal, device, max_frame)?;
            let monitor = Some((device.name().into(), port.receiver.monitor()));
            attached.push((first, (port.into(), monitor)));
            continue;
        }
        let queues = Queues::open(eal, device, max_frame, &selectors)?;
        if sharers.len() > 1 {
            let [receives, transmits] = [queues.receivers.len(), queues.transmitters.len()]
                .map(|count| if count > 1 { "a queue for each" } else { "one queue and rings" });
            let (name, count) = (device.name(), sharers.len());
            tracing::info!(
                "{count} domains share {name}, which receives by {receives} and transmits by {transmits}"
            );
        }
        let mut monitor = Some((device.name().into(), queues.receivers[0].monitor()));
        let shares =
            Attachment::share(eal, queues, &selectors)?.into_iter().map(|share| (share, monitor.take()));
        attached.extend(sharers.into_iter().zip(shares));
    }
    attached.sort_by_key(|(place, _)| *place);
    Ok(attached.into_iter().map(|(_, attachment)| attachment).collect())
}
