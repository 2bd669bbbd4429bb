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
    let named = match &error {
        Error::UnusablePciDevice(name)
        | Error::UnusableVirtualDevice(name)
        | Error::Port { device: name, .. } => {
            devices.find(|device| device.name() == Device::new(name).name())
        }
        // The EAL probes the PCI devices itself, and maps their memory.
        Error::Eal(_) | Error::NoHugePages | Error::NoMemory(_) => {
            let has_pages =
                eal_args.iter().any(|it| it == "--no-huge") || Machine::this().free_mib("sys/kernel/mm") > 0;
            devices.find(|device| has_pages && device.is_pci() && cause(device, eal_args).is_some())
        }
        _ => None,
    };
    match named.and_then(|device| Some((device.name(), cause(device, eal_args)?))) {
        Some((name, cause)) => Failure::Failed(format!("cannot open {name}: {cause}")),
        None => Failure::failed(error),
    }
}

/// What keeps this process from a device, with its remedy, if anything can be seen to.
pub(crate) fn cause(device: &Device, eal_args: &[String]) -> Option<String> {
    let (machine, has) = (Machine::this(), |option: &str| eal_args.iter().any(|argument| argument == option));
    let of_nic = |address: String| {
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
    let obstacle = device.pci_address().map_or_else(|| machine.virtual_obstacle(device), of_nic);
    obstacle
        .map(|it| format!("{}. To mend it: {}", it.finding, it.remedy))
        .or_else(|| device.socket_obstacle())
}
