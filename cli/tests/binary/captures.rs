//! The simulator's captures, looped by DPDK's own driver as a lab's generator would.

use sheath_testkit::has_tool;

use crate::daemon::{SIM, prepared};
use crate::support::*;

#[test]
fn the_captures_loop_with_no_loss_and_reach_every_modem() {
    let _turn = exclusive();
    let Some(place) = prepared(6, "suites = [\"des56\", \"aes128\"]").filter(|_| has_tool("tshark")) else {
        return;
    };
    let wired = place.read("sheath.toml").replace("nsi0\"", "nsi0\"\nvlan = 7");
    place.write("sheath.toml", &wired);
    let daemon = place.daemon();
    let record = format!("{SIM} --seconds 0.5 --sizes small --captures loops --capture-frames 600 --framing");
    place.run(&format!("{record} segments")).fails(2, "cannot hold segments");
    place.run(&format!("{record} frames,concatenations,fragments")).ok();
    let udp = place.run("tshark -r loops/downstream.pcap -Y vlan.id==7&&udp -T fields -e eth.dst").ok();
    assert_eq!((udp.lines().count(), udp.matches("02:cc:00:00:00:05").count()), (600, 100));

    // A warm restart keeps the keys and the hosts.
    daemon.signal("TERM").ok();
    let looped = |port, name| format!("net_pcap{port},rx_pcap=loops/{name}.pcap,infinite_rx=1");
    let text = wired.replace("net_af_packet0,iface=nsi0", &looped(0, "downstream"));
    let text = text.replace("net_af_packet1,iface=rf0", &looped(1, "upstream"));
    place.write("sheath.toml", text.replace("mtu =", "remote_mac = \"02:dd:00:00:00:01\"\nmtu ="));
    let _daemon = place.daemon();
    eventually("each modem has had its share of twenty loops", || {
        let modems = place.show("modems")["modems"].take();
        (0..6).all(|modem| {
            ["downstream", "upstream"].iter().all(|&way| modems[modem][way]["frames"].as_u64() > Some(2000))
        })
    });
    assert_eq!(place.show("errors")["drops"], serde_json::json!([]));
}
