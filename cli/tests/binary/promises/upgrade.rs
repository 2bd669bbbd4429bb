//! The released daemon is killed under traffic, and today's takes over.

use serde_json::{Value, json};

use super::stored::{assert_changes_in_force, engine};
use super::*;

/// What must be the same after the upgrade: the modems with their keys' sequence numbers, and their hosts.
fn roster(place: &Place) -> Value {
    let pick = |topic: &str, list: &str, fields: &str| {
        let rows = place.show(topic)[list].take();
        let row = |row: &Value| fields.split(' ').map(|field| json!([field, row.pointer(field)])).collect();
        rows.as_array().unwrap().iter().map::<Value, _>(row).collect::<Value>()
    };
    json!([
        pick(
            "modems",
            "modems",
            "/mac /index /sids /state /suite /filter_groups /hosts /auth_keys/0/sequence"
        ),
        pick("keys", "associations", "/said /suite /modem /teks/0/sequence /teks/1/sequence"),
        pick("cpe", "addresses", "/modem /address /origin /host"),
    ])
}

#[track_caller]
fn wait_for_traffic(place: &Place) {
    let passes =
        |modem: &Value| ["downstream", "upstream"].iter().all(|way| modem[way]["frames"].as_u64() > Some(20));
    eventually("each modem has passed frames both ways", || {
        place.show("modems")["modems"].as_array().unwrap().iter().filter(|modem| passes(modem)).count()
            == MODEMS
    });
}

#[test]
#[ignore = "needs the released binary in SHEATH_RELEASED; run `make test-upgrade`"]
fn the_released_daemon_hands_its_modems_to_this_one() {
    let binary = std::env::var_os("SHEATH_RELEASED").expect("SHEATH_RELEASED names the released binary");
    let (_turn, place) = (exclusive(), furnish(Place::wired().expect("a network namespace")));
    std::os::unix::fs::symlink(std::fs::canonicalize(binary).unwrap(), place.path("released")).unwrap();

    let old = place.daemon_by("./released");
    entries(&read_released("changes.txt")).for_each(|command| _ = place.run(command).ok());
    let options = "--framing frames,concatenations,fragments,segments --block-every 5 --join 239.1.1.1";
    let sim = plant(&place, &format!("{} {options}", SIM.replacen("sheath", "./released", 1)), MODEMS);
    wait_for_traffic(&place);
    let (before, (id, boots)) = (roster(&place), engine(&place));
    old.signal("KILL");

    let _new = place.daemon();
    assert!(place.read("daemon.log").contains(&format!("warm start: {MODEMS} modems")));
    assert_eq!(roster(&place), before);
    assert_eq!(engine(&place), (id, boots + 1));
    assert_changes_in_force(&place);
    wait_for_traffic(&place);
    let messages = place.run("./released show runtime --json").json()["domains"][0]["messages"].take();
    for kind in ["registrations", "auth_requests", "key_requests"] {
        assert_eq!(messages[kind], 0, "{messages}");
    }
    assert!(place.run("./released show errors").ok().contains("filtered"));
    let summary = sim.signal("INT").json();
    assert!(summary["modems_online"] == MODEMS && summary["mismatches"] == 0, "{summary}");
    println!("{summary}");

    // The identities that the released simulator used serve today's too.
    let summary = place.run(&format!("{SIM} --seconds 0.5")).json();
    assert!(summary["modems_online"] == MODEMS && summary["mismatches"] == 0, "{summary}");
}
