//! The objects of the newer modules: where their values come from, and how long they last.

use super::*;

/// The name `shop` as an index.
const SHOP: &str = "4.115.104.111.112";

#[test]
fn pollers_find_the_hosts_name_and_what_the_file_says() {
    let Some(rig) = Rig::new(1, "") else { return };
    let daemon = rig.place.daemon();
    let values = || {
        ["sysName.0", "sysObjectID.0", "ifAlias.1", "docsIfDocsisBaseCapability.0"]
            .map(|object| rig.get(object))
    };
    assert_eq!(values(), ["lab", "SNMPv2-SMI::zeroDotZero", "", "4"]);
    rig.reload(&daemon, "if_index = 1", "if_index = 1\nalias = \"node 7\"");
    rig.reload(&daemon, "name = \"lab\"", "object_id = \"1.3.6.1.4.1.32473.1\"");
    let host = rig.place.run("uname -n").ok();
    assert_eq!(values(), [host.trim(), "SNMPv2-SMI::enterprises.32473.1", "node 7", "4"]);

    let serial = rig.get("snmpSetSerialNo.0");
    rig.set(&format!("snmpSetSerialNo.0 i {serial} sysName.0 s first"));
    rig.refuses(&format!("sysName.0 s second snmpSetSerialNo.0 i {serial}"), "inconsistentValue", 2);
    assert_eq!(values()[0], "first");
}

#[test]
fn every_setting_survives_a_kill_until_the_file_changes_it() {
    let Some(rig) = Rig::new(1, "eae = \"ranging\"\neae_exclude = [\"02:00:00:00:00:09\"]") else { return };
    let daemon = rig.place.daemon();
    assert_eq!(rig.get("docsIf3MdCfgEarlyAuthEncrCtrl.1"), "enableEaeRangingBasedEnforcement");
    let settings = [
        ("ifAlias.1", "s circuit", "circuit"),
        ("ifLinkUpDownTrapEnable.1", "i 2", "disabled"),
        ("snmpEnableAuthenTraps.0", "i 2", "disabled"),
        ("docsIf3MdCfgEarlyAuthEncrCtrl.1", "i 4", "enableEaeTotalEnforcement"),
        ("docsIf3MdCfgSrcAddrVerifEnabled.1", "i 1", "true"),
        ("docsIf3MdCfgBpi2EnforceCtrl.1", "i 2", "qosCfgFileWithBpi2Enabled"),
        ("docsSecCmtsEncryptEncryptAlgPriority.0", "s des56CbcMode", "des56CbcMode"),
        ("docsSecCmtsCmEaeExclusionMacAddrMask.1", "x ffffff000000", "ff:ff:ff:0:0:0"),
        ("docsSecCmtsCmEaeExclusionRowStatus.7", "i 5", "notInService"),
        ("docsSecCmtsSavControlCmAuthEnable.0", "i 2", "false"),
        (&format!("docsSecSavCfgListPrefixAddrType.{SHOP}.3"), "i 1", "ipv4"),
        (&format!("docsSecSavCfgListPrefixAddr.{SHOP}.3"), "x 0a070001", "\"0A 07 00 01 \""),
        (&format!("docsSecSavCfgListRowStatus.{SHOP}.3"), "i 4", "active"),
        ("docsSecCmtsCertificateCertRevocationMethod.0", "i 4", "crlAndOcsp"),
        ("docsSecCmtsCertRevocationListUrl.0", "s http://127.0.0.1:8080/crl", "http://127.0.0.1:8080/crl"),
        ("docsSecCmtsCertRevocationListRefreshInterval.0", "u 60", "60 minutes"),
        ("docsSecCmtsOnlineCertStatusProtocolUrl.0", "s http://127.0.0.1:8080", "http://127.0.0.1:8080"),
        ("docsSecCmtsOnlineCertStatusProtocolSignatureBypass.0", "i 1", "true"),
        ("docsSubmgt3BaseCpeMaxIpv4Def.0", "u 3", "3"),
        ("docsSubmgt3BaseCpeMaxIpv6PrefixesDef.0", "u 5", "5"),
        ("docsSubmgt3BaseStbFilterUpDef.0", "u 9", "9"),
    ];
    rig.set(&settings.map(|(object, value, _)| format!("{object} {value}")).join(" "));
    let check =
        || settings.iter().for_each(|(object, _, shown)| assert_eq!(rig.get(object), *shown, "{object}"));
    check();
    daemon.signal("KILL");
    let daemon = rig.place.daemon();
    check();
    assert_eq!(["~CpeMaxIpDefault.0", "~StbFilterUpDefault.0"].map(|object| rig.get(object)), ["3", "9"]);
    rig.reload(&daemon, "eae = \"ranging\"", "eae = \"capability\"");
    assert_eq!(
        ["docsIf3MdCfgEarlyAuthEncrCtrl.1", "docsIf3MdCfgSrcAddrVerifEnabled.1"]
            .map(|object| rig.get(object)),
        ["enableEaeCapabilityBasedEnforcement", "true"]
    );

    // What the first release reads holds nothing that it would call damage.
    let store = rusqlite::Connection::open(rig.place.path("state/sheath.db")).unwrap();
    let kinds: String =
        store.query_row("SELECT group_concat(DISTINCT kind) FROM changes", [], |row| row.get(0)).unwrap();
    assert_eq!(kinds, "subscriber-default");
}

#[test]
fn a_wrong_setting_is_refused_and_changes_nothing() {
    let Some(rig) = Rig::new(1, "") else { return };
    let _daemon = rig.place.daemon();
    let rule = |index: &str, kind: u8, rest: &str| {
        format!(
            "docsSecSavCfgListRowStatus.{index} i 4 docsSecSavCfgListPrefixAddrType.{index} i {kind} docsSecSavCfgListPrefixAddr.{index} x 0a070001{rest}"
        )
    };
    let first = format!("{SHOP}.1");
    let cases = [
        ("docsSecCmtsCertRevocationListUrl.0 s file:///etc/passwd".to_owned(), "wrongValue"),
        ("docsSecCmtsOnlineCertStatusProtocolUrl.0 s http://user:secret@127.0.0.1".into(), "wrongValue"),
        ("docsSecCmtsEncryptEncryptAlgPriority.0 s rot13".into(), "wrongValue"),
        ("docsIf3MdCfgBpi2EnforceCtrl.1 i 3".into(), "wrongValue"),
        ("docsIf3MdCfgSrcAddrVerifEnabled.2 i 1".into(), "noCreation"),
        (format!("docsSecSavCfgListRowStatus.{first} i 4"), "inconsistentValue"),
        (rule(&first, 2, ""), "inconsistentValue"),
        (rule(&first, 1, &format!(" docsSecSavCfgListPrefixLen.{first} u 24")), "inconsistentValue"),
        (rule(&first, 1, &format!(" docsSecSavCfgListPrefixLen.{first} u 33")), "inconsistentValue"),
        (rule("1.10.1", 1, ""), "noCreation"),
        (rule(&format!("{SHOP}.0"), 1, ""), "noCreation"),
        ("~CpeMaxIpDefault.0 i 2 docsSubmgt3BaseCpeMaxIpv4Def.0 u 3".into(), "inconsistentValue"),
    ];
    let before = rig.walk("1.3.6.1.4.1.4491");
    for (bindings, status) in cases {
        let refusal = rig.try_set(&format!("docsIf3MdCfgEarlyAuthEncrCtrl.1 i 4 {bindings}")).unwrap_err();
        assert_eq!(refusal.0, status, "{bindings}");
    }
    assert_eq!(rig.walk("1.3.6.1.4.1.4491"), before);
    assert!(!rig.place.read("daemon.log").contains("secret"));
}
