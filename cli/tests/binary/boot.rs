//! Modems boot through the daemon from dnsmasq, lose power, and come back.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::json;
use sheath_lab::modem_file;
use sheath_testkit::Value;
use sheath_wire::mic::{Algorithm, Method};
use sheath_wire::registration::timestamp;
use sheath_wire::settings::Settings;

use crate::support::*;

const POLICY: &str = r#"
[domain.mac_port]
device = "net_af_packet2,iface=mac0"

[registration]
shared_secret = ["new secret", "old secret"]

[submgt]
active = true

[privacy]
root_certs = ["pki/root.pem"]
"#;

/// Each kind of modem gets its own file, by its vendor class.
const DNSMASQ: &str = "port=0
interface=nsi1
no-ping
leasefile-ro
dhcp-range=10.1.0.10,10.1.255.250,255.255.0.0,1d
dhcp-lease-max=16000
dhcp-option=4,10.1.0.1
dhcp-vendorclass=set:old,docsis1.1
dhcp-vendorclass=set:bonded,docsis3.0
dhcp-vendorclass=set:ofdm,docsis3.1
dhcp-boot=tag:old,old.cfg
dhcp-boot=tag:bonded,bonded.cfg
dhcp-boot=tag:ofdm,ofdm.cfg
enable-tftp
tftp-max=200
";

/// Modems of DOCSIS 1.1, 3.0, 3.1, 3.0, 3.0 and 3.1. The last three have segments.
const SIM: &str = "sheath sim --config sheath.toml --pki pki --boot --ciphers des56,aes128,aes128 \
    --framing concatenations,segments --cable net_af_packet0,iface=rf1 --network net_af_packet1,iface=nsi1 \
    --mac net_af_packet2,iface=mac1 --rate 500 --json";

/// A daemon with this policy on early authentication, and dnsmasq on its network.
fn head_end(eae: &str) -> Option<(Place, [Process; 2])> {
    let place =
        Place::wired().filter(|_| ["dnsmasq", "ethtool"].into_iter().all(sheath_testkit::has_tool))?;
    place.run("sheath pki pki --modems 6 --bits 1024,1024,2048").ok();
    place.write("sheath.toml", format!("{DOMAIN}{POLICY}eae = \"{eae}\"\n"));
    // Only an extended MIC lets the limit on IPv6 addresses through. The hosts make the file three blocks long.
    let cpe_macs = (0..150).map(|number| sheath_wire::MacAddr([2, 0xaa, 0, 0, 0, number])).collect();
    let settings = Settings { max_cpe_ipv6: Some(7), ..Settings::default() };
    let files = [
        ("old.cfg", Settings { cpe_macs, ..settings.clone() }, "old secret", Method::Legacy),
        ("bonded.cfg", settings.clone(), "new secret", Method::Explicit(Algorithm::Md5)),
        ("ofdm.cfg", settings, "new secret", Method::Implicit(Algorithm::Mmh)),
    ];
    for (name, settings, secret, method) in files {
        place.write(name, modem_file(&settings, &[], secret.as_bytes(), method));
    }
    place.write("dnsmasq.conf", format!("{DNSMASQ}tftp-root={}\n", place.path("").display()));
    place.run("ip address add 10.1.0.1/16 dev nsi1").ok();
    place.run("ethtool --offload nsi1 tx off").ok();
    let dnsmasq = place.spawn("dnsmasq --no-daemon --conf-file=dnsmasq.conf", "dnsmasq.log");
    eventually("dnsmasq listens", || place.read("dnsmasq.log").contains("TFTP root is"));
    let daemon = place.daemon();
    Some((place, [dnsmasq, daemon]))
}

/// Runs the simulator, and a time server, which dnsmasq lacks. Returns how often that was asked.
fn simulate(place: &Place, options: &str) -> (Value, u64) {
    let (socket, is_over) =
        (place.inside(|| UdpSocket::bind("10.1.0.1:37").unwrap()), AtomicBool::new(false));
    socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    let serve = || {
        let clients =
            std::iter::from_fn(|| (!is_over.load(Ordering::Relaxed)).then(|| socket.recv_from(&mut [0; 4])));
        let now = || timestamp(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64);
        clients.flatten().filter(|(_, client)| socket.send_to(&now().to_be_bytes(), client).is_ok()).count()
            as u64
    };
    let (ran, asked) = std::thread::scope(|scope| {
        let (server, ran) = (scope.spawn(serve), place.run(&format!("{SIM} {options}")));
        is_over.store(true, Ordering::Relaxed);
        (ran, server.join().unwrap())
    });
    (ran.json(), asked)
}

fn boot_and_reboot(eae: &str) {
    let _turn = exclusive();
    let Some((place, _servers)) = head_end(eae) else { return };
    let (summary, times_asked) = simulate(&place, "--seconds 4 --reboot-every 0.2");
    println!("{summary}");
    let count = |name: &str| summary[name].as_u64().unwrap();
    assert_eq!(["modems_online", "mismatches", "lost", "boot_retries"].map(count), [6, 0, 0, 0], "{summary}");
    assert!(count("reboots") >= 6 && count("transactions") >= 8, "{summary}");
    assert!(count("downstream_frames") > 100 && count("upstream_frames") > 100, "{summary}");
    let boots = 6 + count("reboots");
    assert_eq!(times_asked, boots);
    eventually("dnsmasq has logged each file", || {
        place.read("dnsmasq.log").matches(".cfg to 10.1.").count() as u64 == boots
    });
    assert_eq!(place.show("errors")["drops"], json!([]));

    let (old, bonded, ofdm) = (
        json!(["legacy", 2, null, 1522]),
        json!(["explicit-md5", 1, 7, 1522]),
        json!(["implicit-mmh", 1, 7, 2000]),
    );
    for (number, expected) in (1..).zip([&old, &bonded, &ofdm, &bonded, &bonded, &ofdm]) {
        let modem = place.show(&format!("modem 02:cb:00:00:00:0{number}"));
        let file = &modem["file"];
        assert_eq!(
            json!([file["mic"], file["secret"], modem["max_cpe_ipv6"], modem["max_frame"]]),
            *expected,
            "{modem}"
        );
        assert!(modem["state"] == "online(pt)" && modem["claims"] == json!([]), "{modem}");
        let lease = format!("DHCPACK(nsi1) {} 02:cb:00:00:00:0{number}", modem["ip"].as_str().unwrap());
        assert!(place.read("dnsmasq.log").contains(&lease), "{lease}");
    }

    // A power cut that takes every modem, and the MAC software too.
    let (again, _) = simulate(&place, "--seconds 0.3");
    assert_eq!(
        json!([again["modems_online"], again["boot_retries"], again["mismatches"]]),
        json!([6, 0, 0]),
        "{again}"
    );
}

#[test]
fn field_case_16_modems_that_boot_in_the_clear_are_back_at_once() {
    boot_and_reboot("off");
}

#[test]
fn modems_that_authenticate_early_are_back_at_once() {
    boot_and_reboot("ranging");
}

#[test]
fn booting_needs_a_mac_port() {
    let place = Place::new();
    place.write("sheath.toml", DOMAIN);
    let sim = "sheath sim --config sheath.toml --pki pki --cable net_null0";
    place.run(&format!("{sim} --boot")).fails(2, "--boot needs a domain with a mac_port");
    place.run(&format!("{sim} --reboot-every 1")).fails(2, "--boot");
}
