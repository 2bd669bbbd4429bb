//! Distrust of a certificate or of its whole key, across restarts and the upgrade from release 0.1.

use std::path::Path;

use serde_json::{Value, json};
use sheath_control::certs::{Source, Trust, TrustStore};
use sheath_control::provisioning::{Manager, Provisions, Store};
use sheath_modem::pki::Issuer;

use crate::certificates::{parsed, twins};
use crate::harness::*;

/// Starts with a file that has the root as CA 1, and `ca` as CA 2.
fn start(folder: &Path, ca: Option<(&Issuer, Trust)>) -> Manager {
    let (setup, mut trust) = (Setup::default(), TrustStore::default());
    for (issuer, level) in [(&PKI.root, Trust::Root)].into_iter().chain(ca) {
        trust.add_ca(parsed(issuer.der()), level, Source::Configuration).unwrap();
    }
    let (mut cmts, (filters, multicast, system)) = (setup.cmts(1).0, Default::default());
    *cmts.trust_mut() = TrustStore::default();
    let mut manager = Manager::new(cmts, Store::open(folder).unwrap());
    manager.load(Provisions { config: setup.config(), trust, filters, multicast, system }).unwrap();
    manager
}

/// Whether each CA is valid once a modem has presented it.
fn valid(mut manager: Manager, cas: &[Issuer; 2]) -> [bool; 2] {
    let trust = manager.cmts.trust_mut();
    cas.each_ref().map(|ca| {
        let index = trust.learn(parsed(ca.der()), false).unwrap();
        trust.validate_ca(index, None).unwrap().is_ok()
    })
}

/// A store as release 0.1 wrote it, with any change to CA 2 as its new row and the file's.
fn released_store(change: Option<[Value; 2]>) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let file = rusqlite::Connection::open(folder.path().join("sheath.db")).unwrap();
    file.execute_batch(
        "PRAGMA application_id = 0x53485448; PRAGMA user_version = 1;
        CREATE TABLE changes (kind TEXT NOT NULL, row_index TEXT NOT NULL, value TEXT NOT NULL,
            file_value TEXT NOT NULL, PRIMARY KEY (kind, row_index)) STRICT;
        CREATE TABLE engine (id BLOB NOT NULL, boots INTEGER NOT NULL) STRICT;
        INSERT INTO changes VALUES ('hot-list', '[2,0,0,0,0,9]', '{\"status\":1}', 'null');",
    )
    .unwrap();
    if let Some(rows) = change {
        file.execute("INSERT INTO changes VALUES ('ca', '[2]', ?1, ?2)", rows.map(|row| row.to_string()))
            .unwrap();
    }
    folder
}

fn row(ca: &Issuer, trust: u8, source: u8) -> Value {
    json!({ "status": 1, "certificate": ca.der(), "trust": trust, "source": source })
}

#[test]
fn field_case_3_a_distrusted_key_outlasts_a_restart_and_a_distrusted_certificate_spares_its_twin() {
    let (folder, cas) = (tempfile::tempdir().unwrap(), twins());
    let restart = || start(folder.path(), None);
    let mut manager = restart();
    let index = manager.cmts.trust_mut().learn(parsed(cas[0].der()), false).unwrap();
    manager.set_ca_trust(index, Trust::Untrusted).unwrap();
    drop(manager);
    assert_eq!(valid(restart(), &cas), [false, true]);
    restart().distrust_key(index).unwrap();
    restart().set_ca_trust(index, Trust::Untrusted).unwrap();
    assert_eq!(valid(restart(), &cas), [false, false]);
    restart().set_ca_trust(index, Trust::Chained).unwrap();
    assert_eq!(valid(restart(), &cas), [true, true]);
    restart().set_ca_trust(index, Trust::Untrusted).unwrap();
    assert_eq!(valid(restart(), &cas), [false, true]);
}

#[test]
fn distrust_that_the_release_stored_still_covers_the_key() {
    let cas = twins();
    let folder = released_store(Some([row(&cas[0], 2, 5), Value::Null]));
    let restart = || start(folder.path(), None);
    for _ in 0..2 {
        let manager = restart();
        assert_eq!(manager.cmts.trust().hot_list().len(), 1);
        assert_eq!(valid(manager, &cas), [false, false]);
    }
    restart().set_ca_trust(2, Trust::Chained).unwrap();
    restart().set_ca_trust(2, Trust::Untrusted).unwrap();
    assert_eq!(valid(restart(), &cas), [false, true]);
}

#[test]
fn distrust_in_the_releases_file_covers_the_key_until_the_file_withdraws_it() {
    let (folder, cas) = (released_store(None), twins());
    let with = |trust| valid(start(folder.path(), Some((&cas[0], trust))), &cas);
    assert_eq!([with(Trust::Untrusted), with(Trust::Untrusted)], [[false, false]; 2]);
    assert_eq!([with(Trust::Chained), with(Trust::Untrusted)], [[true, true], [false, true]]);
}

#[test]
fn trust_that_the_release_stored_still_overrides_its_file() {
    let cas = twins();
    let folder = released_store(Some([row(&cas[0], 1, 2), row(&cas[0], 2, 2)]));
    assert_eq!(valid(start(folder.path(), Some((&cas[0], Trust::Untrusted))), &cas), [true, true]);
}
