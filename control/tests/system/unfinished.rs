//! A SET that a kill cut short, as format 1 of the key state notes it. The binary's tests do the killing.

use serde_json::{Value, json};
use sheath_control::Cmts;
use sheath_control::certs::TrustStore;
use sheath_control::provisioning::{Manager, Provisions, Store};
use sheath_wire::MacAddr;
use sheath_wire::checksum::crc;

use crate::harness::*;

const OTHER: MacAddr = MacAddr([2, 0, 0, 0, 0, 9]);
/// Its place among the kinds of record.
const UNFINISHED: u8 = 3;

fn online() -> Lab {
    Lab::with_modems(Setup { saves_keys: true, ..Default::default() }, 1)
}

/// Starts the next run with `listed` on its configuration's hot list, and its store in the key state's folder.
fn restart(lab: &mut Lab, note: Option<String>, listed: &[MacAddr]) -> Cmts {
    lab.stop_cmts();
    if let Some(json) = note {
        let record = postcard::to_stdvec(&(UNFINISHED, json)).unwrap();
        let file = rusqlite::Connection::open(lab.key_file()).unwrap();
        file.execute("INSERT INTO records VALUES (0, 0, ?1)", [[&record[..], &crc(&record)].concat()])
            .unwrap();
    }
    let (key_file, setup, mut trust) = (lab.key_file(), Setup::default(), TrustStore::default());
    let folder = key_file.parent().unwrap();
    listed.iter().for_each(|&mac| trust.set_hot_listed(mac, true));
    let mut manager = Manager::new(setup.cmts(1).0, Store::open(folder).unwrap());
    let (filters, multicast, system) = Default::default();
    manager.load(Provisions { config: setup.config(), trust, filters, multicast, system }).unwrap();
    lab.run.number += 1;
    assert_eq!(manager.resume(folder, lab.run.clone()), 1, "{}", lab.log());
    manager.cmts
}

/// Edits the hot list, and lets the modem have seven addresses.
fn mixed(lab: &Lab, row: Value) -> String {
    let tuning = json!({ "max-addresses": [lab.plant.modem(0).mac(), 7] });
    let edit = json!([{ "kind": "hot-list", "index": OTHER.0 }, row]);
    json!({ "edits": [edit], "tunings": [[tuning, IF_INDEX]], "file": [] }).to_string()
}

fn outcome(cmts: Cmts) -> (bool, bool) {
    assert_eq!(cmts.key_state().unwrap().failures, 0);
    (cmts.trust().hot_list().contains(&OTHER), cmts.modems().all(|modem| modem.max_cpe_ip == 7))
}

#[test]
fn it_is_finished_once_however_large_it_is() {
    for padding in [0, 2 << 20] {
        let mut lab = online();
        lab.forget_what_passed();
        let note = mixed(&lab, json!({ "status": 1 })) + &" ".repeat(padding);
        assert_eq!(outcome(restart(&mut lab, Some(note), &[])), (true, true));
        assert_eq!(outcome(restart(&mut lab, None, &[])), (true, true));
        assert_eq!(lab.log().matches("finished the SET").count(), 1);
    }
}

#[test]
fn a_later_edit_of_the_configuration_wins() {
    let mut lab = online();
    let note = mixed(&lab, Value::Null);
    assert_eq!(outcome(restart(&mut lab, Some(note), &[OTHER])), (true, true));
}

#[test]
fn one_that_is_refused_changes_nothing() {
    let mut lab = online();
    let note = mixed(&lab, json!({ "status": 1 })).replace("hot-list", "modem-certificate");
    assert_eq!(outcome(restart(&mut lab, Some(note), &[])), (false, false));
    assert!(lab.log().contains("dropped the SET"));
}

#[test]
fn a_learned_ca_that_was_taken_out_of_service_does_not_come_back_at_another_index() {
    let mut lab = online();
    let row = json!({ "status": 2, "trust": 3, "source": 5, "certificate": PKI.manufacturer.der() });
    let note =
        json!({ "edits": [[{ "kind": "ca", "index": [2] }, row]], "tunings": [], "file": [] }).to_string();
    // The store gets the change, and the key state is put back as the kill would have left it.
    let before = std::fs::read(lab.key_file()).unwrap();
    drop(restart(&mut lab, Some(note.clone()), &[]));
    std::fs::write(lab.key_file(), before).unwrap();
    lab.run.number -= 1;
    assert_eq!(restart(&mut lab, Some(note), &[]).authorities().map(|ca| ca.index).collect::<Vec<_>>(), [1]);
}
