//! `sheath run` on `net_af_packet` ports in a network namespace, driven by `sheath sim` and the control socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use serde_json::json;

use crate::support::*;

pub(crate) const SIM: &str = "sheath sim --config sheath.toml --pki pki --cable net_af_packet0,iface=rf1 --network net_af_packet1,iface=nsi1 --json";
const FIRST_MODEM: &str = "02:cb:00:00:00:01";

pub(crate) fn prepared(modems: usize, privacy: &str) -> Option<Place> {
    let place = Place::wired()?;
    place.run(&format!("sheath pki pki --modems {modems} --bits 768")).ok();
    place.write("sheath.toml", format!("{DOMAIN}[registration]\nshared_secret = \"s3cret\"\n[privacy]\nroot_certs = [\"pki/root.pem\"]\n{privacy}"));
    Some(place)
}

#[track_caller]
fn assert_clean(summary: &sheath_testkit::Value, online: usize) {
    let moved = summary["downstream_frames"].as_u64().min(summary["upstream_frames"].as_u64()) > Some(0);
    assert!(
        summary["modems_online"] == online && moved && summary["lost"] == 0 && summary["mismatches"] == 0,
        "{summary}"
    );
}

#[test]
fn each_cipher_passes_traffic_both_ways() {
    let _turn = exclusive();
    let Some(place) = prepared(4, "suites = [\"aes256\", \"aes128\", \"des56\", \"des40\"]") else { return };
    let daemon = place.daemon();
    // Each run is a restart of the same modems, which must displace their earlier selves.
    for suite in ["des56", "des40", "aes128", "aes256"] {
        let options =
            "--framing frames,concatenations,fragments,segments --sizes 64,700,1518,2004 --seconds 0.5";
        assert_clean(&place.run(&format!("{SIM} --ciphers {suite} {options}")).json(), 4);
        assert!(place.show("keys")["associations"].as_array().unwrap().iter().all(|sa| sa["suite"] == suite));
    }
    assert_eq!(place.show("errors"), json!({ "drops": [] }));
    assert_eq!(place.show("runtime")["domains"][0]["next_hop"], "02:dd:00:00:00:01", "found by ARP");
    daemon.signal("TERM").ok();
    assert!(!place.read("daemon.log").contains("s3cret") && !place.path("sheath.sock").exists());
}

#[test]
fn two_domains_share_both_ports() {
    let _turn = exclusive();
    let Some(place) = prepared(4, "") else { return };
    let first = place.read("sheath.toml").replace("nsi0\"", "nsi0\"\nvlan = 10");
    let second = &first[first.find("[[domain]]").unwrap()..first.find("[registration]").unwrap()];
    let second = second
        .replace("if_index = 1", "if_index = 2")
        .replace("00:01", "00:02")
        .replace("_id = 4", "_id = 5");
    place.write("sheath.toml", format!("{first}\n{second}"));
    place.run("sheath check --config sheath.toml").fails(2, "give each a different network.vlan");
    place.write("sheath.toml", format!("{first}\n{}", second.replace("vlan = 10", "vlan = 20")));
    place.write("clash.toml", place.read("sheath.toml").replace("depi_id = 5", "depi_id = 4"));
    place.run("sheath check --config clash.toml").fails(2, "depi_id: another domain sends this session");
    let _daemon = place.daemon();
    for (place_in_file, domain) in [(1, 2), (0, 1)] {
        let summary = place.run(&format!("{SIM} --domain {domain} --sizes 64,2004 --seconds 0.5")).json();
        assert_clean(&summary, 4);
        let traffic = &place.show("runtime")["domains"][place_in_file]["traffic"];
        assert_eq!(traffic["downstream"]["frames"], summary["downstream_frames"]);
        assert_eq!(traffic["upstream"]["frames"], summary["upstream_frames"]);
    }
}

#[test]
fn the_example_configuration_works_as_written() {
    let _turn = exclusive();
    let (Some(example), Some(place)) = (sheath_testkit::shared_bytes("design/example.toml"), prepared(6, ""))
    else {
        return;
    };
    place.write("sheath.toml", example);
    place.write("root.pem", place.read("pki/root.pem"));
    place.run("sheath check --config sheath.toml").ok();
    let daemon = place.daemon();
    let summary = place.run(&format!("{SIM} --seconds 1 --block-every 3")).json();
    assert_clean(&summary, 6);
    assert!(summary["sent_to_block"].as_u64() > Some(0));
    assert_eq!(place.show("filters")["rules"][0]["matches"], summary["sent_to_block"]);
    assert_eq!(
        place.show("runtime")["domains"][0]["traffic"]["upstream"]["frames"],
        summary["upstream_frames"]
    );
    daemon.signal("INT").ok();
}

#[test]
fn misbehaving_modems_get_nothing_and_disturb_nobody() {
    let _turn = exclusive();
    let Some(place) = prepared(7, "") else { return };
    let _daemon = place.daemon();
    let summary = place
        .run(&format!("{SIM} --seconds 2 --rate 500 --misbehave bad-certificate,bad-hmac,stale-key,clone:2"))
        .json();
    assert_clean(&summary, 4);
    assert!(summary["misbehaving"] == 5 && summary["misbehaving_online"].as_u64() <= Some(1), "{summary}");
    assert_eq!(place.show("modems")["totals"], json!({ "online(pt)": 5, "online(pk)": 1, "reject(pk)": 1 }));
    assert!(place.run("sheath show modem 02cb.0000.0005").ok().contains("signature that does not verify"));
    assert!(
        place.run("sheath cert export 02-cb-00-00-00-05").ok().starts_with("-----BEGIN CERTIFICATE-----")
    );
    assert!(place.run("sheath show errors").ok().contains("unknown-key"));
}

#[test]
fn early_authentication_and_bpi_1_0_work_on_real_ports() {
    let _turn = exclusive();
    for (privacy, options, version) in
        [("eae = true", "--framing segments", "bpi+"), ("allow_bpi_1_0 = true", "--bpi-1-0", "bpi")]
    {
        let Some(place) = prepared(2, privacy) else { return };
        let _daemon = place.daemon();
        assert_clean(&place.run(&format!("{SIM} --seconds 0.3 {options}")).json(), 2);
        assert_eq!(place.show(&format!("modem {FIRST_MODEM}"))["version"], version);
    }
}

#[test]
fn the_control_socket_adds_resets_and_removes_modems() {
    let _turn = exclusive();
    let Some(place) = prepared(2, "") else { return };
    let _daemon = place.daemon();
    assert_eq!(std::fs::metadata(place.path("sheath.sock")).unwrap().permissions().mode() & 0o777, 0o660);
    let _sim = place.spawn(&format!("{SIM} --seconds 600 --rate 100"), "sim.log");
    eventually("both modems have hosts", || place.show("cpe")["addresses"].as_array().unwrap().len() == 2);
    let first = || place.show(&format!("modem {FIRST_MODEM}"));

    place.run(&format!("sheath modem reset {FIRST_MODEM} auth")).ok();
    eventually("it has authorized again", || first()["auth_replies"] == 2);
    place.run("sheath sa rekey 1").ok();
    eventually("it has new keys", || place.show("keys")["associations"][0]["replies"].as_u64() >= Some(2));
    place.run("sheath cert untrust 2").ok();
    place.run(&format!("sheath modem reset {FIRST_MODEM} auth")).ok();
    eventually("it is refused", || first()["validity"] == "invalid-ca-untrusted");

    place
        .run("sheath modem add 02:00:00:00:00:99 --sid 1")
        .fails(1, "SID 1 belongs to modem 02:cb:00:00:00:01");
    place.run(&format!("sheath modem remove {FIRST_MODEM}")).ok();
    place.run(&format!("sheath modem remove {FIRST_MODEM}")).fails(1, "there is no modem");
    place.run("sheath modem add 02:00:00:00:00:99 --sid 1 --sid 50").ok();
    assert_eq!(place.show("modem 02:00:00:00:00:99")["sids"], json!([1, 50]));
    assert_eq!(place.show("cpe")["addresses"].as_array().unwrap().len(), 1);

    let mut stream = UnixStream::connect(place.path("sheath.sock")).unwrap();
    let mut lines = BufReader::new(stream.try_clone().unwrap()).lines();
    let mut ask = |request: &str| {
        writeln!(stream, "{request}").unwrap();
        serde_json::from_str::<sheath_testkit::Value>(&lines.next().unwrap().unwrap()).unwrap()
    };
    let set = |rule: &str| {
        format!(
            r#"{{"version":1,"op":"set-filter-group","group":3,"rules":[{{"group":3,"index":1,{rule}}}]}}"#
        )
    };
    assert_eq!(ask(&set(r#""dst_port":25,"action":"drop""#))["ok"], true);
    for (request, error) in [
        (set(r#""dst_port":70000"#), "rule 1: dst_port: 70000 is outside"),
        (r#"{"op":"modems"}"#.into(), "version"),
        ("\u{1}".into(), "malformed"),
    ] {
        assert!(ask(&request)["error"].as_str().unwrap().contains(error), "{request}");
    }
    assert_eq!(place.show("filters")["rules"][0]["dst_port"], 25, "the rules in force stay");
}

#[test]
fn registration_goes_out_of_the_mac_port_unanswered() {
    let _turn = exclusive();
    let Some(place) = prepared(1, "[domain.mac_port]\ndevice = \"net_af_packet2,iface=mac0\"") else {
        return;
    };
    let _daemon = place.daemon();
    let _sim = place.spawn(SIM, "sim.log");
    let received =
        || place.run("ip -json -stats link show mac1").json()[0]["stats64"]["rx"]["packets"].as_u64();
    eventually("the unanswered REG-REQ has been sent again", || received() >= Some(2));
    assert_eq!(place.show("modems")["totals"], json!({ "online": 1 }));
}

#[test]
fn what_the_host_lacks_is_named_with_its_remedy() {
    let _turn = exclusive();
    let Some(place) = Place::wired() else { return };
    let run = |from: &str, to: &str| {
        place.write("sheath.toml", DOMAIN.replace(from, to));
        place.run("sheath run --config sheath.toml")
    };
    run("iface=rf0", "iface=absent0").fails(1, "there is no network interface named \"absent0\". Create it");
    run("net_af_packet1,iface=rf0", "0000:fe:1f.7").fails(1, "there is no PCI device 0000:fe:1f.7");
    run("net_af_packet1", "net_absent1").fails(1, "Check the driver's name");
    run("[dpdk]", "[dpdk]\nworker_cores = [4000]").fails(2, "names core 4000");
    run("\"--no-huge\", \"-m\", \"256\"", "\"--huge-dir\", \"absent\"").fails(1, "Reserve some as root");
    run("sheath.sock", "sheath.toml").fails(1, "not a socket");
    place.write("sheath.toml", DOMAIN);
    place
        .run("setpriv --bounding-set=-net_raw sheath run --config sheath.toml")
        .fails(1, "grant CAP_NET_RAW");
}
