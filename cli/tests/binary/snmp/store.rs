//! What survives a restart, and what happens when the file or the store changes or fails.

use super::*;

const RULE: &str = "[[submgt.filter]]\ngroup = 1\nindex = 1\ndst_port = 25\naction = \"drop\"\n";

#[test]
fn every_acknowledged_set_survives_sigkill_as_in_field_cases_1_and_3() {
    let Some(rig) = Rig::new(2, RULE) else { return };
    let (daemon, modems) = (rig.place.daemon(), rig.modems("--rate 10", 2));
    rig.set("~CpeActiveDefault.0 i 1 ~StbFilterUpDefault.0 i 9 @DefaultAuthLifetime.1 i 99999 @DefaultSelfSignedManufCertTrust.1 i 1 @CheckCertValidityPeriods.1 i 2");
    rig.set("~PktFilterStatus.1.1 i 6 ~PktFilterStatus.2.1 i 5 ~PktFilterStatus.2.2 i 4 ~PktFilterUlp.2.2 i 17 sysLocation.0 s rack");
    rig.set(&format!("docsBpiIpMulticastMapControl.1.239.0.0.0.8 i 4 @MulticastAuthControl.1.8192.2.0.0.0.0.9 i 4 @CACertTrust.2 i 2 @ProvisionedCmCertStatus.{MODEM} i 4 @ProvisionedCmCertTrust.{MODEM} i 1 @ProvisionedCmCert.{MODEM} x {}", rig.certificate("pki/modems.pem")));
    rig.place.run("sheath modem block 02:00:00:00:00:77").ok();
    let tables = [
        "~CpeActiveDefault",
        "~StbFilterUpDefault",
        "~PktFilterTable",
        "@DefaultAuthLifetime",
        "@CheckCertValidityPeriods",
        "@DefaultSelfSignedManufCertTrust",
        "@CertObjects",
        "docsBpiMulticastControl",
        "sysLocation",
    ];
    let settings = || (tables.map(|table| rig.walk(table)), rig.place.show("certs")["hot_list"].clone());
    let before = settings();
    drop(modems);
    daemon.signal("KILL");

    let daemon = rig.place.daemon();
    assert_eq!(settings(), before);
    assert!(rig.place.read("daemon.log").contains("the stored change to Filter 1.1 overrides the file"));
    let modems = rig.modems("--rate 10 --modems 1", 1);
    drop(modems);
    let _refused = rig.place.spawn(SIM, "sim.log");
    eventually("the untrusted CA refuses all but the exception", || {
        rig.walk("@AuthBpkmCmCertValid") == ["validCmTrusted", "invalidCAUntrusted"]
    });
    rig.place.run("sheath cert trust 2").ok();
    daemon.signal("KILL");
    let _daemon = rig.place.daemon();
    assert_eq!(rig.walk("@CACertTrust"), ["root", "trusted"]);
}

#[test]
fn the_later_of_file_and_store_wins_and_a_bad_file_changes_nothing() {
    let Some(rig) = Rig::new(1, &format!("tek_lifetime = 40000\n{RULE}")) else { return };
    let daemon = rig.place.daemon();
    let values =
        || ["~TcpUdpDstPort.1.1", "@DefaultTEKLifetime.1", "sysName.0"].map(|object| rig.get(object));
    rig.set("~TcpUdpDstPort.1.1 i 26 @DefaultTEKLifetime.1 i 30000");
    let log = rig.reload(&daemon, "dst_port = 25", "dst_port = 27");
    assert!(
        log.contains("the file has changed TcpUdpFilter 1.1")
            && log.contains("DomainDefault 1.2 overrides the file"),
        "{log}"
    );
    assert_eq!(values(), ["27", "30000 seconds", "lab"]);

    let log = rig.reload(&daemon, "name = \"lab\"", "name = \"new\"\nlisten = 1");
    assert!(log.contains("stays in force: sheath.toml:"), "{log}");
    assert_eq!(values(), ["27", "30000 seconds", "lab"]);
    assert!(rig.reload(&daemon, "\nlisten = 1", "").contains("reloaded") && values()[2] == "new");
    assert!(rig.reload(&daemon, "mtu = 1900", "mtu = 1800").contains("wait for a restart"));
    rig.reload(&daemon, "name = \"rw\"", "name = \"renamed\"");
    assert!(rig.tool(&format!("snmpget -v2c -c rw -t 0.3 -r 0 {AGENT} sysName.0")).err.contains("Timeout"));
}

#[test]
fn a_reload_neither_mixes_halves_of_a_rule_nor_forgets_a_distrust() {
    let Some(rig) = Rig::new(1, RULE) else { return };
    let daemon = rig.place.daemon();
    let root = rig.certificate("pki/root.pem");
    rig.set(&format!(
        "~PktFilterStatus.1.1 i 6 @CACert.50 x {root} @CACertTrust.50 i 2 @CACertStatus.50 i 4"
    ));
    rig.reload(&daemon, "dst_port = 25", "dst_port = 25\nprotocol = 6");
    assert_eq!(rig.get("~TcpUdpDstPort.1.1"), "25");
    assert_eq!(rig.walk("@CACertTrust"), ["root", "untrusted"]);

    rig.set("~TcpFlagMask.1.1 x 08 ~TcpFlagValues.1.1 x 08");
    assert!(rig.reload(&daemon, "protocol = 6", "protocol = 17").contains("reloaded"));
    assert_eq!(rig.get("~PktFilterUlp.1.1"), "17");
}

#[test]
fn a_store_that_cannot_be_written_fails_the_set_and_a_bad_one_is_left_alone() {
    let Some(rig) = Rig::new(1, "") else { return };
    let (daemon, path) = (rig.place.daemon(), rig.place.path("state/sheath.db"));
    let other = rusqlite::Connection::open(&path).unwrap();
    other.execute_batch("BEGIN EXCLUSIVE").unwrap();
    rig.refuses("~PktFilterStatus.1.1 i 4 ~CpeActiveDefault.0 i 1", "commitFailed", 1);
    assert_eq!(
        (rig.get("~CpeActiveDefault.0"), rig.place.show("filters")["rules"].clone()),
        ("false".into(), serde_json::json!([]))
    );
    drop(other);
    rig.set("~PktFilterStatus.1.1 i 4");
    rig.place.run("sheath run --config sheath.toml").fails(1, "state/sheath.db is in use by another daemon");
    daemon.signal("TERM").ok();

    let good = std::fs::read(&path).unwrap();
    let edited = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    let cases = [
        (edited(60, &[0, 0, 0, 2]), "has format 2"),
        (edited(4096, &[0xff; 64]), "is damaged"),
        (good[..5000].to_vec(), "is damaged"),
        (b"notes".to_vec(), "is damaged"),
        (Vec::new(), "is damaged"),
    ];
    for (bytes, message) in cases {
        std::fs::write(&path, &bytes).unwrap();
        rig.place
            .run("sheath run --config sheath.toml")
            .fails(1, &format!("the store state/sheath.db {message}"));
        assert!(std::fs::read(&path).unwrap() == bytes);
    }
}
