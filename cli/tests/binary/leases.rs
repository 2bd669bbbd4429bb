//! ISC dhclient behind simulated modems, with Kea as its server. Debian's Kea has no lease query, so ISC dhcpd answers those.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::daemon::prepared;
use crate::support::*;

const ROUTER: &str = "02:aa:00:00:00:01";
const MODEMS: [&str; 2] = ["02:cb:00:00:00:01", "02:cb:00:00:00:02"];
const SERVER: [&str; 2] = ["198.51.100.1", "2001:db8::1"];

/// It only adds addresses, so that a test can see Sheath stop one that the client has given up.
const CLIENT_SCRIPT: &str = r#"#!/bin/sh
[ -z "$new_ip_address" ] || ip address replace "$new_ip_address/24" dev "$interface"
[ -z "$new_ip6_address" ] || ip address replace "$new_ip6_address/64" dev "$interface" nodad
[ -z "$new_ip6_prefix" ] || ip address replace "${new_ip6_prefix%/*}1/128" dev "$interface" nodad
exit 0
"#;

struct Network {
    place: Place,
    server: Namespace,
    home: Namespace,
}

impl Network {
    /// The home has `lan1` behind the first modem and `lan3` behind the second. The server also reaches the daemon's machine.
    fn new(submgt: &str) -> Option<Self> {
        let place =
            prepared(2, &format!("[submgt]\nactive = true\nverify_source = true\nmove_after = 2\n{submgt}"))?;
        for program in ["kea-dhcp4", "kea-dhcp6", "dhcpd", "dhclient"] {
            // Debian's AppArmor profiles keep the installed programs out of a test's folder.
            if std::fs::copy(format!("/usr/sbin/{program}"), place.path(program)).is_err() {
                sheath_testkit::skip(&format!("{program} is not installed"));
                return None;
            }
        }
        place.write("script", CLIENT_SCRIPT);
        place.write("dhclient.conf", "initial-interval 1; backoff-cutoff 2; reboot 2;");
        std::fs::set_permissions(place.path("script"), PermissionsExt::from_mode(0o755)).unwrap();
        for (near, far, index) in
            [("lan0", "lan1", 0x7000), ("lan2", "lan3", 0x9000), ("mgt0", "mgt1", 0xb000)]
        {
            place.run(&format!("ip link add {near} index {index} up type veth peer name {far}")).ok();
        }
        let (server, home) = (Namespace::new()?, Namespace::new()?);
        for (namespace, interface) in [(&server, "nsi1"), (&server, "mgt1"), (&home, "lan1"), (&home, "lan3")]
        {
            place.run(&format!("ip link set {interface} netns {}", namespace.0)).ok();
        }
        ["lan1", "lan3"]
            .iter()
            .for_each(|lan| _ = home.run(&format!("ip link set {lan} address {ROUTER}")).ok());
        plug_in(&server, "nsi1", &["198.51.100.1/24", "2001:db8::1/64"]);
        plug_in(&server, "mgt1", &["203.0.113.1/24", "2001:db8:f::1/64"]);
        plug_in(place.namespace.as_ref()?, "mgt0", &["203.0.113.2/24", "2001:db8:f::2/64"]);
        Some(Self { place, server, home })
    }

    fn start(&self) -> [Process; 2] {
        let daemon = self.place.daemon();
        let lans = "--lan net_af_packet1,iface=lan0 --lan net_af_packet2,iface=lan2";
        let sim = format!(
            "sheath sim --config sheath.toml --pki pki --cable net_af_packet0,iface=rf1 {lans} --seconds 600"
        );
        let sim = self.place.spawn(&sim, "sim.log");
        eventually("the modems are online", || self.place.show("modems")["totals"]["online(pt)"] == 2);
        [daemon, sim]
    }

    fn spawn(&self, namespace: &Namespace, line: &str) -> Process {
        let folder = self.place.path("");
        let mut command = namespace.command(&line.replace('@', folder.to_str().unwrap()));
        command
            .envs(["KEA_PIDFILE_DIR", "KEA_LOCKFILE_DIR", "KEA_DHCP_DATA_DIR"].map(|name| (name, &folder)));
        Process(Some(command.spawn().unwrap()))
    }

    fn kea(&self, family: u8, subnet: Value) -> Process {
        let mut settings = json!({
            "interfaces-config": { "interfaces": ["nsi1"] },
            "lease-database": { "type": "memfile", "persist": false },
            "valid-lifetime": 600, "renew-timer": 2, "rebind-timer": 4,
            "loggers": [{ "name": format!("kea-dhcp{family}"), "severity": "WARN", "output_options": [{ "output": "stderr" }] }],
            format!("subnet{family}"): [subnet],
        });
        if family == 6 {
            (settings["server-id"], settings["preferred-lifetime"]) =
                (json!({ "type": "LL", "persist": false }), json!(600));
        }
        self.place
            .write(&format!("kea{family}.json"), json!({ format!("Dhcp{family}"): settings }).to_string());
        self.spawn(&self.server, &format!("@kea-dhcp{family} -c @kea{family}.json"))
    }

    fn kea6(&self, prefix: &str) -> Process {
        let pools = (
            json!([{ "pool": "2001:db8::100-2001:db8::100" }]),
            json!([{ "prefix": prefix, "prefix-len": 56, "delegated-len": 56 }]),
        );
        self.kea(6, json!({ "id": 1, "subnet": "2001:db8::/64", "interface": "nsi1", "pools": pools.0, "pd-pools": pools.1 }))
    }

    /// `mode` is `-d` to run, or `-r` to release.
    fn dhclient(&self, interface: &str, mode: &str, ipv6: &str) -> [Process; 2] {
        [(4, "-4"), (6, ipv6)].map(|(family, asks)| {
            let files = format!("-cf @dhclient.conf -sf @script -lf @client{family}.leases --no-pid");
            self.spawn(&self.home, &format!("@dhclient {mode} -q {asks} {files} {interface}"))
        })
    }

    /// The first modem's leases, and the second's.
    fn leases(&self) -> [Vec<String>; 2] {
        let all = self.place.show("cpe")["addresses"].take();
        MODEMS.map(|modem| {
            let own = all
                .as_array()
                .unwrap()
                .iter()
                .filter(|row| row["modem"] == modem && row["origin"] == "leased");
            let mut own: Vec<String> = own.map(|row| row["address"].as_str().unwrap().into()).collect();
            own.sort();
            own
        })
    }

    fn reaches_the_server(&self, source: &str) -> bool {
        let server = SERVER[usize::from(source.contains(':'))];
        self.home.run(&format!("ping -c 1 -W 1 -I {source} {server}")).status == Some(0)
    }
}

fn plug_in(namespace: &Namespace, interface: &str, addresses: &[&str]) {
    namespace.set_ipv6(interface, true);
    // A packet socket sees frames before the kernel has filled in their checksums.
    namespace.run(&format!("ethtool --offload {interface} tx off")).ok();
    for address in addresses {
        namespace
            .run(&format!(
                "ip address add {address} dev {interface}{}",
                if address.contains(':') { " nodad" } else { "" }
            ))
            .ok();
    }
    namespace.run(&format!("ip link set {interface} up")).ok();
    eventually("it has a link-local address", || {
        namespace
            .run(&format!("ip -6 address show dev {interface} scope link -tentative"))
            .out
            .contains("fe80")
    });
}

#[test]
fn a_router_leases_renews_changes_its_prefix_moves_and_releases() {
    let _turn = exclusive();
    let Some(network) = Network::new("") else { return };
    let (place, _running) = (&network.place, network.start());
    let _kea4 = network
        .kea(4, json!({ "id": 1, "subnet": "198.51.100.0/24", "pools": [{ "pool": "198.51.100.100/32" }] }));
    let kea6 = network.kea6("2001:db8:1::");
    network.server.run("ip route add 2001:db8::/40 via 2001:db8::100").ok();
    plug_in(&network.home, "lan1", &[]);
    let client = network.dhclient("lan1", "-d", "-6 -N -P");
    let leased = |prefix: &str| ["198.51.100.100/32", prefix, "2001:db8::100/128"].map(String::from).to_vec();
    eventually("it has its leases", || network.leases() == [leased("2001:db8:1::/56"), vec![]]);
    for source in ["198.51.100.100", "2001:db8::100", "2001:db8:1::1"] {
        eventually(source, || network.reaches_the_server(source));
    }
    network.home.run("ip address add 198.51.100.7/32 dev lan1").ok();
    assert!(
        !network.reaches_the_server("198.51.100.7")
            && place.run("sheath show errors").ok().contains("unverified-source")
    );
    network.home.run("ip address delete 198.51.100.7/32 dev lan1").ok();

    for address in leased("2001:db8:1::/56") {
        let (mut last, row) = (u64::MAX, |row: &&Value| row["address"] == address);
        eventually("a renewal adds to the time left", || {
            let left =
                place.show("cpe")["addresses"].as_array().unwrap().iter().find(row).unwrap()["seconds_left"]
                    .as_u64()
                    .unwrap();
            std::mem::replace(&mut last, left) < left
        });
    }

    kea6.signal("TERM");
    let _kea6 = network.kea6("2001:db8:2::");
    eventually("only the new prefix is held", || network.leases()[0] == leased("2001:db8:2::/56"));
    eventually("the new prefix works", || network.reaches_the_server("2001:db8:2::1"));
    assert!(!network.reaches_the_server("2001:db8:1::1"));

    drop(client);
    ["ip link set lan1 down", "ip address flush lan1"]
        .iter()
        .for_each(|line| _ = network.home.run(line).ok());
    plug_in(&network.home, "lan3", &[]);
    for family in [4, 6] {
        let name = format!("client{family}.leases");
        place.write(&name, place.read(&name).replace("lan1", "lan3"));
    }
    let client = network.dhclient("lan3", "-d", "-6 -N -P");
    eventually("it has moved", || network.leases() == [vec![], leased("2001:db8:2::/56")]);
    for source in ["198.51.100.100", "2001:db8:2::1"] {
        eventually(source, || network.reaches_the_server(source));
    }
    assert!(
        place.read("daemon.log").contains(&format!("host {ROUTER} has moved from modem {} to", MODEMS[0]))
    );

    drop(client);
    let _releasing = network.dhclient("lan3", "-r", "-6 -N -P");
    eventually("it has released them", || network.leases().concat().is_empty());
    assert!(!network.reaches_the_server("198.51.100.100"));
}

#[test]
fn lease_query_brings_a_host_back_after_a_cold_start() {
    let _turn = exclusive();
    let query = "[submgt.lease_query]\nservers = [\"203.0.113.1\", \"2001:db8:f::1\"]\nsources = [\"203.0.113.2\", \"2001:db8:f::2\"]\n";
    let Some(network) = Network::new(query) else { return };
    let subnets = [
        (
            4,
            "subnet 198.51.100.0 netmask 255.255.255.0 { range 198.51.100.100; } subnet 203.0.113.0 netmask 255.255.255.0 {}",
        ),
        (6, "subnet6 2001:db8::/64 { range6 2001:db8::100/128; } subnet6 2001:db8:f::/64 {}"),
    ];
    let _servers = subnets.map(|(family, subnets)| {
        network.place.write(
            &format!("dhcpd{family}.conf"),
            format!("authoritative; allow leasequery; ping-check false; default-lease-time 600; {subnets}"),
        );
        network.place.write(&format!("dhcpd{family}.leases"), "");
        network.spawn(
            &network.server,
            &format!(
                "@dhcpd -{family} -f -q --no-pid -cf @dhcpd{family}.conf -lf @dhcpd{family}.leases nsi1 mgt1"
            ),
        )
    });
    let (running, sources) = (network.start(), ["198.51.100.100", "2001:db8::100"]);
    plug_in(&network.home, "lan1", &[]);
    let client = network.dhclient("lan1", "-d", "-6 -N");
    sources.iter().for_each(|source| eventually(source, || network.reaches_the_server(source)));
    let leases = network.leases();
    drop((client, running));

    std::fs::remove_file(network.place.path("state/keys.db")).unwrap();
    let _running = network.start();
    assert!(network.place.read("daemon.log").contains("cold start"));
    sources.iter().for_each(|source| eventually(source, || network.reaches_the_server(source)));
    assert_eq!((leases[0].len(), network.leases()), (2, leases));
    network.home.run("ip address add 198.51.100.7/32 dev lan1").ok();
    assert!(!network.reaches_the_server("198.51.100.7") && !network.reaches_the_server("198.51.100.7"));
}
