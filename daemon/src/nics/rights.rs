//! Whether this process may use a PCI device that the machine has ready.

use std::fs::File;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::{Machine, Obstacle};

/// Capabilities, each with its bit.
const DAC_OVERRIDE: (&str, u32) = ("CAP_DAC_OVERRIDE", 1);
const IPC_LOCK: (&str, u32) = ("CAP_IPC_LOCK", 14);
const WITHOUT_IOMMU: [(&str, u32); 4] =
    [("CAP_SYS_ADMIN", 21), ("CAP_DAC_READ_SEARCH", 2), IPC_LOCK, ("CAP_SYS_RAWIO", 17)];
const BIFURCATED: [(&str, u32); 2] = [("CAP_NET_RAW", 13), ("CAP_NET_ADMIN", 12)];

pub(super) fn obstacle(machine: &Machine, address: &str) -> Option<Obstacle> {
    let status = machine.read("proc/self/status");
    let held =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok())?;
    let lacking = |needed: &[(&str, u32)], why: &str, file: &str| {
        let names: Vec<_> =
            needed.iter().filter(|(_, bit)| held >> bit & 1 == 0).map(|(name, _)| *name).collect();
        (!names.is_empty()).then(|| Obstacle {
            finding: format!("{address} {why}, so the daemon needs {}", names.join(", ")),
            remedy: format!(
                "install -Dm644 -t /etc/systemd/system/sheath.service.d /usr/share/sheath/{file} && systemctl daemon-reload"
            ),
        })
    };
    if machine.is_bifurcated(address) {
        return lacking(&BIFURCATED, "is shared with its kernel driver", "raw-network.conf");
    }
    let physical = machine
        .lacks_iommu(address)
        .then(|| lacking(&WITHOUT_IOMMU, "has no IOMMU", "no-iommu.conf"))
        .flatten();
    if machine.is_on_uio(address) {
        return physical
            .or_else(|| lacking(&[DAC_OVERRIDE], "is driven through files of root's", "no-iommu.conf"));
    }
    let node = machine.vfio_node(address)?;
    physical.or_else(|| closed_node(&node)).or_else(|| {
        let (limit, _) = getrlimit(Resource::RLIMIT_MEMLOCK).ok()?;
        // A limit above all the huge pages that there are cannot be the cause.
        let is_low = limit != RLIM_INFINITY && limit >> 20 < machine.free_mib("sys/kernel/mm").max(256);
        (is_low && held >> IPC_LOCK.1 & 1 == 0).then(|| Obstacle {
            finding: format!(
                "{address} needs its buffers locked in memory, and this process may lock {} MiB",
                limit >> 20
            ),
            remedy: "ulimit -l unlimited  # as root, before changing user; the systemd unit does this".into(),
        })
    })
}

fn closed_node(node: &Path) -> Option<Obstacle> {
    let errno =
        File::options().read(true).write(true).open(node).err()?.raw_os_error().map(Errno::from_raw)?;
    let shown = node.display();
    let (finding, remedy) = match errno {
        Errno::EBUSY if is_ours(node) => return None,
        Errno::EBUSY => {
            (format!("another process has {shown}"), format!("fuser -v {shown}  # and stop what it names"))
        }
        Errno::EACCES => (
            format!("this user may not open {shown}"),
            "sheath grant --config FILE --user USER  # as root".into(),
        ),
        Errno::EPERM => (
            format!("the service or container is not allowed {shown}"),
            "modprobe vfio-pci && systemctl daemon-reload  # or give the container that device".into(),
        ),
        _ => (
            format!("{shown} cannot be opened ({errno})"),
            "modprobe vfio-pci  # or give the container that device".into(),
        ),
    };
    Some(Obstacle { finding, remedy })
}

fn is_ours(node: &Path) -> bool {
    let descriptors = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    descriptors.filter_map(|descriptor| descriptor.path().read_link().ok()).any(|target| target == node)
}
