//! The package under its systemd unit, set up with the manual's own commands and its first example.

use std::sync::LazyLock;

use crate::guest::*;
use crate::support::*;

const INSTALL: &str = include_str!("../../../docs/install.md");
const CONFIGURATION: &str = include_str!("../../../docs/configuration.md");

/// The first example after a heading, with the guest's NICs for the manual's.
fn example(page: &str, heading: &str) -> String {
    let block = page.split_once(heading).unwrap().1.split("```").nth(1).unwrap().split_once('\n').unwrap().1;
    block.replace("0000:3b:00.0", NETWORK).replace("0000:3b:00.1", CABLE)
}

fn follow(guest: &mut Guest, heading: &str) {
    example(INSTALL, heading).lines().for_each(|line| _ = guest.run(line.trim()));
}

fn installed(has_iommu: bool) -> Guest {
    static PACKAGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let (place, deploy) = (Place::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy"));
        let package = place.run(&format!("{deploy}/build-deb.sh sheath .")).ok();
        place.run(&format!("{deploy}/guest/disk.sh {} {}", tools().display(), package.trim())).ok();
        std::fs::read(package.trim()).unwrap()
    });
    let (turn, package) = (exclusive(), &*PACKAGE);
    let mut guest = Guest::boot(Build { nics: &["e1000e"; 3], has_iommu, has_disk: true }, turn);
    guest.place.write("sheath_0.1.0_amd64.deb", package);
    guest.place.write("sheath.toml", example(CONFIGURATION, "# Configuration"));
    guest.place.write("docsis-root.pem", guest.place.read("pki/root.pem"));
    follow(&mut guest, "### 1.");
    guest.run("cp sheath.toml docsis-root.pem /etc/sheath");
    guest
}

fn serves_as_its_own_user(guest: &mut Guest) {
    follow(guest, "### 4.");
    assert_eq!(guest.run("ps -o user= -p $(systemctl show --value -p MainPID sheath)").trim(), "sheath");
    assert_whole(&guest.simulate("--sizes 64,1518,2004 --seconds 2"));
}

#[test]
#[ignore = "boots a guest"]
fn with_an_iommu() {
    let mut guest = installed(true);
    guest.fails("sheath doctor", &format!("driverctl set-override {CABLE} vfio-pci"));
    follow(&mut guest, "### 3.");
    guest.run(&format!("driverctl set-override {THIRD} vfio-pci"));
    serves_as_its_own_user(&mut guest);
    let owners = "stat -c %U /dev/vfio/[0-9]* | sort | xargs";
    assert_eq!(guest.run(owners).trim(), "root sheath sheath", "a virtual machine's device is not granted");

    // Now udev must give the NIC's new file to the daemon.
    let sim = guest.traffic();
    // Linux's own driver would only have to be unbound again.
    guest.run("echo 0 > /sys/bus/pci/drivers_autoprobe");
    guest.unplug_cable_nic();
    guest.plug_cable_nic("e1000e");
    guest.run(&format!("udevadm settle; driverctl set-override {CABLE} vfio-pci & true"));
    guest.until("driverctl has ended", |guest| !guest.attempt("pgrep driverctl").0);
    guest.passes_traffic();

    guest.run("systemctl kill --signal KILL sheath");
    guest.until("systemd has started it again", |guest| {
        guest.run("systemctl show -p NRestarts -p SubState sheath") == "NRestarts=1\nSubState=running\n"
    });
    guest.passes_traffic();
    assert_eq!(guest.show("runtime")["domains"][0]["messages"]["key_requests"], 0, "the start was warm");
    assert_eq!(sim.signal("INT").json()["mismatches"], 0);
}

#[test]
#[ignore = "boots a guest"]
fn without_an_iommu() {
    let mut guest = installed(false);
    guest.fails("sheath doctor", "it is off, and vfio-pci needs it");
    follow(&mut guest, "### Without an IOMMU");
    guest.run("sysctl vm.nr_hugepages=256");
    let drop_ins = "/etc/systemd/system/sheath.service.d";
    guest.run(&format!("mv {drop_ins} /tmp/aside; systemctl daemon-reload"));
    guest.fails("sheath doctor", "/usr/share/sheath/no-iommu.conf");
    guest.run(&format!("mv /tmp/aside {drop_ins}; systemctl daemon-reload"));
    serves_as_its_own_user(&mut guest);
}
