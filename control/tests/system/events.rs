//! The events that MAC software follows.

use sheath_wire::settings::Settings;

use crate::frames::*;
use crate::harness::*;
use crate::peer::*;

/// Each event's name, with the field that says most about it.
fn told(lab: &mut Lab) -> Vec<String> {
    let brief = |event| {
        let event = serde_json::to_value(event).unwrap();
        let detail = ["code", "said", "cause", "host", "address"].iter().find_map(|key| event.get(key));
        format!("{} {}", event["event"], detail.unwrap_or(&event["sids"])).replace('"', "")
    };
    lab.cmts.take_events().into_iter().map(brief).collect()
}

#[test]
fn a_modems_life_is_told_in_order() {
    let (mut lab, mut peer) = (Lab::new(Setup::default()), Peer::new(identity(0), sid(1)));
    assert!(told(&mut lab).is_empty());
    peer.register(&mut lab, &Settings::default(), b"wrong");
    peer.register(&mut lab, &Settings::default(), SECRET);
    assert_eq!(told(&mut lab), ["registration-refused 11", "registered [1]"]);

    lab.cmts.trust_mut().set_hot_listed(peer.identity.mac, true);
    peer.authorize(&mut lab).unwrap_err();
    lab.cmts.trust_mut().set_hot_listed(peer.identity.mac, false);
    peer.authorize(&mut lab).unwrap();
    let reply = peer.fetch(&mut lab);
    peer.fetch(&mut lab);
    peer.send(&mut lab, &reply, &udp(1, "10.0.0.1")).unwrap();
    assert_eq!(
        told(&mut lab),
        [
            "authorization-refused 6",
            "authorized 1",
            "keyed 1",
            "host-added 0a:00:00:00:00:01",
            "address-added 10.0.0.1/32"
        ]
    );

    lab.advance(7 * DAY);
    assert_eq!(
        told(&mut lab),
        ["expired [1]", "address-removed 10.0.0.1/32", "host-removed 0a:00:00:00:00:01"]
    );
    lab.advance(DAY);
    assert_eq!(told(&mut lab), ["removed lapsed"]);
}

#[test]
fn a_removal_names_the_sids_that_are_free() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::authorized(&mut lab, 0);
    peer.fetch(&mut lab);
    told(&mut lab);
    peer.sid = sid(9);
    lab.place(peer.ranged()).unwrap();
    peer.register(&mut lab, &Settings::default(), SECRET);
    peer.authorize(&mut lab).unwrap();
    peer.fetch(&mut lab);
    lab.cmts.remove_modem(peer.identity.mac).unwrap();
    let events = lab.cmts.take_events().into_iter().map(|event| serde_json::to_value(event).unwrap());
    let removals = events
        .filter(|event| event["event"] == "removed")
        .map(|event| format!("{} {}", event["cause"], event["sids"]));
    assert_eq!(removals.collect::<Vec<_>>(), ["\"replaced\" [1]", "\"operator\" [9]"]);
}
