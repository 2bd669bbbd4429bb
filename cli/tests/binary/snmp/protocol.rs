//! Versions, security, access control and notifications.

use super::*;

const AUTHS: [(&str, &str); 5] = [
    ("sha1", "SHA"),
    ("sha224", "SHA-224"),
    ("sha256", "SHA-256"),
    ("sha384", "SHA-384"),
    ("sha512", "SHA-512"),
];
const PRIVACIES: [(&str, &str); 3] = [("aes128", "AES"), ("aes192", "AES-192"), ("aes256", "AES-256")];

pub(super) fn user(auth: &str, privacy: &str) -> String {
    let passwords = "auth_password = \"auth-password\"\nprivacy_password = \"priv-password\"";
    format!(
        "[[snmp.user]]\nname = \"{auth}-{privacy}\"\naccess = \"read-write\"\nauth = \"{auth}\"\nprivacy = \"{privacy}\"\n{passwords}\n"
    )
}

#[test]
fn v3_works_with_each_algorithm_and_refuses_wrong_passwords() {
    let Some(rig) = Rig::new(1, "") else { return };
    let pairs = || AUTHS.into_iter().flat_map(|auth| PRIVACIES.map(|privacy| (auth, privacy)));
    pairs().for_each(|(auth, privacy)| rig.append(&user(auth.0, privacy.0)));
    let (daemon, modems) = (rig.place.daemon(), rig.modems("--rate 10", 1));
    for ((auth, a), (privacy, x)) in pairs() {
        let options = format!(
            "-v3 -l authPriv -u {auth}-{privacy} -a {a} -A auth-password -x {x} -X priv-password -Oqv {AGENT}"
        );
        rig.tool(&format!("snmpset {options} sysContact.0 s {auth}-{privacy}")).ok();
        assert_eq!(
            rig.tool(&format!("snmpget {options} sysContact.0")).ok().trim(),
            format!("{auth}-{privacy}")
        );
    }
    let good = format!(
        "snmpget -v3 -t 1 -r 0 -l authPriv -u sha256-aes128 -a SHA-256 -A auth-password -x AES -X priv-password {AGENT} sysName.0"
    );
    let failures = [
        ("auth-password", "wrong-password", "Authentication failure"),
        ("priv-password", "wrong-password", "Decryption error"),
        ("SHA-256", "SHA", "Authentication failure"),
        ("sha256-aes128", "nobody", "Unknown user name"),
        ("authPriv", "authNoPriv", "authorizationError"),
        ("authPriv", "noAuthNoPriv", "authorizationError"),
        ("-v3", "-v3 -n nowhere", "Bad context"),
    ];
    for (from, to, message) in failures {
        let ran = rig.tool(&good.replace(from, to));
        assert!(ran.status != Some(0) && ran.err.contains(message), "{to}: {}", ran.err);
    }
    assert!(
        rig.tool(
            &good
                .replace(AGENT, &format!("-n {MODEM_MAC} {MODEM_AGENT}"))
                .replace("sysName.0", "docsBpiCmAuthState.2")
        )
        .ok()
        .contains("authorized")
    );

    // A manager that believes in another time is told ours, and recovers.
    let engine = rig.get("snmpEngineID.0").replace([' ', '"', '\n'], "");
    let late_reports = || rig.get("1.3.6.1.6.3.15.1.1.2.0");
    let before = late_reports();
    rig.tool(&good.replace("-v3", &format!("-v3 -e {engine} -Z 0,5000")).replace("-r 0", "-r 2")).ok();
    assert_ne!(late_reports(), before);
    drop((modems, daemon));
    let _daemon = rig.place.daemon();
    assert_eq!(
        (rig.get("snmpEngineID.0").replace([' ', '"', '\n'], ""), rig.get("snmpEngineBoots.0")),
        (engine, "2".into())
    );
}

#[test]
fn communities_obey_their_access_view_and_sources() {
    let Some(rig) = Rig::new(1, "") else { return };
    rig.append(
        "[snmp.view.some]\ninclude = [\"1.3.6.1.2.1.1\", \"1.3.6.1.2.1.1.4.0\", \"1.3.6.1.3.83.4.1.2\"]\nexclude = [\"1.3.6.1.2.1.1.1\", \"1.3.6.1.2.1.1.3\", \"1.3.6.1.2.1.1.4\", \"1.3.6.1.2.1.1.9\"]\n\
         [[snmp.community]]\nname = \"some\"\naccess = \"read-write\"\nview = \"some\"\nsources = [\"127.0.0.0/8\"]\n",
    );
    let _daemon = rig.place.daemon();
    for (tool, version) in [("snmpwalk", "1"), ("snmpbulkwalk", "2c")] {
        let walked = rig.tool(&format!("{tool} -v{version} -c some -Osq {AGENT} .1")).ok();
        let objects: Vec<_> = walked
            .lines()
            .filter(|line| !line.contains("MIB"))
            .filter_map(|line| line.split(".0").next())
            .collect();
        assert_eq!(
            objects,
            [
                "sysObjectID",
                "sysContact",
                "sysName",
                "sysLocation",
                "sysServices",
                "sysORLastChange",
                "docsSubMgtCpeMaxIpDefault"
            ]
        );
    }
    assert!(rig.tool("snmpget -v2c -c ro udp6:[::1]:1161 sysName.0").ok().contains("lab"));
    let refusals = [
        ("snmpget -v2c -c some -t 0.3 -r 0 udp6:[::1]:1161 sysName.0".to_owned(), "Timeout"),
        (format!("snmpget -v2c -c wrong -t 0.3 -r 0 {AGENT} sysName.0"), "Timeout"),
        (format!("snmpset -v2c -c ro {AGENT} sysName.0 s x"), "noAccess"),
        (format!("snmpset -v2c -c some {AGENT} docsSubMgtCpeActiveDefault.0 i 1"), "noAccess"),
        (format!("snmpset -v1 -c rw -Ir {AGENT} docsSubMgtCpeActiveDefault.0 i 3"), "badValue"),
        (format!("snmpget -v1 -c ro {AGENT} ifHCInOctets.1"), "noSuchName"),
    ];
    for (line, message) in refusals {
        assert!(rig.tool(&line).err.contains(message), "{line}");
    }
    assert!(
        rig.place.command("bash -c").arg("echo junk > /dev/udp/127.0.0.1/1161").status().unwrap().success()
    );
    assert_eq!(
        ["snmpInBadCommunityNames.0", "snmpInBadCommunityUses.0", "snmpInASNParseErrs.0"]
            .map(|object| rig.get(object)),
        ["2", "1", "1"]
    );
    assert!(!rig.tool(&format!("snmpwalk -v1 -c ro {AGENT} ifXTable")).ok().contains("Counter64"));

    let bulk =
        rig.tool(&format!("snmpbulkget -v2c -c ro -d -Cn1 -Cr5000 -Os {AGENT} sysContact ifIndex ifType"));
    let size: usize =
        bulk.err.split("Received ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok()).unwrap();
    let first: Vec<_> = bulk.out.lines().take(5).filter_map(|line| line.split(' ').next()).collect();
    assert!(
        (1000..=1452).contains(&size)
            && first == ["sysContact.0", "ifIndex.1", "ifType.1", "ifDescr.1", "ifMtu.1"],
        "{size} {first:?}"
    );
}

#[test]
fn snmptrapd_receives_each_notice_in_each_form() {
    let Some(rig) = Rig::new(2, "").filter(|_| sheath_testkit::has_tool("snmptrapd")) else { return };
    rig.append(&user("sha256", "aes128"));
    let first_run = rig.place.daemon();
    let engine = rig.get("snmpEngineID.0").replace([' ', '"', '\n'], "");
    drop(first_run);
    let keys = "sha256-aes128 SHA-256 auth-password AES priv-password";
    let _trapd = rig.snmptrapd(&format!("createUser -e 0x{engine} {keys}\ncreateUser {keys}\nauthUser log sha256-aes128 priv\nauthCommunity log notices\nformat1 %P generic %w %v\\n\nformat2 %P %v\\n\n"));
    for target in [
        "community = \"notices\"\nv1 = true",
        "community = \"notices\"",
        "community = \"notices\"\ninform = true",
        "user = \"sha256-aes128\"",
        "user = \"sha256-aes128\"\ninform = true",
    ] {
        rig.append(&format!("[[snmp.target]]\naddress = \"127.0.0.1:1620\"\n{target}\n"));
    }
    let _daemon = rig.place.daemon();
    let count = |parts: &[&str]| {
        rig.place
            .read("trapd.log")
            .lines()
            .filter(|line| parts.iter().all(|part| line.contains(part)))
            .count()
    };
    let forms = ["TRAP2, SNMP v2c", "INFORM, SNMP v2c", "TRAP2, SNMP v3", "INFORM, SNMP v3"];
    let arrives = |oid: &str, v1: &str| {
        eventually(oid, || forms.iter().all(|form| count(&[form, oid]) > 0) && count(&["SNMP v1", v1]) > 0)
    };
    arrives(".1.3.6.1.6.3.1.1.5.1", "generic 0");
    for _ in 0..40 {
        rig.tool(&format!("snmpget -m : -v2c -c wrong -t 0.001 -r 0 {AGENT} 1.3.6.1.2.1.1.5.0"));
    }
    arrives(".1.3.6.1.6.3.1.1.5.5", "generic 4");
    rig.place.run(&format!("{SIM} --seconds 3 --rate 10 --misbehave bad-certificate")).ok();
    arrives(".1.3.6.1.4.1.4491.2.1.20.0.1", "CM-MAC=02:cb:00:00:00:02;ifIndex=1; authorization refused");
    assert_eq!(
        forms.map(|form| count(&[form, ".1.3.6.1.6.3.1.1.5.1"])),
        [1; 4],
        "an acknowledged inform is not repeated"
    );
    assert!(count(&[forms[0], ".1.3.6.1.6.3.1.1.5.5"]) < 40);
}

#[test]
fn the_recipes_in_the_manual_work() {
    let Some(rig) = Rig::new(1, "") else { return };
    let _demo = rig.place.spawn("sheath demo --modems 4 --seconds 600 --reboot-every 0", "demo.log");
    eventually("the demo is running", || rig.place.read("demo.log").contains("4 of 4 online"));
    let blocks = include_str!("../../../../docs/snmp.md").split("```sh").skip(1);
    let recipes: Vec<_> = blocks.filter_map(|block| block.split("```").next()).collect();
    rig.place.write("recipes.sh", recipes.concat());
    rig.place.write("why.sh", [recipes[0], recipes[recipes.len() - 1]].concat());
    rig.tool("sh -e recipes.sh").ok();
    eventually("the modem is refused", || rig.tool("sh -e why.sh").ok().contains("invalidCmUntrusted"));
}

#[test]
fn the_commands_that_the_demo_prints_work() {
    let Some(rig) = Rig::new(1, "") else { return };
    let _demo = rig.place.spawn("sheath demo --modems 4 --seconds 600 --reboot-every 0", "demo.log");
    eventually("the demo is running", || rig.place.read("demo.log").contains("4 of 4 online"));
    let log = rig.place.read("demo.log");
    let commands = log
        .lines()
        .filter_map(|line| line.split_once("  # "))
        .map(|(command, _)| rig.tool(command.trim()).ok());
    let [states, filtered, _] = &commands.collect::<Vec<_>>()[..] else { panic!("{log}") };
    assert!(
        states.matches("registrationComplete").count() == 4 && filtered.contains("Matches.10.1 = Counter32")
    );
    eventually("the modem has reauthorized", || {
        rig.tool(&format!(
            "snmpget -v2c -c demo -Oqv {AGENT} {}",
            names(&format!("@AuthCmReplies.1.{MODEM}"))
        ))
        .ok()
            == "2\n"
    });
}
