//! The four policies of early authentication.

use sheath_control::Ranging;
use sheath_control::config::EaePolicy::*;
use sheath_dataplane::DropReason::*;
use sheath_wire::settings::Settings;

use crate::frames::*;
use crate::harness::*;
use crate::peer::*;

fn ranged(policy: sheath_control::config::EaePolicy, ranging: Ranging) -> (Lab, Peer) {
    let mut setup = Setup::default();
    setup.admission.eae = policy;
    let (mut lab, peer) = (Lab::new(setup), Peer::new(identity(0), sid(1)));
    let mut placement = peer.ranged();
    placement.ranging = Some(ranging);
    lab.place(placement).unwrap();
    (lab, peer)
}

#[test]
fn each_policy_binds_the_modems_that_it_names() {
    let bound = [
        (Off, [false; 3]),
        (Ranging, [false, true, true]),
        (Capability, [false, false, true]),
        (Total, [true; 3]),
    ];
    for (policy, bound) in bound {
        for (ranging, is_bound) in [Ranging::Init, Ranging::Bonded, Ranging::BondedEae].into_iter().zip(bound)
        {
            let (mut lab, peer) = ranged(policy, ranging);
            let (old, case) = (discover(peer.identity.mac, "docsis1.1"), (policy, ranging));
            assert_eq!(
                peer.send_clear(&mut lab, &old),
                if is_bound { Err(NotEncrypted) } else { Ok(()) },
                "{case:?}"
            );
            for _ in 0..2 {
                assert_eq!(peer.register(&mut lab, &Settings::default(), SECRET) != 0, is_bound, "{case:?}");
            }

            let elsewhere = Peer::new(peer.identity, sid(2));
            assert_eq!(elsewhere.register(&mut lab, &Settings::default(), SECRET) != 0, is_bound, "{case:?}");

            let (mut lab, mut peer) = ranged(policy, ranging);
            match peer.authorize(&mut lab) {
                Err(fault) => assert_eq!((policy, fault.code.0), (Off, 10)),
                Ok(_) => {
                    let (reply, new) = (peer.fetch(&mut lab), discover(peer.identity.mac, "docsis3.1"));
                    assert_ne!(policy, Off);
                    assert_eq!(peer.send_clear(&mut lab, &new), Err(NotEncrypted));
                    assert_eq!(peer.send(&mut lab, &reply, &new), Ok(()));
                }
            }
        }
    }
}

#[test]
fn a_new_modem_cannot_escape_by_ranging_the_old_way() {
    for (policy, expected) in [(Off, Ok(())), (Ranging, Err(SkippedEae)), (Capability, Err(SkippedEae))] {
        let (mut lab, peer) = ranged(policy, Ranging::Init);
        assert_eq!(peer.send_clear(&mut lab, &discover(peer.identity.mac, "docsis3.0:0501")), expected);
    }
}

#[test]
fn a_request_on_a_sid_that_was_replaced_leaves_the_announced_device_alone() {
    let (mut lab, first) = ranged(Ranging, Ranging::BondedEae);
    let mut second = Peer::new(first.identity.clone(), sid(2));
    let mut placement = second.ranged();
    placement.ranging = Some(Ranging::BondedEae);
    lab.place(placement).unwrap();
    let config = sheath_modem::Config::new(first.identity, sid(1), &Settings::default(), SECRET);
    let stale = lab.power_on(sheath_modem::Config { early_authentication: true, ..config });
    lab.settle();
    assert_eq!((lab.status(stale).sids, lab.plant.modem(stale).auth_counters().replies), (vec![sid(2)], 0));
    assert!(second.authorize(&mut lab).is_ok());
}
