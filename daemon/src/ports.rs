//! Opens each device once, and gives every domain that names it a share.

use dpdk::{Device, Eal, Error, Monitor, Port, Queues, Request, Selector};
use sheath_control::config::DomainConfig;
use sheath_dataplane::worker::Attachment;
use sheath_wire::l2tp::ETHERNET_LEN;
use sheath_wire::{MAX_FRAME, vlan};

use crate::config::{Devices, Fixed};
use crate::failure::Failure;
use crate::host::{self, Cores};
use crate::nics;

/// The open ports of one domain.
pub struct Ports {
    pub network: Attachment,
    pub cable: Attachment,
    pub mac_port: Option<Port>,
    /// Of the devices that no earlier domain has, by name.
    pub monitors: Vec<Named>,
}

type Named = (String, Monitor);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Network,
    Cable,
    MacSoftware,
}

/// A device, with all that its domains ask of it.
pub struct Plan<'a> {
    pub device: &'a Device,
    pub request: Request,
    side: Side,
    /// The places of those domains.
    users: Vec<usize>,
}

impl Plan<'_> {
    /// Whether frames come to it for addresses that are not its own.
    pub fn must_be_promiscuous(&self) -> bool {
        self.side != Side::Cable
    }
}

pub fn plan<'a>(devices: &'a [Devices], domains: &[DomainConfig]) -> Vec<Plan<'a>> {
    let mut plans: Vec<Plan<'_>> = Vec::new();
    for (place, (own, domain)) in devices.iter().zip(domains).enumerate() {
        let tag = |vlan: Option<u16>| vlan.map_or(0, |_| vlan::TAG_LEN);
        let on_cable = domain.link.mtu + ETHERNET_LEN;
        // Without an MTU of its own, a port takes what its device can do, up to `longest`.
        let lengths = |mtu: Option<usize>, longest| {
            mtu.map_or((0, longest), |mtu| (mtu + ETHERNET_LEN, mtu + ETHERNET_LEN))
        };
        let is_shared = devices.iter().filter(|other| other.cable == own.cable).count() > 1;
        let session = is_shared.then_some(Selector::Session(domain.link.uepi_id));
        // It carries management messages, which may be tagged, and packets of the cable port.
        let to_mac =
            lengths(own.mac_port_mtu, (on_cable + tag(own.group.vlan)).max(MAX_FRAME + vlan::TAG_LEN));
        let uses = [
            Some((
                Side::Network,
                &own.network,
                lengths(own.network_mtu, MAX_FRAME + tag(own.vlan)),
                own.vlan,
                own.vlan.map(Selector::Vlan),
            )),
            Some((
                Side::Cable,
                &own.cable,
                (on_cable, on_cable + tag(own.group.vlan)),
                own.group.vlan,
                session,
            )),
            own.mac_port.as_ref().map(|device| (Side::MacSoftware, device, to_mac, None, None)),
        ];
        for (side, device, (least, longest), vlan, selector) in uses.into_iter().flatten() {
            let known = plans.iter().position(|plan| plan.device == device).unwrap_or_else(|| {
                plans.push(Plan { device, request: Request::default(), side, users: Vec::new() });
                plans.len() - 1
            });
            let Plan { request, users, .. } = &mut plans[known];
            (request.least, request.longest) = (request.least.max(least), request.longest.max(longest));
            request.waits_for_peer = true;
            request.selectors.extend(selector);
            request.vlans.extend(vlan);
            request.addresses.push(domain.link.mac.0);
            users.push(place);
        }
    }
    plans
}

/// The part of [`start`] that can be done beforehand, since it touches no device.
pub(crate) fn prepare(fixed: &Fixed, domains: &[DomainConfig]) {
    if fixed.eal_args.iter().any(|argument| argument == "--no-huge") {
        let plans = plan(&fixed.devices, domains);
        dpdk::reserve_buffers(&plans.iter().map(|plan| (plan.device, &plan.request)).collect::<Vec<_>>());
    }
}

/// Undoes [`prepare`].
pub(crate) fn abandon() {
    dpdk::reserve_buffers(&[]);
}

/// Starts DPDK, and opens every domain's ports.
pub(crate) fn start(
    fixed: &Fixed,
    domains: &[DomainConfig],
    cores: &Cores,
) -> Result<(Eal, Vec<Ports>), Failure> {
    let Fixed { eal_args, devices, .. } = fixed;
    let all = || devices.iter().flat_map(Devices::all);
    // DPDK's own threads take the cores that their parent has, which must not be the workers'.
    host::pin(cores.control);
    let eal = host::start_dpdk(eal_args, cores.control, all())?;
    let ports = open(eal, devices, domains);
    Ok((eal, ports.map_err(|error| nics::explain(error, eal_args, all()))?))
}

fn open(eal: Eal, devices: &[Devices], domains: &[DomainConfig]) -> Result<Vec<Ports>, Error> {
    let (mut networks, mut cables) = (Vec::new(), Vec::new());
    let mut others: Vec<(Option<Port>, Vec<Named>)> = devices.iter().map(|_| Default::default()).collect();
    for plan in plan(devices, domains) {
        let mut queues = Queues::open_for(eal, plan.device, plan.request.clone())?;
        describe(&plan, &queues);
        let (mac_port, monitors) = &mut others[plan.users[0]];
        monitors.push((plan.device.name().into(), queues.receivers[0].monitor()));
        let attached = if plan.side == Side::Network { &mut networks } else { &mut cables };
        if !plan.request.selectors.is_empty() {
            attached.extend(plan.users.into_iter().zip(Attachment::share(
                eal,
                queues,
                &plan.request.selectors,
            )?));
            continue;
        }
        let port = Port { receiver: queues.receivers.remove(0), transmitter: queues.transmitters.remove(0) };
        match plan.side {
            Side::MacSoftware => *mac_port = Some(port),
            _ => attached.push((plan.users[0], port.into())),
        }
    }
    [&mut networks, &mut cables].into_iter().for_each(|side| side.sort_by_key(|(place, _)| *place));
    let domains = networks.into_iter().zip(cables).zip(others);
    Ok(domains
        .map(|(((_, network), (_, cable)), (mac_port, monitors))| Ports {
            network,
            cable,
            mac_port,
            monitors,
        })
        .collect())
}

fn describe(plan: &Plan<'_>, queues: &Queues) {
    let (name, longest) = (plan.device.name(), queues.transmitters[0].longest_frame());
    if longest + vlan::TAG_LEN < plan.request.longest {
        tracing::warn!(
            "{name} has an MTU of {}, so frames of over {longest} bytes cannot cross it. Those that Sheath holds back count as too-long",
            longest - ETHERNET_LEN
        );
    }
    if let count @ 2.. = plan.users.len() {
        let [receives, transmits] = [queues.receivers.len(), queues.transmitters.len()]
            .map(|count| if count > 1 { "a queue for each" } else { "one queue and rings" });
        tracing::info!(
            "{count} domains share {name}, which receives by {receives} and transmits by {transmits}"
        );
    }
}
