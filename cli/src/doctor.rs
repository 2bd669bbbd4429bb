//! `sheath doctor`: whether this machine is set up for line rate, and the command that mends each fault.

use std::path::{Path, PathBuf};

use serde::Serialize;
use sheath_daemon::Failure;
use sheath_daemon::config::Settings;
use sheath_daemon::files::{plain, print};
use sheath_daemon::host::Cores;
use sheath_dataplane::cipher::Kernel;

/// What DPDK needs for itself, and for each domain on each port.
const BASE_MIB: u64 = 128;
const SHARE_MIB: u64 = 32;
/// These drivers stay bound while DPDK uses the device, and need no IOMMU.
const BIFURCATED: [&str; 2] = ["mlx5_core", "mlx4_core"];
const VFIO: &str = "vfio-pci";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The daemon's configuration, for its devices and cores. By default, the installed one if there is one.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON in place of text.
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    /// It will run, but slower or with more jitter.
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
struct Check {
    name: &'static str,
    status: Status,
    finding: String,
    remedy: Option<String>,
}

impl Check {
    fn ok(name: &'static str, finding: String) -> Self {
        Self { name, status: Status::Ok, finding, remedy: None }
    }

    fn bad(name: &'static str, status: Status, finding: String, remedy: String) -> Self {
        Self { name, status, finding, remedy: Some(remedy) }
    }
}

/// What the daemon will ask of the machine.
#[derive(Default)]
struct Needs {
    /// One entry for each domain that uses it.
    pci: Vec<String>,
    workers: Vec<usize>,
}

/// A machine, as the files under `root` describe it.
struct Machine<'a> {
    root: &'a Path,
    needs: Needs,
}

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let installed = Some(PathBuf::from(sheath_daemon::config::INSTALLED))
        .filter(|path| path.try_exists().unwrap_or(true));
    let settings = options.config.clone().or(installed).map(|path| Settings::load(&path)).transpose()?;
    let fixed = settings.map(|settings| settings.fixed);
    let devices = fixed.iter().flat_map(|fixed| &fixed.devices).flat_map(|domain| domain.all());
    let pci = devices.filter_map(|device| device.pci_address()).collect();
    let workers = Cores::choose(fixed.as_ref().map_or(&[], |fixed| &fixed.worker_cores))?.workers;
    let checks = Machine { root: Path::new("/"), needs: Needs { pci, workers } }.examine();
    print(&if options.json {
        format!("{:#}\n", serde_json::json!({ "checks": checks }))
    } else {
        render(&checks)
    })?;
    match checks.iter().filter(|check| check.status == Status::Fail).count() {
        0 => Ok(()),
        failed => Err(Failure::Failed(format!("{failed} of the checks failed"))),
    }
}

fn render(checks: &[Check]) -> String {
    let line = |Check { name, status, finding, remedy }: &Check| {
        let remedy =
            remedy.as_ref().map_or_else(String::new, |remedy| format!("{:22}{}\n", "", plain(remedy)));
        format!("{:6}{name:16}{}\n{remedy}", ["ok", "warn", "FAIL"][*status as usize], plain(finding))
    };
    checks.iter().map(line).collect()
}

/// Adds to the kernel's command line on Debian.
fn boot_with(arguments: &str) -> String {
    let file = arguments.split(['=', '_']).next().unwrap_or_default();
    format!(
        "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {arguments}\"' > /etc/default/grub.d/sheath-{file}.cfg && update-grub && reboot"
    )
}

fn processor() -> Check {
    let finding = |kernel| format!("the {kernel} kernel runs here");
    match Kernel::Avx512.check() {
        Ok(kernel) => Check::ok("CPU", finding(kernel)),
        Err(cause) => {
            let remedy = "Use Ice Lake, Zen 4 or later. For a virtual machine: virt-xml NAME --edit --cpu host-passthrough";
            Check::bad("CPU", Status::Warn, format!("{cause}; {}", finding(Kernel::best())), remedy.into())
        }
    }
}

impl Machine<'_> {
    fn examine(&self) -> Vec<Check> {
        let mut devices = self.needs.pci.clone();
        devices.sort();
        devices.dedup();
        let mut checks = vec![processor(), self.huge_pages(), self.iommu(&devices)];
        if devices.is_empty() {
            checks.push(Check::ok("Driver", "no PCI device is configured, so there is none to bind".into()));
            checks
                .push(Check::ok("NUMA", format!("the worker cores are on nodes {:?}", self.worker_nodes())));
        }
        checks.extend(devices.iter().map(|device| self.driver(device)));
        checks.extend(devices.iter().map(|device| self.numa(device)));
        checks.push(self.isolation());
        checks
    }

    fn huge_pages(&self) -> Check {
        let (free, wanted) =
            (self.free_mib("sys/kernel/mm"), BASE_MIB + SHARE_MIB * self.needs.pci.len() as u64);
        let finding = format!("{free} MiB are free, and Sheath needs {wanted} to start");
        if free >= wanted {
            return Check::ok("Huge pages", finding);
        }
        let reserved: u64 =
            self.read("sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages").parse().unwrap_or(0);
        let pages = reserved + (wanted - free).div_ceil(2);
        let remedy =
            format!("echo vm.nr_hugepages={pages} > /etc/sysctl.d/80-sheath.conf && sysctl --system");
        match self.needs.pci.is_empty() {
            true => {
                Check::bad("Huge pages", Status::Warn, finding + ", unless it runs with --no-huge", remedy)
            }
            false => Check::bad("Huge pages", Status::Fail, finding, remedy),
        }
    }

    fn iommu(&self, devices: &[String]) -> Check {
        let groups = self.names("sys/kernel/iommu_groups").len();
        if groups > 0 {
            return Check::ok("IOMMU", format!("it is on, with {groups} groups"));
        }
        let is_needed = devices.iter().any(|device| !BIFURCATED.contains(&self.driver_of(device).as_str()));
        let is_intel = self.read("proc/cpuinfo").contains("GenuineIntel");
        let remedy = boot_with(if is_intel { "intel_iommu=on iommu=pt" } else { "iommu=pt" });
        let finding = "it is off, and vfio-pci needs it. Turn on VT-d or AMD-Vi in the firmware, then".into();
        Check::bad("IOMMU", if is_needed { Status::Fail } else { Status::Warn }, finding, remedy)
    }

    fn driver(&self, device: &str) -> Check {
        let driver = self.driver_of(device);
        if !self.root.join("sys/bus/pci/devices").join(device).exists() {
            let remedy = "lspci -D | grep -i ethernet  # and correct the address in the configuration".into();
            Check::bad("Driver", Status::Fail, format!("there is no PCI device {device}"), remedy)
        } else if driver == VFIO || BIFURCATED.contains(&driver.as_str()) {
            Check::ok("Driver", format!("{device} is bound to {driver}"))
        } else {
            let finding =
                format!("{device} is bound to {}", if driver.is_empty() { "nothing" } else { &driver });
            Check::bad("Driver", Status::Fail, finding, format!("driverctl set-override {device} {VFIO}"))
        }
    }

    fn numa(&self, device: &str) -> Check {
        let Ok(node) = self.read(&format!("sys/bus/pci/devices/{device}/numa_node")).parse::<usize>() else {
            return Check::ok("NUMA", format!("{device} belongs to no node"));
        };
        let folder = format!("sys/devices/system/node/node{node}");
        if !self.worker_nodes().contains(&node) {
            let remedy =
                format!("Add to dpdk.worker_cores some of {}", self.read(&format!("{folder}/cpulist")));
            Check::bad(
                "NUMA",
                Status::Warn,
                format!("{device} is on node {node}, and no worker core is"),
                remedy,
            )
        } else if self.free_mib(&folder) < SHARE_MIB {
            let remedy = format!("echo 256 > /{folder}/hugepages/hugepages-2048kB/nr_hugepages");
            Check::bad(
                "NUMA",
                Status::Fail,
                format!("{device} is on node {node}, which has too few free huge pages"),
                remedy,
            )
        } else {
            Check::ok("NUMA", format!("{device} has workers and huge pages on its node, {node}"))
        }
    }

    fn isolation(&self) -> Check {
        let (isolated, workers) =
            (core_list(&self.read("sys/devices/system/cpu/isolated")), &self.needs.workers);
        let list = workers.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        let sibling = workers.iter().find_map(|core| {
            let threads = core_list(
                &self.read(&format!("sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list")),
            );
            Some((core, threads.into_iter().find(|other| other != core && !isolated.contains(other))?))
        });
        if workers.iter().any(|core| !isolated.contains(core)) {
            let finding =
                format!("other tasks may take worker cores {list}, and each pause can lose packets");
            let remedy =
                boot_with(&format!("isolcpus=managed_irq,domain,{list} nohz_full={list} rcu_nocbs={list}"));
            Check::bad(
                "Core isolation",
                Status::Warn,
                finding,
                format!("Set dpdk.worker_cores = [{list}], then: {remedy}"),
            )
        } else if let Some((core, other)) = sibling {
            let finding = format!(
                "worker core {core} shares its execution units with core {other}, which runs other tasks"
            );
            Check::bad(
                "Core isolation",
                Status::Warn,
                finding,
                format!("echo 0 > /sys/devices/system/cpu/cpu{other}/online"),
            )
        } else {
            Check::ok("Core isolation", format!("worker cores {list} are isolated"))
        }
    }

    fn worker_nodes(&self) -> Vec<usize> {
        let entries = self
            .needs
            .workers
            .iter()
            .flat_map(|core| self.names(&format!("sys/devices/system/cpu/cpu{core}")));
        let mut nodes: Vec<usize> =
            entries.filter_map(|name| name.strip_prefix("node")?.parse().ok()).collect();
        nodes.dedup();
        nodes
    }

    /// In huge pages of every size.
    fn free_mib(&self, folder: &str) -> u64 {
        let free = |size: String| {
            let kib: u64 = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
            Some(
                kib / 1024
                    * self.read(&format!("{folder}/hugepages/{size}/free_hugepages")).parse::<u64>().ok()?,
            )
        };
        self.names(&format!("{folder}/hugepages")).into_iter().filter_map(free).sum()
    }

    fn driver_of(&self, device: &str) -> String {
        let target =
            self.root.join(format!("sys/bus/pci/devices/{device}/driver")).read_link().unwrap_or_default();
        target.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.root.join(file)).unwrap_or_default().trim().to_owned()
    }

    fn names(&self, folder: &str) -> Vec<String> {
        let entries = self.root.join(folder).read_dir().into_iter().flatten().flatten();
        entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect()
    }
}

/// The kernel's form, such as `2-5,8`.
fn core_list(text: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    text.split(',').filter_map(range).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fault_has_its_remedy_and_goes_once_it_is_mended() {
        let root = tempfile::tempdir().unwrap();
        let write = |file: &str, text: &str| {
            std::fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(file), text).unwrap();
        };
        let bind = |driver: &str| {
            let link = root.path().join("sys/bus/pci/devices/0000:3b:00.0/driver");
            let _ = std::fs::remove_file(&link);
            std::os::unix::fs::symlink(format!("../../drivers/{driver}"), link).unwrap();
        };
        let remedies = |workers: &[usize]| {
            let needs = Needs { pci: vec!["0000:3b:00.0".into(); 2], workers: workers.into() };
            let checks = Machine { root: root.path(), needs }.examine();
            checks
                .into_iter()
                .skip(1)
                .filter_map(|check| Some(format!("{:?} {}", check.status, check.remedy?)))
                .collect::<Vec<_>>()
        };
        write("proc/cpuinfo", "vendor_id : GenuineIntel");
        write("sys/bus/pci/devices/0000:3b:00.0/numa_node", "1\n");
        write("sys/devices/system/node/node1/cpulist", "8-15\n");
        write("sys/devices/system/cpu/cpu9/node1", "");
        bind("ice");
        let expected = [
            "Fail echo vm.nr_hugepages=96 ",
            "intel_iommu=on",
            "Fail driverctl set-override 0000:3b:00.0 vfio-pci",
            "some of 8-15",
            "nohz_full=2 ",
        ];
        let found = remedies(&[2]);
        assert!(
            found.len() == 5 && found.iter().zip(expected).all(|(found, expected)| found.contains(expected)),
            "{found:#?}"
        );

        write("sys/kernel/mm/hugepages/hugepages-1048576kB/free_hugepages", "1\n");
        write("sys/kernel/iommu_groups/0/type", "");
        write("sys/devices/system/cpu/isolated", "2,8-9\n");
        write("sys/devices/system/cpu/cpu9/topology/thread_siblings_list", "9,25\n");
        bind(VFIO);
        let found = remedies(&[9]);
        assert!(
            found.len() == 2 && found[0].contains("node1/hugepages") && found[1].contains("cpu25/online"),
            "{found:#?}"
        );

        write("sys/devices/system/node/node1/hugepages/hugepages-1048576kB/free_hugepages", "1\n");
        write("sys/devices/system/cpu/isolated", "8-9,25\n");
        assert_eq!(remedies(&[9]), [""; 0]);
    }
}
