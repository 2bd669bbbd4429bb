//! A machine's PCI devices, drivers and firmware, as its files describe them.

use std::path::{Path, PathBuf};

use dpdk::Device;

use super::Obstacle;
use super::drivers::{self, Plugins};

const VFIO: &str = "vfio-pci";
/// These stay bound while DPDK uses the device, and need no IOMMU.
const BIFURCATED: [&str; 2] = ["mlx5_core", "mlx4_core"];
const UIO: [&str; 2] = ["uio_pci_generic", "igb_uio"];
/// What the other devices of an IOMMU group may be bound to.
const HARMLESS: [&str; 4] = ["", VFIO, "pci-stub", "pcieport"];
const ICE_FIRMWARE: [&str; 2] =
    ["lib/firmware/updates/intel/ice/ddp/ice.pkg", "lib/firmware/intel/ice/ddp/ice.pkg"];

pub struct Machine {
    pub root: PathBuf,
}

impl Machine {
    pub fn this() -> Self {
        Self { root: "/".into() }
    }

    /// All that keeps DPDK from a PCI device, whoever runs it.
    pub fn obstacles(&self, address: &str) -> Vec<Obstacle> {
        if !self.root.join(folder(address)).exists() {
            let remedy = "lspci -D | grep -i ethernet  # and correct the address in the configuration".into();
            return vec![Obstacle { finding: format!("there is no PCI device {address}"), remedy }];
        }
        let driver = self.dpdk_driver(address);
        let package = driver.and_then(|driver| self.missing_package(address, driver));
        let firmware = (driver == Some("ice")
            && !ICE_FIRMWARE.iter().any(|file| self.root.join(file).exists()))
        .then(|| Obstacle {
            finding: format!("{address} needs the firmware package /{}, uncompressed", ICE_FIRMWARE[1]),
            remedy: "apt install firmware-intel-misc || apt install firmware-misc-nonfree".into(),
        });
        [package, self.wrong_binding(address), self.crowded_group(address), firmware]
            .into_iter()
            .flatten()
            .collect()
    }

    pub fn virtual_obstacle(&self, device: &Device) -> Option<Obstacle> {
        self.missing_package(device.name(), device.virtual_driver()?)
    }

    /// The kernel's, or nothing.
    pub fn driver_of(&self, address: &str) -> String {
        self.link(&format!("{}/driver", folder(address)))
    }

    pub fn is_bifurcated(&self, address: &str) -> bool {
        self.dpdk_driver(address) == Some("mlx5") || BIFURCATED.contains(&self.driver_of(address).as_str())
    }

    pub(super) fn is_on_uio(&self, address: &str) -> bool {
        UIO.contains(&self.driver_of(address).as_str())
    }

    /// Whether it is bound to a driver that does without an IOMMU, so that the device can reach all memory.
    pub fn lacks_iommu(&self, address: &str) -> bool {
        self.is_on_uio(address)
            || self.read(&format!("{}/iommu_group/name", folder(address))) == "vfio-noiommu"
    }

    /// The file by which vfio-pci gives the device out.
    pub(super) fn vfio_node(&self, address: &str) -> Option<PathBuf> {
        let (group, prefix) = (
            self.link(&format!("{}/iommu_group", folder(address))),
            if self.lacks_iommu(address) { "noiommu-" } else { "" },
        );
        (!group.is_empty() && self.driver_of(address) == VFIO)
            .then(|| self.root.join(format!("dev/vfio/{prefix}{group}")))
    }

    /// In huge pages of every size. `folder` is the machine's, or a NUMA node's.
    pub fn free_mib(&self, folder: &str) -> u64 {
        let free = |size: String| {
            let kib: u64 = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
            Some(
                kib / 1024
                    * self.read(&format!("{folder}/hugepages/{size}/free_hugepages")).parse::<u64>().ok()?,
            )
        };
        self.names(&format!("{folder}/hugepages")).into_iter().filter_map(free).sum()
    }

    /// Empty if it cannot be read.
    pub fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.root.join(file)).unwrap_or_default().trim().to_owned()
    }

    pub fn names(&self, folder: &str) -> Vec<String> {
        let entries = self.root.join(folder).read_dir().into_iter().flatten().flatten();
        entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect()
    }

    /// The last part of a link's target, or nothing.
    pub fn link(&self, file: &str) -> String {
        let target = self.root.join(file).read_link().unwrap_or_default();
        Path::new(&target).file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    fn dpdk_driver(&self, address: &str) -> Option<&'static str> {
        let id = |name| {
            u16::from_str_radix(self.read(&format!("{}/{name}", folder(address))).strip_prefix("0x")?, 16)
                .ok()
        };
        drivers::of_nic(id("vendor")?, id("device")?)
    }

    /// A DPDK that was built from source may have no such folder, and is not judged.
    fn missing_package(&self, name: &str, driver: &str) -> Option<Obstacle> {
        let plugins = Plugins::find(&self.read("proc/self/maps"))?;
        (self.root.join(plugins.folder()).exists() && !self.root.join(plugins.file(driver)).exists()).then(
            || Obstacle {
                finding: format!("DPDK's {driver} driver, which {name} needs, is not installed"),
                remedy: format!("apt install {}", plugins.package(driver)),
            },
        )
    }

    fn wrong_binding(&self, address: &str) -> Option<Obstacle> {
        let driver = self.driver_of(address);
        let finding =
            format!("{address} is bound to {}", if driver.is_empty() { "nothing" } else { &driver });
        if self.is_bifurcated(address) {
            let finding = format!("{finding}, but must stay on mlx5_core");
            let remedy = format!("modprobe mlx5_ib && driverctl unset-override {address}");
            return (!BIFURCATED.contains(&driver.as_str())).then_some(Obstacle { finding, remedy });
        }
        let remedy = format!("driverctl set-override {address} {VFIO}");
        if self.is_on_uio(address) {
            let is_fenced = self.read(&format!("{}/iommu_group/type", folder(address))).starts_with("DMA");
            return is_fenced.then(|| Obstacle {
                finding: format!("{finding}, and the IOMMU would block its packets"),
                remedy,
            });
        }
        (driver != VFIO).then_some(Obstacle { finding, remedy })
    }

    fn crowded_group(&self, address: &str) -> Option<Obstacle> {
        let members = self.names(&format!("{}/iommu_group/devices", folder(address)));
        let mut others = members
            .into_iter()
            .filter(|other| other != address && !self.is_bifurcated(address) && !self.is_on_uio(address));
        let other = others.find(|other| !HARMLESS.contains(&self.driver_of(other).as_str()))?;
        Some(Obstacle {
            finding: format!(
                "{address} shares its IOMMU group with {other}, which {} has",
                self.driver_of(&other)
            ),
            remedy: format!("driverctl set-override {other} {VFIO}  # or move the card to another slot"),
        })
    }
}

fn folder(address: &str) -> String {
    format!("sys/bus/pci/devices/{address}")
}
