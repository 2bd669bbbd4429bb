//! Which of DPDK's drivers a NIC needs, and Debian's package of it.

use std::path::PathBuf;

/// For the common NICs. Others are left to DPDK.
pub(super) fn of_nic(vendor: u16, device: u16) -> Option<&'static str> {
    Some(match (vendor, device) {
        (0x15b3, 0x1013..) => "mlx5",
        (0x15ad, 0x07b0) => "vmxnet3",
        (0x1af4, 0x1000 | 0x1041) => "virtio",
        (0x1d0f, 0xec20 | 0xec21) => "ena",
        (0x8086, 0x154c | 0x1571 | 0x1889 | 0x37cd) => "iavf",
        (0x8086, 0x124c..=0x124f | 0x1591..=0x1593 | 0x1599..=0x159b | 0x188a..=0x188e | 0x1890..=0x189a) => {
            "ice"
        }
        (0x8086, 0x1572 | 0x1574 | 0x1580 | 0x1581 | 0x1583..=0x158b | 0x15ff | 0x37ce..=0x37d3) => "i40e",
        (0x8086, 0x10ed | 0x10f8 | 0x10fb | 0x1515 | 0x1528 | 0x154d | 0x1563 | 0x1565 | 0x15a8 | 0x15ad) => {
            "ixgbe"
        }
        (0x8086, 0x100e | 0x100f | 0x10c9 | 0x10ca | 0x10d3 | 0x150e | 0x1520..=0x1524 | 0x1533) => "e1000",
        _ => return None,
    })
}

/// Where the DPDK that this process has loaded looks for its drivers.
pub(super) struct Plugins {
    folder: PathBuf,
    abi: String,
}

impl Plugins {
    /// `maps` is the kernel's list of what the process has mapped.
    pub(super) fn find(maps: &str) -> Option<Self> {
        let (libraries, version) =
            maps.lines().find_map(|line| line[line.find('/')?..].split_once("/librte_eal.so."))?;
        let folder = PathBuf::from(format!("{}/dpdk/pmds-{version}", libraries.trim_start_matches('/')));
        Some(Self { folder, abi: version.split('.').next()?.into() })
    }

    pub(super) fn folder(&self) -> &PathBuf {
        &self.folder
    }

    pub(super) fn file(&self, driver: &str) -> PathBuf {
        self.folder.join(format!("librte_net_{driver}.so.{}", self.abi))
    }

    pub(super) fn package(&self, driver: &str) -> String {
        let dash = if driver.ends_with(|last: char| last.is_ascii_digit()) { "-" } else { "" };
        format!("librte-net-{}{dash}{}", driver.replace('_', "-"), self.abi)
    }
}
