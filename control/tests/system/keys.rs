//! The life of AKs and TEKs: overlap, rollover, expiry and resets.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use sheath_control::AuthReset;
use sheath_control::config::PrivacyPolicy;
use sheath_dataplane::DropReason;
use sheath_modem::traffic::Stream;
use sheath_modem::{Impairment, Misbehaviour};
use sheath_wire::Suite;
use sheath_wire::bpkm::Body;
use sheath_wire::mac::Header;
use sheath_wire::settings::Settings;

use crate::harness::*;
use crate::peer::*;

#[test]
fn two_aks_overlap_and_the_newer_is_acknowledged_by_use() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::registered(&mut lab, identity(0), sid(1));
    let first = peer.authorize(&mut lab).unwrap();
    lab.advance(DAY);
    let second = peer.authorize(&mut lab).unwrap();
    lab.advance(10 * SECOND);
    let third = peer.authorize(&mut lab).unwrap();
    assert_eq!(
        [first.lifetime, second.lifetime, third.lifetime],
        [604_800, 518_400 + 604_800, 518_390 + 604_800]
    );
    assert_eq!([second.sequence, third.sequence], [first.sequence.next(); 2]);
    assert_eq!(peer.keys[1].1.secret(), peer.keys[2].1.secret());

    let signer = |lab: &mut Lab, peer: &mut Peer, which: usize| {
        let (sequence, key) = peer.keys[which].clone();
        match peer.ask_key(lab, 1, sequence, &key) {
            Some(Body::KeyReply(reply)) => Ok(reply.auth_sequence),
            other => Err(refusal(other)),
        }
    };
    assert_eq!(signer(&mut lab, &mut peer, 0), Ok(first.sequence));
    assert_eq!(signer(&mut lab, &mut peer, 1), Ok(second.sequence));
    assert_eq!(signer(&mut lab, &mut peer, 0), Ok(second.sequence));
    lab.advance(6 * DAY);
    assert_eq!(signer(&mut lab, &mut peer, 0), Err((AUTH_INVALID, 4)));
    assert_eq!(signer(&mut lab, &mut peer, 1), Ok(second.sequence));
}

#[test]
fn a_retransmitted_request_changes_nothing() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::authorized(&mut lab, 0);
    peer.identifier -= 2;
    peer.authorize(&mut lab).unwrap();
    assert_eq!(peer.keys[0].1.secret(), peer.keys[1].1.secret());
    assert_eq!(lab.cmts.modem(peer.identity.mac).unwrap().auth_keys.len(), 1);
    assert_eq!(peer.fetch(&mut lab), peer.fetch(&mut lab));
}

#[test]
fn teks_roll_over_every_half_life_and_their_sequence_wraps() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::authorized(&mut lab, 0);
    let mut last = peer.fetch(&mut lab);
    let frame = from_host(host(1), "10.0.0.1", UDP, b"x");
    for _ in 0..20 {
        assert_eq!([last.teks[0].lifetime, last.teks[1].lifetime], [21_600, 43_200]);
        let older = peer.encrypt(&last, 0, last.teks[0].sequence, &frame);
        lab.advance(6 * HOUR - 1);
        assert_eq!(lab.up_with(&frame, |lab| drop(peer.burst(lab, &older))), Ok(()));
        lab.down(&to_host(host(1), "10.0.0.1", UDP, b"x")).unwrap();
        let used = Header::parse(lab.on_cable.last().unwrap()).unwrap().privacy.unwrap().key;
        assert_eq!(used, Some(last.teks[0].sequence), "downstream uses the older key");
        lab.advance(1);
        assert_eq!(lab.up_with(&frame, |lab| drop(peer.burst(lab, &older))), Err(DropReason::UnknownKey));

        let next = peer.fetch(&mut lab);
        assert_eq!((&next.teks[0].wrapped, &next.teks[0].iv), (&last.teks[1].wrapped, &last.teks[1].iv));
        assert_eq!(next.teks[1].sequence, last.teks[1].sequence.next());
        assert!(next.teks[1].wrapped != last.teks[1].wrapped && next.teks[1].iv != last.teks[1].iv);
        last = next;
    }
}

#[test]
fn ak_sequence_numbers_wrap() {
    let mut lab = Lab::with_modems(
        Setup { privacy: PrivacyPolicy { auth_lifetime: 3600, ..Default::default() }, ..Default::default() },
        1,
    );
    let mut sequences = Vec::new();
    for _ in 0..20 {
        sequences.push(lab.status(0).auth_keys[0].sequence.get());
        lab.advance(HOUR);
    }
    assert_eq!(sequences, (1..=20).map(|count| count % 16).collect::<Vec<_>>());
    assert!(lab.passes_traffic(0));
}

#[test]
fn when_the_last_ak_expires_the_teks_and_addresses_go_and_later_the_row() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::authorized(&mut lab, 0);
    let (reply, mac) = (peer.fetch(&mut lab), peer.identity.mac);
    peer.burst(
        &mut lab,
        &peer.encrypt(&reply, 1, reply.teks[1].sequence, &from_host(host(1), "10.0.0.1", UDP, b"x")),
    );
    lab.advance(7 * DAY - 1);
    assert_eq!(lab.cmts.modem(mac).unwrap().addresses.len(), 1);
    lab.advance(1);
    let status = lab.cmts.modem(mac).unwrap();
    assert_eq!(
        (status.state.to_string(), status.addresses.len(), lab.cmts.associations().count()),
        ("expire(pk)".into(), 0, 0)
    );
    assert_eq!(lab.down(&to_host(mac, "10.0.0.2", UDP, b"x")), Err(DropReason::NoKey));
    lab.advance(DAY);
    assert!(lab.cmts.modem(mac).is_err());
}

#[test]
fn workers_change_key_on_time_and_stop_at_expiry_without_the_control_thread() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    assert!(lab.passes_traffic(0));
    lab.control_stalled = true;
    lab.advance(7 * HOUR);
    assert!(lab.passes_traffic(0));
    lab.advance(5 * HOUR);
    assert_eq!(lab.down(&to_host(host(1000), "10.9.0.1", UDP, b"x")), Err(DropReason::NoKey));
    lab.control_stalled = false;
    lab.advance(20 * SECOND);
    assert!(lab.passes_traffic(0));
}

#[test]
fn each_reset_discards_what_the_mib_says() {
    for (reset, is_told, keeps_teks) in [
        (AuthReset::InvalidateAuth, false, true),
        (AuthReset::SendAuthInvalid, true, true),
        (AuthReset::InvalidateTeks, true, false),
    ] {
        let mut lab = Lab::with_modems(Setup::default(), 1);
        let teks = |lab: &Lab| lab.cmts.associations().next().unwrap().teks;
        let (before, mac) = (teks(&lab), lab.plant.modem(0).mac());
        lab.cmts.reset_authorization(mac, reset).unwrap();
        assert_eq!((lab.status(0).auth_keys.len(), teks(&lab) == before), (0, keeps_teks), "{reset:?}");
        lab.settle();
        assert_eq!(lab.status(0).auth_keys.len(), usize::from(is_told), "{reset:?}");
        // With new TEKs, the first frame is lost and makes the modem fetch them.
        assert_eq!(lab.passes_traffic(0), keeps_teks);
        assert!(lab.passes_traffic(0));
        lab.advance(DAY);
        assert!(lab.passes_traffic(0) && lab.status(0).auth_keys.len() == 1, "{reset:?}");
    }
}

#[test]
fn a_tek_reset_replaces_both_keys_and_tells_the_modem() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let (said, before) = (sid(1).into(), lab.plant.modem(0).tek_sequences(sid(1).into()));
    lab.cmts.reset_teks(IF_INDEX, said).unwrap();
    lab.settle();
    assert_eq!(lab.plant.modem(0).tek_sequences(said), [before[1].next(), before[1].next().next()]);
    assert!(lab.passes_traffic(0) && lab.drops().is_empty());
}

#[test]
fn field_case_5_the_state_shown_follows_the_keys_held() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::registered(&mut lab, identity(0), sid(1));
    let mac = peer.identity.mac;
    let state = |lab: &Lab| lab.cmts.modem(mac).unwrap().state.to_string();
    assert_eq!(state(&lab), "online");
    peer.authorize(&mut lab).unwrap();
    assert_eq!(state(&lab), "online(pk)");
    peer.ask_for(&mut lab, 99);
    assert_eq!(state(&lab), "reject(pt)");
    peer.fetch(&mut lab);
    peer.ask_for(&mut lab, 99);
    assert_eq!(state(&lab), "online(pt)", "a refusal for another SA does not make a healthy modem flash");

    let refused = lab.power_on(sheath_modem::Config {
        misbehaviour: Some(Misbehaviour::BadCertificate),
        ..modem(1, &Settings::default())
    });
    assert_eq!(lab.state(refused), "reject(pk)");
}

#[test]
fn field_case_6_a_file_without_privacy_is_named_as_the_cause() {
    let mut lab = Lab::new(Setup {
        privacy: PrivacyPolicy { mandatory: false, ..Default::default() },
        ..Default::default()
    });
    let mut peer = Peer::new(identity(0), sid(1));
    assert_eq!(peer.register_tlvs(&mut lab, vec![3, 1, 1, 4, 3, 1, 1, 1], SECRET), 0);
    let fault = peer.authorize(&mut lab).unwrap_err();
    assert_eq!(
        (fault.code.0, fault.text.as_str()),
        (2, "privacy is not turned on in the modem's configuration file")
    );
    assert!(lab.log().contains("(code 2): privacy is not turned on"));
}

#[test]
fn a_thousand_modems_lose_no_frame_in_thirty_days_of_impaired_bpkm() {
    const MODEMS: usize = 1000;
    // Each fate meets 5% of the messages in each direction.
    let impairment = Impairment { lost: 0.05, duplicated: 0.05, delayed: 0.05, seed: 1 };
    let mut lab = Lab::new(Setup {
        impairment,
        privacy: PrivacyPolicy { suites: Suite::ALL.into(), ..Default::default() },
        ..Default::default()
    });
    let mut rng = SmallRng::seed_from_u64(1);
    for number in 0..MODEMS {
        lab.power_on(sheath_modem::Config {
            suites: vec![Suite::ALL[number % 4]],
            ..modem(number, &Settings::default())
        });
        lab.advance(rng.random_range(1..200));
    }
    lab.advance(120 * SECOND);

    let [mut up, mut down] =
        [true, false].map(|upstream| Stream::new(upstream, 0, MODEMS, "64".parse().unwrap(), None));
    // A modem gets a frame each way whenever it has just acted, and all do at moments that drift across the
    // rollover schedule.
    let (end, mut next_sweep, mut requests) = (lab.now + 30 * DAY, 0, vec![0; MODEMS]);
    while lab.now < end {
        let sweep = lab.now >= next_sweep;
        next_sweep = if sweep { lab.now + rng.random_range(HOUR..3 * HOUR) } else { next_sweep };
        let mut chosen = Vec::new();
        for (index, modem) in lab.plant.modems().enumerate() {
            assert!(modem.is_online(), "modem {index} is offline at {} ms:\n{}", lab.now, lab.log());
            let sent =
                modem.tek_counters(modem.sid().into()).unwrap().requests + modem.auth_counters().requests;
            chosen.extend((std::mem::replace(&mut requests[index], sent) != sent || sweep).then_some(index));
        }
        chosen
            .iter()
            .for_each(|&index| assert!(lab.plant.send(index, sid(index + 1), &[up.next_frame(index)])));
        lab.settle();
        lab.inject_downstream(&chosen.iter().map(|&index| down.next_frame(index)).collect::<Vec<_>>());
        lab.to_network.drain(..).for_each(|frame| up.check(&frame, None, false));
        lab.to_hosts
            .drain(..)
            .for_each(|arrival| down.check(&arrival.frame, Some(arrival.modem), !arrival.encrypted));
        lab.on_cable.clear();
        let next_event = lab.plant.deadline().unwrap().min(lab.cmts.deadline());
        lab.advance((next_event.min(next_sweep) - lab.now).max(5 * SECOND));
    }

    for tally in [up.tally(), down.tally()] {
        assert!(tally.sent > 400_000 && tally.arrived == tally.sent && tally.mismatches == 0, "{tally:?}");
    }
    assert_eq!(lab.drops(), [].into());
    assert!(
        (0..MODEMS)
            .all(|index| lab.state(index) == "online(pt)" && lab.status(index).history.auth_replies >= 5)
    );
    let (counters, impaired) = (lab.domain().counters, lab.plant.counters().impaired);
    assert!(
        counters.key_replies > 115 * MODEMS as u64 && impaired > 30_000,
        "{counters:?}, {impaired} impaired"
    );
    println!("{:?} each way, {} Key Replies, {impaired} messages impaired", up.tally(), counters.key_replies);
}
