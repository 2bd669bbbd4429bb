//! Real Linux hosts talk through a simulated modem and Sheath.

use std::io::Write;
use std::process::Stdio;

use crate::support::*;

const POLICY: &str = r#"
[privacy]
root_certs = ["pki/root.pem"]

[submgt]
active = true
max_cpe_ip = 2
default_groups = { sub_upstream = 10 }

[[submgt.filter]]
group = 10
index = 1
protocol = 6
dst_port = 445
action = "drop"
"#;

/// Moves an interface to a namespace of its own, and gives it addresses that end in `number`.
fn host(place: &Place, interface: &str, number: u8) -> Namespace {
    let host = Namespace::new().unwrap();
    place.run(&format!("ip link set {interface} netns {}", host.0)).ok();
    host.set_ipv6(interface, true);
    // A packet socket sees frames before the kernel has split them or filled in their checksums.
    host.run(&format!("ethtool --offload {interface} tx off")).ok();
    host.run(&format!("ip address add 198.51.100.{number}/24 dev {interface}")).ok();
    host.run(&format!("ip address add 2001:db8::{number}/64 dev {interface} nodad")).ok();
    host.run(&format!("ip link set {interface} mtu 1986 up")).ok();
    host
}

#[test]
fn hosts_ping_and_connect_and_a_filter_blocks_one_port() {
    let _turn = exclusive();
    let Some(place) =
        Place::wired().filter(|_| ["ping", "nc", "ethtool"].into_iter().all(sheath_testkit::has_tool))
    else {
        return;
    };
    place.run("sheath pki pki --modems 1").ok();
    place.write("sheath.toml", format!("{DOMAIN}{POLICY}"));
    place.run("ip link add lan0 index 28672 up type veth peer name lan1").ok();
    let _daemon = place.daemon();
    let _modem = place.spawn("sheath sim --config sheath.toml --pki pki --cable net_af_packet0,iface=rf1 --lan net_af_packet1,iface=lan0 --seconds 600", "sim.log");
    eventually("the modem is online", || place.show("modems")["totals"]["online(pt)"] == 1);
    let (server, client) = (host(&place, "nsi1", 1), host(&place, "lan1", 2));

    let data: Vec<u8> =
        (0..500_000_u32).map(|number| b'a' + (number * number.count_ones() % 26) as u8).collect();
    let _blocked_listener = Process(Some(server.command("nc -6 -d -k -l 445").spawn().unwrap()));
    for address in ["198.51.100.1", "2001:db8::1"] {
        eventually("a ping is answered", || {
            client.run(&format!("ping -c 1 -W 1 {address}")).status == Some(0)
        });
        // Over IPv4 this fills a 2,000-byte frame. Over IPv6 it is fragmented.
        client.run(&format!("ping -c 1 -W 20 -s 1958 {address}")).ok();
        let received = std::fs::File::create(place.path("received")).unwrap();
        let mut listener = Process(Some(
            server.command(&format!("nc -n -d -l {address} 8080")).stdout(received).spawn().unwrap(),
        ));
        eventually("the server listens", || {
            ["8080", "445"].iter().all(|port| server.run("ss -Hltn").out.contains(port))
        });
        let mut sender =
            client.command(&format!("nc -n -N -w 30 {address} 8080")).stdin(Stdio::piped()).spawn().unwrap();
        sender.stdin.take().unwrap().write_all(&data).unwrap();
        assert!(sender.wait().unwrap().success() && listener.0.as_mut().unwrap().wait().unwrap().success());
        assert!(place.read("received").as_bytes() == data);

        let matches = || place.show("filters")["rules"][0]["matches"].as_u64();
        let before = matches();
        assert!(client.run(&format!("nc -n -v -z -w 1 {address} 445")).err.contains("timed out"));
        assert!(matches() > before);
    }
    server.run("ping -c 1 -W 20 198.51.100.2").ok();

    client.run("ip address add 198.51.100.3/24 dev lan1").ok();
    assert_eq!(client.run("ping -c 1 -W 1 -I 198.51.100.3 198.51.100.1").status, Some(1));
    assert!(
        place.read("daemon.log").contains("at 198.51.100.3 behind modem 02:cb:00:00:00:01: address-limit")
    );
}
