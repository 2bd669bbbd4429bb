//! Trust rules, and the field cases about certificates.

use openssl::rsa::Rsa;
use sheath_control::certs::*;
use sheath_control::config::PrivacyPolicy;
use sheath_modem::pki::{Blueprint, Identity, Issuer, TestPki, Usage};
use sheath_testkit::{has_tool, shared_bytes, shared_json, unhex};
use sheath_wire::MacAddr;
use sheath_wire::bpkm::{Body, Message};

use crate::harness::*;
use crate::peer::Peer;

pub(crate) fn parsed(der: &[u8]) -> Certificate {
    Certificate::parse(der).unwrap()
}

fn under(issuer: &Issuer, number: usize) -> Identity {
    let mac = TestPki::mac(number);
    issuer.issue_modem(mac, &Blueprint::modem(mac), key()).unwrap()
}

/// Registers a new device and authorizes it. An error is the reject string.
fn try_modem(lab: &mut Lab, identity: &Identity) -> Result<Validity, String> {
    let _ = lab.cmts.remove_modem(identity.mac);
    lab.advance(SECOND);
    let mut peer = Peer::registered(lab, identity.clone(), sid(identity.mac.to_bits() as usize & 0xfff));
    let outcome =
        peer.authorize(lab).inspect_err(|fault| assert_eq!(fault.code.0, 6)).map_err(|fault| fault.text);
    outcome.map(|_| lab.cmts.modem(identity.mac).unwrap().history.validity)
}

#[track_caller]
fn assert_refused(lab: &mut Lab, identity: &Identity, validity: Validity, reason: &str) {
    let text = try_modem(lab, identity).unwrap_err();
    assert!(text.contains(reason) && lab.log().contains(&text), "{text}");
    assert_eq!(lab.cmts.modem(identity.mac).unwrap().history.validity, validity);
}

fn index_of(lab: &Lab, name: &str) -> u32 {
    lab.cmts.authorities().find(|ca| ca.subject.ends_with(name)).unwrap().index
}

/// The same certificate, without the NULL after its outer, unsigned algorithm identifier.
fn reencoded(der: &[u8]) -> Vec<u8> {
    let mut certificate = der.to_vec();
    let null = certificate.len() - 256 - 5 - 2;
    certificate.drain(null..null + 2);
    let len = u16::from_be_bytes([certificate[2], certificate[3]]) - 2;
    certificate[2..4].copy_from_slice(&len.to_be_bytes());
    certificate[null - 12] -= 2;
    certificate
}

/// A CA, and its reissue with a later expiry.
pub(crate) fn twins() -> [Issuer; 2] {
    let key = key();
    [1, 2].map(|years| {
        let blueprint = Blueprint { valid: 0..EPOCH + years * 365 * 86_400, ..Blueprint::ca("Twin") };
        PKI.root.issue_ca(&blueprint, key.clone()).unwrap()
    })
}

#[test]
fn a_reissued_ca_is_trusted_apart_from_its_twin() {
    let (mut lab, [old, new]) = (Lab::new(Setup::default()), twins());
    let (with_old, with_new) = (under(&old, 0), under(&new, 1));
    try_modem(&mut lab, &with_old).unwrap();
    lab.cmts.trust_mut().set_trust(2, Trust::Untrusted).unwrap();
    assert_refused(&mut lab, &with_old, Validity::InvalidCaUntrusted, "CA 2 is untrusted");
    assert_eq!(try_modem(&mut lab, &with_new), Ok(Validity::ValidChained));
    assert_eq!(try_modem(&mut lab, &with_old), Ok(Validity::ValidChained), "the twin vouches for it too");
    assert_eq!(lab.cmts.trust().twins(2).collect::<Vec<_>>(), [3]);
    let rows: Vec<_> = lab.cmts.authorities().skip(1).map(|ca| (ca.trust, ca.modems)).collect();
    assert_eq!(rows, [(Trust::Untrusted, 0), (Trust::Chained, 2)]);

    lab.cmts.trust_mut().set_trust(3, Trust::Trusted).unwrap();
    lab.cmts.trust_mut().distrust_key(2).unwrap();
    lab.cmts.trust_mut().set_trust(2, Trust::Untrusted).unwrap();
    assert_refused(&mut lab, &with_new, Validity::InvalidCaUntrusted, "CA 2 is untrusted");
    for trust in [Trust::Chained, Trust::Untrusted] {
        lab.cmts.trust_mut().set_trust(2, trust).unwrap();
        assert_eq!(try_modem(&mut lab, &with_new), Ok(Validity::ValidChained));
    }
}

#[test]
fn another_encoding_of_an_untrusted_ca_is_no_twin() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let disguised = Identity { ca_certificate: reencoded(PKI.manufacturer.der()).into(), ..identity(1) };
    lab.cmts.trust_mut().set_trust(2, Trust::Untrusted).unwrap();
    assert_refused(&mut lab, &disguised, Validity::InvalidCaUntrusted, "CA 2 is untrusted");
    assert_eq!(lab.cmts.authorities().count(), 3);
}

#[test]
fn a_second_generation_chain_authorizes() {
    let (mut lab, mac) = (Lab::new(Setup { mtu: 9000, ..Default::default() }), TestPki::mac(0));
    let sha256 = |blueprint| Blueprint { sha1: false, ..blueprint };
    let [root_key, ca_key, modem_key] = [4096, 3072, 2048].map(|bits| Rsa::generate(bits).unwrap());
    let root = Issuer::self_signed(&sha256(Blueprint::ca("Second Root")), root_key).unwrap();
    let ca = root.issue_ca(&sha256(Blueprint::ca("Device CA")), ca_key).unwrap();
    let identity = ca.issue_modem(mac, &sha256(Blueprint::modem(mac)), modem_key).unwrap();
    assert_refused(&mut lab, &identity, Validity::InvalidCaOther, "unknown issuer, \"Second Root\"");
    lab.cmts.trust_mut().add_ca(parsed(root.der()), Trust::Root, Source::Configuration).unwrap();
    assert_eq!(try_modem(&mut lab, &identity), Ok(Validity::ValidChained));
}

#[test]
fn the_production_roots_load_and_the_look_alike_signs_nothing() {
    let Some(signed) = shared_bytes("samples/certs/cvc-comcast.der") else { return };
    let read = |name: &str| parsed(&shared_bytes(&format!("samples/certs/{name}-root-ca.der")).unwrap());
    let mut store = TrustStore::default();
    for name in ["docsis", "eurodocsis", "cablelabs"] {
        let index = store.add_ca(read(name), Trust::Root, Source::Configuration).unwrap();
        assert_eq!(store.validate_ca(index, Some(EPOCH)), Some(Ok(())), "{name}");
    }
    let (real, look_alike, signed) = (read("docsis"), read("docsis-test"), parsed(&signed));
    assert_eq!(real.subject(), look_alike.subject());
    assert!(signed.is_issued_by(&real) && !signed.is_issued_by(&look_alike));
    assert!(!real.is_issued_by(&look_alike) && !look_alike.is_issued_by(&real));
    let index = store.learn(look_alike, false).unwrap();
    assert!(matches!(store.validate_ca(index, None), Some(Err(Refusal::Ca { flaw: Flaw::Untrusted, .. }))));
    assert_eq!(store.validate_ca(1, Some(EPOCH)), Some(Ok(())));
}

#[test]
fn key_sizes_digests_and_bare_certificates() {
    let mut lab = Lab::new(Setup { mtu: 9000, ..Default::default() });
    for (number, (ca_bits, bits, sha1, bare)) in
        [(1024, 768, true, true), (4096, 1024, false, true), (1024, 2048, true, false)]
            .into_iter()
            .enumerate()
    {
        let style = |blueprint: Blueprint| Blueprint {
            sha1,
            usage: if bare { Usage::Unstated } else { blueprint.usage },
            ..blueprint
        };
        let ca = PKI
            .root
            .issue_ca(&style(Blueprint::ca(&format!("CA {number}"))), Rsa::generate(ca_bits).unwrap())
            .unwrap();
        let mac = TestPki::mac(number);
        let identity =
            ca.issue_modem(mac, &style(Blueprint::modem(mac)), Rsa::generate(bits).unwrap()).unwrap();
        assert_eq!(try_modem(&mut lab, &identity), Ok(Validity::ValidChained));
    }
    let weak = PKI.identity(9, Rsa::generate(512).unwrap()).unwrap();
    assert_refused(&mut lab, &weak, Validity::InvalidModemOther, "512 bits");
}

#[test]
fn dates_are_checked_only_when_asked() {
    let mac = TestPki::mac(0);
    for (valid, reason) in [
        (0..EPOCH - 86_400, "expired on 2026-12-31"),
        (EPOCH + 86_400..EPOCH + 999_999, "not valid until 2027-01-02"),
    ] {
        let identity =
            PKI.manufacturer.issue_modem(mac, &Blueprint { valid, ..Blueprint::modem(mac) }, key()).unwrap();
        assert_refused(&mut Lab::new(Setup::default()), &identity, Validity::InvalidModemOther, reason);
        let mut lenient = Lab::new(Setup {
            privacy: PrivacyPolicy { check_dates: false, ..Default::default() },
            ..Default::default()
        });
        assert_eq!(try_modem(&mut lenient, &identity), Ok(Validity::ValidChained));
    }
}

#[test]
fn a_learned_ca_gains_nothing_by_its_name() {
    let mut lab = Lab::new(Setup::default());
    let false_root = Issuer::self_signed(&Blueprint::ca("Sheath Test Root CA"), key()).unwrap();
    let false_maker = false_root.issue_ca(&Blueprint::ca("Sheath Test Manufacturer CA"), key()).unwrap();
    assert_refused(
        &mut lab,
        &under(&false_maker, 0),
        Validity::InvalidCaOther,
        "signature that does not verify",
    );
    assert_refused(&mut lab, &under(&false_root, 1), Validity::InvalidCaUntrusted, "is untrusted");
    assert_eq!(
        try_modem(&mut lab, &identity(2)),
        Ok(Validity::ValidChained),
        "namesakes do not block the real CA"
    );
    assert_refused(&mut lab, &under(&false_maker, 3), Validity::InvalidCaUntrusted, "is untrusted");
}

#[test]
fn an_end_certificate_never_serves_as_a_ca() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let mac = TestPki::mac(50);
    let cases = [
        (Blueprint::modem(mac), "unknown issuer"),
        (Blueprint { usage: Usage::Unstated, ..Blueprint::modem(mac) }, "unknown issuer"),
        (Blueprint { usage: Usage::Ca, ..Blueprint::modem(mac) }, "unknown issuer"),
        (
            Blueprint { usage: Usage::Unstated, ..Blueprint::ca("no MAC and no extensions") },
            "may not be a CA",
        ),
    ];
    for (blueprint, reason) in cases {
        let impostor = PKI.manufacturer.issue_ca(&blueprint, key()).unwrap();
        assert_refused(&mut lab, &under(&impostor, 1), Validity::InvalidCaOther, reason);
    }
    let as_ca = PKI
        .manufacturer
        .issue_modem(mac, &Blueprint { usage: Usage::Ca, ..Blueprint::modem(mac) }, key())
        .unwrap();
    assert_refused(&mut lab, &as_ca, Validity::InvalidModemOther, "key usage");
    let intermediate = PKI.manufacturer.issue_ca(&Blueprint::ca("a real intermediate"), key()).unwrap();
    assert_eq!(try_modem(&mut lab, &under(&intermediate, 2)), Ok(Validity::ValidChained));
}

#[test]
fn a_flood_of_cas_is_bounded_and_evicts_none_that_matters() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let mut flooder = Peer::new(identity(1), sid(2));
    for number in 0..100 {
        flooder.announce(
            &mut lab,
            Issuer::self_signed(&Blueprint::ca(&format!("junk {number}")), key()).unwrap().der(),
        );
        lab.advance(20);
    }
    assert_eq!(lab.cmts.authorities().count(), 2 + 32);
    lab.act(0, |modem, now| modem.reauthorize(now));
    assert_eq!(lab.status(0).history.auth_replies, 2);
}

#[test]
fn a_lost_auth_info_gets_one_retransmission_before_the_permanent_refusal() {
    let mut lab = Lab::new(Setup::default());
    let mut peer = Peer::registered(&mut lab, identity(0), sid(1));
    assert_eq!(peer.ask(&mut lab, Body::AuthRequest(peer.request()), None), None);
    peer.identifier -= 1;
    let Some(Body::AuthReject(fault)) = peer.ask(&mut lab, Body::AuthRequest(peer.request()), None) else {
        panic!()
    };
    assert!(fault.text.contains("unknown issuer, \"Sheath Test Manufacturer CA\""), "{fault:?}");
}

#[test]
fn provisioning_decides_only_for_the_identical_certificate_and_the_hot_list_beats_it() {
    let (mut lab, genuine) = (Lab::new(Setup::default()), identity(0));
    lab.cmts.trust_mut().provision_modem(&parsed(&genuine.certificate), false).unwrap();
    assert_refused(&mut lab, &genuine, Validity::InvalidModemUntrusted, "provisioned as untrusted");
    let certificate = reencoded(&genuine.certificate);
    assert_refused(
        &mut lab,
        &Identity { certificate, ..genuine.clone() },
        Validity::InvalidModemUntrusted,
        "provisioned as untrusted",
    );
    assert_eq!(try_modem(&mut lab, &identity(0)), Ok(Validity::ValidChained));
    lab.cmts.trust_mut().provision_modem(&parsed(&genuine.certificate), true).unwrap();
    assert_eq!(try_modem(&mut lab, &genuine), Ok(Validity::ValidTrusted));
    lab.cmts.trust_mut().set_hot_listed(genuine.mac, true);
    assert_refused(&mut lab, &genuine, Validity::InvalidModemUntrusted, "hot list");
}

/// A CRL made by the `openssl` program.
pub(crate) fn crl(issuer: &Issuer, revoked: &[u8]) -> RevocationList {
    let authority = crate::revocation::authority(issuer).unwrap();
    authority.revoke(revoked);
    RevocationList::parse(&authority.crl("-crldays 9")).unwrap()
}

#[test]
fn a_crl_revokes_a_modem_or_a_ca() {
    if !has_tool("openssl") {
        return;
    }
    let (mut lab, victim, other) = (Lab::new(Setup::default()), identity(0), identity(1));
    lab.cmts.trust_mut().add_crl(crl(&PKI.manufacturer, &victim.certificate)).unwrap();
    assert_refused(&mut lab, &victim, Validity::InvalidModemOther, "revoked");
    assert_eq!(try_modem(&mut lab, &other), Ok(Validity::ValidChained));
    let false_root = Issuer::self_signed(&Blueprint::ca("Sheath Test Root CA"), key()).unwrap();
    assert!(matches!(
        lab.cmts.trust_mut().add_crl(crl(&false_root, PKI.manufacturer.der())),
        Err(TrustError::ForgedCrl(_))
    ));
    lab.cmts.trust_mut().add_crl(crl(&PKI.root, PKI.manufacturer.der())).unwrap();
    assert_refused(&mut lab, &other, Validity::InvalidCaOther, "CA 2 is revoked");
}

#[test]
fn a_root_stays_a_root_and_nothing_else_becomes_one() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let trust = lab.cmts.trust_mut();
    assert_eq!(
        [trust.set_trust(1, Trust::Untrusted), trust.set_trust(2, Trust::Root)],
        [const { Err(TrustError::RootIsFixed) }; 2]
    );
    assert_eq!(
        trust.add_ca(parsed(PKI.manufacturer.der()), Trust::Root, Source::Operator),
        Err(TrustError::NotSelfSigned)
    );
}

#[test]
fn field_case_1_an_expiring_ca_is_warned_of_and_can_be_trusted() {
    let mut lab = Lab::new(Setup::default());
    let ca = PKI
        .root
        .issue_ca(&Blueprint { valid: 0..EPOCH + 3 * 86_400, ..Blueprint::ca("Old Maker") }, key())
        .unwrap();
    assert!((0..2).all(|number| try_modem(&mut lab, &under(&ca, number)).is_ok()));
    lab.advance(HOUR);
    assert!(
        lab.log().contains("CN=Old Maker) expires in 2 days, on 2027-01-04; the 2 modems under it"),
        "{}",
        lab.log()
    );
    lab.advance(3 * DAY);
    assert_refused(&mut lab, &under(&ca, 2), Validity::InvalidCaOther, "CA 2 expired on 2027-01-04");
    lab.cmts.trust_mut().set_trust(2, Trust::Trusted).unwrap();
    assert_eq!(try_modem(&mut lab, &under(&ca, 2)), Ok(Validity::ValidChained));
    assert!(lab.cmts.expiry_warnings().is_empty());
}

#[test]
fn field_case_2_a_slightly_different_issuer_is_shown_beside_the_subject() {
    let (mut lab, mac) = (Lab::new(Setup::default()), TestPki::mac(0));
    let issuer = Some(Blueprint::ca("Sheath Test Manufacturer  CA").subject);
    let identity =
        PKI.manufacturer.issue_modem(mac, &Blueprint { issuer, ..Blueprint::modem(mac) }, key()).unwrap();
    let both = "issuer name mismatch: \"CN=Sheath Test Manufacturer  CA\" is not CA 2's \"CN=Sheath Test Manufacturer CA\"";
    assert_refused(&mut lab, &identity, Validity::InvalidCaOther, both);
    assert!(lab.log().contains("the CA's subject is \"O=Sheath test PKI, CN=Sheath Test Manufacturer CA\""));
    assert_eq!(lab.cmts.modem(mac).unwrap().history.certificate, Some(identity.certificate));
}

#[test]
fn field_case_3_distrust_beats_a_valid_chain_and_one_modem_can_be_excepted() {
    let mut lab = Lab::new(Setup::default());
    let leaked_key = key();
    let leaked = PKI.root.issue_ca(&Blueprint::ca("Leaky"), leaked_key.clone()).unwrap();
    let (excepted, other) = (under(&leaked, 0), under(&leaked, 1));
    try_modem(&mut lab, &other).unwrap();
    let index = index_of(&lab, "Leaky");
    lab.cmts.trust_mut().distrust_key(index).unwrap();
    assert_refused(&mut lab, &other, Validity::InvalidCaUntrusted, "CA 2 is untrusted");
    let reissued = PKI.root.issue_ca(&Blueprint::ca("Leaky, renamed"), leaked_key).unwrap();
    assert_refused(&mut lab, &under(&reissued, 2), Validity::InvalidCaUntrusted, "CA 2 is untrusted");
    lab.cmts.trust_mut().provision_modem(&parsed(&excepted.certificate), true).unwrap();
    assert_eq!(try_modem(&mut lab, &excepted), Ok(Validity::ValidTrusted));
}

#[test]
fn field_case_4_a_ca_learned_earlier_stays_untrusted_and_is_named() {
    let mut lab = Lab::new(Setup::default());
    let [earlier, later] =
        ["Earlier", "Later"].map(|name| Issuer::self_signed(&Blueprint::ca(name), key()).unwrap());
    assert_refused(
        &mut lab,
        &under(&earlier, 0),
        Validity::InvalidCaUntrusted,
        "CA 2 is untrusted (Earlier)",
    );
    lab.cmts.set_trust_self_signed(IF_INDEX, true).unwrap();
    assert_refused(
        &mut lab,
        &under(&earlier, 0),
        Validity::InvalidCaUntrusted,
        "CA 2 is untrusted (Earlier)",
    );
    assert_eq!(try_modem(&mut lab, &under(&later, 1)), Ok(Validity::ValidChained));
}

#[test]
fn the_sample_certificates_get_the_verdicts_of_their_notes() {
    let Some(root) = shared_bytes("samples/certs/cablelabs-test-root-ca.der") else { return };
    let read = |name: &str| shared_bytes(&format!("samples/certs/{name}.der")).unwrap();
    let (ca, leaf, example) = (
        read("cablelabs-test-cvc-ca"),
        read("cablelabs-test-cvc-leaf"),
        read("spec-example-manufacturer-ca"),
    );
    let mut store = TrustStore::default();
    let ca_index = store.learn(parsed(&ca), false).unwrap();
    assert!(matches!(
        store.validate_ca(ca_index, Some(EPOCH)),
        Some(Err(Refusal::Ca { flaw: Flaw::UnknownIssuer(_), .. }))
    ));
    let root_index = store.add_ca(parsed(&root), Trust::Root, Source::Configuration).unwrap();
    assert_eq!(
        [root_index, ca_index].map(|index| store.validate_ca(index, Some(EPOCH))),
        [const { Some(Ok(())) }; 2]
    );
    let in_2051 = Some(2_556_144_000);
    assert!(matches!(
        store.validate_ca(ca_index, in_2051),
        Some(Err(Refusal::Ca { flaw: Flaw::Expired(_), .. }))
    ));

    let presented = Presented {
        der: &leaf,
        mac: MacAddr([2; 6]),
        public_key: &[],
        announced_ca: None,
        check_dates: false,
        time_of_day: None,
    };
    assert_eq!(store.validate(&presented).unwrap_err(), Refusal::NoMac);
    assert!(matches!(store.learn(parsed(&leaf), true), Err(TrustError::NotACa(_))));
    assert_eq!(parsed(&leaf).not_after() / 86_400, 20_680, "2026-08-15");

    for (policy, trust) in [(false, Trust::Untrusted), (true, Trust::Trusted)] {
        let mut store = TrustStore::default();
        let index = store.learn(parsed(&example), policy).unwrap();
        assert_eq!(
            (store.authorities()[&index].trust, store.validate_ca(index, Some(EPOCH)).unwrap().is_ok()),
            (trust, policy)
        );
    }
}

#[test]
fn the_worked_examples_request_fails_its_chain_and_passes_when_provisioned() {
    let Some(example) = shared_json("vectors/spec-example.json") else { return };
    let (example, mut lab) = (&example["bpi_plus"], Lab::new(Setup::default()));
    let bytes = unhex(&example["auth_request_with_bad_signature"]["message"]);
    let Body::AuthRequest(request) = Message::parse(&bytes).unwrap().0.body else { panic!() };
    let number = |name: &str| openssl::bn::BigNum::from_slice(&unhex(&example["cm"][name])).unwrap();
    let (one, e) = (openssl::bn::BigNum::from_u32(1).unwrap(), openssl::bn::BigNum::from_u32(65537).unwrap());
    let (totient, mut d) = (
        &(&number("example_rsa_p") - &one) * &(&number("example_rsa_q") - &one),
        openssl::bn::BigNum::new().unwrap(),
    );
    d.mod_inverse(&e, &totient, &mut openssl::bn::BigNumContext::new().unwrap()).unwrap();
    let key = openssl::rsa::RsaPrivateKeyBuilder::new(number("rsa_n"), e, d).unwrap().build();
    let mut published = vec![0; 128];
    let len = key
        .private_decrypt(
            &unhex(&example["encrypted_auth_key"]),
            &mut published,
            openssl::rsa::Padding::PKCS1_OAEP,
        )
        .unwrap();
    assert_eq!(published[..len], unhex(&example["auth_key"]), "the peer decrypts as the standard does");

    let (certificate, ca_certificate) =
        (request.credentials.clone().unwrap().certificate, unhex(&example["ca_certificate_der"]).into());
    let identity = Identity { mac: request.identification.mac, key, certificate, ca_certificate };
    lab.cmts.set_trust_self_signed(IF_INDEX, true).unwrap();
    let mut peer = Peer::registered(&mut lab, identity.clone(), sid(8800));
    assert!(
        peer.authorize_with(&mut lab, request.clone())
            .unwrap_err()
            .text
            .contains("signature that does not verify")
    );
    lab.cmts.trust_mut().provision_modem(&parsed(&identity.certificate), true).unwrap();
    peer.authorize_with(&mut lab, request).unwrap();
    assert_eq!(peer.fetch(&mut lab).said, 8800);
}
