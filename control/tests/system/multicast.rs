//! Multicast maps, static and dynamic SAs, and SA mapping.

use sheath_control::Error;
use sheath_control::config::MulticastRow;
use sheath_modem::{MapState, TekState};
use sheath_wire::arp::Arp;
use sheath_wire::bpkm::SaType;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Suite};

use crate::harness::*;
use crate::peer::*;

fn said(value: usize) -> Said {
    sid(value).into()
}

fn row(groups: &str, value: usize, kind: SaType, suite: Suite) -> Option<MulticastRow> {
    Some(MulticastRow {
        groups: groups.parse::<ipnet::IpNet>().unwrap().into(),
        said: said(value),
        kind,
        suite,
    })
}

fn allow(lab: &mut Lab, value: usize, modem: usize, allowed: bool) {
    lab.cmts.set_multicast_member(IF_INDEX, said(value), lab.plant.modem(modem).mac(), allowed).unwrap();
    lab.settle();
}

fn send(lab: &mut Lab, group: &str) -> Vec<(usize, bool)> {
    lab.down(&to_host(MacAddr([1, 0, 0x5e, 1, 2, 3]), group, UDP, b"programme")).unwrap()
}

#[test]
fn a_static_sa_encrypts_its_groups_for_its_members_only() {
    let mut lab = Lab::with_modems(Setup::default(), 3);
    lab.cmts.set_multicast_row(IF_INDEX, 2, row("239.0.0.0/8", 9000, SaType::Static, Suite::Des56)).unwrap();
    lab.cmts
        .set_multicast_row(IF_INDEX, 1, row("239.1.0.0/16", 9001, SaType::Static, Suite::Aes128))
        .unwrap();
    lab.cmts.set_multicast_row(IF_INDEX, 3, row("ff3e::/32", 9001, SaType::Static, Suite::Aes128)).unwrap();
    [(9000, 0), (9000, 1), (9001, 1)]
        .into_iter()
        .for_each(|(said, modem)| allow(&mut lab, said, modem, true));
    for _ in 0..3 {
        assert_eq!(send(&mut lab, "239.2.0.1"), [(0, true), (1, true)]);
        assert_eq!(send(&mut lab, "239.1.0.1"), [(1, true)], "the lowest index wins");
        assert_eq!(send(&mut lab, "ff3e::8000:1"), [(1, true)]);
        lab.advance(7 * HOUR);
    }
    let everyone_in_the_clear = vec![(0, false), (1, false), (2, false)];
    assert_eq!(send(&mut lab, "224.0.0.1"), everyone_in_the_clear);
    assert_eq!(
        lab.down(&Arp::request(ROUTER, [10, 0, 0, 254].into(), [10, 0, 0, 1].into()).to_frame()),
        Ok(everyone_in_the_clear)
    );

    lab.cmts.set_multicast_row(IF_INDEX, 2, None).unwrap();
    assert!(lab.cmts.associations().all(|sa| sa.said != said(9000)));
}

#[test]
fn withdrawing_a_member_replaces_the_keys() {
    let mut lab = Lab::with_modems(Setup::default(), 2);
    lab.cmts.set_multicast_row(IF_INDEX, 1, row("239.0.0.0/8", 9000, SaType::Static, Suite::Aes128)).unwrap();
    (0..2).for_each(|modem| allow(&mut lab, 9000, modem, true));
    let before = lab.plant.modem(0).tek_sequences(said(9000));
    allow(&mut lab, 9000, 1, false);
    assert!(lab.plant.modem(0).tek_sequences(said(9000)).iter().all(|sequence| !before.contains(sequence)));
    assert_eq!(lab.plant.modem(1).tek_state(said(9000)), TekState::Start);
    assert_eq!(send(&mut lab, "239.0.0.1"), [(0, true)]);
    assert!(lab.passes_traffic(1));
}

#[test]
fn a_dynamic_sa_is_found_by_sa_map() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    lab.cmts.set_multicast_row(IF_INDEX, 1, row("239.0.0.0/8", 9000, SaType::Dynamic, Suite::Des40)).unwrap();
    lab.cmts.set_multicast_row(IF_INDEX, 2, row("ff3e::/16", 9000, SaType::Dynamic, Suite::Des40)).unwrap();
    allow(&mut lab, 9000, 0, true);
    for text in ["239.0.0.1", "ff3e::1"] {
        let group = text.parse().unwrap();
        assert_eq!(send(&mut lab, text), []);
        lab.act(0, |modem, now| modem.join(now, group));
        assert_eq!(lab.plant.modem(0).map_state(group), MapState::Mapped(said(9000)));
        lab.advance(8 * DAY);
        assert_eq!(send(&mut lab, text), [(0, true)]);
        lab.act(0, |modem, now| modem.leave(now, group));
    }
}

#[test]
fn a_forbidden_group_gets_sa_map_reject_7_and_a_clear_one_8() {
    let mut lab = Lab::new(Setup::default());
    lab.cmts.set_multicast_row(IF_INDEX, 1, row("239.0.0.0/8", 9000, SaType::Dynamic, Suite::Des56)).unwrap();
    let mut peer = Peer::authorized(&mut lab, 0);
    for (group, code) in [("239.0.0.1", 7), ("238.0.0.1", 8)] {
        assert_eq!(refusal(peer.ask_map(&mut lab, group)), (MAP_REJECT, code));
    }
    assert_eq!(refusal(Some(peer.ask_for(&mut lab, 9000))), (KEY_REJECT, 2));
}

#[test]
fn sids_and_multicast_saids_never_collide() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let mut set = |index, row| lab.cmts.set_multicast_row(IF_INDEX, index, row);
    assert!(matches!(set(1, row("239.0.0.0/8", 1, SaType::Static, Suite::Des56)), Err(Error::SidInUse(..))));
    assert!(matches!(
        set(1, row("224.0.0.0/3", 2, SaType::Static, Suite::Des56)),
        Err(Error::NotMulticast(_))
    ));
    set(1, row("239.0.0.0/8", 2, SaType::Static, Suite::Des56)).unwrap();
    assert_eq!(
        set(2, row("238.0.0.0/8", 2, SaType::Static, Suite::Aes128)),
        Err(Error::SaidDisagrees(said(2)))
    );
    assert_eq!(Peer::new(identity(1), sid(2)).register(&mut lab, &Settings::default(), SECRET), 1);
}
