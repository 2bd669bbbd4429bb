//! The daemon carries a service group of several channels each way, to modems that boot from dnsmasq.

use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};
use serde_json::json;
use sheath_lab::modem_file;
use sheath_testkit::{Value, has_tool, shared_bytes};
use sheath_wire::mic::Method;
use sheath_wire::settings::Settings;

use crate::events::Connection;
use crate::support::*;

const IPV4: &str = "local_ip = \"192.0.2.1\"\nremote_ip = \"192.0.2.2\"";
const IPV6_ON_A_VLAN: &str = "local_ip = \"2001:db8:c::1\"\nremote_ip = \"2001:db8:c::2\"\nvlan = 300";

/// The simulator shares two cores with the daemon, so a segment may be far later than its channel makes it.
const GROUP: &str = r#"
mtu = 1400
uepi_id = [21, 22, 23]
frames_per_packet = 4
management_flow = 1
management_dscp = 46
reorder_ms = 1000
downstream = [
    { channel = 11, depi_id = 1, tag = 0, mbps = 38 },
    { channel = 12, depi_id = 1, tag = 1, mbps = 38 },
    { channel = 13, depi_id = 2, tag = 0, mbps = 27 },
    { channel = 200, depi_id = 2, tag = 9, mbps = 400, profile = 2 },
]

[domain.mac_port]
device = "net_af_packet2,iface=mac0"

[registration]
shared_secret = "secret"

[privacy]
root_certs = ["pki/root.pem"]
"#;

const DNSMASQ: &str = "port=0
interface=nsi1
no-ping
leasefile-ro
dhcp-range=10.1.0.10,10.1.255.250,255.255.0.0,1d
dhcp-boot=modem.cfg
enable-tftp
";

const SIM: &str = "sheath sim --config sheath.toml --pki pki --cable net_af_packet0,iface=rf1 --json";
const BOOT: &str = "--boot --mac net_af_packet2,iface=mac1";
/// Modems of DOCSIS 1.1, 3.0, 3.1, 3.0, 3.0 and 3.1. The 3.1 ones and the last three have segments.
const TRAFFIC: &str = "--ciphers des56,aes128,aes128 --framing concatenations,segments --network net_af_packet1,iface=nsi1 --rate 1000";
/// One modem of DOCSIS 3.0, with a real host on `lan1`.
const HOST: &str =
    "--modems 1 --ciphers aes128 --framing segments --lan net_af_packet1,iface=lan0 --seconds 600";

/// A daemon with these keys for its cable link, and dnsmasq on its network.
fn head_end(link: &str) -> Option<(Place, Process, Process)> {
    let place = Place::wired().filter(|_| ["dnsmasq", "ethtool"].into_iter().all(has_tool))?;
    place.run("sheath pki pki --modems 6 --bits 1024,1024,2048").ok();
    let domain =
        DOMAIN.split_once("mtu = ").unwrap().0.replace("if_index = 1", "if_index = 1\nmulticast_dsid = 77");
    place.write("sheath.toml", format!("{domain}{link}{GROUP}"));
    place.write("modem.cfg", modem_file(&Settings::default(), &[], b"secret", Method::Legacy));
    let router = "enable-ra\ndhcp-range=2001:db8:1::,ra-only";
    place.write("dnsmasq.conf", format!("{DNSMASQ}{router}\ntftp-root={}\n", place.path("").display()));
    place.namespace.as_ref()?.set_ipv6("nsi1", true);
    place.run("ip address add 10.1.0.1/16 dev nsi1").ok();
    place.run("ip address add 2001:db8:1::1/64 dev nsi1 nodad").ok();
    place.run("ethtool --offload nsi1 tx off").ok();
    let dnsmasq = place.spawn("dnsmasq --no-daemon --conf-file=dnsmasq.conf", "dnsmasq.log");
    eventually("dnsmasq listens", || place.read("dnsmasq.log").contains("TFTP root is"));
    let daemon = place.daemon();
    Some((place, daemon, dnsmasq))
}

#[track_caller]
fn expect(summary: &Value, expected: Value) {
    let found = expected.as_object().unwrap().keys().map(|name| (name.clone(), summary[name].clone()));
    assert_eq!(found.collect::<Value>(), expected, "{summary}");
}

/// A count of each downstream channel, or of each upstream session.
fn counts(place: &Place, direction: &str, name: &str) -> Vec<u64> {
    let rows = place.show("channels")["domains"][0][direction].take();
    rows.as_array().unwrap().iter().map(|row| row[name].as_u64().unwrap()).collect()
}

/// Waits until Sheath has sent this many more frames on the last channel, which has almost only bonded traffic.
fn await_frames(place: &Place, more: u64) {
    let sent = || counts(place, "downstream", "frames")[3];
    let before = sent();
    eventually("bonded traffic flows", || sent() >= before + more);
}

fn carries_bonded_traffic(link: &str, filter: &str) {
    let _turn = exclusive();
    let Some((place, _daemon, _dnsmasq)) = head_end(link).filter(|_| has_tool("tshark")) else { return };
    let sim = place.spawn(&format!("{SIM} {BOOT} {TRAFFIC} --reboot-every 0.3 --seconds 600"), "sim.log");
    await_frames(&place, 1000);
    place.run("sheath capture frames.pcapng -n 600").ok();
    place.run("dumpcap -q -i rf1 -c 1000 -w link.pcapng").ok();
    let summary = sim.signal("INT").json();
    println!("{summary}");
    expect(
        &summary,
        json!({ "modems_online": 6, "bonded_downstream": 5, "bonded_upstream": 4, "mismatches": 0 }),
    );
    expect(&summary, json!({ "lost": 0, "out_of_range": 0, "unknown_dsid": 0, "sequence_gaps": 0 }));
    assert!(summary["resequenced"].as_u64() > Some(0) && summary["reboots"].as_u64() > Some(0), "{summary}");
    let (frames, packets) = (counts(&place, "downstream", "frames"), counts(&place, "upstream", "packets"));
    assert!(frames[3] > 3 * frames[1] && frames[1] > 0 && !packets.contains(&0), "{frames:?} {packets:?}");

    let tshark = |file: &str, filter: &str, fields: &str| {
        let mut command = place.command(&format!("tshark -r {file} -T fields {fields}"));
        Ran::of(command.args(["-Y", filter]).output().unwrap()).ok()
    };
    assert_eq!(tshark("link.pcapng", &format!("!({filter})"), "-e frame.number"), "");
    assert_eq!(tshark("frames.pcapng", "docsis.hcs.status != 1 || _ws.malformed", "-e frame.number"), "");
    let labels = tshark(
        "frames.pcapng",
        "docsis.ehdr.ds_pkt_seq_num",
        "-e docsis.ehdr.ds_dsid -e docsis.ehdr.ds_pkt_seq_num",
    );
    let (link, captured) = (
        place.run("sheath inspect link.pcapng --json").json(),
        place.run("sheath inspect frames.pcapng --json").json(),
    );
    let sequenced = captured["dsids"].as_array().unwrap().iter().filter(|row| row["sequenced"] != 0);
    assert!(sequenced.clone().count() >= 3, "{captured}");
    for row in sequenced {
        let theirs =
            labels.lines().filter_map(|line| line.strip_prefix(&format!("{}\t", row["dsid"]))?.parse().ok());
        let [first, last] = ["first_sequence", "last_sequence"].map(|name| row[name].as_u64().unwrap());
        assert_eq!(theirs.collect::<Vec<u64>>(), Vec::from_iter(first..=last), "{row}");
    }
    expect(&link, json!({ "bad_hcs": 0, "bad_crc": 0, "bad_header": 0 }));
    assert!(link["pseudowires"][1]["tags"]["9"].as_u64() > Some(0), "{link}");
}

#[test]
fn bonded_traffic_over_ipv4_loses_nothing_and_tshark_reads_its_dsids() {
    carries_bonded_traffic(IPV4, "ip.proto == 115 || arp");
}

#[test]
fn bonded_traffic_over_ipv6_on_a_vlan_loses_nothing_and_tshark_reads_its_dsids() {
    carries_bonded_traffic(IPV6_ON_A_VLAN, "vlan.id == 300 && (ipv6.nxt == 115 || icmpv6)");
}

#[test]
fn modems_that_do_not_boot_keep_to_the_first_channel_and_session() {
    let _turn = exclusive();
    let Some((place, daemon, _)) = head_end(IPV6_ON_A_VLAN) else { return };
    drop(daemon);
    let mac_port = "[domain.mac_port]\ndevice = \"net_af_packet2,iface=mac0\"";
    place.write("sheath.toml", place.read("sheath.toml").replace(mac_port, ""));
    let _daemon = place.daemon();
    let summary = place.run(&format!("{SIM} {TRAFFIC} --seconds 0.5")).json();
    expect(&summary, json!({ "modems_online": 6, "bonded_downstream": 0, "lost": 0, "mismatches": 0 }));
    assert!(summary["downstream_frames"].as_u64() > Some(0), "{summary}");
    assert_eq!(counts(&place, "upstream", "packets")[1..], [0, 0]);
}

#[test]
fn channels_and_sessions_leave_and_return_under_traffic() {
    let _turn = exclusive();
    let Some((place, _daemon, _dnsmasq)) = head_end(IPV4) else { return };
    let sim = place.spawn(&format!("{SIM} {BOOT} {TRAFFIC} --regroup-every 1 --seconds 600"), "sim.log");
    for _ in 0..2 {
        for shape in [(3, 2), (4, 3)] {
            eventually("the channels change", || {
                (counts(&place, "downstream", "channel").len(), counts(&place, "upstream", "uepi_id").len())
                    == shape
            });
        }
    }
    let summary = sim.signal("INT").json();
    println!("{summary}");
    expect(&summary, json!({ "modems_online": 6, "lost": 0, "mismatches": 0, "out_of_range": 0 }));
    assert!(
        summary["transactions"].as_u64() >= Some(15) && summary["resequenced"].as_u64() > Some(0),
        "{summary}"
    );
    assert_eq!(counts(&place, "downstream", "modems"), [6, 5, 5, 5]);
}

/// Kills the daemon once it has saved all, and starts it again.
fn crash(place: &Place, daemon: Process) -> Process {
    // A modem may shut out the old sequence change count for a second after it has seen the new one.
    std::thread::sleep(Duration::from_millis(1100));
    eventually("its state is saved", || place.show("runtime")["key_state"]["current"] == true);
    daemon.signal("KILL");
    place.daemon()
}

#[test]
fn modems_accept_their_sequence_after_each_of_two_crashes() {
    let _turn = exclusive();
    let Some((place, mut daemon, _dnsmasq)) = head_end(IPV4) else { return };
    let sim = place.spawn(&format!("{SIM} {BOOT} {TRAFFIC} --seconds 600"), "sim.log");
    for _ in 0..2 {
        await_frames(&place, 500);
        daemon = crash(&place, daemon);
    }
    await_frames(&place, 500);
    let summary = sim.signal("INT").json();
    println!("{summary}");
    expect(
        &summary,
        json!({ "modems_online": 6, "mismatches": 0, "sequence_changes": 10, "out_of_range": 0 }),
    );
    assert!(!counts(&place, "upstream", "packets").contains(&0));
}

/// A Linux host behind the one modem, and the simulator.
fn host_behind_a_modem(place: &Place) -> (Namespace, Process) {
    let host = Namespace::new().unwrap();
    place.run(&format!("ip link add lan0 index 28672 up type veth peer name lan1 netns {}", host.0)).ok();
    let sim = place.spawn(&format!("{SIM} {BOOT} {HOST}"), "sim.log");
    eventually("the modem is online", || place.show("modems")["totals"]["online(pt)"] == 1);
    eventually("it is bonded", || counts(place, "downstream", "modems") == [1; 4]);
    host.run("ethtool --offload lan1 tx off").ok();
    (host, sim)
}

#[test]
fn a_restart_that_an_idle_modem_never_saw_does_not_hide_the_next() {
    let _turn = exclusive();
    let Some((place, daemon, _dnsmasq)) = head_end(IPV4).filter(|_| has_tool("ping")) else { return };
    let (host, sim) = host_behind_a_modem(&place);
    host.run("ip address add 10.1.0.2/16 dev lan1").ok();
    host.run("ip link set lan1 up").ok();
    let ping = || eventually("a ping is answered", || host.run("ping -c 1 -W 1 10.1.0.1").status == Some(0));
    (0..5).for_each(|_| ping());
    // Otherwise the two ends would check on each other in a few seconds.
    host.run("ip neighbour flush dev lan1").ok();
    place.run("ip neighbour flush dev nsi1").ok();
    let _daemon = crash(&place, crash(&place, daemon));
    ping();
    expect(&sim.signal("INT").json(), json!({ "sequence_changes": 1, "out_of_range": 0 }));
}

#[test]
fn a_host_behind_a_modem_with_dsid_forwarding_gets_ipv6_by_router_advertisement() {
    let _turn = exclusive();
    let Some((place, _daemon, _dnsmasq)) = head_end(IPV4).filter(|_| has_tool("ping")) else { return };
    let (host, sim) = host_behind_a_modem(&place);
    assert_eq!(place.show("modem 02:cb:00:00:00:01")["dsid_forwarding"], true);
    host.set_ipv6("lan1", true);
    host.run("ip link set lan1 up").ok();
    let address = || host.run("ip -6 -brief address show dev lan1 scope global -tentative").ok();
    eventually("the host has an address", || address().contains("2001:db8:1:"));
    // The router asks for the host by multicast, which only the DSID lets through.
    let address = address();
    let address = address.split_whitespace().last().unwrap().trim_end_matches("/64");
    eventually("the router reaches it", || place.run(&format!("ping -c 1 -W 1 {address}")).status == Some(0));
    expect(&sim.signal("INT").json(), json!({ "unknown_dsid": 0, "mismatches": 0 }));
}

fn packets(capture: &[u8]) -> Vec<Vec<u8>> {
    let Ok(mut reader) = PcapReader::new(capture) else { return Vec::new() };
    std::iter::from_fn(|| Some(reader.next_packet()?.ok()?.data().into())).collect()
}

#[test]
fn a_real_control_connection_passes_between_the_cable_and_the_mac_port_byte_for_byte() {
    let _turn = exclusive();
    let (Some(place), Some(capture)) =
        (Place::wired(), shared_bytes("samples/captures/rphy-l2tpv3-control.pcap"))
    else {
        return;
    };
    let (device, core): (Vec<_>, Vec<_>) = packets(&capture).into_iter().partition(|packet| packet[29] == 10);
    assert_eq!((device.len(), core.len()), (20, 14));
    for (name, half) in [("device.pcap", &device), ("core.pcap", &core)] {
        let mut writer = PcapWriter::new(std::fs::File::create(place.path(name)).unwrap()).unwrap();
        for packet in half {
            writer
                .write_packet(&PcapPacket::new(Duration::ZERO, packet.len() as u32, packet).unwrap())
                .unwrap();
        }
    }
    // The addresses of the capture, and the sessions that it sets up for data.
    let cable = r#"[domain.cable]
        device = "net_pcap0,rx_pcap=device.pcap,tx_pcap=to-cable.pcap"
        local_ip = "10.100.102.72"
        remote_ip = "10.100.102.10"
        remote_mac = "08:00:27:78:6a:0f"
        uepi_id = 3
        downstream = [{ channel = 1, depi_id = 0x430000 }, { channel = 2, depi_id = 0x430001 }]
        [domain.mac_port]
        device = "net_pcap1,rx_pcap=core.pcap,tx_pcap=to-mac.pcap""#;
    let domain =
        DOMAIN.split_once("[domain.cable]").unwrap().0.replace("02:00:00:00:00:01", "ac:1f:6b:1b:aa:c1");
    place.write("sheath.toml", domain + cable);
    let _daemon = place.daemon();
    for (name, mut half) in [("to-mac.pcap", device), ("to-cable.pcap", core)] {
        // The core was captured before its NIC had padded one short frame.
        half.iter_mut().for_each(|packet| packet.resize(packet.len().max(60), 0));
        let passed = || packets(&std::fs::read(place.path(name)).unwrap());
        eventually("every packet has passed", || passed().len() >= half.len());
        assert_eq!(passed(), half);
    }
}

#[test]
fn a_multicast_session_keeps_its_sa_through_a_reload_and_takes_its_members_with_it() {
    let Some(place) = Place::wired() else { return };
    place.write(
        "sheath.toml",
        format!("{DOMAIN}[[domain.multicast]]\ndsid = 200\nsaid = 9000\ngroups = [\"239.1.0.0/16\"]"),
    );
    let daemon = place.daemon();
    place.write("sheath.toml", DOMAIN);
    daemon.send("HUP");
    eventually("the file is read again", || place.read("daemon.log").contains("reloaded"));
    assert_eq!(place.show("channels")["domains"][0]["multicast"][0]["said"], 9000);
    place.run("sheath sa rekey 9000").ok();

    let session = json!({ "op": "set-multicast-session", "session": { "dsid": 201, "said": 9001, "groups": ["232.1.1.1/32"] } });
    let mut socket = Connection::to(&place);
    assert_eq!(socket.ask(session.clone())["ok"], true);
    place.run("sheath sa allow 9001 00:00:ca:01:04:01").ok();
    assert_eq!(socket.ask(json!({ "op": "remove-multicast-session", "dsid": 201 }))["ok"], true);
    assert_eq!(socket.ask(session)["ok"], true);
    place.run("sheath sa withdraw 9001 00:00:ca:01:04:01").fails(1, "00:00:ca:01:04:01");
}
