//! Virtual ports lose their peers and their interfaces, and come back.

use sheath_testkit::has_tool;

use crate::daemon::{SIM, prepared};
use crate::faults::{each_modem_passes_more, traffic};
use crate::support::*;

const CABLE: &str = "net_af_packet1,iface=rf0";

fn until_faults(place: &Place, what: &str, hold: impl Fn(&str) -> bool) {
    eventually(what, || hold(&place.show("runtime")["faults"].to_string()));
}

/// The daemon counts a frame before its port has taken it, so this also looks at the far ends.
fn passes_traffic(place: &Place) {
    let arrived = || {
        let count = |end| {
            place.run(&format!("ip -json -stats link show {end}")).json()[0]["stats64"]["rx"]["packets"]
                .as_u64()
        };
        ["nsi1", "rf1"].map(|end| count(end).unwrap())
    };
    until_faults(place, "the daemon is ready", |faults| faults == "[]");
    let before = arrived();
    each_modem_passes_more(place);
    eventually("frames come out", || arrived().iter().zip(before).all(|(&now, before)| now > before + 20));
}

/// `dpdk-testpmd` stands between the daemon's cable port and the simulator.
fn outlives_its_peer(ours: &str, theirs: &str) {
    let _turn = exclusive();
    let Some(place) = prepared(2, "").filter(|_| has_tool("dpdk-testpmd")) else { return };
    let [ours, theirs] =
        [ours, theirs].map(|device| device.replace("HERE", place.path(".").to_str().unwrap()));
    place.write(
        "sheath.toml",
        place.read("sheath.toml").replace(CABLE, &ours).replace("mtu = 1900", "mtu = 1500"),
    );
    let peer = || {
        // It cannot clear its own dead socket.
        let _ = std::fs::remove_file(place.path("theirs"));
        let core = sheath_daemon::host::allowed_cores()[0];
        let line = format!(
            "dpdk-testpmd --no-huge -m 128 --no-pci --no-shconf --no-telemetry --lcores=(0,1)@{core} --vdev={CABLE} \
             --vdev={theirs} -- --no-mlockall --total-num-mbufs=8192 --stats-period=600"
        );
        place.spawn(&line, "peer.log")
    };
    let daemon = place.daemon();
    until_faults(&place, "it waits for its peer", |faults| faults.contains("link of"));
    let mut running = peer();
    until_faults(&place, "the link is up", |faults| !faults.contains("link of"));
    let sim = traffic(&place, 2);
    let log = place.read("daemon.log").to_lowercase();
    // A vhost client says once that its server is not there yet.
    assert!(!log.replace("failed to connect: no such file", "").contains("fail"), "{log}");
    for signal in ["KILL", "INT"] {
        passes_traffic(&place);
        running.signal(signal);
        until_faults(&place, "it has missed its peer", |faults| faults.contains("link of"));
        running = peer();
    }
    passes_traffic(&place);

    daemon.signal("KILL");
    drop(running);
    let _again = (place.daemon(), peer());
    passes_traffic(&place);
    assert_eq!(sim.signal("INT").json()["mismatches"], 0);
}

#[test]
#[ignore = "long; `make test-long` runs it"]
fn a_memif_server_outlives_its_peer() {
    outlives_its_peer(
        "net_memif0,role=server,socket=HERE/ours,socket-abstract=no",
        "net_memif0,socket=HERE/ours,socket-abstract=no",
    );
}

#[test]
fn a_memif_client_outlives_its_peer() {
    outlives_its_peer("net_memif0", "net_memif0,role=server");
}

#[test]
#[ignore = "long; `make test-long` runs it"]
fn a_vhost_server_outlives_its_peer() {
    outlives_its_peer("net_vhost0,iface=ours", "virtio_user0,path=ours");
}

#[test]
#[ignore = "long; `make test-long` runs it"]
fn a_vhost_client_outlives_its_peer() {
    outlives_its_peer("net_vhost0,iface=theirs,client=1", "virtio_user0,path=theirs,server=1");
}

#[test]
#[ignore = "long; `make test-long` runs it"]
fn a_virtio_user_client_outlives_its_peer() {
    outlives_its_peer("virtio_user0,path=theirs", "net_vhost0,iface=theirs");
}

#[test]
fn a_virtio_user_server_outlives_its_peer() {
    outlives_its_peer("virtio_user0,path=ours,server=1", "net_vhost0,iface=ours,client=1");
}

#[test]
fn a_caller_that_never_returns_does_not_hold_a_virtio_user_server() {
    let _turn = exclusive();
    let Some(place) = prepared(1, "") else { return };
    place.write("sheath.toml", place.read("sheath.toml").replace(CABLE, "virtio_user0,path=ours,server=1"));
    let _daemon = place.daemon();
    std::os::unix::net::UnixStream::connect(place.path("ours")).unwrap();
    until_faults(&place, "the probe has given up", |faults| faults.contains("could not create"));
}

#[test]
fn a_tap_port_carries_the_mtu_that_it_shows() {
    let _turn = exclusive();
    let Some(place) = prepared(1, "") else { return };
    place.write(
        "sheath.toml",
        place.read("sheath.toml").replace("net_af_packet0,iface=nsi0", "net_tap0,iface=tap9"),
    );
    let _daemon = place.daemon();
    assert_eq!(
        place.show("runtime")["ports"][0]["mtu"],
        place.run("ip -json link show tap9").json()[0]["mtu"]
    );
}

#[test]
fn an_interface_that_is_made_anew_is_opened_anew() {
    let _turn = exclusive();
    let Some(place) = prepared(2, "") else { return };
    let _daemon = place.daemon();
    place.run("ip link delete rf0").ok();
    until_faults(&place, "it has missed the interface", |faults| faults.contains("the device was removed"));
    place.run("ip link add rf0 up type veth peer name rf1").ok();
    place.run("ip link set rf1 up").ok();
    until_faults(&place, "the link is up", |faults| !faults.contains("link of"));
    let summary = place.run(&format!("{SIM} --sizes 2004 --seconds 0.3")).json();
    assert!(summary["downstream_frames"].as_u64() > Some(0) && summary["lost"] == 0, "{summary}");
    assert_eq!(place.show("runtime")["ports"][1]["recoveries"], 1);
}

/// Each is process 1 of its own namespace, so the driver would give both the same fanout group.
#[test]
fn two_processes_may_have_one_name_for_their_packet_sockets() {
    let _turn = exclusive();
    let Some(place) = prepared(2, "") else { return };
    let alone = "unshare --pid --fork --kill-child sheath";
    let _daemon = place.daemon_by(alone);
    place.write("other.toml", place.read("sheath.toml").replace("sheath.sock", "other.sock"));
    place.run(&format!("{alone} check --rehearse --config other.toml")).ok();
    let sim =
        place.spawn(&format!("{} --seconds 600 --rate 200", SIM.replacen("sheath", alone, 1)), "sim.log");
    eventually("both modems have hosts", || place.show("cpe")["addresses"].as_array().unwrap().len() == 2);
    let sockets = place.run("ss --packet --extended --no-header").ok();
    assert!(sockets.matches("ring_rx").count() == 4 && !sockets.contains("fanout"), "{sockets}");
    drop(sim);
}

#[test]
fn a_port_sends_nothing_longer_than_its_mtu() {
    let _turn = exclusive();
    let Some(place) = prepared(1, "") else { return };
    place.write("sheath.toml", place.read("sheath.toml").replace("nsi0\"", "nsi0\"\nmtu = 1000"));
    let _daemon = place.daemon();
    let upstream = |size| place.run(&format!("{SIM} --sizes {size} --seconds 0.3 --rate 200")).json();
    assert_eq!(upstream(1018)["lost"], 0);
    assert!(!place.run("sheath show errors").ok().contains("too-long"));
    assert_eq!(upstream(1019)["upstream_frames"], 0);
    assert!(place.run("sheath show errors").ok().contains("too-long"));
    assert_eq!(place.show("runtime")["ports"][0]["mtu"], 1000);
}

#[test]
fn doctor_fails_where_the_daemon_would_and_gives_the_same_cause() {
    let _turn = exclusive();
    let Some(place) = Place::wired() else { return };
    place.write("plain", "kept");
    let _taken = std::os::unix::net::UnixListener::bind(place.path("taken")).unwrap();
    let cases = [
        ("net_af_packet1,iface=absent0", "no network interface named"),
        ("net_vhost0,iface=plain", "is not a socket"),
        ("net_vhost0,iface=taken", "another process listens on"),
        ("net_memif0,role=server,socket=/absent/a,socket-abstract=no", "this user cannot create"),
        ("net_memif0,role=server,socket=a,socket-abstract=no", "only an absolute path"),
    ];
    for (device, cause) in cases {
        place.write("sheath.toml", DOMAIN.replace(CABLE, device));
        place.run("sheath run --config sheath.toml").fails(1, cause);
        let doctor = place.run("sheath doctor --config sheath.toml");
        assert!(doctor.status == Some(1) && doctor.out.contains(cause), "{}", doctor.out);
        place.run("sheath doctor --config sheath.toml --no-trial").ok();
    }
    assert!(place.read("plain") == "kept" && place.path("taken").exists());
    place.write("sheath.toml", DOMAIN);
    assert!(place.run("sheath doctor --config sheath.toml").ok().contains("the ports open"));
    let _daemon = place.daemon();
    assert!(place.run("sheath doctor --config sheath.toml").ok().contains("the daemon is running"));
}
