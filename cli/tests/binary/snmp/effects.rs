//! What each writable object does, and the rules of a SET.

use super::*;

#[test]
fn resets_and_trust_reach_the_modem() {
    let Some(rig) = Rig::new(2, "") else { return };
    let (_daemon, _modems) = (rig.place.daemon(), rig.modems("--rate 100", 2));
    let on_modem = |tool: &str, rest: &str| {
        rig.tool(&format!("{tool} -v2c -c rw@{MODEM_MAC} -Oqv {MODEM_AGENT} DOCS-BPI2-MIB::docsBpi2Cm{rest}"))
            .ok()
            .trim()
            .to_owned()
    };
    let modem_has = |object: &str, value: &str| eventually(object, || on_modem("snmpget", object) == value);
    let seconds_left =
        |topic: &str, pointer: &str| rig.place.show(topic).pointer(pointer).unwrap().as_u64().unwrap();

    rig.set(&format!("@AuthCmReset.1.{MODEM} i 3 @AuthCmLifetime.1.{MODEM} i 90000"));
    modem_has("AuthReplies.2", "2");
    assert_eq!(
        (on_modem("snmpget", "AuthInvalidErrorCode.2"), rig.get(&format!("%AuthCmReset.1.{MODEM}"))),
        ("unsolicited".into(), "sendAuthInvalid".into())
    );
    assert!(
        (89_900..=90_000).contains(&seconds_left(&format!("modem {MODEM_MAC}"), "/auth_keys/0/seconds_left"))
    );
    on_modem("snmpset", "AuthReset.2 i 1");
    eventually("the modem has asked again", || rig.get(&format!("@AuthCmRequests.1.{MODEM}")) == "3");

    rig.set("%TEKReset.1.1 i 1 @TEKLifetime.1.1 i 20000");
    modem_has("TEKKeySequenceNumber.2.1", &rig.get("@TEKKeySequenceNumber.1.1"));
    assert!(
        (19_900..=20_000).contains(&seconds_left("keys", "/associations/0/teks/1/seconds_left"))
            && rig.get("@TEKReset.1.1") == "false"
    );

    rig.set("%IpMulticastAddress.1.7 x ef000000 %IpMulticastMask.1.7 x ff000000 %IpMulticastSAId.1.7 u 9000 %IpMulticastSAType.1.7 i 2 %IpMulticastDataEncryptAlg.1.7 i 4 %IpMulticastMapControl.1.7 i 4");
    rig.set(&format!("@MulticastAuthControl.1.9000.{MODEM} i 4"));
    modem_has("TEKState.2.9000", "operational");
    rig.set(&format!("docsBpiMulticastAuthControl.1.9000.{MODEM} i 6"));
    modem_has("TEKKeyRejectErrorCode.2.9000", "unauthorizedSaid");

    assert_eq!(
        (rig.get("@CACertSource.2"), rig.get(&format!("%AuthCACertIndexPtr.1.{MODEM}"))),
        ("authentInfo".into(), "2".into())
    );
    let certificate = rig.certificate("pki/modems.pem");
    rig.set(&format!("@CACertTrust.2 i 2 @ProvisionedCmCertStatus.{MODEM} i 4 @ProvisionedCmCert.{MODEM} x {certificate} @ProvisionedCmCertTrust.{MODEM} i 1"));
    rig.set(&format!("@AuthCmReset.1.{MODEM} i 3 @AuthCmReset.1.2.203.0.0.0.2 i 3"));
    eventually("both have been judged", || {
        rig.walk("@AuthBpkmCmCertValid") == ["validCmTrusted", "invalidCAUntrusted"]
    });
}

#[test]
fn subscriber_settings_are_in_force_when_the_response_comes() {
    let Some(rig) = Rig::new(1, "") else { return };
    let _daemon = rig.place.daemon();
    let groups: String = (9..=18).map(|number| format!(" 1.3.6.1.3.83.4.1.{number}.0 i {number}")).collect();
    rig.set(&format!("~CpeMaxIpDefault.0 i 3 ~CpeActiveDefault.0 i 1 @DefaultAuthLifetime.1 i 100000 docsBpiCmtsDefaultTEKLifetime.1 i 30000{groups}"));
    let _modems = rig.modems("--rate 500", 1);
    let modem = rig.place.show(&format!("modem {MODEM_MAC}"));
    assert!(
        modem["max_cpe_ip"] == 3 && modem["active"] == true && modem["auth_lifetime"] == 100_000,
        "{modem}"
    );
    assert_eq!(
        (modem["filter_groups"].clone(), rig.get("@TEKLifetime.1.1")),
        (serde_json::json!((9..=18).collect::<Vec<_>>()), "30000 seconds".into())
    );

    // Each pair of SETs stops the host's traffic at once, for its own reason, and lets it flow again.
    let cases = [
        (
            "~TcpUdpDstPort.10.5 i 7 ~TcpUdpStatus.10.5 i 4 ~PktFilterAction.10.5 i 2 ~PktFilterStatus.10.5 i 4",
            "filtered",
            "~TcpUdpDstPort.10.5 i 8",
        ),
        ("~TcpUdpStatus.10.5 i 6", "filtered", "~SubFilterUpstream.1 i 0"),
        ("~SubFilterUpstream.1 i 10", "filtered", "~PktFilterStatus.10.5 i 2"),
        ("~CpeControlReset.1 i 1 ~CpeControlLearnable.1 i 2", "not-learnable", "~CpeControlLearnable.1 i 1"),
        ("~CpeControlMaxCpeIp.1 i 0 ~CpeControlReset.1 i 1", "address-limit", "~CpeControlActive.1 i 2"),
    ];
    let upstream = || rig.place.show(&format!("modem {MODEM_MAC}"))["upstream"].clone();
    for (stop, reason, resume) in cases {
        rig.set(stop);
        let stopped = upstream();
        eventually("packets are dropped", || {
            upstream()["drops"].as_u64().unwrap() > stopped["drops"].as_u64().unwrap() + 20
        });
        assert!(upstream()["frames"] == stopped["frames"] && upstream()["last_drop"] == reason, "{stop}");
        rig.set(resume);
        eventually("packets pass", || upstream()["frames"] != stopped["frames"]);
    }
}

#[test]
fn a_set_is_checked_as_a_whole_and_applied_wholly_or_not_at_all() {
    let Some(rig) = Rig::new(1, "") else { return };
    let _daemon = rig.place.daemon();
    rig.set("~PktFilterStatus.1.1 i 4 ~TcpUdpStatus.1.1 i 4 ~TcpFlagValues.1.1 x 08 ~TcpFlagMask.1.1 x 48");
    let map = "@IpMulticastMask.1.1 x ff000000 @IpMulticastSAId.1.1 i 9000 @IpMulticastMapControl.1.1 i 4";
    let cases = [
        ("~CpeMaxIpDefault.0 i 1025".to_owned(), "wrongValue"),
        ("~CpeMaxIpDefault.0 s x".into(), "wrongType"),
        ("~CpeMaxIpDefault.1 i 1".into(), "noCreation"),
        ("~CpeControlActive.99 i 1".into(), "noCreation"),
        ("~PktFilterMatches.1.1 i 1".into(), "notWritable"),
        ("~PktFilterStatus.1025.1 i 4".into(), "noCreation"),
        ("~PktFilterStatus.1.1 i 4".into(), "inconsistentValue"),
        ("~PktFilterStatus.1.1 i 3".into(), "wrongValue"),
        ("~PktFilterStatus.1.2 i 1".into(), "inconsistentValue"),
        ("~PktFilterAction.1.2 i 2".into(), "inconsistentName"),
        ("~PktFilterSrcAddr.1.1 x 0a0000".into(), "wrongLength"),
        ("~PktFilterSrcMask.1.1 x ff00ff00".into(), "wrongValue"),
        (
            format!("~PktFilterSrcAddr.1.1 x 0a000000 ~PktFilterSrcMask.1.1 x {}", "ff".repeat(16)),
            "inconsistentValue",
        ),
        ("~TcpUdpStatus.1.2 i 4".into(), "inconsistentValue"),
        ("~TcpFlagMask.1.1 x 40".into(), "inconsistentValue"),
        ("@CACertTrust.1 i 1".into(), "inconsistentValue"),
        ("@CACertStatus.9 i 4".into(), "inconsistentValue"),
        ("@CACert.9 x 3000 @CACertStatus.9 i 4".into(), "wrongValue"),
        (format!("@CACert.1 x {}", rig.certificate("pki/manufacturer.pem")), "inconsistentValue"),
        (
            format!(
                "@CACertTrust.9 i 4 @CACertStatus.9 i 4 @CACert.9 x {}",
                rig.certificate("pki/manufacturer.pem")
            ),
            "inconsistentValue",
        ),
        (format!("@IpMulticastAddress.1.1 x 0a000000 {map}"), "inconsistentValue"),
        ("@IpMulticastMapControl.2.1 i 5".into(), "noCreation"),
    ];
    let everything = || [rig.walk("1.3.6.1.3"), rig.walk("1.3.6.1.2.1.126"), rig.walk("sysLocation")];
    let before = everything();
    for (bindings, status) in cases {
        rig.refuses(&format!("sysLocation.0 s here {bindings} ~CpeActiveDefault.0 i 1"), status, 2);
    }
    rig.refuses(
        "@DefaultTEKLifetime.1 i 2000 docsBpiCmtsDefaultTEKLifetime.1 i 3000",
        "inconsistentValue",
        2,
    );
    assert_eq!(everything(), before);

    rig.set("~TcpFlagMask.1.1 x 40 ~TcpFlagValues.1.1 x 40");
    assert_eq!(rig.place.show("filters")["rules"][0]["tcp_flags"], serde_json::json!(["ack"]));
    rig.set("~PktFilterStatus.1.1 i 6 ~PktFilterStatus.1.2 i 6");
    assert!(rig.get("~TcpUdpStatus.1.1").starts_with("No Such Instance"));

    let steps = [
        ("@CACertStatus.9 i 5".to_owned(), "notReady"),
        (format!("@CACert.9 x {}", rig.certificate("pki/manufacturer.pem")), "notInService"),
        ("@CACertStatus.9 i 1".into(), "active"),
    ];
    for (bindings, status) in steps {
        rig.set(&bindings);
        let in_force = rig.place.show("certs")["authorities"].as_array().unwrap().len() == 2;
        assert_eq!((rig.get("%CACertStatus.9").as_str(), in_force), (status, status == "active"));
    }
}
