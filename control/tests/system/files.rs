//! Which of a modem's settings count: MICs, secrets, and the TLVs that tie a file to a modem and a time.

use sheath_control::config::Admission;
use sheath_control::status::ModemStatus;
use sheath_wire::mic::{self, Algorithm};
use sheath_wire::registration::timestamp;
use sheath_wire::settings::Settings;
use sheath_wire::tlv;

use crate::frames::*;
use crate::harness::*;
use crate::peer::*;

fn lab_with(edit: impl FnOnce(&mut Admission)) -> (Lab, Peer) {
    let mut setup = Setup { saves_keys: true, ..Setup::default() };
    edit(&mut setup.admission);
    (Lab::new(setup), Peer::new(identity(0), sid(1)))
}

fn status(lab: &Lab) -> ModemStatus {
    lab.cmts.modems().next().unwrap()
}

fn with(tlvs: &[u8]) -> Vec<u8> {
    [&Settings::default().to_tlvs(), tlvs].concat()
}

#[test]
fn a_setting_counts_only_under_a_mic() {
    const IPV6_LIMIT: [u8; 4] = [63, 2, 0, 5];
    let (mut lab, peer) = lab_with(|_| {});
    assert_eq!(peer.register_tlvs(&mut lab, with(&IPV6_LIMIT), SECRET), 0);
    assert_eq!((status(&lab).max_cpe_ipv6, status(&lab).file.unwrap().ignored_tlvs), (None, vec![63]));

    for (algorithm, name) in [(Algorithm::Md5, "md5"), (Algorithm::Mmh, "mmh")] {
        for (explicit, way) in [(false, "implicit"), (true, "explicit")] {
            let mut file = with(&IPV6_LIMIT);
            mic::sign_extended(&mut file, SECRET, algorithm, &[3, 29, 63], explicit);
            assert_eq!(peer.register_signed(&mut lab, &file), 0);
            lab.restart_cmts(0, |_| {});
            let signed = status(&lab).file.unwrap();
            assert_eq!((status(&lab).max_cpe_ipv6, signed.mic), (Some(5), format!("{way}-{name}")));

            let at = file.windows(4).position(|tlv| tlv == IPV6_LIMIT).unwrap();
            file[at + 3] = 99;
            // A wrong explicit digest costs only the settings that it alone covers.
            assert_eq!(peer.register_signed(&mut lab, &file), if explicit { 0 } else { 11 });
            if let Some(signed) = status(&lab).file.filter(|_| explicit) {
                assert_eq!((status(&lab).max_cpe_ipv6, signed.explicit_digest_wrong), (None, true));
            }
        }
    }
}

#[test]
fn field_case_14_a_static_multicast_session_has_a_one_byte_length() {
    let (mut lab, peer) = lab_with(|_| {});
    let session = [0x40, 9, 1, 4, 0xe9, 0xfc, 0, 1, 3, 1, 0x40];
    assert_eq!(peer.register_tlvs(&mut lab, with(&[&session[..], &[18, 1, 3]].concat()), SECRET), 0);
    assert_eq!(status(&lab).max_cpe_mac, 3);
}

#[test]
fn field_case_15_a_file_under_any_secret_registers_and_says_which() {
    let (mut lab, peer) =
        lab_with(|admission| admission.further_secrets = vec![b"old".into(), b"older".into()]);
    for (secret, place) in [(SECRET, 1), (b"old", 2), (b"older", 3)] {
        assert_eq!(peer.register(&mut lab, &Settings::default(), secret), 0);
        assert_eq!(status(&lab).file.unwrap().secret, place);
    }
    assert_eq!(peer.register(&mut lab, &Settings::default(), b"oldest"), 11);
}

#[test]
fn a_files_timestamp_must_be_within_the_tolerance() {
    let cases = [
        (Some(30), [30, -30], 0),
        (Some(30), [31, -31], 11),
        (Some(600), [600, -600], 0),
        (None, [9999, -9999], 0),
    ];
    for (tolerance, ages, code) in cases {
        for age in ages {
            let (mut lab, peer) = lab_with(|admission| admission.timestamp_tolerance = tolerance);
            let mut file = with(&[]);
            tlv::put(&mut file, 19, &timestamp(EPOCH - age).to_be_bytes());
            assert_eq!(peer.register_tlvs(&mut lab, file, SECRET), code, "{age} s");
            assert_eq!(lab.log().contains("TLV 19 dates the file 31 s"), code != 0);
            lab.forget_what_passed();
        }
    }
}

#[test]
fn a_file_for_another_address_is_refused() {
    let ipv6 = |last: u8| [&[59, 16, 0x20, 1, 0xd, 0xb8][..], &[0; 11], &[last]].concat();
    let cases = [
        (vec![20, 4, 10, 1, 0, 1], None),
        (ipv6(1), None),
        (
            vec![20, 4, 10, 1, 0, 2],
            Some("TLV 20 says that the file is for 10.1.0.2, but the modem has 10.1.0.1"),
        ),
        (ipv6(2), Some("TLV 59 says that the file is for 2001:db8::2, but the modem has 2001:db8::1")),
    ];
    for (address, reason) in cases {
        let (mut lab, peer) = lab_with(|_| {});
        lab.place(peer.ranged()).unwrap();
        lab.down(&ack(peer.identity.mac, "10.1.0.1", "10.1.0.1")).unwrap();
        peer.send_clear(&mut lab, &from_host(peer.identity.mac, "2001:db8::1", UDP, b"x")).unwrap();
        // A refusal must not make Sheath forget the address, or the second try would pass.
        for _ in 0..2 {
            assert_eq!(peer.register_tlvs(&mut lab, with(&address), SECRET), reason.map_or(0, |_| 11));
            assert_eq!(status(&lab).history.registration_refusal.as_deref(), reason);
        }
    }
}
