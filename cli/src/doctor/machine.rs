//! The checks that only read the machine's settings.

use dpdk::Device;
use sheath_daemon::nics::{Machine, Obstacle};
use sheath_dataplane::cipher::Kernel;

use super::check::{Check, Status};

/// For DPDK itself, and for the drivers' rings.
const BASE_MIB: u64 = 128;

/// What the daemon will ask of the machine.
#[derive(Default)]
pub(super) struct Needs {
    pub(super) ports: Vec<Port>,
    pub(super) workers: Vec<usize>,
    pub(super) no_huge: bool,
    /// Then it has its huge pages already.
    pub(super) is_running: bool,
}

pub(super) struct Port {
    pub(super) device: Device,
    /// Of buffers.
    pub(super) mib: u64,
    pub(super) is_promiscuous: bool,
}

pub(super) fn examine(machine: &Machine, needs: &Needs) -> Vec<Check> {
    let survey = Survey { machine, needs };
    let nics: Vec<String> = needs.ports.iter().filter_map(|port| port.device.pci_address()).collect();
    let mut checks = vec![processor(), survey.huge_pages(), survey.iommu(&nics)];
    if nics.is_empty() {
        checks.push(Check::ok("Driver", "no PCI device is configured, so there is none to bind".into()));
        checks.push(Check::ok("NUMA", format!("the worker cores are on nodes {:?}", survey.worker_nodes())));
    }
    checks.extend(needs.ports.iter().flat_map(|port| survey.driver(&port.device)));
    checks.extend(nics.iter().map(|address| survey.numa(address)));
    checks.push(survey.isolation());
    checks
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

struct Survey<'a> {
    machine: &'a Machine,
    needs: &'a Needs,
}

impl Survey<'_> {
    fn huge_pages(&self) -> Check {
        let buffers: u64 = self.needs.ports.iter().map(|port| port.mib).sum();
        let (free, wanted) = (self.machine.free_mib("sys/kernel/mm"), BASE_MIB + buffers);
        let finding = format!("{free} MiB are free, and Sheath needs {wanted} to start");
        if free >= wanted || self.needs.is_running && !self.needs.no_huge {
            return Check::ok("Huge pages", finding);
        }
        let pages = self.reserved_pages("sys/kernel/mm") + (wanted - free).div_ceil(2);
        let remedy =
            format!("echo vm.nr_hugepages={pages} > /etc/sysctl.d/80-sheath.conf && sysctl --system");
        match self.needs.no_huge || self.needs.ports.is_empty() {
            true => {
                Check::bad("Huge pages", Status::Warn, finding + ", unless it runs with --no-huge", remedy)
            }
            false => Check::bad("Huge pages", Status::Fail, finding, remedy),
        }
    }

    fn iommu(&self, nics: &[String]) -> Check {
        let is_real = |group: &String| {
            self.machine.read(&format!("sys/kernel/iommu_groups/{group}/name")) != "vfio-noiommu"
        };
        let groups = self.machine.names("sys/kernel/iommu_groups").into_iter().filter(is_real).count();
        let is_waived = self.machine.read("sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
        if groups > 0 && !nics.iter().any(|address| self.machine.lacks_iommu(address)) {
            return Check::ok("IOMMU", format!("it is on, with {groups} groups"));
        }
        let is_intel = self.machine.read("proc/cpuinfo").contains("GenuineIntel");
        let remedy = boot_with(if is_intel { "intel_iommu=on iommu=pt" } else { "iommu=pt" });
        let needs_one =
            |address: &String| !self.machine.is_bifurcated(address) && !self.machine.lacks_iommu(address);
        let is_needed = !is_waived && nics.iter().any(needs_one);
        let state = match is_needed || nics.iter().all(|address| self.machine.is_bifurcated(address)) {
            true => "it is off, and vfio-pci needs it",
            false => "the NICs run without one, so they can write to all memory",
        };
        let finding = format!("{state}. Turn on VT-d or AMD-Vi in the firmware, then");
        Check::bad("IOMMU", if is_needed { Status::Fail } else { Status::Warn }, finding, remedy)
    }

    fn driver(&self, device: &Device) -> Vec<Check> {
        let fail = |Obstacle { finding, remedy }| Check::bad("Driver", Status::Fail, finding, remedy);
        let Some(address) = device.pci_address() else {
            return self.machine.virtual_obstacle(device).map(fail).into_iter().collect();
        };
        match self.machine.obstacles(&address) {
            none if none.is_empty() => {
                vec![Check::ok(
                    "Driver",
                    format!("{address} is bound to {}", self.machine.driver_of(&address)),
                )]
            }
            obstacles => obstacles.into_iter().map(fail).collect(),
        }
    }

    fn numa(&self, address: &str) -> Check {
        let Some(node) = self.node_of(address) else {
            return Check::ok("NUMA", format!("{address} belongs to no node"));
        };
        let folder = format!("sys/devices/system/node/node{node}");
        let is_there =
            |port: &&Port| port.device.pci_address().and_then(|other| self.node_of(&other)) == Some(node);
        let wanted: u64 = self.needs.ports.iter().filter(is_there).map(|port| port.mib).sum();
        let free = self.machine.free_mib(&folder);
        if free < wanted && !self.needs.no_huge && !self.needs.is_running {
            let pages = self.reserved_pages(&folder) + (wanted + BASE_MIB - free).div_ceil(2);
            let finding = format!(
                "{address} is on node {node}, where {free} MiB of huge pages are free and the ports need {wanted}"
            );
            Check::bad(
                "NUMA",
                Status::Fail,
                finding,
                format!("echo {pages} > /{folder}/hugepages/hugepages-2048kB/nr_hugepages"),
            )
        } else if !self.worker_nodes().contains(&node) {
            let remedy = format!(
                "Add to dpdk.worker_cores some of {}",
                self.machine.read(&format!("{folder}/cpulist"))
            );
            Check::bad(
                "NUMA",
                Status::Warn,
                format!("{address} is on node {node}, and no worker core is"),
                remedy,
            )
        } else {
            Check::ok("NUMA", format!("{address} has workers and huge pages on its node, {node}"))
        }
    }

    fn isolation(&self) -> Check {
        let (isolated, workers) =
            (core_list(&self.machine.read("sys/devices/system/cpu/isolated")), &self.needs.workers);
        let list = workers.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        let sibling = workers.iter().find_map(|core| {
            let threads = core_list(
                &self
                    .machine
                    .read(&format!("sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list")),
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
            .flat_map(|core| self.machine.names(&format!("sys/devices/system/cpu/cpu{core}")));
        let mut nodes: Vec<usize> =
            entries.filter_map(|name| name.strip_prefix("node")?.parse().ok()).collect();
        nodes.dedup();
        nodes
    }

    fn node_of(&self, address: &str) -> Option<usize> {
        self.machine.read(&format!("sys/bus/pci/devices/{address}/numa_node")).parse().ok()
    }

    fn reserved_pages(&self, folder: &str) -> u64 {
        self.machine.read(&format!("{folder}/hugepages/hugepages-2048kB/nr_hugepages")).parse().unwrap_or(0)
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

    const NIC: &str = "sys/bus/pci/devices/0000:3b:00.0";

    struct Fake(tempfile::TempDir);

    impl Fake {
        /// With one NIC on node 1, and DPDK from Debian 12.
        fn new(vendor: &str, device: &str) -> Self {
            let fake = Self(tempfile::tempdir().unwrap());
            fake.write("proc/cpuinfo", "vendor_id : GenuineIntel");
            fake.write("proc/self/maps", "7f00-7f01 r--p 0 fe:00 9  /usr/lib/librte_eal.so.23.0\n");
            fake.write("usr/lib/dpdk/pmds-23.0/librte_net_ring.so.23", "");
            for (file, text) in [("vendor", vendor), ("device", device), ("numa_node", "1\n")] {
                fake.write(&format!("{NIC}/{file}"), text);
            }
            fake.write("sys/devices/system/node/node1/cpulist", "8-15\n");
            fake.write("sys/devices/system/cpu/cpu9/node1", "");
            fake
        }

        fn write(&self, file: &str, text: &str) {
            std::fs::create_dir_all(self.0.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(self.0.path().join(file), text).unwrap();
        }

        fn bind(&self, device: &str, driver: &str) {
            self.write(&format!("{device}/enable"), "");
            let link = self.0.path().join(device).join("driver");
            let _ = std::fs::remove_file(&link);
            std::os::unix::fs::symlink(format!("../../drivers/{driver}"), link).unwrap();
        }

        fn tune(&self, pages_on_the_node: &str) {
            self.write("sys/kernel/mm/hugepages/hugepages-1048576kB/free_hugepages", "1\n");
            self.write(
                "sys/devices/system/node/node1/hugepages/hugepages-2048kB/free_hugepages",
                pages_on_the_node,
            );
            self.write("sys/devices/system/cpu/isolated", "2,8-9\n");
        }

        #[track_caller]
        fn needs(&self, worker: usize, expected: &[&str]) {
            let ports = vec![Port { device: Device::new("3b:00.0"), mib: 112, is_promiscuous: true }];
            let checks = examine(
                &Machine { root: self.0.path().into() },
                &Needs { ports, workers: vec![worker], ..Needs::default() },
            );
            let found: Vec<_> = checks
                .into_iter()
                .skip(1)
                .filter_map(|check| Some(format!("{:?} {}", check.status, check.remedy?)))
                .collect();
            let agree = found.iter().zip(expected).all(|(found, expected)| found.contains(expected));
            assert!(agree && found.len() == expected.len(), "{found:#?}");
        }
    }

    #[test]
    fn each_fault_has_its_remedy_and_goes_once_it_is_mended() {
        let fake = Fake::new("0x8086", "0x1592");
        fake.bind(NIC, "ice");
        fake.needs(
            2,
            &[
                "Fail echo vm.nr_hugepages=120 ",
                "intel_iommu=on",
                "Fail apt install librte-net-ice23",
                "Fail driverctl set-override 0000:3b:00.0 vfio-pci",
                "Fail apt install firmware-",
                "Fail echo 120 > /sys/devices/system/node/node1/",
                "nohz_full=2 ",
            ],
        );

        fake.tune("55");
        fake.write("sys/kernel/iommu_groups/0/type", "");
        fake.write("usr/lib/dpdk/pmds-23.0/librte_net_ice.so.23", "");
        fake.write("lib/firmware/intel/ice/ddp/ice.pkg", "");
        fake.write("sys/devices/system/cpu/cpu9/topology/thread_siblings_list", "9,25\n");
        fake.write(&format!("{NIC}/iommu_group/devices/0000:3b:00.1"), "");
        fake.bind("sys/bus/pci/devices/0000:3b:00.1", "ice");
        fake.bind(NIC, "vfio-pci");
        fake.needs(9, &["Fail driverctl set-override 0000:3b:00.1", "node1/hugepages", "cpu25/online"]);

        fake.tune("56");
        fake.bind("sys/bus/pci/devices/0000:3b:00.1", "vfio-pci");
        fake.needs(2, &["some of 8-15"]);
        fake.write("sys/devices/system/cpu/isolated", "8-9,25\n");
        fake.needs(9, &[]);
    }

    #[test]
    fn vfio_without_an_iommu_is_not_taken_for_one() {
        let fake = Fake::new("0x1234", "0x0001");
        fake.tune("56");
        fake.bind(NIC, "vfio-pci");
        fake.write("sys/kernel/iommu_groups/0/name", "vfio-noiommu\n");
        fake.needs(9, &["Fail echo 'GRUB"]);
        fake.write("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y\n");
        fake.needs(9, &["Warn echo 'GRUB"]);
    }

    #[test]
    fn uio_passes_only_where_no_iommu_is_in_its_way() {
        let fake = Fake::new("0x1234", "0x0001");
        fake.tune("56");
        fake.bind(NIC, "uio_pci_generic");
        fake.needs(9, &["Warn echo 'GRUB"]);
        fake.write(&format!("{NIC}/iommu_group/type"), "DMA-FQ\n");
        fake.needs(9, &["Warn echo 'GRUB", "Fail driverctl set-override 0000:3b:00.0 vfio-pci"]);
    }

    #[test]
    fn a_mellanox_nic_stays_on_its_kernel_driver() {
        let fake = Fake::new("0x15b3", "0x1017");
        fake.tune("56");
        fake.bind(NIC, "vfio-pci");
        fake.needs(9, &["Warn echo 'GRUB", "librte-net-mlx5-23", "driverctl unset-override 0000:3b:00.0"]);
        fake.bind(NIC, "mlx5_core");
        fake.needs(9, &["Warn echo 'GRUB", "librte-net-mlx5-23"]);
    }
}
