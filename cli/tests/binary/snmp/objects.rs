//! Every object in the list, with its OID, type, range and access.

use std::collections::BTreeMap;

use super::*;

/// What net-snmp calls a wire type when no MIB is loaded, and a value of another type.
fn type_names(wire_type: &str) -> (&[&str], &str) {
    match wire_type {
        "INTEGER" => (&["INTEGER"], "s x"),
        "Counter32" => (&["Counter32"], "i 1"),
        "Gauge32" => (&["Gauge32"], "i 1"),
        "OCTET STRING" => (&["Hex-STRING", "\"\""], "i 1"),
        other => panic!("{other}"),
    }
}

/// Whether a number, or a length, is among `1..5`, `SIZE(0|4)` or `a(1),b(2)`.
fn allows(constraints: &str, value: i64) -> bool {
    let items = constraints.trim_start_matches("SIZE(").split(['|', ',']);
    items.map(|item| item.rsplit('(').next().unwrap().trim_end_matches(')')).any(|item| {
        let (min, max) = item.split_once("..").unwrap_or((item, item));
        (min.parse().unwrap()..=max.parse().unwrap()).contains(&value)
    })
}

/// Each instance's OID, with its type and its number or length.
fn instances(rig: &Rig, community: &str, agent: &str) -> BTreeMap<String, (String, i64)> {
    let named = rig.tool(&format!("snmpbulkwalk -v2c -c {community} {agent} .1")).ok();
    assert!(!named.contains("Wrong Type"), "{:?}", named.lines().find(|line| line.contains("Wrong Type")));
    let raw =
        rig.tool(&format!("snmpbulkwalk -m : -v2c -c {community} -Onx --hexOutputLength=0 {agent} .1")).ok();
    let parse = |line: &str| {
        let (oid, value) = line.split_once(" = ")?;
        let (kind, value) = value.split_once(": ").unwrap_or((value, ""));
        let number = if kind == "Hex-STRING" {
            value.split_whitespace().count() as i64
        } else {
            value.parse().unwrap_or(0)
        };
        Some((oid[1..].to_owned(), (kind.to_owned(), number)))
    };
    raw.lines().filter_map(parse).collect()
}

#[test]
fn every_listed_object_is_served_as_the_list_says() {
    let Some(rig) = Rig::new(3, "allow_bpi_1_0 = true\nsuites = [\"des56\"]") else { return };
    let list = String::from_utf8(sheath_testkit::shared_bytes("spec/mib-objects.tsv").unwrap()).unwrap();
    let _daemon = rig.place.daemon();
    rig.set("~PktFilterStatus.1.1 i 4 ~TcpUdpStatus.1.1 i 4 docsBpiIpMulticastMapControl.1.238.0.0.0.8 i 4");
    rig.set("@IpMulticastAddress.1.1 x ef000000 @IpMulticastMask.1.1 x ff000000 @IpMulticastSAId.1.1 i 9000 @IpMulticastMapControl.1.1 i 4");
    rig.set(&format!("@MulticastAuthControl.1.9000.{MODEM} i 4"));
    rig.set(&format!(
        "@ProvisionedCmCertStatus.{MODEM} i 5 @ProvisionedCmCert.{MODEM} x {}",
        rig.certificate("pki/modems.pem")
    ));
    drop(rig.modems("--rate 20 --bpi-1-0", 3));
    // The third modem stays listed as it was, in BPI mode.
    for mac in [MODEM_MAC, "02:cb:00:00:00:02"] {
        rig.place.run(&format!("sheath modem remove {mac}")).ok();
    }
    let _modems = rig.modems("--rate 20 --modems 2 --join 239.1.1.1", 3);

    let mut checked = 0;
    for (side, community, agent) in
        [("cmts", "rw".to_owned(), AGENT), ("cm", format!("rw@{MODEM_MAC}"), MODEM_AGENT)]
    {
        let found = instances(&rig, &community, agent);
        for row in list.lines().map(|line| line.split('\t').collect::<Vec<_>>()).filter(|row| row[9] == side)
        {
            let [_, name, oid, wire_type, access, status, constraints, ..] = row[..] else {
                panic!("{row:?}")
            };
            let under: Vec<_> =
                found.iter().filter(|(instance, _)| instance.starts_with(&format!("{oid}."))).collect();
            if access == "not-accessible"
                || name.starts_with("docsBpi2Code")
                || status == "obsolete" && under.is_empty()
            {
                assert!(under.is_empty(), "{name}");
                continue;
            }
            let (kinds, other_type) = type_names(wire_type);
            assert!(!under.is_empty(), "{name} ({oid}) has no instance");
            for (instance, (kind, value)) in &under {
                let in_range =
                    constraints == "-" || constraints.starts_with("BITS") || allows(constraints, *value);
                assert!(kinds.contains(&kind.as_str()) && in_range, "{name} {instance} is {kind} {value}");
            }
            let set = |value: &str| {
                rig.tool(&format!("snmpset -m : -v2c -c {community} {agent} {} {value}", under[0].0)).err
            };
            let expected = if access == "read-only" { "notWritable" } else { "wrongType" };
            assert!(set(other_type).contains(expected), "{name}");
            if access != "read-only" && wire_type == "INTEGER" {
                assert!(
                    set("i -1").contains("wrongValue") && set("i 6048001").contains("wrongValue"),
                    "{name}"
                );
            }
            checked += 1;
        }
    }
    assert!(checked > 350, "{checked}");
    println!("{checked} objects");
}

/// The subtrees of the newer modules that are served, and what is left out of them for want of the feature.
const SUBTREES: [&str; 12] = [
    "docsSecMibObjects",
    "docsSubmgt3Base",
    "docsSubmgt3CpeCtrlTable",
    "docsSubmgt3CpeIpTable",
    "docsSubmgt3GrpTable",
    "docsIf3CmtsCmRegStatusTable",
    "docsIf3MdCfgEarlyAuthEncrCtrl",
    "docsIf3MdCfgSrcAddrVerifEnabled",
    "docsIf3MdCfgBpi2EnforceCtrl",
    "system",
    "snmp",
    "snmpSet",
];
const LEFT_OUT: [&str; 10] = [
    "ServerCfg",
    "Bpi2EnforceExclusion",
    "GrpUdc",
    "MdCmSgId",
    "RcpId",
    "RccStatusId",
    "RcsId",
    "TcsId",
    "AddrResolutionReqs",
    "EnergyMgt",
];

#[test]
fn every_object_of_the_newer_modules_is_served_as_its_module_says() {
    let Some(rig) = Rig::new(
        1,
        "mandatory = false\neae_exclude = [\"02:00:00:00:00:09\"]\n[submgt.source_groups]\nshop = [\"10.7.0.0/24\"]",
    ) else {
        return;
    };
    let _daemon = rig.place.daemon();
    rig.add_modem(r#""settings":{"privacy":false,"cpe_ipv4":["10.1.1.1"]},"reserved":{"group":"shop","prefixes":["2001:db8::/48"]}"#);
    let (found, trees) = (
        instances(&rig, "rw", AGENT),
        SUBTREES.map(|root| rig.tool(&format!("snmptranslate -IR -Tp {root}")).ok()),
    );
    // An object is a line such as `+-- -RW- EnumVal name(1)`, and then those of its values, range or size.
    let objects: Vec<_> = trees
        .iter()
        .flat_map(|tree| tree.split("+-- ").skip(1))
        .filter(|object| !object.starts_with("----"))
        .collect();
    let names: Vec<_> = objects
        .iter()
        .map(|object| object.split([' ', '(']).filter(|word| !word.is_empty()).nth(2).unwrap())
        .collect();
    let oids = rig.tool(&format!("snmptranslate -IR -On {}", names.join(" "))).ok();
    let mut checked = 0;
    for ((object, name), oid) in objects.iter().zip(&names).zip(oids.split_whitespace()) {
        let under: Vec<_> =
            found.iter().filter(|(instance, _)| instance.starts_with(&format!("{}.", &oid[1..]))).collect();
        assert_eq!(under.is_empty(), LEFT_OUT.iter().any(|part| name.contains(part)), "{name}");
        let Some((first, (kind, _))) = under.first() else { continue };
        let constraints = object.lines().find_map(|line| {
            ["Values: ", "Range: ", "Size: "].iter().find_map(|label| Some(line.split_once(label)?.1))
        });
        let constraints = constraints.map(|text| text.replace(' ', ""));
        for (instance, (_, value)) in &under {
            assert!(
                constraints.as_ref().is_none_or(|constraints| allows(constraints, *value)),
                "{name} {instance} is {value}"
            );
        }
        let set = |value: &str| rig.tool(&format!("snmpset -m : -v2c -c rw {AGENT} {first} {value}")).err;
        // The module makes the time of the last reset writable by mistake.
        let is_writable = !object.starts_with("-R--") && !name.ends_with("LastReset");
        assert!(set("a 1.2.3.4").contains(if is_writable { "wrongType" } else { "notWritable" }), "{name}");
        let wrong = match kind.as_str() {
            "INTEGER" => "i -1".to_owned(),
            "Gauge32" => "u 524161".into(),
            _ => format!("s {}", "x".repeat(256)),
        };
        assert!(!is_writable || set(&wrong).contains("wrong"), "{name}");
        checked += 1;
    }
    assert!(checked > 110, "{checked}");
    println!("{checked} objects");
}

#[test]
fn counters_equal_the_traffic_and_field_case_10_online_is_registration_complete() {
    let rule = "[submgt]\nactive = true\ndefault_groups = { sub_upstream = 1 }\n[[submgt.filter]]\ngroup = 1\nindex = 1\ndst_port = 445\naction = \"drop\"";
    let Some(rig) = Rig::new(4, rule) else { return };
    let _daemon = rig.place.daemon();
    let sent = rig
        .place
        .run(&format!("{SIM} --seconds 1 --sizes 100 --block-every 4 --misbehave bad-certificate"))
        .json();
    let [up, down, blocked] =
        ["upstream_frames", "downstream_frames", "sent_to_block"].map(|field| sent[field].as_u64().unwrap());
    let number = |object| rig.get(object).split(' ').next().unwrap().parse::<u64>().unwrap();
    assert!(up > 0 && down > 0 && blocked > 0 && sent["lost"] == 0);
    assert_eq!(
        ["ifHCInUcastPkts.1", "ifHCOutUcastPkts.1", "ifHCInOctets.1", "ifHCOutOctets.1"].map(number),
        [up, down, 96 * up, 96 * down]
    );
    assert_eq!(
        ["~PktFilterMatches.1.1", "ifInDiscards.1", "ifInErrors.1"].map(number),
        [blocked, blocked, 0]
    );
    assert_eq!(
        ["@AuthentInfos.1", "%AuthRequests.1", "docsBpiCmtsAuthReplies.1", "@AuthRejects.1"].map(number),
        [4, 4, 3, 1]
    );
    assert_eq!(
        rig.walk("docsIfCmtsServiceInPackets").iter().map(|count| count.parse::<u64>().unwrap()).sum::<u64>(),
        up
    );
    assert_eq!(
        rig.walk("docsIfCmtsCmStatusValue"),
        ["registrationComplete", "registrationComplete", "registrationComplete", "registeredBPIInitializing"]
    );
    assert_eq!(rig.walk("%TEKDataEncryptAlg"), ["aes128CbcMode", "des56CbcMode", "des40CbcMode"]);
    assert_eq!(rig.get("@AuthRejectErrorCode.1.2.203.0.0.0.4"), "permanentAuthorizationFailure");
    assert_eq!(rig.get(&format!("~CpeIpLearned.{}.1", rig.get(&format!("docsIfCmtsCmPtr.{MODEM}")))), "true");
}

#[test]
fn field_cases_11_and_12_a_walk_keeps_increasing_while_rows_come_and_go() {
    let Some(rig) = Rig::new(1, "") else { return };
    let _daemon = rig.place.daemon();
    let mut socket = UnixStream::connect(rig.place.path("sheath.sock")).unwrap();
    let mut answers = BufReader::new(socket.try_clone().unwrap()).lines();
    let mut toggle = move |number: u32, present: bool| {
        let mac = format!("02000000{:04x}", number * 7 % 8191 + 2);
        let fields = if present {
            format!(r#""op":"add-modem","modem":{{"mac":"{mac}","sids":[{number}],"settings":{{}}}}"#)
        } else {
            format!(r#""op":"remove-modem","mac":"{mac}""#)
        };
        writeln!(socket, r#"{{"version":1,{fields}}}"#).unwrap();
        assert!(answers.next().unwrap().unwrap().contains(r#""ok":true"#));
    };
    (1..=4000).for_each(|number| toggle(number, true));
    assert_eq!(rig.place.show("modems")["totals"]["online"], 4000);
    std::thread::scope(|scope| {
        let churn = scope.spawn(move || {
            (1..=4000)
                .step_by(2)
                .for_each(|number| [false, true].into_iter().for_each(|present| toggle(number, present)))
        });
        loop {
            // net-snmp fails a walk whose OIDs do not increase.
            assert!(
                rig.walk("docsIfCmtsCmPtr").len() >= 2000
                    && rig.walk("docsIfCmtsCmStatusMacAddress").len() >= 2000
            );
            if churn.is_finished() {
                break;
            }
        }
    });
}
