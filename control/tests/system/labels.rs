//! Multicast by DSID: link-local groups, sessions, joins, and modems that forward by DSID.

use sheath_control::channels::{Edit, MulticastSession, ServiceGroup};
use sheath_control::config::MulticastRow;
use sheath_dataplane::DropReason::*;
use sheath_wire::bpkm::{Body, SaType};
use sheath_wire::packet::{Datagram, ICMPV6, IGMP, Transport};
use sheath_wire::{MacAddr, Suite};

use crate::cable::*;
use crate::harness::*;
use crate::peer::*;

fn labelled(group: &mut ServiceGroup) {
    four_channels(group);
    (group.multicast_dsid, group.downstream[3].multicast_dsid) = (Some(dsid(70)), Some(dsid(74)));
}

fn new_lab() -> Lab {
    Lab::new(Setup { group: labelled, saves_keys: true, ..bonded_setup() })
}

/// Each copy's channel, DSID and SAID.
fn copies(lab: &mut Lab, group: &str) -> Vec<(u8, Option<u32>, Option<u16>)> {
    let mac = if group == "255.255.255.255" { MacAddr::BROADCAST } else { MacAddr([0x33, 0x33, 0, 0, 0, 1]) };
    let sent = lab.sent_for(&[to_host(mac, group, UDP, b"programme")]);
    assert!(sent.iter().all(|sent| sent.number().is_none()));
    sent.iter().map(|sent| (sent.channel(), sent.dsid(), sent.said())).collect()
}

fn map(lab: &mut Lab, place: u64, groups: &str, said: usize, kind: SaType) {
    let groups = groups.parse::<ipnet::IpNet>().unwrap().into();
    let row = MulticastRow { groups, said: sid(said).into(), kind, suite: Suite::Des56 };
    lab.cmts.set_multicast_row(IF_INDEX, place as _, Some(row)).unwrap();
}

#[test]
fn link_local_multicast_goes_everywhere_labelled_and_well_known_groups_stay_clear() {
    let mut lab = new_lab();
    map(&mut lab, 1, "ff00::/8", 9000, SaType::Static);
    let everywhere =
        |said| [(1, Some(70), said), (2, Some(70), said), (3, Some(70), said), (4, Some(74), said)];
    for group in ["ff02::1", "ff02::2", "ff02::1:2", "ff02::1:ff12:3456", "224.0.0.1"] {
        assert_eq!(copies(&mut lab, group), everywhere(None), "{group}");
    }
    assert_eq!(copies(&mut lab, "ff02::fb"), everywhere(Some(9000)));
    assert_eq!(copies(&mut lab, "255.255.255.255"), [1, 2, 3, 4].map(|channel| (channel, None, None)));
}

#[test]
fn a_session_has_its_dsid_channels_and_sa_and_nothing_goes_clear_once_it_ends() {
    let mut lab = new_lab();
    let mut session = MulticastSession::new(dsid(500), vec!["232.1.1.1/32".parse().unwrap()]);
    (session.channels, session.said) = (vec![2, 4], Some(sid(9001).into()));
    session.source = Some("203.0.113.1".parse().unwrap());
    lab.cmts.edit_service_group(IF_INDEX, Edit::SetMulticast(session.clone())).unwrap();
    for _ in 0..2 {
        assert_eq!(copies(&mut lab, "232.1.1.1"), [2, 4].map(|channel| (channel, Some(500), Some(9001))));
        lab.restart_cmts(0, |_| {});
    }
    session.source = Some("203.0.113.2".parse().unwrap());
    lab.cmts.edit_service_group(IF_INDEX, Edit::SetMulticast(session)).unwrap();
    assert_eq!(copies(&mut lab, "232.1.1.1"), [], "it is from another source");
    lab.cmts.edit_service_group(IF_INDEX, Edit::RemoveMulticast(dsid(500))).unwrap();
    assert_eq!((copies(&mut lab, "232.1.1.1"), lab.drops()), (vec![], [(NoMulticastSession, 2)].into()));
}

#[test]
fn a_modem_that_forwards_by_dsid_learns_of_no_sa_from_sheath_but_gets_its_keys() {
    let mut lab = new_lab();
    map(&mut lab, 1, "239.1.0.0/16", 9000, SaType::Static);
    map(&mut lab, 2, "239.2.0.0/16", 9001, SaType::Dynamic);
    for (number, forwards) in [false, true].into_iter().enumerate() {
        let mut peer = Peer::registered(&mut lab, identity(number), sid(number + 1));
        let mut placement = peer.on(&[1, 2], Some(100 + number as u32));
        placement.downstream.as_mut().unwrap().dsid_forwarding = (!forwards).then_some(false);
        lab.place(placement).unwrap();
        for said in [9000, 9001] {
            lab.cmts.set_multicast_member(IF_INDEX, sid(said).into(), peer.identity.mac, true).unwrap();
        }
        assert_eq!(peer.authorize(&mut lab).unwrap().associations.len(), if forwards { 1 } else { 2 });
        let answer = peer.ask_map(&mut lab, "239.2.0.1");
        if forwards {
            assert_eq!(refusal(answer), (MAP_REJECT, 7));
        } else {
            assert!(matches!(answer, Some(Body::MapReply { .. })), "{answer:?}");
        }
        assert!([9000, 9001].iter().all(|&said| matches!(peer.ask_for(&mut lab, said), Body::KeyReply(_))));
    }
}

#[test]
fn joins_and_leaves_of_every_version_become_events_and_still_pass() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    lab.cmts.take_events();
    let v6 = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    let reports: [(Vec<u8>, &[&str]); 6] = [
        (vec![0x16, 0, 0, 0, 239, 1, 1, 1], &["joined 239.1.1.1 null"]),
        (vec![0x17, 0, 0, 0, 239, 1, 1, 1], &["left 239.1.1.1 null"]),
        (
            vec![0x22, 0, 0, 0, 0, 0, 0, 2, 5, 0, 0, 1, 232, 1, 1, 1, 10, 9, 9, 9, 3, 0, 0, 0, 239, 1, 1, 2],
            &["joined 232.1.1.1 10.9.9.9", "left 239.1.1.2 null"],
        ),
        ([&[131, 0, 0, 0, 0, 0, 0, 0][..], &v6("ff3e::1")].concat(), &["joined ff3e::1 null"]),
        ([&[143, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0][..], &v6("ff3e::2")].concat(), &["joined ff3e::2 null"]),
        ([&[143, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0][..], &v6("ff02::1:ff00:1")].concat(), &[]),
    ];
    for (report, expected) in reports {
        let (from, to, protocol) =
            if report[0] < 128 { ("10.0.0.1", "224.0.0.22", IGMP) } else { ("fe80::1", "ff02::16", ICMPV6) };
        let (source, destination) =
            ((host(1), from.parse().unwrap()), (MacAddr([1, 0, 0x5e, 0, 0, 22]), to.parse().unwrap()));
        let frame =
            Datagram { source, destination, tos: 0, transport: Transport::Raw(protocol) }.to_frame(&report);
        assert_eq!(lab.up(0, &frame), Ok(()));
        let events = lab.cmts.take_events().into_iter().map(|event| serde_json::to_value(event).unwrap());
        let told = events.filter(|event| event.get("group").is_some()).map(|event| {
            assert_eq!(event["host"], "0a:00:00:00:00:01");
            format!("{} {} {}", event["event"], event["group"], event["source"]).replace('"', "")
        });
        assert_eq!(told.collect::<Vec<_>>(), expected);
    }
}
