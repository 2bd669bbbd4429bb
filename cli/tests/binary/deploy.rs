//! What is in `deploy/`, as far as it can be checked without a cluster or a NIC.

use sheath_testkit::has_tool;

use crate::support::*;

#[test]
fn the_package_unpacks_and_its_parts_pass_their_own_tools() {
    let (_turn, place) = (exclusive(), Place::new());
    if !has_tool("dpkg-deb") || !has_tool("systemd-analyze") || !has_tool("man") {
        return;
    }
    let package = place.run(&format!("{}/../deploy/build-deb.sh sheath .", env!("CARGO_MANIFEST_DIR"))).ok();
    place.run(&format!("dpkg-deb -x {} root", package.trim())).ok();
    assert!(place.run(&format!("dpkg-deb -f {} Depends", package.trim())).ok().contains("librte-ethdev"));
    assert_eq!(
        place.run("root/usr/bin/sheath demo --modems 4 --seconds 0.3 --json").json()["modems_online"],
        4
    );

    let unit = place.read("root/lib/systemd/system/sheath.service");
    place.write(
        "sheath.service",
        unit.replace("/usr/bin/sheath", place.path("root/usr/bin/sheath").to_str().unwrap()),
    );
    let verified = place.run("systemd-analyze verify --man=no ./sheath.service");
    assert!(!verified.err.contains("sheath.service") && verified.status == Some(0), "{}", verified.err);
    place.run("systemd-analyze security --offline=true --threshold=25 ./sheath.service").ok();

    // It is valid as it comes, and with every example turned on.
    place.run("sheath check --config root/etc/sheath/sheath.toml").ok();
    let model = place.read("root/etc/sheath/sheath.toml");
    let example = |line| str::strip_prefix(line, '#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line);
    secrets(&place, "docsis-root.pem");
    place.write("all.toml", model.lines().map(example).collect::<Vec<_>>().join("\n"));
    assert!(place.run("sheath check --config all.toml").ok().contains("filter rules: 1, warnings: 0"));

    let page = place.run("man --warnings -l root/usr/share/man/man1/sheath.1.gz");
    assert!(page.err.is_empty() && page.out.contains("sheath-trace(1)"), "{}{}", page.err, page.out);
    let complete = "source root/usr/share/bash-completion/completions/sheath; COMP_WORDS=(sheath show ru); COMP_CWORD=2; \
        _sheath sheath ru show; echo $COMPREPLY";
    assert_eq!(Ran::of(place.command("bash -c").arg(complete).output().unwrap()).ok(), "runtime\n");
}

fn secrets(place: &Place, root: &str) {
    place.run("sheath pki pki --modems 1 --bits 768").ok();
    place.write(root, place.read("pki/root.pem"));
    ["shared-secret", "snmp-auth", "snmp-privacy"]
        .into_iter()
        .for_each(|name| place.write(name, "12345678\r\n"));
}

#[test]
fn a_pods_configuration_takes_its_devices_cores_and_secrets_from_the_pod() {
    let (place, manifest) = (Place::new(), include_str!("../../../deploy/kubernetes/sheath.yaml"));
    place.write("sheath.toml", manifest.split_once("sheath.toml: |").unwrap().1.split_once("---").unwrap().0);
    secrets(&place, "root.pem");
    place.write("cluster.key", [7; 32]);
    place.write("etcd-ca.pem", place.read("root.pem"));
    place.run("openssl req -x509 -newkey ed25519 -nodes -subj /CN=a -keyout etcd-client.key -out etcd-client.pem").ok();
    place
        .run("sheath check --config sheath.toml")
        .fails(2, "the environment has no PCIDEVICE_EXAMPLE_COM_SHEATH_NETWORK");
    let pod = "env POD_NAME=sheath-a-0 PCIDEVICE_EXAMPLE_COM_SHEATH_NETWORK=0000:fe:02.0 PCIDEVICE_EXAMPLE_COM_SHEATH_CABLE=0000:fe:0a.1,0000:fe:0a.2";
    assert!(place.run(&format!("{pod} sheath check --config sheath.toml")).ok().contains("MAC domains: 2"));

    place.write("sheath.toml", place.read("sheath.toml").replacen("CABLE", "CABLE[1]", 1));
    let doctor = place.run(&format!("{pod} taskset -c 0 sheath doctor --config sheath.toml"));
    let expected = [
        "no PCI device 0000:fe:02.0",
        "no PCI device 0000:fe:0a.1",
        "no PCI device 0000:fe:0a.2",
        "worker cores 0",
    ];
    assert!(expected.iter().all(|words| doctor.out.contains(words)), "{}", doctor.out);
    doctor.fails(1, "of the checks failed");

    place.write("snmp-auth", "1234567\n");
    place
        .run(&format!("{pod} sheath check --config sheath.toml"))
        .fails(2, "auth_password: it needs at least 8");
}
