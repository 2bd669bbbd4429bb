//! From power-on to service, and again.

use serde_json::json;
use sheath_control::channels::ServiceGroup;
use sheath_control::config::EaePolicy;
use sheath_daemon::socket::Request;
use sheath_lab::{MacSoftware, Server, link, modem_file};
use sheath_modem::{Config, Generation, Misbehaviour, Setback};
use sheath_wire::management::{REG_ACK, REG_REQ, REG_REQ_MP, REG_RSP, REG_RSP_MP, RNG_RSP};
use sheath_wire::mic::Method;
use sheath_wire::registration::timestamp;
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{MacAddr, bootp, tlv};

use crate::harness::*;

const MINUTE: u64 = 60_000;

/// Each generation, with and without early authentication.
fn cases() -> impl Iterator<Item = (Generation, EaePolicy)> {
    GENERATIONS
        .into_iter()
        .flat_map(|generation| [(generation, EaePolicy::Off), (generation, EaePolicy::Ranging)])
}

fn count(lab: &Lab, hop: Hop, types: &[u8]) -> usize {
    lab.seen.iter().filter(|(at, message)| *at == hop && types.contains(&type_of(message))).count()
}

#[track_caller]
fn assert_in_service(lab: &mut Lab, modem: usize, case: impl std::fmt::Debug) {
    assert!(lab.modem(modem).is_online(), "{case:?}: {:?} {:?}", lab.record(modem).clone(), lab.drops());
    let (status, own) = (lab.status(modem).unwrap(), lab.modem(modem));
    assert_eq!(
        json!([status["sids"], status["said"], status["ip"], status["state"]]),
        json!([own.config().sids, own.said(), own.address(), "online(pt)"]),
        "{case:?}"
    );
    assert!(lab.carries_traffic(modem), "{case:?}: {:?}", lab.drops());
}

#[test]
fn each_generation_boots_from_its_file_under_each_policy() {
    for eae in [EaePolicy::Off, EaePolicy::Ranging, EaePolicy::Capability, EaePolicy::Total] {
        let mut lab = Lab::new(eae);
        let expected = [("legacy", 1522), ("explicit-md5", 1522), ("implicit-mmh", 2000)];
        for (generation, (mic, max_frame)) in GENERATIONS.into_iter().zip(expected) {
            let (modem, is_old) = (lab.add(generation), generation == Generation::Docsis11);
            if is_old && eae == EaePolicy::Total {
                continue;
            }
            lab.boot(modem);
            assert_in_service(&mut lab, modem, (generation, eae));
            let (status, own) = (lab.status(modem).unwrap(), lab.modem(modem));
            assert_eq!(json!([status["file"]["mic"], status["max_frame"]]), json!([mic, max_frame]));
            assert_eq!(own.config().early_authentication, !is_old && eae != EaePolicy::Off);
            assert_eq!(own.said() == own.sid().into(), is_old);
            assert_eq!(lab.record(modem).time_of_day, Some(timestamp(UNIX)));
        }
        assert_eq!(count(&lab, Hop::ToMac, &[REG_REQ]), usize::from(eae != EaePolicy::Total));
        assert_eq!(count(&lab, Hop::ToMac, &[REG_REQ_MP]), 2);
        assert_eq!(lab.drops(), [""; 0]);
    }
}

#[test]
fn total_enforcement_keeps_an_old_modem_out() {
    let mut lab = Lab::new(EaePolicy::Total);
    let modem = lab.add(Generation::Docsis11);
    lab.boot(modem);
    lab.wait(3 * MINUTE);
    assert_eq!((lab.record(modem).boots, lab.record(modem).setback), (0, Some(Setback::NoLease)));
    assert!(lab.seen.iter().all(|(hop, _)| *hop != Hop::ToNetwork));
}

#[test]
fn field_case_16_a_modem_that_loses_power_is_back_at_once_on_a_new_sid() {
    for case @ (generation, eae) in cases() {
        let mut lab = Lab::new(eae);
        let modem = lab.add(generation);
        lab.boot(modem);
        for boots in 2..5 {
            let old = lab.modem(modem).sid();
            lab.rig.plant.with_modem(modem, 0, |modem| modem.power_off());
            assert!(!lab.modem(modem).is_online() && lab.modem(modem).tek_sequences(old.into()).is_empty());
            lab.wait(MINUTE);
            lab.boot(modem);
            assert_in_service(&mut lab, modem, case);
            assert_ne!(lab.modem(modem).sid(), old);
            let record = lab.record(modem);
            assert_eq!((record.boots, record.boot_time, record.retries), (boots, Some(0), 0), "{case:?}");
        }
        assert_eq!(lab.drops(), [""; 0], "{case:?}");
    }
}

#[test]
fn a_modem_may_come_back_with_another_address_and_another_file() {
    for case @ (generation, eae) in cases() {
        let mut lab = Lab::new(eae);
        let modem = lab.add(generation);
        lab.boot(modem);
        lab.server = Server::new(2);
        let settings = Settings { max_cpe_mac: Some(3), ..Settings::default() };
        let lease =
            lab.server.provision(lab.modem(modem).mac(), file(generation, &settings, &[20, 4, 10, 2, 0, 2]));
        lab.boot(modem);
        assert_in_service(&mut lab, modem, case);
        let status = lab.status(modem).unwrap();
        assert_eq!(json!([status["own_addresses"], status["max_cpe_mac"]]), json!([[lease], 3]));
    }
}

#[test]
fn a_modem_that_ranged_twice_takes_the_later_sid() {
    for case @ (generation, eae) in cases() {
        let (mut lab, (sender, late)) = (Lab::new(eae), std::sync::mpsc::channel());
        let modem = lab.add(generation);
        lab.meddler = Box::new(move |hop, message| {
            hop != Hop::FromMac || type_of(message) != RNG_RSP || sender.send(message[20..].to_vec()).is_err()
        });
        lab.boot(modem);
        lab.wait(2000);
        lab.meddler = Box::new(|_, _| true);
        let answers: Vec<_> = late.iter().collect();
        assert_eq!(answers.len(), 2);
        answers.iter().for_each(|body| lab.queue(modem, RNG_RSP, body));
        lab.settle();
        assert_in_service(&mut lab, modem, case);
    }
}

#[test]
fn a_refused_lease_is_asked_for_again_at_once_but_not_for_ever() {
    const MESSAGE_TYPE_AT: usize = 42 + 242;
    for (mut refusals, setback) in [(5, None), (u32::MAX, Some(Setback::NoLease))] {
        let mut lab = Lab::new(EaePolicy::Off);
        let modem = lab.add(Generation::Docsis11);
        lab.meddler = Box::new(move |hop, frame| {
            if hop == Hop::FromNetwork && frame.get(MESSAGE_TYPE_AT) == Some(&bootp::ACK) && refusals > 0 {
                (frame[MESSAGE_TYPE_AT], refusals) = (bootp::NAK, refusals - 1);
            }
            true
        });
        lab.boot(modem);
        assert_eq!((lab.modem(modem).is_online(), lab.record(modem).setback), (setback.is_none(), setback));
    }
}

#[test]
fn files_from_another_encoder_boot() {
    let Some(folder) = sheath_testkit::shared("samples/configs") else { return };
    for name in ["docsis1_1_simple.cm", "docsis1_1_classifiers.cm", "docsis20_no_snmp.cm"] {
        for generation in GENERATIONS {
            let mut lab = Lab::with(EaePolicy::Ranging, |head_end| {
                (head_end.shared_secret, head_end.privacy.mandatory) = (Some(b"DOCSIS".into()), false)
            });
            let modem = lab.add_with(generation, std::fs::read(folder.join(name)).unwrap());
            lab.boot(modem);
            assert!(lab.modem(modem).is_online(), "{name} {generation:?} {:?}", lab.record(modem));
        }
    }
}

/// Runs `boots` boots. In the last, `fault` is told the number of each packet on the cable, and says if it arrives.
fn boot_with(
    case: (Generation, EaePolicy),
    boots: usize,
    mut fault: impl FnMut(usize) -> bool + 'static,
) -> Lab {
    let (mut lab, mut number) = (Lab::new(case.1), 0);
    let modem = lab.add_with(case.0, file(case.0, &Settings::default(), &flows(6)));
    (1..boots).for_each(|_| lab.boot(modem));
    lab.seen.clear();
    lab.meddler = Box::new(move |hop, _| {
        let is_cable = matches!(hop, Hop::CableUp | Hop::CableDown);
        number += usize::from(is_cable);
        !is_cable || fault(number)
    });
    lab.boot(modem);
    lab.meddler = Box::new(|_, _| true);
    lab
}

fn packets_in_a_boot(case: (Generation, EaePolicy), boots: usize) -> usize {
    let lab = boot_with(case, boots, |_| true);
    lab.seen.iter().filter(|(hop, _)| matches!(hop, Hop::CableUp | Hop::CableDown)).count()
}

#[test]
fn the_loss_of_any_one_packet_costs_only_a_retry() {
    for (case, boots) in cases().flat_map(|case| [(case, 1), (case, 2)]) {
        let mut retries = 0;
        for lost in 1..=packets_in_a_boot(case, boots) {
            let mut lab = boot_with(case, boots, move |number| number != lost);
            lab.wait(25_000);
            assert_in_service(&mut lab, 0, (case, boots, lost));
            assert_eq!(lab.record(0).setback, None, "{case:?} {boots} {lost}");
            retries += lab.record(0).retries;
        }
        assert!(retries > 15, "{case:?} {retries}");
    }
}

#[test]
fn power_may_fail_again_at_any_point_of_a_boot() {
    for (case, boots) in cases().flat_map(|case| [(case, 1), (case, 2)]) {
        for cut in 1..=packets_in_a_boot(case, boots) {
            let mut lab = boot_with(case, boots, move |number| number < cut);
            lab.boot(0);
            assert_in_service(&mut lab, 0, (case, boots, cut));
            // Long enough for all that the first attempt left behind to lapse.
            lab.wait(20_000);
            lab.rig.now.millis += 11 * MINUTE;
            lab.wait(100);
            assert_in_service(&mut lab, 0, (case, boots, cut, "later"));
            assert_eq!(lab.status(0).unwrap()["claims"], json!([]));
        }
    }
}

#[test]
fn a_clone_that_boots_changes_nothing_even_if_it_never_acknowledges() {
    for (case @ (generation, eae), acknowledges) in cases().flat_map(|case| [(case, true), (case, false)]) {
        let mut lab = Lab::new(eae);
        let modem = lab.add(generation);
        lab.boot(modem);
        let clone = Config { misbehaviour: Some(Misbehaviour::Clone), ..config(generation) };
        let clone = lab.rig.plant.add_booting(clone, generation);
        lab.meddler =
            Box::new(move |hop, message| acknowledges || hop != Hop::ToMac || type_of(message) != REG_ACK);
        lab.boot(clone);
        assert_eq!(
            lab.modem(clone).is_registered(),
            !lab.modem(clone).config().early_authentication,
            "{case:?}"
        );
        for _ in 0..6 {
            assert_in_service(&mut lab, modem, case);
            lab.wait(5000);
        }
        assert_eq!((lab.record(modem).boots, lab.record(clone).boots), (1, 0));
        assert!(
            lab.add_flow(modem).is_some_and(|sid| lab.modem(modem).config().sids.contains(&sid)),
            "{case:?}"
        );
    }
}

#[test]
fn a_registration_that_is_never_acknowledged_is_repeated_and_undone() {
    for (generation, eae) in cases() {
        let mut lab = Lab::new(eae);
        let modem = lab.add(generation);
        lab.meddler = Box::new(|hop, message| hop != Hop::ToMac || type_of(message) != REG_ACK);
        lab.boot(modem);
        lab.wait(11_900);
        assert!(lab.status(modem).is_some());
        lab.wait(200);
        assert_eq!((lab.status(modem), count(&lab, Hop::FromMac, &[REG_RSP, REG_RSP_MP])), (None, 4));
    }
}

#[test]
fn a_bad_file_sets_a_modem_back_until_it_is_mended() {
    for case @ (generation, eae) in cases() {
        let (settings, good) = (Settings::default(), file(generation, &Settings::default(), &[]));
        let mut damaged = good.clone();
        damaged[2] ^= 1;
        let mut flowless = settings.to_tlvs();
        tlv::sign(&mut flowless, SECRET);
        let stale = [&[19, 4][..], &timestamp(UNIX - 100).to_be_bytes()].concat();
        let files = [
            (damaged, Setback::BadFile),
            (modem_file(&settings, &[], b"another", Method::Legacy), Setback::Refused(11)),
            (file(generation, &settings, &stale), Setback::Refused(11)),
            (file(generation, &settings, &[20, 4, 10, 1, 0, 99]), Setback::Refused(11)),
            (file(generation, &settings, &[35, 1, 0]), Setback::Refused(204)),
            (file(generation, &Settings { privacy: false, ..settings.clone() }, &[]), Setback::Refused(2)),
            (flowless, Setback::Refused(4)),
        ];
        let mut lab = Lab::new(eae);
        let modem = lab.add(generation);
        // From the second on, Sheath still has the keys of the modem's last life.
        for (bad, setback) in files {
            let mac = lab.modem(modem).mac();
            lab.server.provision(mac, bad);
            lab.seen.clear();
            lab.boot(modem);
            assert_eq!(
                (lab.modem(modem).is_online(), lab.record(modem).setback),
                (false, Some(setback)),
                "{case:?}"
            );
            assert_eq!(count(&lab, Hop::ToMac, &[REG_REQ, REG_REQ_MP]) > 0, setback == Setback::Refused(4));
            let lease = lab.server.provision(mac, Vec::new());
            lab.server.provision(mac, file(generation, &settings, &[&[20, 4][..], &lease.octets()].concat()));
            lab.wait(10_000);
            assert_in_service(&mut lab, modem, (case, setback));
        }
    }
}

#[test]
fn a_long_file_comes_in_many_blocks_and_registers_in_many_parts() {
    for eae in [EaePolicy::Off, EaePolicy::Ranging] {
        let cpe_ipv6 = (1..=800).map(|number| [0x2001, 0xdb8, 0, 0, 0, 0, 0, number].into()).collect();
        let settings = Settings { cpe_ipv6, max_cpe_ipv6: Some(800), ..Settings::default() };
        let mut lab = Lab::new(eae);
        let modem = lab.add_with(Generation::Docsis31, file(Generation::Docsis31, &settings, &flows(15)));
        for _ in 0..2 {
            lab.seen.clear();
            lab.boot(modem);
            assert!(
                count(&lab, Hop::ToMac, &[REG_REQ_MP]) > 14 && count(&lab, Hop::FromMac, &[REG_RSP_MP]) > 1
            );
            assert_in_service(&mut lab, modem, eae);
            assert_eq!(lab.modem(modem).config().sids.len(), 16);
        }
    }
}

#[test]
fn an_excluded_modem_goes_on_in_the_clear_and_authenticates_later() {
    let mut lab =
        Lab::with(EaePolicy::Total, |head_end| head_end.privacy.eae_exclude = vec![Default::default()]);
    let modem = lab.add(Generation::Docsis31);
    for _ in 0..2 {
        lab.boot(modem);
        assert_in_service(&mut lab, modem, "excluded");
        assert!(!lab.modem(modem).config().early_authentication);
    }
}

#[test]
fn a_file_may_turn_privacy_off() {
    for case @ (generation, eae) in cases() {
        let mut lab = Lab::with(eae, |head_end| head_end.privacy.mandatory = false);
        let modem = lab
            .add_with(generation, file(generation, &Settings { privacy: false, ..Settings::default() }, &[]));
        for _ in 0..2 {
            lab.boot(modem);
            assert!(
                !lab.modem(modem).config().privacy && lab.carries_traffic(modem),
                "{case:?} {:?}",
                lab.drops()
            );
            assert!(lab.add_flow(modem).is_some() && lab.carries_traffic(modem), "{case:?}");
        }
        assert_eq!(lab.record(modem).transactions, 2);
    }
}

#[test]
fn a_modem_that_had_keys_and_comes_back_without_privacy_must_authenticate_early_or_be_removed() {
    for case @ (generation, eae) in cases() {
        let mut lab = Lab::with(eae, |head_end| head_end.privacy.mandatory = false);
        let modem = lab.add(generation);
        lab.boot(modem);
        let mac = lab.modem(modem).mac();
        lab.server.provision(mac, file(generation, &Settings { privacy: false, ..Settings::default() }, &[]));
        lab.boot(modem);
        assert_eq!(lab.carries_traffic(modem), lab.modem(modem).config().early_authentication, "{case:?}");
        lab.rig.control.call(Request::RemoveModem { mac }).unwrap();
        lab.boot(modem);
        assert!(lab.carries_traffic(modem), "{case:?}");
    }
}

#[test]
fn new_grace_times_make_an_early_modem_renew_its_keys() {
    let timers = Timers::default().with(Timer::AuthGrace, 500).with(Timer::TekGrace, 500);
    for (timers, expected) in [(Timers::default(), 1), (timers, 2)] {
        let mut lab = Lab::new(EaePolicy::Ranging);
        let modem = lab.add_with(
            Generation::Docsis30,
            file(Generation::Docsis30, &Settings { timers, ..Settings::default() }, &[]),
        );
        lab.boot(modem);
        let own = lab.modem(modem);
        assert_eq!(
            (own.auth_counters().replies, own.tek_counters(own.said()).unwrap().replies),
            (expected, expected)
        );
        assert_in_service(&mut lab, modem, expected);
    }
}

#[test]
fn keys_and_the_lease_are_renewed_for_over_a_week() {
    let mut lab = Lab::new(EaePolicy::Ranging);
    let modems = GENERATIONS.map(|generation| lab.add(generation));
    modems.into_iter().for_each(|modem| lab.boot(modem));
    (0..8).for_each(|_| lab.wait(24 * 60 * MINUTE));
    for modem in modems {
        assert_in_service(&mut lab, modem, modem);
        assert_eq!((lab.record(modem).boots, lab.modem(modem).auth_counters().replies), (1, 2));
    }
    lab.meddler = Box::new(|hop, _| hop != Hop::ToNetwork);
    lab.wait(25 * 60 * MINUTE);
    assert!(modems.iter().all(|&modem| lab.record(modem).setback == Some(Setback::NoLease)));
}

#[test]
fn numbers_come_back_by_events_or_by_a_survey() {
    let mut lab = Lab::new(EaePolicy::Off);
    let (steady, modem) = (
        lab.add(Generation::Docsis11),
        lab.add_with(Generation::Docsis30, file(Generation::Docsis30, &Settings::default(), &flows(15))),
    );
    lab.boot(steady);
    // Each boot keeps 17 of the 15,871 numbers.
    let boots = |lab: &mut Lab| {
        let is_back = |_: &usize| {
            lab.seen.clear();
            lab.wait(100);
            lab.boot(modem);
            lab.modem(modem).is_online()
        };
        (0..1000).take_while(is_back).count()
    };
    assert_eq!(boots(&mut lab), 1000);
    lab.follows_events = false;
    assert!(boots(&mut lab) < 1000);
    lab.software.handle_event(&mut lab.rig.control, &json!({ "event": "missed", "count": 1 })).unwrap();
    lab.boot(modem);
    assert_in_service(&mut lab, modem, "after the survey");
    assert_in_service(&mut lab, steady, "steady");
}

#[test]
fn mac_software_that_starts_again_works_around_the_modems_in_service() {
    let mut lab = Lab::new(EaePolicy::Ranging);
    let modems = GENERATIONS.map(|generation| lab.add(generation));
    modems[..2].iter().for_each(|&modem| lab.boot(modem));
    lab.software = MacSoftware::new(1, CMTS, ServiceGroup::of(&link(1, 0)), true);
    lab.boot(modems[2]);
    assert!(lab.software.add_flow(0, &mut lab.rig.control, MacAddr([2, 0, 0, 0, 9, 9])).is_none());
    assert!(lab.add_flow(modems[0]).is_some());
    modems.into_iter().for_each(|modem| assert_in_service(&mut lab, modem, modem));
}
