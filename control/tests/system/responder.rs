//! OCSP in simulated time, with `openssl ocsp` as the responder.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use sheath_control::certs::{Certificate, Trust};
use sheath_control::revocation::Outcome::{self, *};
use sheath_control::revocation::Request;
use sheath_modem::Misbehaviour;
use sheath_testkit::Authority;
use sheath_wire::settings::Settings;

use crate::harness::*;
use crate::revocation::authority;

const URL: &str = "http://ocsp.example/";
const NOT_RETRIEVED: u32 = 66_030_401;

fn asking(signature_bypass: bool) -> Lab {
    Lab::revoking(Setup::default(), |policy| {
        (policy.uses_ocsp, policy.ocsp_url, policy.signature_bypass) = (true, URL.into(), signature_bypass)
    })
}

/// One modem online under a CA that is trusted outright, so that only the modem is asked about.
fn one_modem(signature_bypass: bool) -> Lab {
    let mut lab = asking(signature_bypass);
    let ca = Certificate::parse(PKI.manufacturer.der()).unwrap();
    lab.cmts.trust_mut().add_ca(ca, Trust::Trusted, sheath_control::certs::Source::Operator).unwrap();
    lab.bring_online(modem(0, &Settings::default()));
    lab
}

fn by(ca: &Authority, signer: &str, options: &str) -> impl Fn(Request<'_>) -> Result<Vec<u8>, String> {
    move |request| Ok(ca.answer(request.body.unwrap(), signer, options))
}

/// Answers the one question that is due.
#[track_caller]
fn outcome(lab: &mut Lab, server: impl FnOnce(Request<'_>) -> Result<Vec<u8>, String>) -> Outcome {
    let before = lab.cmts.revocation().ocsp_fetches;
    let fetch = lab.cmts.take_fetch().expect("a question");
    assert!(lab.cmts.take_fetch().is_none());
    lab.cmts.handle_fetched(fetch.run(server));
    lab.settle();
    lab.cmts
        .revocation()
        .ocsp_fetches
        .into_iter()
        .find(|(outcome, count)| before[outcome] != *count)
        .unwrap()
        .0
}

fn private_key() -> Vec<u8> {
    key().private_key_to_pem().unwrap()
}

#[test]
fn a_good_answer_is_cached_until_its_next_update_and_then_a_revoked_one_takes_the_keys() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let mut lab = one_modem(false);
    ca.enrol(&lab.certificate(0));
    assert_eq!(outcome(&mut lab, by(&ca, "ca", "-nmin 60")), Good);
    lab.advance(59 * 60 * SECOND);
    lab.restart(0);
    assert!(lab.cmts.take_fetch().is_none() && lab.passes_traffic(0) && lab.notice_ids().is_empty());

    ca.revoke(&lab.certificate(0));
    lab.advance(HOUR);
    assert_eq!(outcome(&mut lab, by(&ca, "ca", "-ndays 1")), Revoked);
    assert!(lab.state(0) == "reject(pk)" && lab.cmts.associations().count() == 0);

    // Past its next update the answer stays in use, whether the responder is dead or has forgotten.
    ca.forget();
    lab.advance(DAY);
    lab.restart(0);
    assert_eq!(outcome(&mut lab, |_| Err("down".into())), Unanswered);
    lab.advance(10 * SECOND);
    lab.restart(0);
    assert_eq!(outcome(&mut lab, by(&ca, "ca", "-ndays 2")), Unknown);
    lab.restart(0);
    assert_eq!(lab.state(0), "reject(pk)");
}

#[test]
fn an_answer_with_no_next_update_is_asked_for_at_every_request() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let mut lab = one_modem(false);
    ca.enrol(&lab.certificate(0));
    for _ in 0..2 {
        assert_eq!(outcome(&mut lab, by(&ca, "ca", "")), Good);
        lab.advance(60 * SECOND);
        assert!(lab.cmts.take_fetch().is_none());
        lab.restart(0);
    }
}

#[test]
fn a_hold_is_lifted_by_a_newer_answer_and_not_by_a_replay() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let (mut lab, mut replay) = (one_modem(false), Vec::new());
    let certificate = lab.certificate(0);
    ca.enrol(&certificate);
    let revoked = outcome(&mut lab, |request| {
        replay = ca.answer(request.body.unwrap(), "ca", "-ndays 1");
        ca.revoke(&certificate);
        Ok(ca.answer(request.body.unwrap(), "ca", ""))
    });
    assert_eq!((revoked, outcome(&mut lab, |_| Ok(replay.clone()))), (Revoked, Stale));
    ca.forget();
    ca.enrol(&lab.certificate(0));
    // Answers are dated in whole seconds, by the real clock.
    std::thread::sleep(std::time::Duration::from_secs(1));
    lab.advance(10 * SECOND);
    lab.restart(0);
    assert_eq!((lab.state(0), outcome(&mut lab, by(&ca, "ca", "-ndays 1"))), ("reject(pk)".into(), Good));
    lab.restart(0);
    assert!(lab.passes_traffic(0));
}

#[test]
fn only_the_ca_those_above_it_and_their_delegates_are_believed() {
    let [Some(ca), Some(root)] = [&PKI.manufacturer, &PKI.root].map(authority) else { return };
    ca.delegate("delegate", "responder", &private_key());
    ca.delegate("web", "server", &private_key());
    ca.write("root.pem", &PKI.root.to_pem().unwrap());
    ca.write("root.key", &PKI.root.key.private_key_to_pem_pkcs8().unwrap());
    let (key, name) = (private_key(), sheath_modem::pki::Blueprint::ca("Sheath Test Manufacturer CA"));
    let central = root.delegate("central", "responder", &key);
    ca.write("central.pem", &central);
    ca.write("central.key", &key);
    let impostor = sheath_modem::pki::Issuer::self_signed(&name, crate::harness::key()).unwrap();
    ca.write("impostor.pem", &impostor.to_pem().unwrap());
    ca.write("impostor.key", &impostor.key.private_key_to_pem_pkcs8().unwrap());
    let cases = [
        ("ca", "-resp_no_certs", "", Revoked),
        ("root", "-resp_key_id", "", Revoked),
        ("delegate", "", "", Revoked),
        ("delegate", "-ndays 99", "expired", Unverified),
        ("web", "", "", Unverified),
        ("central", "", "", Unverified),
        ("central", "", "listed", Revoked),
        ("impostor", "", "", Unverified),
        ("ca", "-badsig", "", Unverified),
        ("impostor", "", "bypass", Revoked),
        ("ca", "", "late", Stale),
    ];
    for (signer, options, twist, expected) in cases {
        let mut lab = one_modem(twist == "bypass");
        ca.revoke(&lab.certificate(0));
        match twist {
            "listed" => {
                let der = openssl::x509::X509::from_pem(&central).unwrap().to_der().unwrap();
                lab.cmts.trust_mut().add_revocation_signer(Certificate::parse(&der).unwrap());
            }
            "late" => lab.epoch = lab.epoch.map(|epoch| epoch + 2 * 86_400),
            "expired" => lab.epoch = lab.epoch.map(|epoch| epoch + 40 * 86_400),
            _ => {}
        }
        lab.settle();
        let options = format!("-ndays 1 {options}");
        assert_eq!(outcome(&mut lab, by(&ca, signer, &options)), expected, "{signer} {options} {twist}");
        assert_eq!(lab.passes_traffic(0), expected != Revoked);
        assert_eq!(lab.notice_ids().contains(&NOT_RETRIEVED), expected != Revoked);
    }
}

#[test]
fn a_ca_is_asked_about_once_for_all_its_modems_and_a_forgery_never() {
    let Some(root) = authority(&PKI.root) else { return };
    let mut lab = asking(false);
    (0..3).for_each(|number| _ = lab.bring_online(modem(number, &Settings::default())));
    lab.power_on(sheath_modem::Config {
        misbehaviour: Some(Misbehaviour::BadCertificate),
        ..modem(3, &Settings::default())
    });
    root.revoke(PKI.manufacturer.der());
    assert_eq!(lab.serve(by(&root, "ca", "-ndays 1")), 4);
    let status = lab.cmts.revocation();
    assert_eq!(
        [status.ocsp_fetches[&Revoked], status.ocsp_fetches[&Unknown], status.revoked_modems],
        [1, 3, 3]
    );
    assert!(lab.status(0).history.auth_reject.unwrap().text.contains("CA 2 is revoked"));
}

#[test]
fn a_responder_that_never_answers_delays_no_modem_and_is_asked_ever_more_slowly() {
    let mut lab = asking(false);
    (0..12).for_each(|number| _ = lab.bring_online(modem(number, &Settings::default())));
    let under_way: Vec<_> = std::iter::from_fn(|| lab.cmts.take_fetch()).collect();
    assert_eq!((lab.now, under_way.len(), lab.cmts.revocation().responder.unwrap().waiting), (0, 8, 5));
    under_way.iter().for_each(|fetch| lab.cmts.handle_fetched(fetch.run(|_| Err("timed out".into()))));
    let mut asked = 0;
    for _ in 0..360 {
        asked += lab.serve(|_| Err("timed out".into()));
        lab.advance(10 * SECOND);
    }
    assert_eq!(asked, 5 + 7 * 13);
    assert!(lab.passes_traffic(11) && lab.log().contains(&format!("from {URL}: timed out")));
}

#[test]
fn no_damaged_answer_revokes() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let (mut lab, mut rng, mut good) = (one_modem(false), SmallRng::seed_from_u64(6960), None);
    ca.enrol(&lab.certificate(0));
    for _ in 0..300 {
        outcome(&mut lab, |request| {
            let mut damaged =
                good.get_or_insert_with(|| ca.answer(request.body.unwrap(), "ca", "-resp_no_certs")).clone();
            let at = rng.random_range(0..damaged.len());
            damaged[at] ^= 1 << rng.random_range(0..8);
            Ok(damaged)
        });
        lab.advance(10 * SECOND);
        lab.act(0, |modem, now| modem.reauthorize(now));
    }
    let fetches = lab.cmts.revocation().ocsp_fetches;
    assert!(fetches[&Malformed] > 20 && fetches[&Unverified] > 100 && lab.passes_traffic(0), "{fetches:?}");
}
