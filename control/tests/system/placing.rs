//! MAC software changes a modem's SIDs and names its SAID.

use sheath_control::{Error, Placement};
use sheath_dataplane::DropReason::*;
use sheath_wire::settings::Settings;

use crate::frames::*;
use crate::harness::*;
use crate::peer::*;

fn moved(peer: &Peer, sids: &[usize]) -> Placement {
    let mut placement = peer.ranged();
    (placement.previous_sid, placement.sids) = (Some(peer.sid), sids.iter().copied().map(sid).collect());
    placement
}

#[test]
fn keys_hosts_and_counters_outlive_the_sid_and_no_frame_is_lost() {
    let mut lab = Lab::new(Setup { saves_keys: true, ..Setup::default() });
    let mut peer = Peer::authorized(&mut lab, 0);
    let (reply, reply_to_host) = (peer.fetch(&mut lab), to_host(host(1), "10.0.0.1", UDP, b"x"));
    peer.send(&mut lab, &reply, &udp(1, "10.0.0.1")).unwrap();
    let keys = |lab: &Lab| lab.cmts.associations().map(|sa| (sa.said, sa.teks)).collect::<Vec<_>>();
    let before = keys(&lab);

    lab.place(moved(&peer, &[20, 21])).unwrap();
    for on in [1, 20, 21] {
        peer.sid = sid(on);
        assert_eq!(peer.send(&mut lab, &reply, &udp(1, "10.0.0.1")), Ok(()), "SID {on}");
    }
    assert_eq!((lab.saids_of(&reply_to_host), keys(&lab)), (vec![Some(1)], before));
    assert_eq!(lab.cmts.modem(peer.identity.mac).unwrap().upstream.frames, 4);

    lab.advance(10 * SECOND);
    for _ in 0..2 {
        for (on, expected) in [(1, Err(UnknownSid)), (20, Ok(())), (21, Ok(()))] {
            peer.sid = sid(on);
            assert_eq!(peer.send(&mut lab, &reply, &udp(1, "10.0.0.1")), expected);
        }
        assert_eq!((lab.saids_of(&reply_to_host), peer.fetch(&mut lab).said), (vec![Some(1)], reply.said));
        lab.restart_cmts(0, |_| {});
    }
}

#[test]
fn a_sid_that_is_used_again_gets_neither_the_old_keys_nor_the_old_said() {
    let mut lab = Lab::new(Setup::default());
    let mut first = Peer::authorized(&mut lab, 0);
    let old = first.fetch(&mut lab);
    lab.place(moved(&first, &[20])).unwrap();

    let mut second = Peer::new(identity(1), sid(1));
    let mut old_kind = second.ranged();
    old_kind.ranging = Some(sheath_control::Ranging::Init);
    assert_eq!(lab.place(old_kind), Err(Error::SaidInUse(sid(1).into(), first.identity.mac)));
    lab.place(second.ranged()).unwrap();
    second.register(&mut lab, &Settings::default(), SECRET);
    let request = sheath_wire::bpkm::AuthRequest { saids: vec![0], ..second.request() };
    second.authorize_with(&mut lab, request).unwrap();
    assert_eq!(refusal(Some(second.ask_for(&mut lab, 1))).0, KEY_REJECT);
    let new = second.fetch(&mut lab);
    assert_ne!(new.said, old.said);
    assert_eq!(second.send(&mut lab, &new, &udp(2, "10.0.0.2")), Ok(()));
    assert!(first.send(&mut lab, &old, &udp(1, "10.0.0.1")).is_err());
    first.sid = sid(20);
    assert_eq!(first.send(&mut lab, &old, &udp(1, "10.0.0.1")), Ok(()));
    let saids = [1, 2].map(|number| lab.saids_of(&to_host(host(number), "10.0.0.9", UDP, b"x")));
    assert_eq!(saids, [[Some(1)], [second.said]]);
}

#[test]
fn the_primary_said_can_be_named_until_the_modem_knows_it() {
    let mut lab = Lab::new(Setup::default());
    let (mut peer, other) = (Peer::registered(&mut lab, identity(0), sid(1)), Peer::new(identity(1), sid(2)));
    let naming = |mut placement: Placement, said| {
        placement.said = Some(sid(said).into());
        placement
    };
    lab.place(naming(moved(&peer, &[1]), 500)).unwrap();
    let request = sheath_wire::bpkm::AuthRequest { saids: vec![0], ..peer.request() };
    peer.authorize_with(&mut lab, request).unwrap();
    let (reply, mac, said) = (peer.fetch(&mut lab), peer.identity.mac, sid(500).into());
    assert_eq!(peer.send(&mut lab, &reply, &udp(1, "10.0.0.1")), Ok(()));
    assert_eq!(lab.saids_of(&to_host(host(1), "10.0.0.1", UDP, b"x")), [Some(500)]);

    assert_eq!(lab.place(naming(moved(&peer, &[1]), 501)), Err(Error::SaidIsFixed(mac, said)));
    assert_eq!(lab.place(naming(other.ranged(), 500)), Err(Error::SaidInUse(said, mac)));
    assert_eq!(lab.place(moved(&other, &[3])), Err(Error::NotItsSid(other.identity.mac, sid(2))));
    assert_eq!(peer.send(&mut lab, &reply, &udp(1, "10.0.0.1")), Ok(()));
}

#[test]
fn long_frames_go_only_to_a_modem_that_takes_them() {
    let cases: [(&[u8], usize); 4] = [
        (&[], 2000),
        (&[5, 3, 2, 1, 3], 1518),
        (&[5, 7, 2, 1, 4, 48, 2, 7, 0xd0], 1996),
        (&[5, 4, 48, 2, 6, 0x40], 1596),
    ];
    for (capabilities, longest) in cases {
        let mut lab = Lab::new(Setup { mtu: 2100, ..Setup::default() });
        let mut peer = Peer::new(identity(0), sid(1));
        peer.register_tlvs(&mut lab, [&Settings::default().to_tlvs(), capabilities].concat(), SECRET);
        peer.authorize(&mut lab).unwrap();
        peer.fetch(&mut lab);
        let sized = |len: usize| to_host(peer.identity.mac, "10.1.0.1", UDP, &vec![0; len - 42]);
        assert_eq!(lab.saids_of(&sized(longest)), [Some(1)]);
        assert_eq!(
            lab.down(&sized(longest + 1)),
            Err(if longest == 2000 { TooLong } else { TooLongForModem })
        );
    }
}
