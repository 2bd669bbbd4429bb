//! The legacy and extended CMTS MICs. The literal digests were made with Python's `hmac`.

use proptest::collection::vec;
use proptest::prelude::*;
use sheath_testkit::{seeded, shared_bytes, shared_json};
use sheath_wire::mic::{self, Algorithm, Error, Method, Verified};
use sheath_wire::tlv;

const IPV6: &str = "3b1020010db8000000000000000000000007";
/// MD5 over types 3, 43 and 63.
const IMPLICIT: &str = "2b140803ffffff060d01010102081000000000100001";
/// The same with an explicit digest, up to that digest.
const EXPLICIT: &str = "2b260803ffffff061f010101020810000000001000010310";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn verify<'a>(file: &'a [u8], secrets: &[&str]) -> Result<Verified<'a>, Error> {
    let secrets: Vec<Vec<u8>> = secrets.iter().map(|&secret| secret.into()).collect();
    mic::verify(&tlv::parse(file).unwrap(), &secrets)
}

fn counted(verified: &Verified<'_>) -> Vec<u8> {
    verified.counted.iter().map(|tlv| tlv.kind).collect()
}

#[test]
fn tlv_59_counts_only_if_the_legacy_mic_covers_it() {
    let file = |mic| bytes(&format!("1d0101 {IPV6} 3f020014 120102 030101 0503180104 3e0101 0710{mic}"));
    let with = file("cf1c035ca23ad5b5394661b407bf98a6");
    let verified = verify(&with, &["one"]).unwrap();
    assert_eq!((counted(&verified), verified.ignored), (vec![29, 59, 18, 3, 5, 62, 7], vec![63]));
    let without = file("485cdf807d5e4e6c34dd6585aa67e023");
    let verified = verify(&without, &["one"]).unwrap();
    assert_eq!((counted(&verified), verified.ignored), (vec![29, 18, 3, 5, 62, 7], vec![59, 63]));

    let mut signed = bytes(IPV6);
    tlv::sign(&mut signed, b"one");
    assert_eq!(counted(&verify(&signed, &["one"]).unwrap()), [59, 6, 7]);
}

#[test]
fn field_case_15_any_secret_of_the_list_will_do() {
    let file = bytes("030101 120102 1d0101 0710485cdf807d5e4e6c34dd6585aa67e023");
    assert_eq!(verify(&file, &["new", "one", "old"]).unwrap().secret, 1);
    let wrong = verify(&file, &["new", "old"]).unwrap_err();
    assert_eq!(wrong.to_string(), "the CMTS MIC in TLV 7 (legacy) matches no shared secret");
    assert_eq!(verify(&file, &[]), Err(wrong));
}

#[test]
fn an_implicit_mic_covers_its_bitmap_in_order_of_arrival_and_nothing_else() {
    let file = |first| bytes(&format!("{first} 120102 {IMPLICIT} 071044f3b950e3ee240b76583faeb4488641"));
    let (honest, reordered) = (file("3f020014 030101"), file("030101 3f020014"));
    let verified = verify(&honest, &["one"]).unwrap();
    assert_eq!((verified.method, verified.explicit_digest_wrong), (Method::Implicit(Algorithm::Md5), false));
    assert_eq!((counted(&verified), verified.ignored), (vec![63, 3, 43, 7], vec![18]));
    assert_eq!(verify(&reordered, &["one"]), Err(Error::Wrong(verified.method)));
}

#[test]
fn a_wrong_explicit_digest_loses_only_what_it_alone_covers() {
    let digests = "7abb16e65e3db66068cad118d22a2aab 120102 0710e0eb58639a2ed0ecfacee9090c12caf9";
    let file = |limit| bytes(&format!("3f0200{limit} 030101 {EXPLICIT}{digests}"));
    let outcome = |limit, secrets: &[&str]| {
        verify(&file(limit), secrets).map(|found| (found.secret, found.explicit_digest_wrong, found.ignored))
    };
    assert_eq!(outcome("14", &["two", "one"]), Ok((1, false, vec![])));
    assert_eq!(outcome("ff", &["two", "one"]), Ok((1, true, vec![63])));
    assert_eq!(outcome("14", &["one"]), Ok((0, true, vec![63])));
    assert_eq!(outcome("14", &["two"]), Err(Error::Wrong(Method::Explicit(Algorithm::Md5))));
}

#[test]
fn an_mmh_digest_is_padded_with_zeros_and_never_cut() {
    let mut file = bytes("030101");
    mic::sign_extended(&mut file, b"one", Algorithm::Mmh, &[3], false);
    let (rest, mic) = file.split_at(file.len() - 18);
    assert_eq!((&mic[..2], &mic[10..]), (&[7, 16][..], &[0; 8][..]));
    assert!(verify(&file, &["one"]).unwrap().ignored.is_empty());
    for other in [[&mic[..17], &[1]].concat(), [&[7, 7], &mic[2..9]].concat(), vec![7, 0]] {
        assert_eq!(
            verify(&[rest, &other].concat(), &["one"]),
            Err(Error::Wrong(Method::Implicit(Algorithm::Mmh)))
        );
    }
}

#[test]
fn doubtful_parameters_are_refused_even_under_a_right_legacy_mic() {
    let general = |subs: &str| format!("2b{:02x}0803ffffff{subs}", 5 + bytes(subs).len());
    let cases = [
        (general("0603 020110"), "TLV 43.6.1 is missing"),
        (general("0603 010101"), "TLV 43.6.2 is missing"),
        (general("0606 01012b 020110"), "TLV 43.6.1 names algorithm 43, not MD5 (1) or MMH (2)"),
        (general("0605 0100 020110"), "TLV 43.6.1 is malformed"),
        (general("0606 010101 020210"), "TLV 43.6 is malformed"),
        (general("0607 010101 020110"), "TLV 43.6 is malformed"),
        (general("0609 010101 020110 020100"), "TLV 43.6.2 appears more than once"),
        (IMPLICIT.repeat(2), "TLV 43.6 appears more than once"),
        ("0700".into(), "TLV 7 appears more than once"),
    ];
    for (text, reason) in cases {
        let mut file = bytes(&text);
        tlv::sign(&mut file, b"one");
        let refusal = verify(&file, &["one"]).unwrap_err();
        assert_eq!(refusal.to_string(), format!("the CMTS MIC cannot be checked: {reason}"));
    }
    assert_eq!(verify(&[3, 1, 1], &["one"]), Err(Error::Missing("7")));
}

#[test]
fn a_vendors_subtype_6_is_not_the_extended_mic_and_a_tlv_43_needs_a_vendor() {
    let mut file = bytes("2b08 080300000c 060101 2b03 060101");
    tlv::sign(&mut file, b"one");
    let verified = verify(&file, &["one"]).unwrap();
    assert_eq!((verified.method, counted(&verified)), (Method::Legacy, vec![43, 6, 7]));
}

#[test]
fn a_modem_forwards_the_legacy_list_the_bitmap_and_the_unprotected() {
    let types = |file: &[u8]| {
        let request = mic::forwarded(&tlv::parse(file).unwrap());
        tlv::parse(&request).unwrap().iter().map(|tlv| tlv.kind).collect::<Vec<_>>()
    };
    let mut legacy = bytes("3f020014 0b0100 030101 3e0101 3d00 120102");
    let mut extended = legacy.clone();
    tlv::sign(&mut legacy, b"one");
    mic::sign_extended(&mut extended, b"one", Algorithm::Mmh, &[3, 63], false);
    assert_eq!(types(&legacy), [3, 62, 18, 6, 7]);
    assert_eq!(types(&extended), [63, 3, 62, 18, 43, 6, 7]);
}

#[test]
fn sample_files_verify_whole_and_as_a_modem_forwards_them() {
    let Some(expected) = shared_json("samples/configs/expected.json") else { return };
    for entry in expected["files"].as_array().unwrap() {
        let name = entry["file"].as_str().unwrap();
        let file = shared_bytes(&format!("samples/configs/{name}")).unwrap();
        let whole = verify(&file, &["other", "DOCSIS"]).unwrap();
        // Its encoder copies 43.6.3 from the source text, and computes nothing.
        let extended = name.starts_with("TLV_43_6");
        let method = if extended { Method::Explicit(Algorithm::Md5) } else { Method::Legacy };
        assert_eq!(
            (whole.secret, whole.method, whole.explicit_digest_wrong),
            (1, method, extended),
            "{name}"
        );
        for kind in [61, 63, 67] {
            assert_eq!(
                whole.ignored.contains(&kind),
                entry["values"].get(kind.to_string()).is_some(),
                "{name}"
            );
        }
        let request = mic::forwarded(&tlv::parse(&file).unwrap());
        let request = verify(&request, &["DOCSIS"]).unwrap();
        assert_eq!((counted(&request), request.ignored), (counted(&whole), vec![]), "{name}");
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn what_is_signed_verifies_and_a_changed_setting_never_counts(
        settings in vec((prop::sample::select(&[3, 14, 18, 36, 59, 61, 64, 200_u8][..]), vec(any::<u8>(), 1..40)), 1..8),
        types in prop::sample::subsequence(vec![0, 3, 6, 7, 14, 36, 43, 59, 61, 64, 200, 255_u8], 0..=12),
        secret in vec(any::<u8>(), 1..50), mmh: bool, explicit: bool, at: prop::sample::Index, flip in 1..=255_u8
    ) {
        let mut file = Vec::new();
        settings.iter().for_each(|(kind, value)| tlv::put(&mut file, *kind, value));
        let algorithm = if mmh { Algorithm::Mmh } else { Algorithm::Md5 };
        mic::sign_extended(&mut file, &secret, algorithm, &types, explicit);
        let (tlvs, secrets) = (tlv::parse(&file).unwrap(), [secret]);
        let verified = mic::verify(&tlvs, &secrets).unwrap();
        prop_assert!(tlv::cm_mic_ok(&file, &tlvs) && !verified.explicit_digest_wrong);
        prop_assert_eq!(verified.method, if explicit { Method::Explicit(algorithm) } else { Method::Implicit(algorithm) });
        prop_assert_eq!(mic::declared(&tlvs), Ok((verified.method, verified.ignored.clone())));
        for (kind, _) in &settings {
            let covered = types.contains(kind) || explicit && [3, 18, 36, 59].contains(kind);
            prop_assert_eq!(counted(&verified).contains(kind), covered);
            prop_assert_eq!(verified.ignored.contains(kind), !covered);
        }
        let request = mic::forwarded(&tlvs);
        prop_assert_eq!(counted(&mic::verify(&tlv::parse(&request).unwrap(), &secrets).unwrap()), counted(&verified));

        let target = tlvs[at.index(settings.len())];
        let mut changed = file.clone();
        changed[target.offset + 2 + at.index(target.value.len())] ^= flip;
        if let Ok(verified) = mic::verify(&tlv::parse(&changed).unwrap(), &secrets) {
            prop_assert!(verified.ignored.contains(&target.kind) && !counted(&verified).contains(&target.kind));
        }
    }

    #[test]
    fn no_parameters_pass_without_the_secret(fields in vec(0..5_u8, 0..14), digest in vec(0..2_u8, 0..18)) {
        let (mut value, mut file) = (bytes("0803ffffff"), Vec::new());
        tlv::put(&mut value, 6, &[&bytes("010102 0206ffffffffffff"), &fields[..]].concat());
        tlv::put(&mut file, 43, &value);
        tlv::put(&mut file, 7, &digest);
        prop_assert!(verify(&file, &["one"]).is_err());
    }
}
