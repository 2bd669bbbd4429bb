//! `sheath check`.

use sheath_dataplane::DropReason;

use crate::support::*;

fn check(place: &Place, text: impl AsRef<[u8]>) -> Ran {
    place.write("sheath.toml", text);
    place.run("sheath check --config sheath.toml")
}

fn rule(keys: &str) -> String {
    format!("[[submgt.filter]]\ngroup = 1\nindex = 5\n{keys}\n")
}

#[test]
fn a_mistake_names_the_file_the_line_and_the_key() {
    let place = Place::new();
    let edits = [
        ("mtu = 1900", "mtu = 90000", ":15: domain[0].cable.mtu: 90000 is outside 576 to 9216"),
        ("mtu = 1900", "mut = 1900", ":15: domain[0].cable.mut: unknown field `mut`"),
        ("mtu = 1900", "mtu = \"big\"", ":15: domain[0].cable.mtu: invalid type"),
        ("mtu = 1900", "mtu = 19 00", ":15: mtu: "),
        ("depi_id = 4097\n", "", ":13: domain[0].cable.depi_id: give either `depi_id` or"),
        ("02:00:00:00:00:01", "02:00:00:00:01", ":8: domain[0].mac: \"02:00:00:00:01\" is not a MAC address"),
        ("02:00:00:00:00:01", "03:00:00:00:00:01", ":8: domain[0].mac: it must be a unicast address"),
        (
            "if_index = 1",
            &format!("if_index = 1\nalias = \"{}\"", "x".repeat(65)),
            ":8: domain[0].alias: it is longer than 64",
        ),
        ("192.0.2.2", "192.0.2.256", ":17: domain[0].cable.remote_ip: invalid IP"),
        ("net_af_packet1", "net_af_packet0", ":14: domain[0].cable.device: another port has this device"),
    ];
    for (from, to, message) in edits {
        check(&place, DOMAIN.replace(from, to)).fails(2, &format!("sheath.toml{message}"));
    }
    let additions = [
        (
            "[privacy]\nsuites = [\"aes128\",\n\"rot13\"]".into(),
            ":22: privacy.suites[1]: unknown variant `rot13`",
        ),
        ("[privacy]\ntek_lifetime = 0".into(), ":21: privacy.tek_lifetime: 0 is outside 1 to 604800"),
        (
            "[privacy]\nroot_certs = [\"absent.pem\"]".into(),
            ":21: privacy.root_certs[0]: absent.pem cannot be read",
        ),
        (
            "[privacy]\nroot_certs = [\"sheath.toml\"]".into(),
            ":21: privacy.root_certs[0]: sheath.toml holds no CERTIFICATE",
        ),
        (
            "[submgt]\ndefault_groups = { sub_up = 1 }".into(),
            ":21: submgt.default_groups.sub_up: it is not one of",
        ),
        (
            "[[domain.multicast]]\nsaid = 9000\ngroups = [\"10.0.0.0/8\"]".into(),
            ":22: domain[0].multicast[0].groups[0]: 10.0.0.0 and its mask",
        ),
        (
            "[privacy.revocation]\ncrl_urls = [\"http://a/\",\n\"ldap://b/\"]".into(),
            ":22: privacy.revocation.crl_urls[1]: it must start with http://",
        ),
        (
            "[privacy.revocation]\nocsp_url = \"http://a:b@c/\"".into(),
            ":21: privacy.revocation.ocsp_url: it may not hold a user",
        ),
        (
            "[privacy.revocation]\ncrl_refresh = 0".into(),
            ":21: privacy.revocation.crl_refresh: 0 is outside 1 to 524160",
        ),
        ("[snmp]\nobject_id = \"3.1\"".into(), ":21: snmp.object_id: \"3.1\" is not a numeric OID"),
        (
            "[syslog]\nservers = [\"127.0.0.1:0\"]".into(),
            ":21: syslog.servers: each needs an address and a port",
        ),
        (rule("").repeat(2), ":26: submgt.filter[1].index: group 1 already has a rule 5"),
        (rule("dst_port = 65537"), ":23: submgt.filter[0].dst_port: 65537 is outside 0 to 65535"),
        (rule("protocol = 1\ndst_port = 1"), ":23: submgt.filter[0].protocol: protocol 1 has no ports"),
        (
            rule("src_addr = \"10.0.0.0\"\nsrc_mask = \"255.0.255.0\""),
            ":24: submgt.filter[0].src_mask: an IPv4 mask must be contiguous",
        ),
        (
            rule("src_addr = \"10.0.0.0/8\"\ndst_addr = \"::/0\""),
            ":24: submgt.filter[0].dst_addr: the source and destination are of different",
        ),
        (
            rule("tcp_flags = [\"syn\"]\ntcp_flags_mask = [\"ack\"]"),
            ":23: submgt.filter[0].tcp_flags: the TCP flags to match must be among",
        ),
    ];
    for (addition, message) in additions {
        check(&place, format!("{DOMAIN}{addition}")).fails(2, &format!("sheath.toml{message}"));
    }
    check(&place, "").fails(2, "sheath.toml:1: domain: at least one");
    check(&place, b"\n# caf\xe9").fails(2, "is not UTF-8 or UTF-16 text at line 2");
    place.run("sheath run --config absent.toml").fails(2, "absent.toml cannot be read");
    place.run("sheath check --config /dev/zero").fails(2, "is larger than 64 MiB");
}

#[test]
fn a_mistake_never_repeats_a_secret() {
    for value in ["987654321", "\"987654321", "x987654321", "[\"987654321\", 987654321]", "[[\"987654321\"]]"]
    {
        let ran = check(&Place::new(), format!("{DOMAIN}[registration]\nshared_secret = {value}\n"));
        assert!(
            ran.status == Some(2) && ran.err.contains("shared_secret") && !ran.err.contains("987654321"),
            "{}",
            ran.err
        );
    }
}

#[test]
fn hidden_rules_and_addresses_without_masks_are_warned_of() {
    let rules = [
        "protocol = 6\ndst_addr = \"10.0.0.0/8\"",
        "tcp_flags = [\"syn\"]\ndst_addr = \"10.1.0.0/16\"",
        "dst_addr = \"10.1.0.0/16\"",
        "src_addr = \"10.2.0.1\"",
    ];
    let rules: String = (1..)
        .zip(rules)
        .map(|(index, keys)| rule(keys).replace("index = 5", &format!("index = {index}")))
        .collect();
    let ran = check(&Place::new(), format!("{DOMAIN}{rules}"));
    assert!(
        ran.err.contains(
            "sheath.toml:25: submgt.filter[1]: rule 2 of group 1 can never match, because rule 1 hides it"
        ),
        "{}",
        ran.err
    );
    assert!(
        ran.err.contains(
            "sheath.toml:37: submgt.filter[3].src_addr: an address without a mask matches every address"
        ),
        "{}",
        ran.err
    );
    assert_eq!((ran.err.matches("hides").count(), ran.status), (1, Some(0)));
    assert!(ran.err.contains("registration.shared_secret: it is not set"));
}

#[test]
fn certificates_are_read_as_der_pem_and_bundles() {
    let place = Place::new();
    ["one", "two"]
        .iter()
        .for_each(|name| drop(place.run(&format!("sheath pki {name} --modems 1 --bits 768")).ok()));
    place.run("sheath pki one").fails(2, "already exists");
    let (one, two) = (place.read("one/root.pem"), place.read("two/root.pem"));
    let der = sheath_modem::pki::TestPki::generate().unwrap().root.der().to_vec();
    let wide: Vec<u8> =
        format!("\u{feff}{one}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let config = format!("{DOMAIN}[privacy]\nroot_certs = [\"roots\"]");
    for contents in [der, wide, format!("Subject: one\n{one}\n# two\n{two}The end.").into()] {
        place.write("roots", contents);
        check(&place, &config).ok();
    }
    place.write("roots", one.clone() + &place.read("one/manufacturer.pem"));
    check(&place, &config).fails(2, "entry 2 of roots is refused: it cannot be a root");
    place.write("roots", &one[..200]);
    check(&place, &config).fails(2, "roots has a damaged PEM block");
}

#[test]
fn the_manual_has_a_row_for_every_drop_reason() {
    let manual = include_str!("../../../docs/troubleshooting.md");
    for reason in DropReason::ALL {
        assert!(manual.contains(&format!("| `{reason}` | {} |", reason.meaning())), "{reason}");
    }
}
