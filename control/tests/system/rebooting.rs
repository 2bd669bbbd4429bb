//! A device that ranges with an authorized modem's address: the modem after a power cut, or a clone.

use sheath_dataplane::DropReason::*;
use sheath_wire::management::REG_REQ;
use sheath_wire::packet::Transport;
use sheath_wire::settings::Settings;

use crate::frames::*;
use crate::harness::*;
use crate::peer::*;

const SERVER_PORT: u16 = 50_000;

/// A modem in service on SID 1 with the lease 10.1.0.1, and a device with its address that has ranged on `on`.
fn contested(on: usize) -> (Lab, Peer) {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let identity = lab.plant.modem(0).config().identity.clone();
    lab.down(&ack(identity.mac, "10.1.0.1", "10.1.0.1")).unwrap();
    assert!(lab.passes_traffic(0));
    let newcomer = Peer::new(identity, sid(on));
    lab.place(newcomer.ranged()).unwrap();
    (lab, newcomer)
}

/// DHCP, time of day and TFTP, all in the clear.
fn provision(lab: &mut Lab, peer: &Peer, address: &str) {
    let mac = peer.identity.mac;
    let asking = Dhcp { transaction: 77, ..Dhcp::new(DISCOVER, mac) };
    let answer = Dhcp { transaction: 77, yiaddr: octets(address), ..Dhcp::new(ACK, mac) };
    let exchanges = [
        (asking.up("0.0.0.0"), answer.down(address)),
        (
            from_host(mac, address, Transport::Udp(2000, 37), b""),
            to_host(mac, address, Transport::Udp(37, 2000), &[1; 4]),
        ),
        (
            from_host(mac, address, Transport::Udp(2001, 69), b"\0\x01file\0octet\0"),
            to_host(mac, address, Transport::Udp(SERVER_PORT, 2001), b"\0\x03\0\x01data"),
        ),
    ];
    for (question, answer) in exchanges {
        let is_time = answer.ends_with(&[1; 4]);
        assert!(is_time || !lab.saids_of(&answer).contains(&None), "it has not been asked for yet");
        assert_eq!(peer.send_clear(lab, &question), Ok(()));
        assert!(lab.saids_of(&answer).contains(&None));
    }
    assert_eq!(
        peer.send_clear(lab, &from_host(mac, address, Transport::Udp(2001, SERVER_PORT), &[0, 4, 0, 1])),
        Ok(())
    );
}

#[test]
fn field_case_16_a_modem_that_lost_power_boots_and_registers_at_once() {
    // MAC software may hand out a new SID, or the old one.
    for on in [9, 1] {
        let (mut lab, mut peer) = contested(on);
        provision(&mut lab, &peer, "10.1.0.2");
        assert_eq!(peer.register(&mut lab, &Settings::default(), SECRET), 0);
        peer.authorize(&mut lab).unwrap();
        let (reply, status) = (peer.fetch(&mut lab), lab.status(0));
        assert_eq!(
            (lab.now, lab.state(0), status.sids, status.claims),
            (0, "online(pt)".into(), vec![sid(on)], vec![])
        );
        assert_eq!(status.ip, Some([10, 1, 0, 2].into()));
        assert_eq!(peer.send(&mut lab, &reply, &udp(1, "10.0.0.1")), Ok(()));
        assert_eq!(peer.send_clear(&mut lab, &discover(peer.identity.mac, "")), Err(NotEncrypted));
    }
}

#[test]
fn a_clone_that_boots_changes_nothing_and_hears_nothing_else_in_the_clear() {
    // It may be given the real modem's own address, or another.
    for address in ["10.1.0.1", "10.1.0.2"] {
        let (mut lab, clone) = contested(9);
        let (mac, before) = (clone.identity.mac, crate::restart::lasting_state(&lab));
        provision(&mut lab, &clone, address);
        let secrets = [
            to_host(mac, address, Transport::Udp(SERVER_PORT, 161), b"\0\x03 an SNMP request"),
            to_host(mac, address, Transport::Udp(161, 2001), b"\0\x03 from a service's port"),
            to_host(mac, address, Transport::Udp(37, 161), b"longer than a time of day"),
            to_host(mac, address, Transport::Tcp { ports: (SERVER_PORT, 2001), flags: 0 }, b"\0\x03"),
            ack(mac, "10.1.0.1", "10.1.0.1"),
            to_host(host(1000), address, Transport::Udp(SERVER_PORT, 2001), b"\0\x03 for a host"),
        ];
        for frame in secrets {
            assert_eq!(lab.saids_of(&frame), [Some(1)], "{frame:x?}");
        }
        let refused = [
            (from_host(mac, address, UDP, b"data"), NotEncrypted),
            (discover(host(1), ""), NotEncrypted),
            (sent_by(mac, discover(host(1000), "")), NotEncrypted),
            (sent_by(mac, arp(7, address)), NotEncrypted),
            (sent_by(mac, neighbour(7, "fe80::1", 136, "fe80::1")), NotOwnAddress),
            (
                from_host(
                    mac,
                    &mac.link_local().to_string(),
                    Transport::Raw(58),
                    &[&[133; 8][..], &[1, 1], &host(7).0].concat(),
                ),
                NotEncrypted,
            ),
            (Dhcp::new(RELEASE, mac).up(address), NotEncrypted),
            (from_host(mac, address, Transport::Udp(2001, 69), b"\0\x02file\0octet\0"), NotEncrypted),
            (from_host(mac, "10.9.0.1", Transport::Udp(2000, 37), b""), NotOwnAddress),
        ];
        for (frame, reason) in refused {
            assert_eq!(clone.send_clear(&mut lab, &frame), Err(reason));
        }
        assert_eq!(crate::restart::lasting_state(&lab), before);
        assert_eq!((lab.status(0).ip, lab.status(0).claims), (Some([10, 1, 0, 1].into()), vec![sid(9)]));
        assert!(lab.passes_traffic(0));

        lab.advance(600 * SECOND);
        assert_eq!(clone.send_clear(&mut lab, &discover(mac, "")), Err(UnknownSid));
        assert!(lab.status(0).claims.is_empty() && lab.passes_traffic(0));
    }
}

#[test]
fn only_eight_devices_may_boot_under_one_address() {
    let (mut lab, mut peer) = contested(9);
    for on in 10..40 {
        peer.sid = sid(on);
        lab.place(peer.ranged()).unwrap();
    }
    assert_eq!(lab.status(0).claims, (32..40).map(sid).collect::<Vec<_>>());
    provision(&mut lab, &peer, "10.1.0.2");
}

#[test]
fn a_modems_own_source_is_its_lease_or_else_its_first_and_survives_registration() {
    for is_leased in [true, false] {
        let mut lab =
            Lab::new(Setup { subscribers: Default::default(), saves_keys: true, ..Setup::default() });
        let mut peer = Peer::new(identity(0), sid(1));
        let (mac, from) = (peer.identity.mac, |ip| from_host(identity(0).mac, ip, UDP, b"x"));
        lab.place(peer.ranged()).unwrap();
        if is_leased {
            lab.down(&ack(mac, "10.1.0.1", "10.1.0.1")).unwrap();
            assert_eq!(peer.send_clear(&mut lab, &from("10.1.0.2")), Err(NotOwnAddress));
        }
        assert_eq!(peer.send_clear(&mut lab, &from("10.1.0.1")), Ok(()));
        peer.register(&mut lab, &Settings::default(), SECRET);
        peer.authorize(&mut lab).unwrap();
        let reply = peer.fetch(&mut lab);
        for _ in 0..2 {
            let sources = ["10.1.0.2", "10.1.0.1", "2001:db8::1", "2001:db8::2", "fe80::1", "fe80::2"];
            let passed = sources.map(|ip| peer.send(&mut lab, &reply, &from(ip)).is_ok());
            assert_eq!(passed, [false, true, true, false, true, false]);
            lab.restart_cmts(0, |_| {});
        }
        lab.inject_downstream(&[ack(mac, "10.1.0.2", "10.1.0.2")]);
        lab.settle();
        let outcomes = ["10.1.0.1", "10.1.0.2"].map(|ip| peer.send(&mut lab, &reply, &from(ip)));
        assert_eq!(outcomes, [Err(NotOwnAddress), Ok(())], "a new lease replaces it");
    }
}

#[test]
fn a_stranger_in_a_contention_grant_cannot_end_a_boot() {
    let (mut lab, peer) = contested(9);
    let stranger = Peer::new(identity(5), sid(0x3fff));
    assert!(stranger.exchange(&mut lab, REG_REQ, &[0, 9, 3, 1, 1]).is_empty());
    provision(&mut lab, &peer, "10.1.0.2");
}

#[test]
fn a_registration_that_comes_again_on_the_replaced_sid_is_the_same_devices() {
    let (mut lab, peer) = contested(9);
    provision(&mut lab, &peer, "10.1.0.2");
    let file = [Settings::default().to_tlvs(), vec![20, 4, 10, 1, 0, 2]].concat();
    assert_eq!(peer.register_tlvs(&mut lab, file.clone(), SECRET), 0);
    let mut placement = peer.ranged();
    (placement.previous_sid, placement.sids) = (Some(sid(9)), vec![sid(20)]);
    lab.place(placement).unwrap();
    assert_eq!((peer.register_tlvs(&mut lab, file, SECRET), lab.status(0).claims), (0, vec![sid(20)]));
}
