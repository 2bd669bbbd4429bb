//! Format 1 of `sheath.db` and `modems.pem`. That of `keys.db` is tied to a boot, so `control`'s tests hold it.

use sheath_testkit::has_tool;

use super::facts::Facts;
use super::*;

/// sysLocation, DOCS-SUBMGT-MIB, BPI's multicast tables, and the CMTS side of DOCS-BPI2-MIB.
const SUBTREES: [&str; 4] =
    ["1.3.6.1.2.1.1.6", "1.3.6.1.3.83.4", "1.3.6.1.2.1.10.127.5.1.2.4", "1.3.6.1.2.1.10.127.6.1.2"];

/// Checks that all of `changes.txt` is in force, with the values that the release reported.
#[track_caller]
pub(super) fn assert_changes_in_force(place: &Place) {
    let mut facts = Facts::default();
    for [instance, _, value] in SUBTREES.iter().flat_map(|root| walk(place, "rw", 1161, root)) {
        let (parent, last) = instance.rsplit_once('.').unwrap();
        facts.add(parent, format!("{last}={value}"));
    }
    facts.add("hot list", &place.show("certs")["hot_list"]);
    let rules = place.show("filters")["rules"].take();
    let names = rules.as_array().unwrap().iter().map(|rule| format!("{}.{}", rule["group"], rule["index"]));
    facts.add("rules", names.collect::<Vec<_>>().join(","));
    facts.keep("stored.txt");
}

/// snmpEngineID in hex, and snmpEngineBoots.
pub(super) fn engine(place: &Place) -> (String, u32) {
    let objects = walk(place, "rw", 1161, "1.3.6.1.6.3.10.2.1");
    (objects[0][2].clone(), objects[1][2].parse().unwrap())
}

#[test]
fn the_released_store_and_modem_identities_open_whole() {
    let _turn = exclusive();
    let Some(place) = inherited().filter(|_| has_tool("snmpbulkwalk")) else { return };
    let _daemon = place.daemon();
    assert_changes_in_force(&place);
    let (id, boots) = engine(&place);
    assert!(read_released("store.sql").contains(&format!("VALUES(X'{id}',{})", boots - 1)), "{id} {boots}");
    let summary = place.run(&format!("{SIM} --seconds 0.2")).json();
    assert!(summary["modems_online"] == MODEMS && summary["mismatches"] == 0, "{summary}");
}
