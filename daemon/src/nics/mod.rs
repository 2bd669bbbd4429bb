//! What a machine must have before DPDK can open a device. The daemon explains its failures by it, and `doctor` checks it.

mod drivers;
mod grant;
mod machine;
mod rights;

use dpdk::{Device, Error};
pub use grant::grant;
pub use machine::Machine;

use crate::failure::Failure;

/// What is wrong, and the command that mends it.
#[derive(Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub finding: String,
    pub remedy: String,
}

/// DPDK only says that a probe failed. This looks for why.
pub fn explain<'a>(
    error: Error,
    eal_args: &[String],
    mut devices: impl Iterator<Item = &'a Device>,
) -> Failure {
    let (machine, has) = (Machine::this(), |option: &str| eal_args.iter().any(|argument| argument == option));
    let obstacle = |device: &Device| {
        let Some(address) = device.pci_address() else { return machine.virtual_obstacle(device) };
        let without = |option: &str, why: &str| Obstacle {
            finding: format!("{address} cannot be used with {option}{why}"),
            remedy: format!("Take \"{option}\" out of DPDK's arguments"),
        };
        (has("--no-pci").then(|| without("--no-pci", "")))
            .or_else(|| machine.obstacles(&address).into_iter().next())
            .or_else(|| {
                (has("--no-huge") && machine.lacks_iommu(&address))
                    .then(|| without("--no-huge", " and no IOMMU"))
            })
            .or_else(|| rights::obstacle(&machine, &address))
    };
    let named = match &error {
        Error::UnusablePciDevice(name)
        | Error::UnusableVirtualDevice(name)
        | Error::Port { device: name, .. } => {
            devices.find(|device| device.name() == Device::new(name).name())
        }
        // The EAL probes the PCI devices itself, and maps their memory.
        Error::Eal(_) | Error::NoHugePages | Error::NoMemory(_) => {
            let mut nics = devices.filter(|device| device.is_pci());
            let has_pages = has("--no-huge") || machine.free_mib("sys/kernel/mm") > 0;
            nics.find(|device| has_pages && obstacle(device).is_some())
        }
        _ => None,
    };
    let cause = |device| {
        obstacle(device)
            .map(|it| format!("{}. To mend it: {}", it.finding, it.remedy))
            .or_else(|| device.socket_obstacle())
    };
    match named.and_then(|device| Some((device.name(), cause(device)?))) {
        Some((name, cause)) => Failure::Failed(format!("cannot open {name}: {cause}")),
        None => Failure::failed(error),
    }
}
