//! Warm restart: what comes back, and what never does.

use std::os::unix::fs::PermissionsExt;

use sheath_control::AuthReset;
use sheath_control::certs::Trust;
use sheath_control::config::{MulticastRow, PrivacyPolicy};
use sheath_control::status::State;
use sheath_dataplane::DropReason;
use sheath_wire::bpkm::{SaType, Version};
use sheath_wire::settings::Settings;
use sheath_wire::{Said, Suite};

use crate::harness::*;
use crate::peer::*;

fn online(setup: Setup, count: usize) -> Lab {
    let mut lab = Lab::with_modems(Setup { saves_keys: true, ..setup }, count);
    assert!((0..count).all(|index| lab.passes_traffic(index)));
    lab
}

/// All that an operator could see of the modems and their keys, apart from counters.
pub(crate) fn lasting_state(lab: &Lab) -> Vec<String> {
    let modems = lab.cmts.modems().filter(|modem| modem.state != State::RejectSettings).map(|modem| {
        let keys: Vec<_> = modem.auth_keys.iter().map(|key| (key.sequence, key.seconds_left)).collect();
        let policy = (
            modem.active,
            modem.max_cpe_ip,
            modem.filter_groups,
            keys.first().and(modem.suite.zip(modem.version)),
        );
        format!(
            "{:?}",
            (
                modem.mac,
                modem.index,
                modem.sids,
                keys,
                policy,
                modem.hosts,
                modem.addresses,
                modem.history.certificate
            )
        )
    });
    let keys = lab
        .cmts
        .associations()
        .map(|sa| format!("{:?}", (sa.said, sa.modem, sa.teks.map(|key| (key.sequence, key.seconds_left)))));
    modems.chain(keys).collect()
}

fn heard_no_bpkm(lab: &Lab) -> bool {
    lab.domain().counters == Default::default()
}

#[test]
fn traffic_resumes_with_no_bpkm_and_rollover_goes_on() {
    let privacy = PrivacyPolicy { suites: Suite::ALL.into(), allow_bpi_1_0: true, ..Default::default() };
    let mut lab = online(Setup { privacy, ..Default::default() }, 0);
    for (number, suite) in Suite::ALL.into_iter().enumerate() {
        let settings = Settings {
            cpe_ipv6_prefixes: vec![format!("2001:db8:{number}::/48").parse().unwrap()],
            ..Default::default()
        };
        lab.bring_online(sheath_modem::Config { suites: vec![suite], ..modem(number, &settings) });
    }
    lab.bring_online(sheath_modem::Config {
        version: Version::Bpi,
        suites: vec![Suite::Des56],
        ..modem(4, &Settings::default())
    });
    for time in [HOUR, 7 * HOUR, 7 * DAY, 0] {
        lab.advance(time);
        assert!((0..5).all(|index| lab.passes_traffic(index)));
        let before = lasting_state(&lab);
        assert_eq!(lab.restart_cmts(0, |_| {}), 5);
        assert_eq!(lasting_state(&lab), before);
        assert!(
            lab.down(&to_host(host(1000), "10.9.0.1", UDP, b"first")).is_ok(),
            "its host is known already"
        );
        assert!((0..5).all(|index| lab.passes_traffic(index)) && heard_no_bpkm(&lab));
        assert_eq!(lab.cmts.authorities().map(|ca| ca.modems).collect::<Vec<_>>(), [4, 4]);
    }
    assert_eq!(std::fs::metadata(lab.key_file()).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_key_that_was_reset_or_removed_stays_gone_and_leaves_the_file() {
    let mut lab = online(Setup::default(), 0);
    let mut peers = [0, 1, 2].map(|number| Peer::authorized(&mut lab, number));
    let replies = peers.each_mut().map(|peer| peer.fetch(&mut lab));
    let is_on_disk = |lab: &Lab, which: usize| {
        let bytes = [lab.key_file(), lab.key_file().with_extension("db-journal")]
            .map(|file| std::fs::read(file).unwrap())
            .concat();
        let ak = &peers[which].keys[0].1;
        [ak.secret(), &ak.unwrap_tek(&replies[which].teks[1].wrapped)]
            .map(|key| bytes.windows(key.len()).any(|window| window == key))
    };
    assert_eq!([0, 1, 2].map(|which| is_on_disk(&lab, which)), [[true; 2]; 3]);
    lab.cmts.reset_authorization(peers[0].identity.mac, AuthReset::InvalidateAuth).unwrap();
    lab.cmts.reset_teks(IF_INDEX, sid(2).into()).unwrap();
    lab.cmts.remove_modem(peers[2].identity.mac).unwrap();
    assert!(lab.cmts.is_settled());
    assert_eq!([0, 1, 2].map(|which| is_on_disk(&lab, which)), [[false, true], [true, false], [false; 2]]);

    assert_eq!(lab.restart_cmts(0, |_| {}), 2);
    assert_eq!(refusal(Some(peers[0].ask_for(&mut lab, 1))).0, AUTH_INVALID);
    let frame = from_host(host(1), "10.0.0.1", UDP, b"old");
    for (which, reason) in [(1, DropReason::UnknownKey), (2, DropReason::UnknownSid)] {
        let sent = peers[which].encrypt(&replies[which], 0, replies[which].teks[0].sequence, &frame);
        assert_eq!(lab.up_with(&frame, |lab| lab.plant.send_burst(peers[which].sid, &sent)), Err(reason));
    }
}

#[test]
fn keys_expire_while_the_daemon_is_down() {
    let mut lab = online(Setup::default(), 0);
    let mut peer = Peer::authorized(&mut lab, 0);
    let (reply, frame) = (peer.fetch(&mut lab), from_host(host(1), "10.0.0.1", UDP, b"old"));
    let send = |lab: &mut Lab, which: usize| {
        let sent = peer.encrypt(&reply, which, reply.teks[which].sequence, &frame);
        lab.up_with(&frame, |lab| lab.plant.send_burst(peer.sid, &sent)).is_ok()
    };
    for (down_for, usable) in [(HOUR, [true, true]), (6 * HOUR, [false, true]), (6 * HOUR, [false, false])] {
        lab.restart_cmts(down_for, |_| {});
        assert_eq!([0, 1].map(|which| send(&mut lab, which)), usable);
    }
    lab.restart_cmts(7 * DAY, |_| {});
    let modem = lab.cmts.modem(peer.identity.mac).unwrap();
    assert!(
        modem.auth_keys.is_empty() && modem.addresses.is_empty() && lab.cmts.associations().next().is_none()
    );
    lab.restart_cmts(0, |_| {});
    assert_eq!(lab.cmts.modem(peer.identity.mac).unwrap().state, State::Expired);
}

#[test]
fn a_modem_that_is_no_longer_trusted_comes_back_without_keys() {
    let distrusts: [fn(&mut sheath_control::Cmts, &sheath_modem::pki::Identity); 4] = [
        |cmts, modem| cmts.trust_mut().set_hot_listed(modem.mac, true),
        |cmts, modem| {
            _ = cmts
                .trust_mut()
                .provision_modem(&crate::certificates::parsed(&modem.certificate), false)
                .unwrap()
        },
        |cmts, modem| {
            cmts.trust_mut().add_crl(crate::certificates::crl(&PKI.manufacturer, &modem.certificate)).unwrap()
        },
        |cmts, modem| {
            let (ca, source) =
                (crate::certificates::parsed(&modem.ca_certificate), sheath_control::certs::Source::Operator);
            cmts.trust_mut().add_ca(ca, Trust::Untrusted, source).unwrap();
        },
    ];
    for (way, distrust) in distrusts.into_iter().enumerate() {
        let mut lab = online(Setup::default(), 2);
        let identity = lab.plant.modem(0).config().identity.clone();
        lab.restart_cmts(0, |cmts| distrust(cmts, &identity));
        assert_eq!([lab.state(0), lab.state(1)], ["online", if way == 3 { "online" } else { "online(pt)" }]);
        // Trusting it again does not bring the old keys back.
        lab.restart_cmts(0, |_| {});
        assert!(lab.state(0) == "online" && lab.addresses(0).is_empty(), "{way}");
    }
}

#[test]
fn a_multicast_key_survives_unless_a_member_has_been_revoked_or_withdrawn() {
    let mut lab = online(Setup::default(), 2);
    let (said, macs) = (Said::new(9000).unwrap(), [0, 1].map(|index| lab.plant.modem(index).mac()));
    let provide = move |members: usize| {
        move |cmts: &mut sheath_control::Cmts| {
            let groups = "239.0.0.0/8".parse::<ipnet::IpNet>().unwrap().into();
            cmts.set_multicast_row(
                IF_INDEX,
                1,
                Some(MulticastRow { groups, said, kind: SaType::Static, suite: Suite::Aes128 }),
            )
            .unwrap();
            macs[..members]
                .iter()
                .for_each(|&mac| cmts.set_multicast_member(IF_INDEX, said, mac, true).unwrap());
        }
    };
    let frame = to_host("01:00:5e:00:00:01".parse().unwrap(), "239.0.0.1", UDP, b"film");
    provide(2)(&mut lab.cmts);
    lab.settle();
    lab.restart_cmts(0, provide(2));
    assert!(lab.down(&frame) == Ok(vec![(0, true), (1, true)]) && heard_no_bpkm(&lab));
    let sequences =
        |lab: &Lab| lab.cmts.associations().find(|sa| sa.said == said).unwrap().teks.map(|tek| tek.sequence);
    for members in [2, 1] {
        let old = sequences(&lab);
        lab.restart_cmts(0, |cmts| {
            provide(members)(cmts);
            cmts.trust_mut().set_hot_listed(macs[1], true);
        });
        assert_eq!((lab.down(&frame), sequences(&lab)[0]), (Ok(vec![(0, true)]), old[1].next()));
    }
}

#[test]
fn key_state_that_cannot_be_believed_means_a_cold_start() {
    fn edit(lab: &Lab, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = std::fs::read(lab.key_file()).unwrap();
        change(&mut bytes);
        std::fs::write(lab.key_file(), bytes).unwrap();
    }
    let flip_in_a_record = |bytes: &mut Vec<u8>| {
        let at = bytes.windows(7).rposition(|window| window == b"privacy").unwrap();
        bytes[at] ^= 1;
    };
    type Mishap<'a> = &'a dyn Fn(&mut Lab);
    let mishaps: [(Mishap<'_>, &str); 7] = [
        (&|lab| edit(lab, flip_in_a_record), "a record is damaged"),
        (&|lab| edit(lab, |bytes| bytes.truncate(bytes.len() - 4096)), "malformed"),
        (&|lab| edit(lab, |bytes| bytes.fill(7)), "not a database"),
        (&|lab| edit(lab, |bytes| bytes[63] = 3), "it has format 3"),
        (
            &|lab| std::fs::set_permissions(lab.key_file(), PermissionsExt::from_mode(0o644)).unwrap(),
            "others could read",
        ),
        (&|lab| lab.run.boot.push('2'), "the machine has restarted"),
        (&|lab| lab.run.number += 1, "not from the last run"),
    ];
    for (mishap, cause) in mishaps {
        let mut lab = online(Setup::default(), 4);
        mishap(&mut lab);
        assert_eq!(lab.restart_cmts(0, |_| {}), 0, "{cause}");
        assert!(
            lab.log().lines().rfind(|line| line.contains("cold start")).unwrap().contains(cause),
            "{}",
            lab.log()
        );
        lab.restart(0);
        assert!(lab.restart_cmts(0, |_| {}) == 1 && lab.passes_traffic(0), "the next start is warm again");
    }
}

/// It must open in every later release.
#[test]
fn format_1_still_opens() {
    let mut lab = online(Setup::default(), 0);
    lab.stop_cmts();
    std::fs::remove_file(lab.key_file()).unwrap();
    rusqlite::Connection::open(lab.key_file())
        .unwrap()
        .execute_batch(include_str!("key-state-1.sql"))
        .unwrap();
    std::fs::set_permissions(lab.key_file(), PermissionsExt::from_mode(0o600)).unwrap();
    assert_eq!(
        lab.restart_cmts(0, |cmts| _ =
            cmts.trust_mut().provision_modem(&crate::certificates::parsed(&fixture_certificate()), true)),
        1
    );
    let modem = lab.cmts.modems().next().unwrap();
    assert_eq!(
        (modem.state.to_string(), modem.suite, modem.auth_keys[0].seconds_left),
        ("online(pt)".into(), Some(Suite::Des56), 604_800)
    );
    assert_eq!((modem.addresses[0].address.to_string(), modem.hosts), ("10.0.0.1/32".into(), vec![host(1)]));
    let frame = from_host(host(1), "10.0.0.1", UDP, b"kept");
    assert_eq!(lab.up_with(&frame, |lab| lab.plant.send_burst(sid(1), &fixture_part("frame"))), Ok(()));
}

fn fixture_part(name: &str) -> Vec<u8> {
    let line =
        include_str!("key-state-1.sql").lines().find_map(|line| line.strip_prefix(&format!("-- {name} ")));
    sheath_testkit::unhex(&line.unwrap().into())
}

fn fixture_certificate() -> Vec<u8> {
    fixture_part("certificate")
}
