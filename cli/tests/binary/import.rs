//! `sheath import`.

use crate::support::*;

/// The outcome, and each rule of the output on one line. The output must be a valid configuration.
fn import(text: impl AsRef<[u8]>) -> (Ran, Vec<String>) {
    let place = Place::new();
    place.write("running", text);
    let ran = place.run("sheath import running");
    place.write("sheath.toml", format!("{DOMAIN}{}", ran.out));
    place.run("sheath check --config sheath.toml").ok();
    let rules = ran
        .out
        .split("[[submgt.filter]]\n")
        .skip(1)
        .map(|rule| rule.trim().replace('\n', ", ").replace(" = ", "=").replace('"', ""))
        .collect();
    (ran, rules)
}

const ARRIS: &str = "\
# ChassisType=<C4> shelfName=<lab>
configure
banner login ^C
cable filter group 9 index 9 match-action drop
^C
cable filter group 20
 index 1 ip-version ipv4
 index 1 dest-ip 198.51.100.0
 index 1 dest-mask 255.255.255.0
 index 1 ip-proto 17
 index 1 match-action drop
 index 1 dest-port 161
 index 2 ip-version ipv6 src-ip 0.0.0.0 src-mask 0.0.0.0
 index 2 v6-dest-address 2001:db8:: v6-dest-pfxlen 32 action drop
exit
configure cable filter group 21 index 1 ip-version ipv4 ip-proto 257 ip-tos 0xfc 0xb8 match-action accept
configure cable filter group 21 index 2 ip-version ipv6 ip-proto 257 dest-port 445 match-action drop
interface cable-mac 1
 description \"cable filter group 1 is elsewhere\"
exit
configure cable submgmt default filter-group cm upstream 20
configure cable submgmt default filter-group cpe downstream 21
configure cable submgmt default max-cpe 4
configure cable submgmt default v6-max-cpe 8
configure cable submgmt default learnable no
configure cable submgmt default active
";

#[test]
fn an_arris_configuration_is_carried_over_whole() {
    let (ran, rules) = import(ARRIS);
    let expected = [
        "group=20, index=1, dst_addr=198.51.100.0/24, protocol=17, dst_port=161, action=drop",
        "group=20, index=2, dst_addr=2001:db8::/32, action=drop",
        "group=21, index=1, src_addr=0.0.0.0/0, protocol=6, tos=184, tos_mask=252, action=accept",
        "group=21, index=2, src_addr=0.0.0.0/0, protocol=17, tos=184, tos_mask=252, action=accept",
        "group=21, index=3, src_addr=::/0, dst_port=445, action=drop",
    ];
    assert_eq!(rules, expected);
    assert!(ran.err.contains("running:17: note: rule 2 of group 21 has index 3 here"), "{}", ran.err);
    let defaults = "[submgt]\nactive = true\nlearnable = false\nmax_cpe_ip = 4\nmax_cpe_ipv6 = 8\ndefault_groups = { sub_downstream = 21, cm_upstream = 20 }\n";
    let plain = ran.ok();
    assert!(plain.contains(defaults), "{plain}");
    let windows: Vec<u8> =
        format!("\u{feff}{ARRIS}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(import(windows).0.ok(), plain);
}

#[test]
fn cisco_lines_build_edit_and_delete_rules() {
    let (ran, rules) = import(
        "hostname cmts1\n!\n\
         cable submgmt default active\n\
         cable filter group 10 index 10 src-ip 192.0.2.0\n\
         cable filter group 10 index 10 src-mask 255.255.255.0\n\
         cable filter group 10 index 10 ip-proto 6\n\
         cable filter group 10 index 10 src-port 7\n\
         cmts1(config)#cable filter group 10 index 10 tcp-flags 0x12 0x02\n\
         cable filter group 10 index 10 match-action drop\n\
         no cable filter group 10 index 10 src-port\n\
         cable filter group 10 index 20 dest-ip 203.0.113.8\n\
         cable filter group 10 index 30 status inactive\n\
         cable filter group 10 index 40 match-action drop\n\
         no cable filter group 10 index 40\n\
         cable filter group 11 index 1 match-action drop\n\
         no cable filter group 11\n",
    );
    let expected = [
        "group=10, index=10, src_addr=192.0.2.0/24, protocol=6, tcp_flags=[syn], tcp_flags_mask=[syn, ack], action=drop",
        "group=10, index=20, dst_addr=203.0.113.8/0, action=accept",
    ];
    assert_eq!(rules, expected);
    for note in [
        ":11: note: rule 20 of group 10 has dest-ip without dest-mask",
        ":11: note: rule 20 of group 10 has no match-action",
        ":12: note: rule 30 of group 10 is inactive",
    ] {
        assert!(ran.err.contains(note), "{}", ran.err);
    }
    ran.ok();
}

#[test]
fn a_rule_with_any_part_that_cannot_be_carried_is_left_out_and_its_lines_named() {
    let parts = [
        ("v6-flow-label 7", "no equivalent of `v6-flow-label`"),
        ("src-mask 255.0.255.0", "contiguous"),
        ("src-ip 10.0.0.300", "not a valid src-ip"),
        ("dest-port", "lacks a value"),
        ("dest-port 70000", "over 65536"),
        ("ip-proto 1 dest-port 23", "protocol 1 has no ports"),
        ("ip-tos 28 28", "decimal or hexadecimal"),
        ("v6-src-address 2001:db8::1", "no v6-src-pfxlen"),
        ("ip-version ipv6 src-ip 10.0.0.0 src-mask 255.0.0.0", "mixes IPv4 and IPv6"),
    ];
    for (part, reason) in parts {
        let (ran, rules) = import(format!(
            "cable filter group 1 index 1 match-action drop\ncable filter group 1 index 1 {part}\ncable filter group 1 index 2 action drop"
        ));
        assert_eq!(rules, ["group=1, index=2, action=drop"]);
        assert!(
            ran.err.contains("running:1: not carried over")
                && ran.err.contains("running:2: not carried over")
                && ran.out.contains(reason),
            "{}",
            ran.err
        );
        ran.fails(1, "lines not carried over: 2");
    }
}

#[test]
fn a_rule_that_a_terminal_wrapped_is_joined_or_left_out() {
    let start = "cable filter group 1 index 1 ip-proto 17 match-action drop";
    assert_eq!(
        import(format!("{start}\ndest-port 445\n")).1,
        ["group=1, index=1, protocol=17, dst_port=445, action=drop"]
    );
    for rest in [" dest-port 4\n45", " de\nst-port 445", " dest-port\n445"] {
        let (ran, rules) = import(format!("{start}{rest}\n"));
        assert!(rules.is_empty() && ran.status == Some(1), "{rest}");
    }
}

#[test]
fn other_relevant_lines_are_named() {
    let lines = [
        "cable filter group 2000 index 1 match-action drop",
        "cable filter group 1 index 0 match-action drop",
        "cable filter log enable",
        "cable submgmt default filter-group toaster upstream 1",
        "cable submgmt default max-cpe 5000",
        " --More-- \u{8}\u{8}\u{1b}[Kcable filter group 1 index 1 dest-port 23",
        " cable submgmt default filter-group cm upstream 1",
    ];
    for line in lines {
        let (ran, rules) = import(format!("interface cable-mac 1.1\n{line}\n"));
        assert!(rules.is_empty() && !ran.err.contains('\u{1b}'));
        ran.fails(1, "running:2: not carried over");
    }
    import("hostname cmts1\n").0.fails(1, "has no `cable filter group`");
}

const CISCO_PRIVACY: &str = "\
cable privacy hotlist cm 0000.5e00.5301
cable privacy hotlist cm 0000.5e00.5302
no cable privacy hotlist cm 0000.5e00.5302
cable privacy encrypt-alg-priority aes128-des56
cable source-verify group Shops
 prefix 198.51.100.224/28
 prefix 2001:db8::/48
interface Cable1/0/0
 cable privacy mandatory
 cable privacy kek life-time 86400
 cable privacy eae-policy capability-enforcement
 cable privacy eae-exclude 0000.5e00.0000 ffff.ff00.0000
 cable shared-secret 0 #Tr0ub4dor
 cable shared-secondary-secret index 1 7 0822455D0A16
interface Bundle1
 cable source-verify dhcp
 cable helper-address 192.0.2.67
";

#[test]
fn field_case_24_privacy_secrets_and_source_verification_are_carried_over() {
    let ran = import(CISCO_PRIVACY).0;
    assert!(!ran.err.contains("Tr0ub4dor") && ran.err.contains("Add [submgt.lease_query]"), "{}", ran.err);
    let expected = toml::toml! {
        [registration]
        shared_secret = ["#Tr0ub4dor", "cisco"]
        [privacy]
        auth_lifetime = 86400
        eae = "capability"
        eae_exclude = ["00:00:5e:00:00:00/ff:ff:ff:00:00:00"]
        hot_list = ["00:00:5e:00:53:01"]
        mandatory = true
        suites = ["aes128", "des56"]
        [submgt]
        verify_source = true
        source_groups = { Shops = ["198.51.100.224/28", "2001:db8::/48"] }
    };
    assert_eq!(ran.ok().parse::<toml::Table>().unwrap(), expected);

    let arris = "configure interface cable-mac 1 cable privacy tek life-time 7200\n\
        configure interface cable-mac 1 cable privacy chk-validity-period no\n";
    assert!(import(arris).0.ok().contains("[privacy]\ncheck_dates = false\ntek_lifetime = 7200\n"));
}

#[test]
fn no_line_about_privacy_or_subscribers_is_passed_over_in_silence() {
    let lines = [
        "cable privacy hotlist manufacturer 3435",
        "cable privacy bpi-plus-policy total-enforcement",
        "cable privacy tek life-time 0",
        "cable dynamic-secret reject",
        "cable tftp-enforce",
        "cable modem max-cpe 4",
        "cable max-hosts 2",
        "cable host 10.0.0.1 access-group 9",
        "cable source-verify leasetimer 60",
        "cable arp filter request-send 3 2",
        "cable shared-secret encrypted HUSH1 HUSH2",
        "cable shared-secret 7 HUSH3",
        "interface Cable2/0/0\n cable privacy kek life-time 600",
    ];
    for line in lines {
        let ran = import(format!("{CISCO_PRIVACY}{line}\n")).0;
        assert!(!ran.out.contains("HUSH") && !ran.err.contains("HUSH"), "{}", ran.err);
        ran.fails(
            1,
            &format!("running:{}: not carried over", CISCO_PRIVACY.lines().count() + line.lines().count()),
        );
    }
}
