//! What the objects of DOCS-SEC-MIB, DOCS-IF3-MIB and DOCS-SUBMGT3-MIB do to modems and their traffic.

use std::collections::BTreeMap;
use std::path::Path;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sheath_control::provisioning::{Manager, Provisions, Store};
use sheath_control::{Cmts, Now};
use sheath_dataplane::DropReason;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::tables::{self, Layout};
use sheath_snmp::Value::{self, Gauge32, Integer};
use sheath_snmp::values::octets;
use sheath_snmp::{Mib, Oid, VarBind};
use sheath_wire::settings::Settings;
use sheath_wire::{Suite, tlv};

use crate::harness::*;
use crate::managing::with_env;
use crate::peer::*;

const SEC: &str = "1.3.6.1.4.1.4491.2.1.11.1";
const SUBMGT3: &str = "1.3.6.1.4.1.4491.2.1.10.1";
const CONFIGURATION: &str = "1.3.6.1.4.1.4491.2.1.20.1.16.1";
const REGISTRATION: &str = "1.3.6.1.4.1.4491.2.1.20.1.3.1";

fn of_domain(column: u32) -> String {
    format!("{CONFIGURATION}.{column}.{IF_INDEX}")
}

fn send(lab: &mut Lab, number: u16, address: &str) -> Result<(), DropReason> {
    lab.up(0, &from_host(host(number), address, UDP, b"x"))
}

#[test]
fn early_authentication_follows_its_switch_and_its_exclusions() {
    let mut lab = Lab::new(Setup::default());
    let registers = |lab: &mut Lab, number| {
        Peer::new(identity(number), sid(number + 1)).register(lab, &Settings::default(), SECRET) == 0
    };
    let row = |column| format!("{SEC}.3.1.{column}.5");
    let excluded = octets(identity(1).mac.0);
    lab.set(&[(&of_domain(8), Integer(4)), (&row(2), excluded), (&row(4), Integer(4))]).unwrap();
    assert_eq!([registers(&mut lab, 0), registers(&mut lab, 1)], [false, true]);
    assert!(Peer::new(identity(2), sid(3)).authorize(&mut lab).is_ok());
    lab.set(&[(&of_domain(8), Integer(1))]).unwrap();
    assert!(registers(&mut lab, 0));
}

#[test]
fn enforcement_and_the_order_of_ciphers_decide_what_a_modem_gets() {
    let mut lab = Lab::new(Setup::default());
    let clear = Settings { privacy: false, ..Settings::default() };
    let old = || sheath_modem::Config {
        version: sheath_wire::bpkm::Version::Bpi,
        ..modem(1, &Settings::default())
    };
    let bpi = lab.power_on(old());
    for (level, expected) in [(4, [false, false]), (2, [true, false]), (0, [true, true])] {
        lab.set(&[(&of_domain(15), Integer(level))]).unwrap();
        lab.restart(bpi);
        let is_clear_taken = Peer::new(identity(0), sid(1)).register(&mut lab, &clear, SECRET) == 0;
        assert_eq!([is_clear_taken, lab.plant.modem(bpi).is_online()], expected, "{level}");
    }
    for (number, list, suite) in
        [(2, "rot13 des40CbcMode aes128CbcMode", Suite::Des40), (3, "", Suite::Aes256)]
    {
        lab.set(&[(&format!("{SEC}.2.1.0"), octets(list))]).unwrap();
        let index = lab.bring_online(modem(number, &Settings::default()));
        assert_eq!(lab.status(index).suite, Some(suite));
    }
}

#[test]
fn source_verification_follows_its_switches_and_its_groups() {
    let (mut lab, mut config) = (Lab::new(Setup::default()), modem(0, &Settings::default()));
    // TLV 43.7, with the group `a` and the prefix 10.8.0.0/16.
    let reservation = [43, 21, 8, 3, 0xff, 0xff, 0xff, 7, 14, 1, 1, b'a', 2, 9, 1, 4, 10, 8, 0, 0, 2, 1, 16];
    config.registration = [&Settings::default().to_tlvs()[..], &reservation].concat();
    tlv::sign(&mut config.registration, SECRET);
    lab.bring_online(config);
    let passing = |lab: &mut Lab| {
        [(1, "10.9.0.1"), (2, "10.8.0.1"), (3, "10.7.0.1")]
            .map(|(host, address)| send(lab, host, address).is_ok())
    };
    assert_eq!(passing(&mut lab), [true; 3]);

    let (verify, cell) = ((of_domain(10), Integer(1)), |column| format!("{SEC}.6.1.{column}.1.97.1"));
    let group = [
        (cell(3), Integer(1)),
        (cell(4), octets([10, 7, 0, 0])),
        (cell(5), Gauge32(24)),
        (cell(6), Integer(4)),
    ];
    let ignored = (format!("{SEC}.4.1.0"), Integer(2));
    let steps: [(Vec<&(String, Value)>, _); 3] = [
        (vec![&verify], [false, true, false]),
        (group.iter().chain([&verify]).collect(), [false, true, true]),
        (group.iter().chain([&verify, &ignored]).collect(), [false; 3]),
    ];
    for (bindings, expected) in steps {
        lab.set(&bindings.iter().map(|(oid, value)| (oid.as_str(), value.clone())).collect::<Vec<_>>())
            .unwrap();
        assert_eq!(passing(&mut lab), expected);
    }
    let values = |lab: &mut Lab, table: u32| {
        lab.walk(&format!("{SEC}.{table}")).into_iter().map(|row| row.1).collect::<Vec<_>>()
    };
    assert_eq!(values(&mut lab, 5), [octets("a"), Gauge32(1)]);
    assert_eq!(values(&mut lab, 7), [Integer(1), octets([10, 8, 0, 0]), Gauge32(16)]);
    assert_eq!(values(&mut lab, 8), [Value::Counter32(6)]);
}

#[test]
fn each_family_has_its_own_limit_and_both_modules_show_one_state() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let (control, older) =
        (|column| format!("{SUBMGT3}.2.1.{column}.1"), |rest| format!("1.3.6.1.3.83.4.1.{rest}"));
    lab.set(&[(&control(1), Gauge32(0)), (&format!("{SUBMGT3}.4.1.12.1"), Gauge32(9))]).unwrap();
    assert!(send(&mut lab, 1, "10.0.0.1").is_err() && send(&mut lab, 1, "2001:db8::1").is_ok());
    assert_eq!(
        [older("1.1.1.1"), older("8.1.10.1"), control(2), control(7)].map(|oid| lab.number(&oid)),
        [0, 9, 16, 16]
    );
    let row: Vec<_> = lab.walk(&format!("{SUBMGT3}.3.1")).into_iter().map(|cell| cell.1).collect();
    let address = "2001:db8::1".parse::<std::net::Ipv6Addr>().unwrap().octets();
    assert_eq!(row, [Integer(2), octets(address), Gauge32(128), Integer(1), Integer(1)]);

    lab.advance(5 * SECOND);
    lab.set(&[(&control(1), Gauge32(1)), (&control(7), Gauge32(0)), (&control(5), Integer(1))]).unwrap();
    assert!(send(&mut lab, 1, "10.0.0.1").is_ok() && send(&mut lab, 1, "2001:db8::1").is_err());
    assert_eq!(lab.number(&control(6)), 500);
    // The older module's 0 stops both families, and the newer shows that.
    lab.set(&[(&control(7), Gauge32(4))]).and_then(|()| lab.set(&[(&older("1.1.1.1"), Integer(0))])).unwrap();
    assert!(send(&mut lab, 1, "2001:db8::1").is_err() && lab.number(&control(7)) == 0);

    lab.set(&[(&format!("{SUBMGT3}.1.1.0"), Gauge32(2))]).unwrap();
    let later = lab.bring_online(modem(1, &Settings::default()));
    assert_eq!((lab.status(later).max_cpe_ip, lab.status(later).max_cpe_ipv6), (2, Some(16)));
}

#[test]
fn the_registration_status_follows_a_modem_as_it_boots() {
    let mut lab = Lab::new(Setup { saves_keys: true, ..Setup::default() });
    let mut peer = Peer::new(identity(0), sid(1));
    let cell = |lab: &mut Lab, column: u32| lab.get(&format!("{REGISTRATION}.{column}.1"));
    let never = octets([0, 0, 1, 1, 0, 0, 0, 0]);
    lab.place(peer.ranged()).unwrap();
    assert_eq!(
        [cell(&mut lab, 6), cell(&mut lab, 5), cell(&mut lab, 14)],
        [Integer(4), octets([0; 4]), never.clone()]
    );
    peer.send_clear(&mut lab, &from_host(peer.identity.mac, "10.1.0.1", UDP, b"x")).unwrap();
    assert_eq!([cell(&mut lab, 6), cell(&mut lab, 5)], [Integer(5), octets([10, 1, 0, 1])]);
    lab.advance(61 * SECOND);
    peer.register(&mut lab, &Settings::default(), SECRET);
    assert_eq!(
        [cell(&mut lab, 6), cell(&mut lab, 14)],
        [Integer(6), octets([7, 235, 1, 1, 0, 1, 1, 0, b'+', 0, 0])]
    );
    peer.authorize(&mut lab).unwrap();
    assert_eq!(cell(&mut lab, 6), Integer(9));
    peer.fetch(&mut lab);
    lab.restart_cmts(0, |_| {});
    assert_eq!(
        [cell(&mut lab, 6), cell(&mut lab, 7), cell(&mut lab, 14)],
        [Integer(8), Integer(IF_INDEX as i32), never]
    );
    lab.bring_online(modem(1, &Settings { network_access: false, ..Settings::default() }));
    assert_eq!(lab.number(&format!("{REGISTRATION}.6.2")), 17);
}

/// A start on the store in `folder`, with two domains whose privacy policies differ.
fn two_domains(folder: &Path) -> Manager {
    let mut config = Setup::default().config();
    let mut second = config.domains[0].clone();
    (second.if_index, second.privacy.mandatory) = (IF_INDEX + 1, !second.privacy.mandatory);
    config.domains.push(second);
    started(config, folder)
}

fn started(config: sheath_control::config::Config, folder: &Path) -> Manager {
    let domains = config.domains.len();
    let (writer, _) =
        tables::create(Layout { domains, workers: 1, max_hosts: 16, kernel: Kernel::best() }).unwrap();
    let (trust, filters, multicast, system) = Default::default();
    let cmts =
        Cmts::new(config.clone(), Default::default(), writer, StdRng::seed_from_u64(0), Now::default());
    let mut manager = Manager::new(cmts, Store::open(folder).unwrap());
    manager.load(Provisions { config, trust, filters, multicast, system }).unwrap();
    manager
}

#[test]
fn a_setting_changes_only_its_own_object_and_comes_back_after_a_restart() {
    let (integers, gauges) = (
        |all: &[i32]| all.iter().copied().map(Integer).collect(),
        |all: &[u32]| all.iter().copied().map(Gauge32).collect(),
    );
    let texts = |all: &[&str]| all.iter().map(octets).collect();
    // The last value of each is wrong.
    let mut objects: Vec<(String, Vec<Value>)> = vec![
        (format!("{SEC}.2.1.0"), texts(&["des40CbcMode", "aes256CbcMode des56CbcMode", "none"])),
        (format!("{SEC}.4.1.0"), integers(&[1, 2, 3])),
        (format!("{SEC}.9.1.0"), integers(&[1, 2, 3, 4, 5])),
        (format!("{SEC}.10.1.0"), texts(&["", "http://127.0.0.1/a", "ftp://127.0.0.1/"])),
        (format!("{SEC}.10.2.0"), gauges(&[1, 10_080, 0])),
        (format!("{SEC}.11.1.0"), texts(&["", "http://127.0.0.1/b", "http://"])),
        (format!("{SEC}.11.2.0"), integers(&[1, 2, 0])),
        (format!("{SUBMGT3}.1.1.0"), gauges(&[0, 16, 1023, 1024])),
        (format!("{SUBMGT3}.1.2.0"), gauges(&[0, 16, 1023, 1024])),
    ];
    for if_index in [IF_INDEX, IF_INDEX + 1] {
        let switches = [(8, &[1, 2, 3, 4, 5][..]), (10, &[1, 2, 3]), (15, &[0, 2, 4, 1])];
        objects.extend(
            switches
                .map(|(column, values)| (format!("{CONFIGURATION}.{column}.{if_index}"), integers(values))),
        );
        objects.push((format!("1.3.6.1.2.1.31.1.1.1.18.{if_index}"), texts(&["", "a", &"x".repeat(65)])));
    }
    let shown = |manager: &mut Manager| -> BTreeMap<_, _> {
        let value = |oid| with_env(|env| Mib::get(&manager, env, Oid::parse(oid).unwrap().arcs()));
        objects.iter().map(|(oid, _)| (oid, value(oid))).collect()
    };
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(18));
    let mut manager = two_domains(folder.path());
    let mut expected = shown(&mut manager);
    for step in 0..300 {
        let choose = |_| {
            let (oid, values) = &objects[rng.random_range(0..objects.len())];
            let place = rng.random_range(0..values.len());
            (oid, (values[place].clone(), place + 1 < values.len()))
        };
        let chosen: BTreeMap<_, _> = (0..1 + step % 3).map(choose).collect();
        let bindings: Vec<_> = chosen
            .iter()
            .map(|(oid, (value, _))| VarBind::new(Oid::parse(oid).unwrap(), value.clone()))
            .collect();
        let is_valid = chosen.values().all(|&(_, is_valid)| is_valid);
        assert_eq!(with_env(|env| (&mut manager).set(env, &bindings)).is_ok(), is_valid, "{bindings:?}");
        expected.extend(chosen.into_iter().filter(|_| is_valid).map(|(oid, (value, _))| (oid, value)));
        if step % 10 == 9 {
            drop(manager);
            manager = two_domains(folder.path());
        }
        assert_eq!(shown(&mut manager), expected, "{bindings:?}");
    }
}

#[test]
fn a_file_that_makes_privacy_mandatory_ends_a_stored_set_although_the_object_cannot_show_it() {
    let (folder, oid) = (tempfile::tempdir().unwrap(), Oid::parse(&of_domain(15)).unwrap());
    let start = |mandatory| {
        let mut config = Setup::default().config();
        (config.domains[0].privacy.mandatory, config.domains[0].privacy.allow_bpi_1_0) = (mandatory, true);
        started(config, folder.path())
    };
    let shown = |mut manager: Manager| with_env(|env| Mib::get(&&mut manager, env, oid.arcs()));
    with_env(|env| (&mut start(false)).set(env, &[VarBind::new(oid.clone(), Integer(2))])).unwrap();
    assert_eq!([shown(start(false)), shown(start(true))], [Integer(2), Integer(0)]);
}
