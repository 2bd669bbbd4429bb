//! Each row of the protocol's table of answers. The SA Map rows are with the multicast tests.

use sheath_control::AuthReset;
use sheath_control::config::PrivacyPolicy;
use sheath_dataplane::DropReason;
use sheath_wire::bpkm::{AuthKey, Body, Version};
use sheath_wire::management::BPKM_REQ;
use sheath_wire::settings::Settings;
use sheath_wire::{KeySeq, Suite};

use crate::harness::*;
use crate::peer::*;

fn registered() -> (Lab, Peer) {
    let mut lab = Lab::new(Setup::default());
    let peer = Peer::registered(&mut lab, identity(0), sid(1));
    (lab, peer)
}

fn authorized() -> (Lab, Peer) {
    let mut lab = Lab::new(Setup::default());
    let peer = Peer::authorized(&mut lab, 0);
    (lab, peer)
}

#[test]
fn an_invalid_or_inconsistent_certificate_gets_auth_reject_6() {
    let (mut lab, mut peer) = registered();
    type Tamper = fn(&mut sheath_wire::bpkm::AuthRequest);
    let cases: [(Tamper, &str); 5] = [
        (
            |request| *request.credentials.as_mut().unwrap().certificate.last_mut().unwrap() ^= 1,
            "signature that does not verify",
        ),
        (|request| request.credentials.as_mut().unwrap().certificate.truncate(99), "not valid DER"),
        (
            |request| request.identification.public_key = identity(0).identification().public_key,
            "public key in the request",
        ),
        (
            |request| request.credentials.as_mut().unwrap().certificate = identity(5).certificate,
            "another MAC address",
        ),
        (|request| request.identification.mac = host(1), "came from another"),
    ];
    for (tamper, reason) in cases {
        let mut request = peer.request();
        tamper(&mut request);
        let fault = peer.authorize_with(&mut lab, request).unwrap_err();
        assert_eq!(fault.code.0, 6);
        assert!(fault.text.contains(reason) && lab.log().contains(reason), "{}", fault.text);
    }
}

#[test]
fn the_cmts_picks_its_first_choice_of_suite_or_sends_auth_reject_6() {
    let cases = [
        (vec![0x200, 0x100, 0x300], Some(Suite::Aes128)),
        (vec![0x200, 0x999, 0x100], Some(Suite::Des56)),
        (vec![0x400], None),
        (vec![], None),
    ];
    for (offered, chosen) in cases {
        let (mut lab, mut peer) = registered();
        let mut request = peer.request();
        request.credentials.as_mut().unwrap().suites = offered;
        let answer = peer
            .authorize_with(&mut lab, request)
            .map(|reply| reply.associations[0].suite)
            .map_err(|fault| fault.code.0);
        assert_eq!(answer, chosen.map(Suite::to_wire).ok_or(6));
    }
}

#[test]
fn a_modem_that_is_not_allowed_service_gets_auth_reject_1() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::new(identity(0), sid(1));
    assert_eq!(peer.register(&mut lab, &Settings::default(), b"another secret"), 11);
    let fault = peer.authorize(&mut lab).unwrap_err();
    assert!(fault.code.0 == 1 && fault.text.contains("CMTS MIC"), "{fault:?}");
}

#[test]
fn another_said_gets_auth_reject_2_but_zero_is_accepted() {
    let (mut lab, mut peer) = registered();
    for (said, expected) in [(2, Err(2)), (0, Ok(1))] {
        let request = sheath_wire::bpkm::AuthRequest { saids: vec![said], ..peer.request() };
        let answer = peer.authorize_with(&mut lab, request);
        assert_eq!(
            answer.map(|reply| reply.associations[0].said.get()).map_err(|fault| fault.code.0),
            expected
        );
    }
}

#[test]
fn no_time_of_day_gets_auth_reject_9_only_if_dates_are_checked() {
    for (check_dates, expected) in [(true, Some(9)), (false, None)] {
        let mut lab = Lab::new(Setup {
            privacy: PrivacyPolicy { check_dates, ..Default::default() },
            ..Default::default()
        });
        lab.epoch = None;
        let answer = Peer::registered(&mut lab, identity(0), sid(1)).authorize(&mut lab);
        assert_eq!(answer.err().map(|fault| fault.code.0), expected);
    }
}

#[test]
fn a_request_before_registration_gets_auth_reject_10() {
    let (mut lab, mut peer) = (Lab::new(Setup::default()), Peer::new(identity(0), sid(1)));
    let request = Body::AuthRequest(peer.request());
    assert_eq!(refusal(peer.ask(&mut lab, request, None)), (AUTH_REJECT, 10));
    assert_eq!(lab.cmts.modems().count(), 0);
}

#[test]
fn a_key_request_with_no_ak_gets_auth_invalid_1() {
    let (mut lab, mut peer) = registered();
    let guess = AuthKey::new(Version::BpiPlus, &[0; 20]).unwrap();
    assert_eq!(refusal(peer.ask_key(&mut lab, 1, KeySeq::wrapping(1), &guess)), (AUTH_INVALID, 1));
    let mut stranger = Peer::new(identity(1), sid(2));
    assert_eq!(refusal(stranger.ask_key(&mut lab, 2, KeySeq::wrapping(1), &guess)), (AUTH_INVALID, 1));
}

#[test]
fn an_unknown_ak_sequence_gets_auth_invalid_4() {
    let (mut lab, mut peer) = authorized();
    let (sequence, key) = peer.keys[0].clone();
    assert_eq!(refusal(peer.ask_key(&mut lab, 1, sequence.next(), &key)), (AUTH_INVALID, 4));
}

#[test]
fn a_wrong_hmac_gets_auth_invalid_5() {
    let (mut lab, mut peer) = authorized();
    let (sequence, guess) = (peer.keys[0].0, AuthKey::new(Version::BpiPlus, &[0; 20]).unwrap());
    assert_eq!(refusal(peer.ask_key(&mut lab, 1, sequence, &guess)), (AUTH_INVALID, 5));
    assert_eq!(lab.cmts.associations().count(), 0);
}

#[test]
fn another_modems_said_gets_key_reject_2() {
    let (mut lab, mut peer) = authorized();
    Peer::authorized(&mut lab, 1).fetch(&mut lab);
    for said in [2, 0, 9000, 65535] {
        assert_eq!(refusal(Some(peer.ask_for(&mut lab, said))), (KEY_REJECT, 2));
    }
    let associations: Vec<_> =
        lab.cmts.associations().map(|sa| (sa.said.get(), sa.counters.rejects)).collect();
    assert_eq!(associations, [(2, 0)], "bogus SAIDs make no rows, and leave others' alone");
}

#[test]
fn an_unknown_key_sequence_is_dropped_and_gets_tek_invalid_4_once_a_second() {
    let (mut lab, mut peer) = authorized();
    let (reply, frame) = (peer.fetch(&mut lab), from_host(host(1), "10.0.0.1", UDP, b"x"));
    let stale = peer.encrypt(&reply, 1, reply.teks[1].sequence.next(), &frame);
    let mut invalids = Vec::new();
    for _ in 0..60 {
        invalids
            .extend(peer.burst(&mut lab, &stale).iter().map(|answer| refusal(Some(peer.read(answer, 0)))));
        lab.advance(50);
    }
    assert_eq!(invalids, [(TEK_INVALID, 4); 3]);
    assert_eq!((lab.drops(), lab.to_network.len()), ([(DropReason::UnknownKey, 60)].into(), 0));
}

#[test]
fn either_tek_decrypts_and_a_bad_crc_is_dropped_silently() {
    let (mut lab, mut peer) = authorized();
    let (reply, frame) = (peer.fetch(&mut lab), from_host(host(1), "10.0.0.1", UDP, b"x"));
    for (key, label, expected) in [(0, 0, Ok(())), (1, 1, Ok(())), (0, 1, Err(DropReason::BadCrc))] {
        let burst = peer.encrypt(&reply, key, reply.teks[label].sequence, &frame);
        assert_eq!(lab.up_with(&frame, |lab| assert!(peer.burst(lab, &burst).is_empty())), expected);
    }
}

#[test]
fn a_forced_reauthorization_gets_auth_invalid_3() {
    let (mut lab, peer) = authorized();
    lab.on_cable.clear();
    lab.cmts.reset_authorization(peer.identity.mac, AuthReset::SendAuthInvalid).unwrap();
    lab.settle();
    assert_eq!(refusal(Some(peer.read(&peer.answers(&lab)[0], 0))), (AUTH_INVALID, 3));
}

#[test]
fn malformed_messages_are_counted_and_get_no_answer() {
    let (mut lab, peer) = authorized();
    let bodies: [&[u8]; 5] =
        [&[], &[4, 1, 0, 9, 1], &[99, 1, 0, 0], &[7, 1, 0, 4, 10, 0, 1, 1], &[10, 1, 0, 4, 16, 0, 1, 3]];
    assert!(bodies.iter().all(|body| peer.exchange(&mut lab, BPKM_REQ, body).is_empty()));
    assert_eq!(lab.domain().counters.malformed_messages, 5);
}
