//! Each driver passes traffic, and comes back from each fault.

use crate::guest::*;

fn configuration(eal_args: &str, domains: &str) -> String {
    format!(
        "state_dir = \"/tmp/state\"\ndpdk.eal_args = [{eal_args}]\n{domains}\n\
         [privacy]\nroot_certs = [\"pki/root.pem\"]\nsuites = [\"aes256\", \"aes128\", \"des56\", \"des40\"]\n"
    )
}

/// Each of `network` and `cable` is a device in quotes, with any further keys.
fn domain(number: u8, network: &str, cable: &str) -> String {
    format!(
        "[[domain]]\nif_index = {number}\nmac = \"02:00:00:00:00:0{number}\"\nnetwork = {{ device = {network} }}\n\
         cable = {{ device = {cable}, local_ip = \"192.0.2.{number}\", remote_ip = \"192.0.2.9\", \
         depi_id = {number}1, uepi_id = {number}2 }}\n"
    )
}

fn serves_and_recovers(model: &str) {
    let mut guest = Guest::with(&[model, model]);
    let shared =
        |number| domain(number, &format!("{NETWORK:?}, vlan = {number}0"), &format!("{CABLE:?}, mtu = 1900"));
    guest.place.write("sheath.toml", configuration("", &(shared(1) + &shared(2))));
    guest.fails("sheath run --config sheath.toml", &format!("driverctl set-override {NETWORK} vfio-pci"));
    guest.bind(NETWORK);
    guest.bind(CABLE);
    guest.start();
    let log = guest.place.read("daemon.log").to_lowercase();
    assert!(!log.contains("fail") && !log.contains("error"), "{log}");
    for domain in [2, 1] {
        let every = "--framing frames,concatenations,fragments,segments --sizes 64,700,1518,2004";
        assert_whole(&guest.simulate(&format!("--domain {domain} {every} --seconds 3")));
    }
    let ports = guest.show("runtime")["ports"].take();
    assert!([0, 1].iter().all(|&port| ports[port]["steering"] == "software"), "{ports}");

    let sim = guest.traffic();
    guest.tell("set_link nic-rf1 off");
    guest.until_fault(&format!("the link of {CABLE} is down"));
    guest.tell("set_link nic-rf1 on");
    guest.passes_traffic();

    guest.unplug_cable_nic();
    guest.until_fault("the device was removed");
    guest.plug_cable_nic(model);
    guest.bind(CABLE);
    guest.passes_traffic();
    assert_eq!(guest.show("runtime")["ports"][1]["recoveries"], 1);

    guest.kill();
    guest.start();
    guest.passes_traffic();
    assert_eq!(guest.show("runtime")["domains"][0]["messages"]["key_requests"], 0, "the start was warm");
    assert_eq!(sim.signal("INT").json()["mismatches"], 0);
}

#[test]
#[ignore = "boots a guest"]
fn e1000e() {
    serves_and_recovers("e1000e");
}

#[test]
#[ignore = "boots a guest"]
fn vmxnet3() {
    serves_and_recovers("vmxnet3");
}

#[test]
#[ignore = "boots a guest"]
fn virtio() {
    serves_and_recovers(&format!("{VIRTIO},host_mtu=9000"));
}

#[test]
#[ignore = "boots a guest"]
fn a_network_of_1500_bytes_carries_what_fits_and_counts_the_rest() {
    let narrow = format!("{VIRTIO},host_mtu=1500");
    let mut guest = Guest::with(&[&narrow, &narrow]);
    guest.bind(NETWORK);
    guest.bind(CABLE);
    let write = |guest: &Guest, more: &str| {
        guest.place.write(
            "sheath.toml",
            configuration("", &domain(1, &format!("{NETWORK:?}{more}"), &format!("{CABLE:?}"))),
        );
    };
    write(&guest, ", mtu = 1986");
    guest.fails("sheath run --config sheath.toml", "carries frames of at most 1514 bytes, not 2000");
    write(&guest, "");
    guest.start();
    assert!(guest.place.read("daemon.log").contains(&format!("{NETWORK} has an MTU of 1500")));
    assert_whole(&guest.simulate("--sizes 64,1518 --seconds 2"));
    guest.simulate("--sizes 1519 --seconds 1");
    assert!(guest.run("sheath show errors").contains("too-long"));
    guest.fails("sheath check --rehearse --config sheath.toml", "another process has /dev/vfio/");
}

/// Packets cross from each port's buffers to the other, whichever memory DPDK has.
#[test]
#[ignore = "boots a guest"]
fn virtual_ports_work_beside_a_pci_one() {
    let mut guest = Guest::with(&["e1000e", "e1000e"]);
    guest.bind(NETWORK);
    guest.bind(CABLE);
    let pairs = [
        (r#""--no-huge", "-m", "256", "--no-shconf""#, "net_memif0", "net_memif0,role=server"),
        ("", "net_vhost0,iface=/tmp/first,client=1", "virtio_user0,path=/tmp/first,server=1"),
        ("", "virtio_user0,path=/tmp/second", "net_vhost0,iface=/tmp/second"),
    ];
    for (eal_args, ours, theirs) in pairs {
        guest.place.write(
            "sheath.toml",
            configuration(eal_args, &domain(1, &format!("{NETWORK:?}"), &format!("{ours:?}"))),
        );
        guest.start();
        guest.run(&format!(
            "dpdk-testpmd --in-memory --single-file-segments --lcores '(0,1)@1' --allow {CABLE} --vdev {theirs} \
             -- --no-mlockall --total-num-mbufs 8192 --stats-period 600 >peer.log 2>&1 & peer=$!"
        ));
        let sim = guest.traffic();
        assert_eq!(sim.signal("INT").json()["mismatches"], 0);
        guest.kill();
        guest.attempt("kill -KILL $peer; wait $peer; rm -r /tmp/state");
    }
}

/// Such a function cannot be promiscuous, so the domain's frames reach it only by its address filter.
#[test]
#[ignore = "boots a guest"]
fn a_virtual_function_recovers_from_a_reset_of_its_physical_function() {
    let mut guest = Guest::with(&["e1000e", "igb"]);
    let physical = format!("/sys/bus/pci/devices/{CABLE}");
    guest.run(&format!(
        "load igb; echo 1 > {physical}/sriov_numvfs; pf=$(ls {physical}/net); /bin/ip link set $pf up"
    ));
    let function = guest.run(&format!("basename $(readlink {physical}/virtfn0)")).trim().to_owned();
    guest.bind(NETWORK);
    guest.bind(&function);
    guest.place.write(
        "sheath.toml",
        configuration("", &domain(1, &format!("{NETWORK:?}"), &format!("{function:?}"))),
    );
    guest.fails("sheath doctor --config sheath.toml", "vf 0 trust on spoofchk off");
    guest.run("/bin/ip link set $pf vf 0 trust on spoofchk off; sheath doctor --config sheath.toml");
    guest.start();
    let sim = guest.traffic();
    for reset in
        ["/bin/ip link set $pf down; sleep 3; /bin/ip link set $pf up", "/bin/ip link set $pf mtu 3000"]
    {
        let recoveries = |guest: &mut Guest| guest.show("runtime")["ports"][1]["recoveries"].as_u64();
        let before = recoveries(&mut guest);
        guest.run(reset);
        guest.until("the port has started again", |guest| recoveries(guest) > before);
        guest.passes_traffic();
    }
    let log = guest.place.read("daemon.log");
    assert!(log.contains("reset") && !log.contains("has hung"), "{log}");
    assert_eq!(sim.signal("INT").json()["mismatches"], 0);
}
