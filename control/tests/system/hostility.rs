//! Floods, faults and random histories. Whatever happens, honest modems stay online and nothing leaks.

use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use sheath_control::AuthReset;
use sheath_control::config::PrivacyPolicy;
use sheath_dataplane::DropReason;
use sheath_wire::bpkm::{Body, Message};
use sheath_wire::checksum::crc;
use sheath_wire::mac::{self, Element, FragmentControl, Header, Kind, Privacy};
use sheath_wire::management::{BPKM_REQ, Management};
use sheath_wire::registration::{Part, Request};
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{KeySeq, MacAddr, Said, Suite, tlv};

use crate::harness::*;
use crate::peer::Peer;
use crate::restart::lasting_state;

const HONEST: usize = 4;
/// The SIDs that a flood of strangers has grants on.
const STRANGERS: usize = 200;

fn brisk_lab(auth_lifetime: u32) -> Lab {
    let privacy = PrivacyPolicy {
        tek_lifetime: 6,
        auth_lifetime,
        suites: Suite::ALL.into(),
        admission_rate: 1000,
        ..Default::default()
    };
    Lab::new(Setup { privacy, saves_keys: true, ..Default::default() })
}

fn brisk_settings() -> Settings {
    Settings {
        timers: Timers::default().with(Timer::TekGrace, 2).with(Timer::AuthGrace, 4).with(Timer::AuthWait, 1),
        ..Default::default()
    }
}

fn message(source: MacAddr, (message_type, body): (u8, Vec<u8>)) -> Vec<u8> {
    Management { destination: CMTS, source, message_type, body: &body }.to_frame()
}

fn bpkm(source: MacAddr, body: Body, key: Option<&sheath_wire::bpkm::HmacKey>) -> Vec<u8> {
    message(source, (BPKM_REQ, Message { identifier: 1, body }.emit(key)))
}

/// Sends `rate` bursts a second for 12 seconds, in which the honest modems renew their TEKs and AKs.
fn flood(
    name: &str,
    rate: u64,
    mut burst: impl FnMut(&mut StdRng, &Peer, &sheath_wire::bpkm::KeyReply) -> (usize, Vec<u8>),
) {
    let (mut lab, mut rng) = (brisk_lab(10), StdRng::seed_from_u64(1));
    (0..HONEST).for_each(|number| _ = lab.bring_online(modem(number, &brisk_settings())));
    let mut insider = Peer::authorized(&mut lab, HONEST);
    let reply = insider.fetch(&mut lab);
    let mut run = |lab: &mut Lab, seconds: u64| {
        for tick in 0..100 * seconds {
            for _ in 0..rate / 100 {
                let (number, payload) = burst(&mut rng, &insider, &reply);
                lab.plant.send_burst(sid(number), &payload);
            }
            // The honest modems' messages come behind the flood, when the queues are fullest.
            lab.now += 10;
            lab.plant.handle_timeout(lab.now);
            lab.settle();
            assert!(
                tick % 10 != 0 || (0..HONEST).all(|index| lab.passes_traffic(index)),
                "{name} at {} ms",
                lab.now
            );
            lab.forget_what_passed();
        }
    };
    run(&mut lab, 8);
    let growth = allocation_counter::measure(|| run(&mut lab, 4)).bytes_current;
    assert!(growth < 64 << 10, "{name}: {growth} more bytes");
    assert!(
        (0..HONEST)
            .map(|index| lab.status(index).history)
            .all(|history| history.auth_replies >= 2 && history.auth_invalids == 0),
        "{name}"
    );
    let limited =
        [DropReason::ManagementRate, DropReason::ControlBusy, DropReason::MacLimit, DropReason::Incomplete];
    assert!(limited.iter().any(|reason| lab.drops().contains_key(reason)), "{name} met no limit");
}

fn stranger(rng: &mut StdRng) -> (usize, MacAddr) {
    (100 + rng.random_range(0..STRANGERS), MacAddr::from_bits(0x0600_0000_0000 | rng.next_u64() >> 24))
}

#[test]
fn one_modem_sending_100_000_requests_a_second_disturbs_nobody() {
    let mut request = None;
    flood("requests", 100_000, |_, insider, _| {
        (
            HONEST + 1,
            request
                .get_or_insert_with(|| bpkm(insider.identity.mac, Body::AuthRequest(insider.request()), None))
                .clone(),
        )
    });
}

#[test]
fn made_up_modems_and_cas_disturb_nobody() {
    let mut file = Settings::default().to_tlvs();
    tlv::sign(&mut file, SECRET);
    for part in [None, Some(Part { count: 16, number: 1 })] {
        flood("modems", 5000, |rng, _, _| {
            let (number, mac) = stranger(rng);
            (number, message(mac, Request { sid: number as u16, part, tlvs: &file }.emit()))
        });
    }
    flood("CAs", 5000, |rng, insider, _| {
        let (mut ca_certificate, (number, mac)) = (insider.identity.ca_certificate.to_vec(), stranger(rng));
        rng.fill_bytes(ca_certificate.last_chunk_mut::<8>().unwrap());
        (number, bpkm(mac, Body::AuthInfo { ca_certificate }, None))
    });
}

#[test]
fn made_up_saids_sources_and_fragments_disturb_nobody() {
    flood("SAIDs", 2000, |rng, insider, _| {
        let (auth_sequence, key) = &insider.keys[0];
        let body = Body::KeyRequest {
            identification: insider.identity.identification(),
            auth_sequence: *auth_sequence,
            said: rng.random_range(1..0x4000),
        };
        (HONEST + 1, bpkm(insider.identity.mac, body, Some(key.upstream())))
    });
    flood("sources", 2000, |rng, insider, reply| {
        let frame = from_host(
            stranger(rng).1,
            &std::net::Ipv4Addr::from_bits(0x0b00_0000 | rng.next_u32() >> 8).to_string(),
            UDP,
            b"",
        );
        (HONEST + 1, insider.encrypt(reply, 1, reply.teks[1].sequence, &frame))
    });
    let start = &mac::frame(Kind::Packet, None, &[0; 2000])[..1000];
    flood("fragments", 5000, |rng, _, _| {
        let (number, element) =
            (stranger(rng).0, Element::Fragment(FragmentControl { first: true, last: false, sequence: 0 }));
        (
            number,
            mac::frame(
                Kind::Fragment,
                Some(Privacy { element, key: None, id: number as u16 }),
                &[start, &crc(start)].concat(),
            ),
        )
    });
}

#[test]
fn made_up_cas_of_one_name_cost_few_signature_checks() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    for last in 0..=255 {
        let mut der = PKI.manufacturer.der().to_vec();
        *der.last_chunk_mut().unwrap() = [last, 0, 0];
        lab.cmts.trust_mut().learn(crate::certificates::parsed(&der), false).unwrap();
    }
    assert_eq!(lab.cmts.authorities().count(), 2 + 4);
}

#[test]
fn a_step_of_the_wall_clock_costs_no_key() {
    let mut lab = Lab::with_modems(Setup { saves_keys: true, ..Default::default() }, 2);
    for years in [-30, 90, 0] {
        let before = lasting_state(&lab);
        lab.epoch = Some(EPOCH + years * 365 * 86_400);
        lab.settle();
        assert!(lab.restart_cmts(0, |_| {}) == 2 && lasting_state(&lab) == before);
        lab.advance(13 * HOUR);
        assert!((0..2).all(|index| lab.passes_traffic(index)), "{years} years");
    }
}

/// Two modems take turns on each SID, so that a key left behind would be the other's.
#[test]
fn no_history_lets_a_frame_out_in_the_clear_or_under_anothers_key() {
    const MODEMS: usize = 6;
    let identities: Vec<_> = (0..MODEMS).map(identity).collect();
    let (mut passed, mut dropped) = (0, 0);
    for seed in 0..12 {
        let (mut lab, mut rng) = (brisk_lab(20), StdRng::seed_from_u64(seed));
        lab.tolerates_undecryptable = true;
        for (number, identity) in identities.iter().enumerate() {
            let config =
                sheath_modem::Config::new(identity.clone(), sid(1 + number / 2), &brisk_settings(), SECRET);
            lab.plant.add(sheath_modem::Config { suites: vec![Suite::ALL[number / 2]], ..config });
        }
        for step in 0..300 {
            let index = rng.random_range(0..MODEMS);
            let (mac, own_sid) = (identities[index].mac, sid(1 + index / 2));
            match rng.random_range(0..14) {
                0..3 => lab.restart(index),
                3 => _ = lab.cmts.remove_modem(mac),
                4 => {
                    _ = lab.cmts.reset_authorization(
                        mac,
                        [AuthReset::InvalidateAuth, AuthReset::SendAuthInvalid, AuthReset::InvalidateTeks]
                            [step % 3],
                    )
                }
                5 => _ = lab.cmts.reset_teks(IF_INDEX, own_sid.into()),
                6 => _ = lab.cmts.reset_hosts(mac),
                7 => lab.control_stalled = step % 3 == 0,
                // The modems sleep through it, so keys expire.
                8 => lab.now += rng.random_range(0..25 * SECOND),
                9 => {
                    lab.control_stalled = false;
                    lab.settle();
                    let before = lasting_state(&lab);
                    lab.restart_cmts(0, |_| {});
                    assert_eq!(lasting_state(&lab), before, "seed {seed}, step {step}");
                }
                _ => lab.advance(rng.random_range(0..2 * SECOND)),
            }

            let (station, ip) = (host(index as u16), format!("10.0.0.{}", 1 + index));
            let (secret, bare) =
                (from_host(station, &ip, UDP, b"secret"), from_host(station, &ip, UDP, b"bare"));
            lab.forget_what_passed();
            lab.plant.send(index, own_sid, std::slice::from_ref(&secret));
            lab.plant
                .send_burst(own_sid, &mac::frame(Kind::Packet, None, &[&bare[..], &crc(&bare)].concat()));
            lab.settle();
            assert!(lab.to_network.iter().all(|frame| *frame == secret), "seed {seed}, step {step}");

            lab.forget_what_passed();
            lab.inject_downstream(&[station, mac].map(|to| to_host(to, &ip, UDP, b"secret")));
            dropped += 2 - lab.on_cable.len();
            for frame in lab.on_cable.clone() {
                let header = Header::parse(&frame).unwrap();
                let (said, sequence): (Said, KeySeq) = header
                    .privacy
                    .and_then(|privacy| Said::new(privacy.id).zip(privacy.key))
                    .expect("it is encrypted");
                assert!(
                    said == own_sid.into() && !frame.windows(6).any(|window| window == b"secret"),
                    "seed {seed}, step {step}"
                );
                for reader in 0..MODEMS {
                    let clear = lab.plant.with_modem(reader, lab.now, |modem| {
                        modem.decrypt(lab.now, said, sequence, header.body(&frame).unwrap())
                    });
                    let can_read =
                        clear.is_some_and(|clear| clear.windows(6).any(|window| window == b"secret"));
                    assert!(reader == index || !can_read, "seed {seed}, step {step}");
                    passed += usize::from(can_read);
                }
            }
        }
    }
    assert!(passed > 500 && dropped > 500, "{passed} passed and {dropped} dropped");
}
