//! Registration, privacy policy, early authentication, clones, BPI 1.0 and the MAC software's part.

use sheath_control::config::{MulticastRow, PrivacyPolicy};
use sheath_control::{Error, NewModem};
use sheath_dataplane::DropReason;
use sheath_modem::{AuthState, Config, Misbehaviour};
use sheath_wire::bpkm::{SaType, Version};
use sheath_wire::checksum::{crc, strip_crc};
use sheath_wire::mac::{self, Header, Kind};
use sheath_wire::management::{Management, REG_REQ};
use sheath_wire::registration::Response;
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{MacAddr, Suite};

use crate::harness::*;
use crate::peer::Peer;

fn with_policy(privacy: PrivacyPolicy) -> Lab {
    Lab::new(Setup { privacy, ..Setup::default() })
}

fn optional() -> PrivacyPolicy {
    PrivacyPolicy { mandatory: false, ..PrivacyPolicy::default() }
}

fn clear() -> Settings {
    Settings { privacy: false, ..Settings::default() }
}

fn send_clear(lab: &mut Lab, on: usize, frame: &[u8]) -> Result<(), DropReason> {
    lab.up_with(frame, |lab| {
        lab.plant.send_burst(sid(on), &mac::frame(Kind::Packet, None, &[frame, &crc(frame)].concat()))
    })
}

#[test]
fn refusals_have_their_code_state_and_reason() {
    let slow = Settings { timers: Timers::default().with(Timer::TekGrace, 21_600), ..Settings::default() };
    let cases: [(_, &[u8], _, _, _); 5] = [
        (Settings::default().to_tlvs(), b"wrong", 11, "reject(m)", "CMTS MIC"),
        (
            Settings { docsis_1_0: true, ..Settings::default() }.to_tlvs(),
            b"wrong",
            1,
            "reject(m)",
            "CMTS MIC",
        ),
        (clear().to_tlvs(), SECRET, 2, "reject(c)", "privacy is mandatory"),
        (slow.to_tlvs(), SECRET, 2, "reject(c)", "grace time"),
        (vec![37, 7, 0, 1, 0, 1, 0, 1, 0], SECRET, 204, "reject(c)", "TLV 37 has 7 bytes"),
    ];
    for (tlvs, secret, code, state, reason) in cases {
        let (mut lab, peer) = (Lab::new(Setup::default()), Peer::new(identity(0), sid(1)));
        assert_eq!(peer.register_tlvs(&mut lab, tlvs, secret), code);
        let status = lab.cmts.modem(peer.identity.mac).unwrap();
        assert_eq!(status.state.to_string(), state);
        assert!(status.history.registration_refusal.unwrap().contains(reason) && lab.log().contains(reason));
        assert_eq!(
            send_clear(&mut lab, 1, &from_host(host(1), "10.0.0.1", UDP, b"x")),
            Err(DropReason::UnknownSid)
        );
    }
}

#[test]
fn a_modem_that_needs_privacy_passes_nothing_in_the_clear() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::registered(&mut lab, identity(0), sid(1));
    let frame = from_host(host(1), "10.0.0.1", UDP, b"x");
    assert_eq!(send_clear(&mut lab, 1, &frame), Err(DropReason::NotEncrypted));
    assert_eq!(lab.down(&to_host(peer.identity.mac, "10.0.0.2", UDP, b"x")), Err(DropReason::NoKey));
    peer.authorize(&mut lab).unwrap();
    peer.fetch(&mut lab);
    assert_eq!(send_clear(&mut lab, 1, &frame), Err(DropReason::NotEncrypted));
    assert_eq!(lab.down(&to_host(host(1), "10.0.0.1", UDP, b"x")), Err(DropReason::UnknownDestination));
}

#[test]
fn a_modem_with_privacy_off_passes_clear_traffic_where_that_is_allowed() {
    let mut lab = with_policy(optional());
    lab.bring_online(modem(0, &clear()));
    assert_eq!(lab.up(0, &from_host(host(1), "10.0.0.1", UDP, b"x")), Ok(()));
    assert_eq!(lab.down(&to_host(host(1), "10.0.0.1", UDP, b"x")), Ok(vec![(0, false)]));
    assert_eq!(lab.state(0), "online");
}

#[test]
fn with_network_access_off_only_the_modems_own_traffic_passes() {
    let mut lab = Lab::new(Setup::default());
    lab.bring_online(modem(
        0,
        &Settings { network_access: false, cpe_macs: vec![host(1)], ..Settings::default() },
    ));
    let own = lab.plant.modem(0).mac();
    assert_eq!(lab.up(0, &from_host(host(1), "10.0.0.1", UDP, b"x")), Err(DropReason::NoAccess));
    assert_eq!(lab.down(&to_host(host(1), "10.0.0.1", UDP, b"x")), Err(DropReason::NoAccess));
    assert_eq!(lab.up(0, &from_host(own, "10.1.0.1", UDP, b"x")), Ok(()));
    assert_eq!(lab.down(&to_host(own, "10.1.0.1", UDP, b"x")), Ok(vec![(0, true)]));
    assert_eq!(lab.state(0), "online(ptd)");
}

#[test]
fn a_long_file_registers_in_several_parts() {
    let mut lab = Lab::new(Setup::default());
    let config = modem(
        0,
        &Settings {
            cpe_ipv4: (1..=900).map(|number| (0x0a00_0000 + number).into()).collect(),
            ..Settings::default()
        },
    );
    assert!(config.registration.len() > 3600);
    lab.bring_online(config);
    assert_eq!(
        (lab.addresses(0).len(), lab.status(0).max_cpe_ip, lab.domain().counters.registrations),
        (900, 900, 1)
    );
}

#[test]
fn early_authentication_is_required_of_all_but_the_excluded() {
    let excluded = (sheath_modem::pki::TestPki::mac(1), MacAddr::from_bits(!1));
    let mut lab =
        with_policy(PrivacyPolicy { eae: true, eae_exclude: vec![excluded], ..PrivacyPolicy::default() });
    let early = |number| Config { early_authentication: true, ..modem(number, &Settings::default()) };
    lab.bring_online(early(0));
    lab.bring_online(modem(1, &Settings::default()));
    lab.bring_online(early(2));
    assert_eq!(
        [0, 1, 2].map(|index| lab.plant.modem(index).auth_counters().rejects),
        [0, 0, 1],
        "an excluded modem falls back"
    );
    assert!((0..3).all(|index| lab.passes_traffic(index)));
    assert_eq!(lab.status(0).history.auth_infos, 1, "Auth Info is credited to a row that appears later");

    lab.power_on(modem(3, &Settings::default()));
    assert!(lab.status(3).history.registration_refusal.unwrap().contains("early authentication is required"));

    let mut peer = Peer::new(identity(4), sid(5));
    peer.authorize(&mut lab).unwrap();
    let reply = peer.fetch(&mut lab);
    for (source, expected) in [(peer.identity.mac, Ok(())), (host(1), Err(DropReason::NoAccess))] {
        let frame = from_host(source, "10.1.0.1", UDP, b"provisioning");
        assert_eq!(
            lab.up_with(&frame, |lab| drop(
                peer.burst(lab, &peer.encrypt(&reply, 1, reply.teks[1].sequence, &frame))
            )),
            expected
        );
    }

    lab.restart(0);
    assert!(lab.addresses(0).is_empty() && lab.passes_traffic(0));
}

#[test]
fn a_clone_changes_nothing_for_the_authorized_modem() {
    let generous =
        Settings { max_cpe_mac: Some(99), cpe_ipv4: vec![[10, 5, 5, 5].into()], ..Settings::default() };
    for (clone_sid, settings, version) in [
        (9, generous.clone(), Version::BpiPlus),
        (9, clear(), Version::BpiPlus),
        (1, clear(), Version::BpiPlus),
        (9, generous, Version::Bpi),
    ] {
        let mut lab = with_policy(PrivacyPolicy { allow_bpi_1_0: true, ..optional() });
        let genuine = modem(0, &Settings::default());
        let identity = if version == Version::Bpi { identity(0) } else { genuine.identity.clone() };
        lab.bring_online(genuine);
        assert!(lab.passes_traffic(0));
        let snapshot = |lab: &Lab| {
            let status = lab.status(0);
            let teks: Vec<_> = lab.cmts.associations().map(|sa| sa.teks.map(|tek| tek.sequence)).collect();
            (
                status.state,
                status.sids,
                status.auth_keys.len(),
                status.max_cpe_mac,
                status.addresses,
                teks,
                status.history.auth_rejects,
            )
        };
        let before = snapshot(&lab);
        let misbehaviour = (version == Version::BpiPlus).then_some(Misbehaviour::Clone);
        let clone =
            Config { version, misbehaviour, ..Config::new(identity, sid(clone_sid), &settings, SECRET) };
        match clone_sid {
            1 => assert_eq!(Peer::new(clone.identity, sid(1)).register(&mut lab, &settings, SECRET), 0),
            _ => drop(lab.power_on(clone)),
        }
        lab.advance(300 * SECOND);
        assert_eq!(snapshot(&lab), before);
        assert!(lab.passes_traffic(0) && lab.log().contains("uses the address of authorized modem"));
        assert_eq!(lab.plant.modem(0).auth_counters().requests, 1);
        assert!(send_clear(&mut lab, clone_sid, &from_host(host(2), "10.0.0.2", UDP, b"x")).is_err());
    }
}

#[test]
fn a_forged_request_on_the_modems_own_sid_does_not_capture_its_reauthorization() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    assert!(lab.passes_traffic(0));
    let mut forger = Peer::new(identity(0), sid(1));
    forger.identifier = 100;
    forger.authorize(&mut lab).unwrap();
    lab.act(0, |modem, now| modem.reauthorize(now));
    lab.advance(12 * HOUR);
    assert_eq!((lab.status(0).auth_keys.len(), lab.addresses(0).len()), (2, 1));
}

#[test]
fn a_device_takes_over_by_a_valid_key_request_or_after_removal() {
    let mut lab = with_policy(optional());
    let genuine = modem(0, &Settings::default());
    let identity = genuine.identity.clone();
    lab.bring_online(genuine);
    let index = lab.status(0).index;
    lab.bring_online(Config::new(identity.clone(), sid(9), &Settings::default(), SECRET));
    assert_eq!(
        (lab.status(1).sids, lab.status(1).index, lab.cmts.associations().count()),
        (vec![sid(9)], index, 1)
    );
    assert!(lab.passes_traffic(1));
    assert_eq!(lab.up(0, &from_host(host(1), "10.0.0.1", UDP, b"x")), Err(DropReason::UnknownSid));

    lab.cmts.remove_modem(identity.mac).unwrap();
    lab.bring_online(Config::new(identity, sid(10), &clear(), SECRET));
    assert_eq!(lab.up(2, &from_host(host(1), "10.0.0.1", UDP, b"x")), Ok(()));
}

#[test]
fn a_device_cannot_register_anothers_sid() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    assert_eq!(Peer::new(identity(1), sid(1)).register(&mut lab, &Settings::default(), SECRET), 1);
    let body = [&[0, 77][..], &modem(1, &Settings::default()).registration].concat();
    assert!(Peer::new(identity(1), sid(2)).exchange(&mut lab, REG_REQ, &body).is_empty());
    assert!(lab.passes_traffic(0) && lab.cmts.modems().count() == 1);
}

#[test]
fn bpi_1_0_is_off_until_allowed_and_then_keys_each_sid() {
    let settings = Settings { docsis_1_0: true, ..Settings::default() };
    let old = Config { version: Version::Bpi, sids: vec![sid(1), sid(101)], ..modem(0, &settings) };
    let mac = old.identity.mac;
    for allow_bpi_1_0 in [false, true] {
        let mut lab = with_policy(PrivacyPolicy { allow_bpi_1_0, ..PrivacyPolicy::default() });
        lab.cmts.add_modem(IF_INDEX, NewModem { mac, sids: old.sids.clone(), settings: None }).unwrap();
        let groups = "239.0.0.0/8".parse::<ipnet::IpNet>().unwrap().into();
        lab.cmts
            .set_multicast_row(
                IF_INDEX,
                1,
                Some(MulticastRow {
                    groups,
                    said: sid(8192).into(),
                    kind: SaType::Static,
                    suite: Suite::Des56,
                }),
            )
            .unwrap();
        lab.cmts.set_multicast_member(IF_INDEX, sid(8192).into(), mac, true).unwrap();
        lab.power_on(old.clone());
        if !allow_bpi_1_0 {
            assert_eq!(
                (lab.plant.modem(0).auth_state(), lab.state(0)),
                (AuthState::AuthRejectWait, "reject(pk)".into())
            );
            assert!(lab.log().contains("(code 1): the modem runs BPI 1.0"));
            continue;
        }
        lab.advance(8 * DAY);
        assert_eq!(lab.cmts.associations().map(|sa| sa.said.get()).collect::<Vec<_>>(), [1, 101, 8192]);
        let frame = from_host(host(1), "10.0.0.1", UDP, b"x");
        assert_eq!(
            lab.up_with(&frame, |lab| assert!(lab.plant.send(0, sid(101), std::slice::from_ref(&frame)))),
            Ok(())
        );
        assert!(lab.passes_traffic(0));
        assert_eq!(
            lab.down(&to_host(MacAddr([1, 0, 0x5e, 0, 0, 1]), "239.0.0.1", UDP, b"x")),
            Ok(vec![(0, true)])
        );
    }
}

#[test]
fn removal_frees_keys_said_and_addresses() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    assert!(lab.passes_traffic(0));
    let mac = lab.plant.modem(0).mac();
    let successor = NewModem {
        mac: sheath_modem::pki::TestPki::mac(1),
        sids: vec![sid(1)],
        settings: Some(Settings::default()),
    };
    assert_eq!(lab.cmts.add_modem(IF_INDEX, successor.clone()), Err(Error::SidInUse(sid(1), mac)));
    lab.cmts.remove_modem(mac).unwrap();
    assert_eq!(
        (lab.cmts.remove_modem(mac), lab.cmts.associations().count()),
        (Err(Error::NoSuchModem(mac)), 0)
    );
    assert_eq!(lab.down(&to_host(host(1000), "10.9.0.1", UDP, b"x")), Err(DropReason::UnknownDestination));

    lab.cmts.add_modem(IF_INDEX, successor).unwrap();
    let mut peer = Peer::new(identity(1), sid(1));
    peer.authorize(&mut lab).unwrap();
    let (reply, frame) = (peer.fetch(&mut lab), from_host(host(1000), "10.9.0.1", UDP, b"x"));
    assert_eq!(
        lab.up_with(&frame, |lab| drop(
            peer.burst(lab, &peer.encrypt(&reply, 1, reply.teks[1].sequence, &frame))
        )),
        Ok(())
    );
    assert_eq!(lab.cmts.modem(peer.identity.mac).unwrap().upstream.frames, 1);
}

#[test]
fn with_a_mac_port_the_mac_software_gets_and_answers_all_but_bpkm() {
    let mut lab = Lab::new(Setup { mac_port: true, ..Setup::default() });
    let config = modem(0, &Settings::default());
    let (mac, body) = (config.identity.mac, [&[0, 1][..], &config.registration].concat());
    lab.power_on(config);
    let request = Management { destination: CMTS, source: mac, message_type: REG_REQ, body: &body }.to_pdu();
    assert_eq!(lab.to_mac_software.as_ref().unwrap()[..], [strip_crc(&request).unwrap()]);
    assert!(lab.on_cable.is_empty() && !lab.plant.modem(0).is_registered());

    let (message_type, body) = Response { sid: 1, code: 0, multipart: false }.emit();
    let response = Management { destination: mac, source: CMTS, message_type, body: &body };
    lab.inject_from_mac_software(&[strip_crc(&response.to_pdu()).unwrap(), &[0; 37]].concat());
    assert_eq!(lab.on_cable[0], response.to_frame(), "Ethernet padding is cut off");
    assert!(lab.passes_traffic(0));
    let types: Vec<u8> = lab
        .to_mac_software
        .iter()
        .flatten()
        .map(|message| Management::parse(message).unwrap().message_type)
        .collect();
    assert_eq!(types, [6, 14]);

    lab.on_cable.clear();
    lab.inject_from_mac_software(&to_host(host(1000), "10.9.0.1", UDP, b"clear data"));
    lab.inject_from_mac_software(
        strip_crc(&Management { message_type: 1, body: &[0; 4], ..response }.to_pdu()).unwrap(),
    );
    assert_eq!(
        lab.on_cable.iter().map(|frame| Header::parse(frame).unwrap().kind).collect::<Vec<_>>(),
        [Kind::Timing]
    );
    assert_eq!(lab.drops(), [(DropReason::BadManagement, 1)].into());
}

#[test]
fn ranging_proves_nothing_and_does_not_last() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    assert!(lab.passes_traffic(0));
    let (victim, newcomer) = (lab.plant.modem(0).mac(), identity(1));
    let mut range = |mac| lab.cmts.add_modem(IF_INDEX, NewModem { mac, sids: vec![sid(50)], settings: None });
    assert_eq!([range(victim), range(host(1000))], [Ok(()), Err(Error::MacBehindModem(victim))]);
    assert!(lab.passes_traffic(0));

    let frame = from_host(newcomer.mac, "10.1.0.1", UDP, b"provisioning");
    for is_refused in [true, false] {
        lab.cmts
            .add_modem(IF_INDEX, NewModem { mac: newcomer.mac, sids: vec![sid(50)], settings: None })
            .unwrap();
        assert_eq!(send_clear(&mut lab, 50, &frame), Ok(()));
        match is_refused {
            true => assert_eq!(
                Peer::new(newcomer.clone(), sid(50)).register(&mut lab, &Settings::default(), b"wrong"),
                11
            ),
            false => lab.advance(600 * SECOND),
        }
        assert_eq!(send_clear(&mut lab, 50, &frame), Err(DropReason::UnknownSid));
    }
}

#[test]
fn forgeries_neither_count_in_contention_grants_nor_choose_the_suite() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let (identity, closed) = (
        lab.plant.modem(0).config().identity.clone(),
        Settings { network_access: false, ..Settings::default() },
    );
    let mut forger = Peer::new(identity.clone(), sid(0x3fff));
    let registration = [&[0, 1][..], &Config::new(identity, sid(1), &closed, SECRET).registration].concat();
    assert!(forger.exchange(&mut lab, REG_REQ, &registration).is_empty());
    let request = sheath_wire::bpkm::AuthRequest { saids: vec![1], ..forger.request() };
    assert_eq!(forger.ask(&mut lab, sheath_wire::bpkm::Body::AuthRequest(request), None), None);
    let guess = sheath_wire::bpkm::AuthKey::new(Version::BpiPlus, &[0; 20]).unwrap();
    assert_eq!(forger.ask_key(&mut lab, 1, Default::default(), &guess), None);
    lab.act(0, |modem, now| modem.reauthorize(now));
    lab.advance(12 * HOUR);
    assert_eq!(lab.state(0), "online(pt)");

    forger.sid = sid(1);
    forger.identifier = 200;
    forger.register(&mut lab, &Settings::default(), SECRET);
    forger.authorize(&mut lab).unwrap();
    lab.restart(0);
    assert_eq!(lab.status(0).suite, Some(Suite::Aes128));
}
