//! What the MIB and the status say of a modem is what happens to its traffic.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use sheath_control::certs::Trust;
use sheath_control::config::MulticastRow;
use sheath_control::status::{PortState, State};
use sheath_control::{AuthReset, Placement};
use sheath_modem::Misbehaviour;
use sheath_snmp::Value;
use sheath_wire::bpkm::SaType;
use sheath_wire::settings::Settings;
use sheath_wire::{Said, Suite};

use crate::certificates::parsed;
use crate::harness::*;
use crate::managing::*;
use crate::peer::*;

const STATUS_VALUE: &str = "1.3.6.1.2.1.10.127.1.3.3.1.9.1";
/// Columns of the authorization table.
const LIFETIME: u32 = 7;
const REQUESTS: u32 = 10;
const REJECTS: u32 = 12;
const REJECT_CODE: u32 = 14;
const PRIMARY_SAID: u32 = 18;
const VALIDITY: u32 = 19;
const CA: u32 = 21;

fn key_requests(said: u16) -> String {
    format!("{TEK}.10.{IF_INDEX}.{said}")
}

#[test]
fn a_modem_that_is_refused_is_shown_so_whatever_keys_it_had() {
    let distrusts: [fn(&mut Lab); 3] = [
        |lab| {
            let certificate = parsed(&lab.plant.modem(0).config().identity.certificate);
            lab.cmts.trust_mut().provision_modem(&certificate, false).unwrap();
        },
        |lab| lab.cmts.trust_mut().set_hot_listed(lab.plant.modem(0).mac(), true),
        |lab| lab.cmts.trust_mut().set_trust(2, Trust::Untrusted).unwrap(),
    ];
    let askings: [fn(&mut Lab); 4] = [
        |lab| lab.cmts.reset_authorization(lab.plant.modem(0).mac(), AuthReset::InvalidateTeks).unwrap(),
        |lab| lab.cmts.reset_authorization(lab.plant.modem(0).mac(), AuthReset::SendAuthInvalid).unwrap(),
        |lab| lab.act(0, |modem, now| modem.reauthorize(now)),
        |lab| lab.restart(0),
    ];
    for (distrust, validity) in distrusts.into_iter().zip([3, 3, 4]) {
        for ask in askings {
            let mut lab = Lab::with_modems(Setup::default(), 1);
            let mac = lab.plant.modem(0).mac();
            distrust(&mut lab);
            assert!(lab.passes_traffic(0) && lab.number(STATUS_VALUE) == 6);
            ask(&mut lab);
            lab.settle();
            assert!(!lab.passes_traffic(0));
            assert_eq!(lab.cmts.state_totals(), [(State::RejectAuth, 1)].into());
            let row =
                [REQUESTS, REJECTS, REJECT_CODE, VALIDITY, CA].map(|column| lab.number(&auth(column, mac)));
            assert_eq!((lab.number(STATUS_VALUE), row), (9, [2, 1, 8, validity, 2]));
        }
    }
}

#[test]
fn a_clones_refusal_is_counted_but_changes_neither_the_state_nor_the_certificate() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let before = lab.status(0);
    let mut forged = identity(0);
    *forged.certificate.last_mut().unwrap() ^= 1;
    let mut clone = Peer::registered(&mut lab, forged, sid(9));
    clone.authorize(&mut lab).unwrap_err();
    let after = lab.status(0);
    assert_eq!((after.state, after.history.certificate), (before.state, before.history.certificate));
    assert_eq!([REQUESTS, REJECTS].map(|column| lab.number(&auth(column, before.mac))), [2, 1]);
    assert!(lab.passes_traffic(0));
}

#[test]
fn a_modem_that_is_refused_at_once_points_to_its_ca() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    lab.cmts.trust_mut().set_trust(2, Trust::Untrusted).unwrap();
    let refused = lab.power_on(modem(1, &Settings::default()));
    assert_eq!((lab.state(refused), lab.status(refused).ca), ("reject(pk)".into(), Some(2)));
}

#[test]
fn a_modem_that_has_let_its_teks_run_out_is_not_shown_to_have_them() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::authorized(&mut lab, 0);
    let (reply, mac) = (peer.fetch(&mut lab), peer.identity.mac);
    let frame = from_host(host(1), "10.0.0.1", UDP, b"x");
    for (wait, state) in [(12 * HOUR - 1, "online(pt)"), (1, "online(pk)")] {
        lab.advance(wait);
        assert_eq!(lab.cmts.modem(mac).unwrap().state.to_string(), state);
        assert_eq!(peer.send(&mut lab, &reply, &frame).is_ok(), state == "online(pt)");
    }
    peer.fetch(&mut lab);
    assert_eq!(lab.number(STATUS_VALUE), 6);
}

#[test]
fn a_key_request_with_a_bad_hmac_is_counted_even_before_there_are_keys() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::authorized(&mut lab, 0);
    let (sequence, other) = (peer.keys[0].0, Peer::authorized(&mut lab, 1).keys[0].1.clone());
    assert_eq!(lab.get(&key_requests(1)), Value::NoSuchInstance);
    for said in [1, 1, 2, 99] {
        assert_eq!(refusal(peer.ask_key(&mut lab, said, sequence, &other)), (AUTH_INVALID, 5));
    }
    assert_eq!(lab.walk(&format!("{TEK}.10")), [(vec![IF_INDEX, 1], Value::Counter32(2))]);
    assert_eq!(lab.cmts.associations().count(), 0);
    peer.fetch(&mut lab);
    peer.ask_key(&mut lab, 1, sequence, &other);
    assert_eq!(lab.number(&key_requests(1)), 4);
    assert_eq!(lab.cmts.modem(peer.identity.mac).unwrap().history.key_requests, 6);

    let never = lab.power_on(sheath_modem::Config {
        misbehaviour: Some(Misbehaviour::BadHmac),
        ..modem(2, &Settings::default())
    });
    assert!(lab.number(&key_requests(3)) > 0);
    lab.cmts.remove_modem(lab.plant.modem(never).mac()).unwrap();
    assert_eq!(lab.get(&key_requests(3)), Value::NoSuchInstance);
}

#[test]
fn a_multicast_sid_has_a_row_in_rfc_3083s_table_whose_rejects_move() {
    let mut lab = Lab::new(Setup::default());
    let groups = "239.0.0.0/8".parse::<ipnet::IpNet>().unwrap().into();
    let row =
        MulticastRow { groups, said: Said::new(9000).unwrap(), kind: SaType::Static, suite: Suite::Des56 };
    lab.cmts.set_multicast_row(IF_INDEX, 1, Some(row)).unwrap();
    let mut peer = Peer::authorized(&mut lab, 0);
    assert_eq!(refusal(Some(peer.ask_for(&mut lab, 9000))), (KEY_REJECT, 2));
    assert_eq!(lab.walk(BPI_TEK).len(), 13);
    assert_eq!(
        [6, 7, 8, 10].map(|column| lab.number(&format!("{BPI_TEK}.{column}.{IF_INDEX}.9000"))),
        [1, 0, 1, 4]
    );
    lab.cmts.set_multicast_row(IF_INDEX, 1, None).unwrap();
    assert_eq!(lab.walk(BPI_TEK), []);
}

#[test]
fn a_modems_own_lifetime_ends_with_its_registration() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let lifetime = auth(LIFETIME, lab.plant.modem(0).mac());
    lab.set(&[(&lifetime, Value::Integer(90_000))]).unwrap();
    assert_eq!(lab.number(&lifetime), 90_000);
    lab.restart(0);
    assert_eq!((lab.number(&lifetime), lab.status(0).auth_keys[0].seconds_left), (604_800, 604_800));
}

#[test]
fn the_primary_said_is_shown_where_it_is_not_the_sid() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let mac = lab.plant.modem(0).mac();
    let moved = serde_json::json!({ "mac": mac, "sids": [40], "previous_sid": 1 });
    lab.place(serde_json::from_value::<Placement>(moved).unwrap()).unwrap();
    assert_eq!((lab.status(0).sids, lab.number(&auth(PRIMARY_SAID, mac))), (vec![sid(40)], 1));
}

#[test]
fn the_interface_follows_its_links() {
    let mut lab = Lab::new(Setup::default());
    let up = PortState { mbps: 10_000, ..PortState::default() };
    let steps = [
        (PortState { mbps: 1000, ..up }, [1, 0, 1_000_000_000, 1000]),
        (PortState { cable_is_up: false, ..up }, [2, 200, u32::MAX.into(), 10_000]),
        (PortState { network_is_up: false, ..up }, [2, 200, u32::MAX.into(), 10_000]),
        (up, [1, 400, u32::MAX.into(), 10_000]),
    ];
    for (ports, expected) in steps {
        lab.advance(SECOND);
        lab.cmts.set_ports(IF_INDEX, ports).unwrap();
        let shown = ["2.2.1.8", "2.2.1.9", "2.2.1.5", "31.1.1.1.15"];
        assert_eq!(shown.map(|column| lab.number(&format!("1.3.6.1.2.1.{column}.{IF_INDEX}"))), expected);
    }
}

#[test]
fn whatever_happens_no_privacy_counter_falls_and_the_state_is_that_of_the_traffic() {
    let (mut lab, mut rng) = (Lab::with_modems(Setup::default(), 3), SmallRng::seed_from_u64(18));
    let mut highest = BTreeMap::new();
    for step in 0..150 {
        let index = rng.random_range(0..3);
        let mac = lab.plant.modem(index).mac();
        match rng.random_range(0..7) {
            0 | 1 => lab.restart(index),
            2 => lab.act(index, |modem, now| modem.reauthorize(now)),
            3 => lab.cmts.trust_mut().set_hot_listed(mac, rng.random_ratio(1, 3)),
            4 => _ = lab.cmts.reset_teks(IF_INDEX, sid(index + 1).into()),
            5 => lab.cmts.reset_authorization(mac, AuthReset::SendAuthInvalid).unwrap(),
            _ => lab.advance(rng.random_range(0..HOUR)),
        }
        lab.advance(20 * SECOND);
        for index in 0..3 {
            assert_eq!(lab.state(index) == "online(pt)", lab.passes_traffic(index), "step {step}");
        }
        for (index, value) in lab.walk("1.3.6.1.2.1.126.1.2") {
            if let Value::Counter32(count) = value {
                assert!(highest.insert(index.clone(), count) <= Some(count), "step {step}: {index:?}");
            }
        }
    }
    assert!(highest.values().any(|&count| count > 20));
}
