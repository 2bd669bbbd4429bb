//! SNMP, `sheath show`, the metrics and the events agree with what happens.

use super::pollers::receive;
use super::*;

#[test]
fn a_blocked_modem_is_shown_as_refused_everywhere_and_its_event_reaches_syslog() {
    let Some(rig) = Rig::new(2, "[metrics]\n[syslog]\nservers = [\"127.0.0.1:5140\"]") else { return };
    let syslog = rig.udp_socket(5140);
    let (_daemon, _modems) = (rig.place.daemon(), rig.modems("--rate 100", 2));
    rig.set("sysName.0 x 6c61620a31");
    let certificate = rig.certificate("pki/modems.pem");
    rig.set(&format!("@ProvisionedCmCertStatus.{MODEM} i 4 @ProvisionedCmCert.{MODEM} x {certificate} @AuthCmReset.1.{MODEM} i 4"));
    let line = std::iter::repeat_with(|| String::from_utf8(receive(&syslog).0).unwrap())
        .find(|line| line.contains("<66030108>"))
        .unwrap();
    let text = format!(
        "CM-MAC={MODEM_MAC};ifIndex=1; authorization refused: the modem's certificate is provisioned as untrusted"
    );
    let (stamp, rest) = line.split_at("<131>Jan  2 03:04:05".len());
    assert!(stamp.starts_with("<131>") && stamp.matches(':').count() == 2, "{line}");
    assert_eq!(rest, format!(" lab_1 CMTS[DOCSIS]: <66030108> {text}"));

    let index = rig.get(&format!("docsIfCmtsCmPtr.{MODEM}"));
    let states = ["docsIfCmtsCmStatusValue", "docsIf3CmtsCmRegStatusValue"]
        .map(|column| rig.get(&format!("{column}.{index}")));
    assert_eq!(states, ["registeredBPIInitializing", "bpiInit"]);
    let modem = rig.place.show(&format!("modem {MODEM_MAC}"));
    assert!(
        modem["state"] == "reject(pk)"
            && modem["diagnosis"].as_str().unwrap().contains("passes no subscriber traffic"),
        "{modem}"
    );
    assert_eq!(
        ["reject(pk)", "online(pt)"].map(|state| rig.metric(&format!("sheath_modems{{state=\"{state}\"}}"))),
        [1.0; 2]
    );
}

#[test]
fn the_interface_follows_the_cable_link_and_says_so() {
    let Some(rig) = Rig::new(1, "").filter(|_| sheath_testkit::has_tool("snmptrapd")) else { return };
    rig.append("[[snmp.target]]\naddress = \"127.0.0.1:1620\"\ncommunity = \"n\"\n");
    let _trapd = rig.snmptrapd("authCommunity log n\n");
    let _daemon = rig.place.daemon();
    rig.place.run(&format!("{SIM} --seconds 0.1")).ok();
    let (arrived, interface) = (
        |notice: u8| {
            rig.place.read("trapd.log").matches(&format!("OID: .1.3.6.1.6.3.1.1.5.{notice}")).count()
        },
        || ["ifOperStatus.1", "ifSpeed.1", "ifHighSpeed.1"].map(|object| rig.get(object)),
    );
    // What Linux says of a veth pair.
    assert_eq!(interface(), ["up", "4294967295", "10000"]);
    let changed = rig.get("ifLastChange.1");
    rig.place.run("ip link set rf1 down").ok();
    eventually("linkDown comes", || arrived(3) == 1);
    assert!(interface()[0] == "down" && rig.get("ifLastChange.1") != changed);
    assert!(rig.place.run(&format!("sheath show modem {MODEM_MAC}")).ok().contains("cable port is down"));
    rig.place.run("ip link set rf1 up").ok();
    eventually("linkUp comes", || arrived(4) == 1);

    rig.set("ifLinkUpDownTrapEnable.1 i 2 snmpEnableAuthenTraps.0 i 2");
    rig.tool(&format!("snmpget -v2c -c wrong -t 0.01 -r 0 {AGENT} sysName.0"));
    rig.place.run("ip link set rf1 down").ok();
    eventually("it is down again", || interface()[0] == "down");
    rig.set("ifLinkUpDownTrapEnable.1 i 1");
    rig.place.run("ip link set rf1 up").ok();
    eventually("the next linkUp comes", || arrived(4) == 2);
    assert_eq!([arrived(3), arrived(5)], [1, 0]);
}
