//! What monitoring systems need of the engine: its addresses, its sizes and both kinds of AES key.

use std::net::UdpSocket;

use super::protocol::user;
use super::*;

const LISTEN: &str = r#"["127.0.0.1:1161", "[::1]:1161"]"#;
const EXPORTER: &str = "prometheus-snmp-exporter";

impl Rig {
    fn listen_on(&self, addresses: &str) {
        self.place.write("sheath.toml", self.place.read("sheath.toml").replace(LISTEN, addresses));
    }
}

#[test]
fn snmp_exporter_scrapes_a_wildcard_agent_at_a_second_address_with_the_shipped_module() {
    let rule = "[[submgt.filter]]\ngroup = 3\nindex = 4\naction = \"drop\"";
    let Some(rig) = Rig::new(2, rule).filter(|_| sheath_testkit::has_tool(EXPORTER)) else { return };
    rig.listen_on(r#"["0.0.0.0:1161", "[::]:1171"]"#);
    rig.append("[[snmp.community]]\nname = \"public\"\n");
    rig.place.run("ip address add fd00::2/128 dev lo").ok();
    let module = include_str!("../../../../deploy/monitoring/snmp.yml");
    rig.place
        .write("snmp.yml", format!("{module}auths:\n  public_v2: {{ community: public, version: 2 }}\n"));
    if rig.place.run(&format!("{EXPORTER} --config.file=snmp.yml --dry-run")).status != Some(0) {
        rig.place.write("snmp.yml", module.replace("\nmodules:\n", "\n"));
    }
    let _exporter = rig.place.spawn(
        &format!("{EXPORTER} --config.file=snmp.yml --web.listen-address=127.0.0.1:9116"),
        "exporter.log",
    );
    let (_daemon, _modems) = (rig.place.daemon(), rig.modems("--rate 10", 2));
    rig.set("ifAlias.1 s node-7");
    rig.await_port("t", 9116);
    // IPv4 comes to the second socket as mapped addresses.
    for target in ["127.0.0.2:1161", "127.0.0.3:1171"] {
        let page = rig
            .place
            .run(&format!("curl -s --noproxy * http://127.0.0.1:9116/snmp?module=sheath&target={target}"))
            .ok();
        let mut names = module.lines().filter_map(|line| line.trim().strip_prefix("- name: "));
        assert!(names.all(|name| page.contains(&format!("# TYPE {name} "))), "{page}");
        assert!(
            page.contains("ifOperStatus{ifAlias=\"node-7\",ifIndex=\"1\"} 1\n")
                && page.contains("mac=\"02:CB:00:00:00:02\"} 8\n"),
            "{page}"
        );
    }
    let asked = rig.tool("snmpget -v2c -c ro -d --clientaddr=[::1] udp6:[fd00::2]:1171 sysName.0");
    assert!(asked.err.contains("from UDP/IPv6: [fd00::2]:1171"), "{}", asked.err);
}

#[test]
fn notices_come_from_the_agents_address_and_an_inform_outlasts_a_reload() {
    let Some(rig) = Rig::new(1, "") else { return };
    rig.listen_on(r#"["127.0.0.2:1161"]"#);
    rig.append("[[snmp.target]]\naddress = \"127.0.0.1:1620\"\ncommunity = \"n\"\nv1 = true\n");
    rig.append("[[snmp.target]]\naddress = \"127.0.0.1:1621\"\ncommunity = \"n\"\ninform = true\n");
    let [traps, informs] = [1620, 1621].map(|port| rig.udp_socket(port));
    let daemon = rig.place.daemon();
    let (trap, inform) = (receive(&traps), receive(&informs));
    assert_eq!([trap.1.ip(), inform.1.ip()].map(|source| source.to_string()), ["127.0.0.2"; 2]);
    assert!(trap.0.windows(6).any(|field| field == [0x40, 4, 127, 0, 0, 2]), "{:x?}", trap.0);
    assert!(rig.reload(&daemon, "name = \"lab\"", "name = \"new\"").contains("reloaded"));
    // Whatever came before the reload is put aside.
    informs.set_nonblocking(true).unwrap();
    while informs.recv(&mut [0]).is_ok() {}
    informs.set_nonblocking(false).unwrap();
    assert_eq!(receive(&informs), inform);
}

pub(super) fn receive(socket: &UdpSocket) -> (Vec<u8>, std::net::SocketAddr) {
    let mut buffer = [0; 2000];
    socket.recv_from(&mut buffer).map(|(len, source)| (buffer[..len].to_vec(), source)).unwrap()
}

#[test]
fn a_bulk_walk_with_a_small_message_size_fills_it_and_always_ends() {
    let Some(rig) = Rig::new(1, "") else { return };
    rig.append(&user("sha1", "aes128"));
    let (_daemon, _modems) = (rig.place.daemon(), rig.modems("--rate 10", 1));
    let walk = |size: usize, object: &str| {
        let security = "-v3 -l authPriv -u sha1-aes128 -a SHA -A auth-password -x AES -X priv-password";
        rig.tool(&format!(
            "timeout 20 snmpbulkwalk {security} --sendMessageMaxSize={size} -d -Cr100 {AGENT} {}",
            names(object)
        ))
    };
    let whole = walk(800, "ifMIB");
    let sizes =
        whole.err.split("Received ").skip(1).filter_map(|rest| rest.split(' ').next()?.parse::<usize>().ok());
    assert!(sizes.max().is_some_and(|largest| (760..=800).contains(&largest)), "{}", whole.err);
    assert!(whole.ok().contains("ifHCInOctets."));
    // The modem's certificate has 634 bytes, and the root's about 800.
    assert!(walk(900, "@AuthTable").ok().contains("AuthBpkmCmCert."));
    walk(800, "@CACert").fails(2, "tooBig");
}

#[test]
fn aes_192_and_256_work_with_both_key_extensions() {
    let Some(rig) = Rig::new(1, "").filter(|_| sheath_testkit::has_tool("snmptrapd")) else { return };
    // Debian's packages are for Debian's own interpreter.
    if rig
        .place
        .command("/usr/bin/python3 -c")
        .arg("import pysnmp")
        .output()
        .is_ok_and(|ran| !ran.status.success())
    {
        return sheath_testkit::skip("python3-pysnmp4 is not installed");
    }
    let users = [("sha1", "aes192"), ("sha1", "aes256"), ("sha224", "aes256")];
    users.iter().for_each(|(auth, privacy)| rig.append(&user(auth, privacy)));
    rig.append("[[snmp.target]]\naddress = \"127.0.0.1:1620\"\nuser = \"sha1-aes256\"\ninform = true\nkey_extension = \"reeder\"\n");
    let _trapd = rig.snmptrapd(
        "createUser sha1-aes256 SHA auth-password AES-256-C priv-password\nauthUser log sha1-aes256 priv\n",
    );
    let _daemon = rig.place.daemon();
    rig.place.write("get.py", include_str!("pysnmp_get.py"));
    let asked = users.map(|(auth, privacy)| format!("{auth}-{privacy} {auth}-{privacy}-blumenthal"));
    assert_eq!(
        rig.place.run(&format!("/usr/bin/python3 get.py {}", asked.join(" "))).ok(),
        "lab\n".repeat(6)
    );
    eventually("the inform is read", || rig.place.read("trapd.log").contains(".1.3.6.1.6.3.1.1.5.1"));
}
