//! CRLs that are fetched, in simulated time. The `openssl` program makes the direct ones.

use std::time::SystemTime;

use openssl::hash::MessageDigest;
use openssl::sign::Signer;
use openssl::x509::X509;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use sheath_control::certs::{RevocationList, Source, Trust};
use sheath_control::config::MulticastRow;
use sheath_control::event::Kind;
use sheath_control::revocation::{Outcome, Policy, Request, check_url};
use sheath_modem::pki::{Blueprint, Issuer};
use sheath_testkit::Authority;
use sheath_wire::bpkm::SaType;
use sheath_wire::settings::Settings;
use sheath_wire::{Said, Suite};

use crate::certificates::parsed;
use crate::harness::*;
use crate::peer::*;

const URL: &str = "http://crl.example/list";

pub(crate) fn authority(issuer: &Issuer) -> Option<Authority> {
    Authority::new(&issuer.to_pem().unwrap(), &issuer.key.private_key_to_pem_pkcs8().unwrap())
}

impl Lab {
    /// A lab whose time of day starts at the real one, which the `openssl` program goes by.
    pub(crate) fn revoking(setup: Setup, choose: impl FnOnce(&mut Policy)) -> Self {
        let (mut lab, mut policy) = (Self::new(setup), Policy::default());
        lab.epoch = Some(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64);
        choose(&mut policy);
        lab.cmts.set_revocation_policy(policy);
        lab.settle();
        lab
    }

    /// Answers every fetch that is due. Returns how many there were.
    pub(crate) fn serve(&mut self, mut server: impl FnMut(Request<'_>) -> Result<Vec<u8>, String>) -> usize {
        let mut count = 0;
        while let Some(fetch) = self.cmts.take_fetch() {
            self.cmts.handle_fetched(fetch.run(&mut server));
            self.settle();
            count += 1;
        }
        count
    }

    pub(crate) fn certificate(&self, index: usize) -> Vec<u8> {
        self.plant.modem(index).config().identity.certificate.clone()
    }

    pub(crate) fn notice_ids(&mut self) -> Vec<u32> {
        self.cmts.take_notices().iter().map(|notice| notice.id).collect()
    }

    /// Has the list fetched at once, and returns the outcome.
    fn refetch(&mut self, answer: Result<Vec<u8>, String>) -> Outcome {
        let before = self.cmts.revocation().crl_fetches;
        self.advance(60 * SECOND);
        assert_eq!(self.serve(|_| answer.clone()), 1);
        let after = self.cmts.revocation().crl_fetches;
        after.into_iter().find(|(outcome, count)| before[outcome] != *count).unwrap().0
    }
}

/// With the list fetched every minute.
fn fetching(modems: usize) -> Lab {
    let mut lab = Lab::revoking(Setup::default(), |policy| {
        (policy.uses_crl, policy.crl_urls, policy.crl_refresh) = (true, vec![URL.into()], 1)
    });
    (0..modems).for_each(|number| _ = lab.bring_online(modem(number, &Settings::default())));
    lab
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let [high, low] = (body.len() as u16).to_be_bytes();
    let length = match (high, low) {
        (0, ..0x80) => vec![low],
        (0, _) => vec![0x81, low],
        _ => vec![0x82, high, low],
    };
    [&[tag], &length[..], &body].concat()
}

/// An indirect CRL with no next update, which `openssl ca` cannot make. OpenSSL's library must read it.
fn indirect(signer: &Issuer, revoked: &[Vec<u8>]) -> Vec<u8> {
    let (algorithm, time) =
        (b"\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b\x05\x00", der(0x17, &[b"200101000000Z"]));
    let critical = |oid: u8, value: &[u8]| {
        der(0x30, &[&der(0x30, &[&[6, 3, 0x55, 0x1d, oid, 1, 1, 0xff], &der(4, &[value])])])
    };
    let mut last_issuer = Vec::new();
    let entries = revoked.iter().flat_map(|certificate| {
        let certificate = X509::from_der(certificate).unwrap();
        let (serial, issuer) = (
            certificate.serial_number().to_bn().unwrap().to_vec(),
            certificate.issuer_name().to_der().unwrap(),
        );
        let is_new = std::mem::replace(&mut last_issuer, issuer.clone()) != issuer;
        let named = if is_new { critical(29, &der(0x30, &[&der(0xa4, &[&issuer])])) } else { Vec::new() };
        der(0x30, &[&der(2, &[&serial]), &time, &named])
    });
    let (entries, name) =
        (der(0x30, &[&entries.collect::<Vec<_>>()]), signer.certificate.subject_name().to_der().unwrap());
    let scope = der(0xa0, &[&critical(28, &[0x30, 3, 0x84, 1, 0xff])]);
    let body = der(0x30, &[&[2, 1, 1], algorithm, &name, &time, &entries, &scope]);
    let signature =
        Signer::new(MessageDigest::sha256(), &signer.key).unwrap().sign_oneshot_to_vec(&body).unwrap();
    let list = der(0x30, &[&body, algorithm, &der(3, &[&[0], &signature])]);
    assert!(openssl::x509::X509Crl::from_der(&list).unwrap().verify(&signer.key).unwrap());
    list
}

#[test]
fn a_newly_revoked_modem_loses_its_keys_and_those_it_shared() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let mut lab = fetching(2);
    assert_eq!((lab.notice_ids(), lab.cmts.revocation().unchecked), (vec![66_030_402; 2], 2));
    let (said, groups) = (Said::new(9000).unwrap(), "239.0.0.0/8".parse::<ipnet::IpNet>().unwrap().into());
    lab.cmts
        .set_multicast_row(
            IF_INDEX,
            1,
            Some(MulticastRow { groups, said, kind: SaType::Static, suite: Suite::Des56 }),
        )
        .unwrap();
    (0..2).for_each(|index| {
        lab.cmts.set_multicast_member(IF_INDEX, said, lab.plant.modem(index).mac(), true).unwrap()
    });
    assert_eq!(lab.refetch(Ok(ca.crl("-crldays 9"))), Outcome::Good);
    assert!(lab.passes_traffic(0) && lab.passes_traffic(1));
    let shared_before = lab.plant.modem(1).tek_sequences(said);

    lab.cmts.take_events();
    ca.revoke(&lab.certificate(0));
    assert_eq!(lab.refetch(Ok(ca.crl("-crldays 9"))), Outcome::Good);
    let revoked = lab.status(0);
    assert_eq!((lab.state(0), revoked.auth_keys, revoked.addresses), ("reject(pk)".into(), vec![], vec![]));
    assert_eq!(
        revoked.history.auth_reject.map(|fault| (fault.code.0, fault.text)),
        Some((6, "the modem's certificate is revoked".into()))
    );
    assert!(lab.cmts.associations().all(|sa| sa.modem != Some(revoked.mac)));
    assert!(
        lab.cmts.take_events().iter().any(|event| (&event.kind, event.mac) == (&Kind::Revoked, revoked.mac))
    );
    assert!(
        shared_before.len() == 2
            && lab.plant.modem(1).tek_sequences(said).iter().all(|new| !shared_before.contains(new))
    );
    assert!(!lab.passes_traffic(0) && lab.passes_traffic(1));
    assert_eq!(lab.cmts.revocation().revoked_modems, 1);
}

#[test]
fn a_revoked_ca_takes_every_modem_with_it_unless_it_has_a_twin() {
    let Some(root) = authority(&PKI.root) else { return };
    root.revoke(PKI.manufacturer.der());
    let twin = PKI
        .root
        .issue_ca(&Blueprint::ca("Sheath Test Manufacturer CA"), PKI.manufacturer.key.rsa().unwrap())
        .unwrap();
    // More than one turn's worth.
    let mut lab = fetching(70);
    let index = lab.cmts.trust_mut().add_ca(parsed(twin.der()), Trust::Chained, Source::Operator).unwrap();
    lab.refetch(Ok(root.crl("-crldays 9")));
    assert!(lab.cmts.modems().all(|modem| modem.ca == Some(index) && modem.auth_keys.len() == 1));
    root.revoke(twin.der());
    lab.refetch(Ok(root.crl("-crldays 9")));
    assert_eq!((lab.cmts.associations().count(), lab.cmts.revocation().revoked_modems), (0, 70));
}

#[test]
fn a_device_that_was_authorized_as_a_claim_cannot_use_that_after_revocation() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let mut lab = fetching(1);
    let mut restarted = Peer::registered(&mut lab, identity(0), sid(9));
    restarted.authorize(&mut lab).unwrap();
    ca.revoke(&restarted.identity.certificate);
    lab.refetch(Ok(ca.crl("-crldays 9")));
    let (sequence, key) = restarted.keys[0].clone();
    assert_eq!(restarted.ask_key(&mut lab, 9, sequence, &key), None);
    assert_eq!(lab.status(0).sids, [sid(1)]);
}

#[test]
fn nor_can_it_once_mac_software_has_put_it_in_the_modems_place() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let mut lab = fetching(1);
    let mut restarted = Peer::registered(&mut lab, identity(0), sid(9));
    restarted.authorize(&mut lab).unwrap();
    ca.revoke(&restarted.identity.certificate);
    ca.revoke(&lab.certificate(0));
    lab.refetch(Ok(ca.crl("-crldays 9")));
    let mut placement = restarted.ranged();
    (placement.previous_sid, placement.settings) = (Some(sid(9)), Some(Default::default()));
    lab.place(placement).unwrap();
    let (sequence, key) = restarted.keys[0].clone();
    restarted.ask_key(&mut lab, 9, sequence, &key);
    assert_eq!((lab.status(0).sids, lab.cmts.associations().count()), (vec![sid(9)], 0));
}

#[test]
fn whatever_a_server_sends_the_list_in_force_stays() {
    let impostor = Issuer::self_signed(&Blueprint::ca("Sheath Test Manufacturer CA"), key()).unwrap();
    let [Some(ca), Some(root), Some(impostor)] = [&PKI.manufacturer, &PKI.root, &impostor].map(authority)
    else {
        return;
    };
    let mut lab = fetching(2);
    let dated = |from: &str, until: &str| {
        ca.crl(&format!("-crl_lastupdate {from}0101000000Z -crl_nextupdate {until}0101000000Z"))
    };
    let (older, ahead) = (dated("2020", "2049"), dated("2048", "2049"));
    let (delta, strange) = (ca.crl("-crldays 9 -crlexts delta"), ca.crl("-crldays 9 -crlexts strange"));
    ca.revoke(&lab.certificate(0));
    impostor.revoke(&lab.certificate(1));
    assert_eq!((lab.refetch(Ok(dated("2021", "2022"))), lab.state(0)), (Outcome::Stale, "reject(pk)".into()));
    let good = ca.crl("-crldays 9 -md sha512");
    assert_eq!(lab.refetch(Ok(good.clone())), Outcome::Good);
    let answers = [
        (Err("connection refused".into()), Outcome::Unanswered, "connection refused"),
        (Ok(b"<html>\x1b[2J".to_vec()), Outcome::Malformed, "neither DER nor PEM"),
        (Ok(good[..good.len() - 1].into()), Outcome::Malformed, "not valid DER"),
        (Ok(delta), Outcome::Malformed, "delta CRL"),
        (Ok(strange), Outcome::Malformed, "critical extension"),
        (Ok(impostor.crl("-crldays 9")), Outcome::Unverified, "leads to a root"),
        (Ok(older), Outcome::Stale, "older than the one in force"),
        (Ok(ahead), Outcome::Stale, "dated ahead"),
    ];
    for (answer, outcome, reason) in answers {
        lab.notice_ids();
        assert_eq!((lab.refetch(answer), lab.notice_ids()), (outcome, vec![66_030_400]), "{reason}");
        let source = &lab.cmts.revocation().sources[0];
        assert!(
            !source.current && source.fault.as_ref().unwrap().contains(reason) && lab.log().contains(reason),
            "{source:?}"
        );
        (0..2).for_each(|index| lab.restart(index));
        assert_eq!([lab.state(0), lab.state(1)], ["reject(pk)", "online(pt)"], "{reason}");
    }
    // Another issuer's valid list withdraws nothing, but the next edition of this one does.
    for (answer, state) in [
        (root.crl("-crldays 9"), "reject(pk)"),
        (
            {
                ca.forget();
                ca.crl("-crldays 9")
            },
            "online(pt)",
        ),
    ] {
        assert_eq!(lab.refetch(Ok(answer)), Outcome::Good);
        lab.restart(0);
        assert_eq!(lab.state(0), state);
    }
}

#[test]
fn no_damaged_list_revokes_or_reinstates() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let (mut lab, mut rng) = (fetching(2), SmallRng::seed_from_u64(5280));
    ca.revoke(&lab.certificate(0));
    let (own, other) = (ca.crl("-crldays 9"), indirect(&PKI.root, &[lab.certificate(0)]));
    lab.refetch(Ok(own.clone()));
    for round in 0..400 {
        let mut damaged = [&own, &other][round % 2].clone();
        let at = rng.random_range(0..damaged.len());
        damaged[at] ^= 1 << rng.random_range(0..8);
        lab.refetch(Ok(damaged));
    }
    lab.restart(0);
    let fetches = lab.cmts.revocation().crl_fetches;
    assert!(fetches[&Outcome::Malformed] > 20 && fetches[&Outcome::Unverified] > 200, "{fetches:?}");
    assert!(lab.state(0) == "reject(pk)" && lab.passes_traffic(1));
}

#[test]
fn a_list_is_fetched_at_the_start_after_its_next_update_and_ever_more_slowly_after_failures() {
    let Some(root) = authority(&PKI.root) else { return };
    let mut lab = Lab::revoking(Setup::default(), |policy| {
        (policy.uses_crl, policy.crl_urls) = (true, vec![URL.into()])
    });
    let waits = |lab: &mut Lab, least: u64, most: u64, answer: Result<Vec<u8>, String>| {
        lab.advance(least);
        assert!(lab.cmts.take_fetch().is_none(), "{least}");
        lab.advance(most - least);
        assert_eq!(lab.serve(|_| answer.clone()), 1, "{most}");
    };
    let list = root.crl("-crlhours 5");
    assert_eq!(
        lab.serve(|request| (request.url == URL && request.body.is_none())
            .then(|| list.clone())
            .ok_or_else(String::new)),
        1
    );
    assert_eq!(lab.cmts.revocation().sources[0].last_update, lab.epoch);
    waits(&mut lab, 5 * HOUR, 6 * HOUR, Err("down".into()));
    for seconds in [10, 20, 40, 80, 160, 320, 600] {
        waits(&mut lab, seconds * SECOND - 1, seconds * SECOND, Err("down".into()));
    }
    let endless = indirect(&PKI.root, &[identity(0).certificate]);
    waits(&mut lab, 600 * SECOND - 1, 600 * SECOND, Ok(endless.clone()));
    waits(&mut lab, 7 * DAY - 1, 7 * DAY, Ok(endless));
}

#[test]
fn a_list_counts_from_the_moment_that_a_modem_brings_its_ca() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let (mut lab, revoked) = (fetching(0), modem(0, &Settings::default()));
    ca.revoke(&revoked.identity.certificate);
    let pem = openssl::x509::X509Crl::from_der(&ca.crl("-crldays 9")).unwrap().to_pem().unwrap();
    assert_eq!(lab.refetch(Ok(pem)), Outcome::Unverified);
    lab.power_on(revoked);
    lab.bring_online(modem(1, &Settings::default()));
    let status = lab.cmts.revocation();
    assert_eq!((lab.state(0), lab.status(0).history.auth_replies), ("reject(pk)".into(), 0));
    assert!(status.sources[0].current && status.lists[0].verified && status.unchecked == 0, "{status:?}");
}

#[test]
fn a_file_from_an_issuer_that_is_not_configured_is_believed_only_under_its_key() {
    let name = Blueprint::ca("Sheath Test Manufacturer CA");
    let (unrooted, namesake) =
        (Issuer::self_signed(&name, key()).unwrap(), PKI.root.issue_ca(&name, key()).unwrap());
    for (issuer, state) in
        [(&unrooted, "online(pt)"), (&namesake, "online(pt)"), (&PKI.manufacturer, "reject(pk)")]
    {
        let Some(ca) = authority(issuer) else { return };
        let (mut lab, config) = (Lab::new(Setup::default()), modem(0, &Settings::default()));
        ca.revoke(&config.identity.certificate);
        lab.cmts.trust_mut().add_crl(RevocationList::parse(&ca.crl("-crldays 9")).unwrap()).unwrap();
        lab.cmts.trust_mut().learn(parsed(issuer.der()), false).unwrap();
        lab.power_on(config);
        assert_eq!(lab.state(0), state);
    }
}

#[test]
fn an_indirect_list_counts_from_a_ca_above_or_from_the_operators_signer() {
    let rival = PKI.root.issue_ca(&Blueprint::ca("Rival"), key()).unwrap();
    let stranger = Issuer::self_signed(&Blueprint::ca("Stranger"), key()).unwrap();
    let cases = [(&PKI.root, false, 2), (&rival, false, 0), (&rival, true, 2), (&stranger, true, 0)];
    for (signer, is_listed, revoked) in cases {
        let mut lab = fetching(3);
        lab.cmts.trust_mut().learn(parsed(signer.der()), false).unwrap();
        if is_listed {
            lab.cmts.trust_mut().add_revocation_signer(parsed(signer.der()));
        }
        lab.refetch(Ok(indirect(signer, &[stranger.der().into(), lab.certificate(0), lab.certificate(2)])));
        assert_eq!((lab.cmts.revocation().revoked_modems, lab.state(1)), (revoked, "online(pt)".into()));
    }
}

#[test]
fn a_list_outlasts_its_url_until_the_next_has_answered_but_not_the_method() {
    let Some(ca) = authority(&PKI.manufacturer) else { return };
    let mut lab = fetching(1);
    ca.revoke(&lab.certificate(0));
    lab.refetch(Ok(ca.crl("-crldays 9")));
    let mut policy = Policy::default();
    policy.crl_urls = vec!["http://crl.example/moved".into()];
    for (uses_crl, fetches, state) in [(true, 1, "reject(pk)"), (false, 0, "online(pt)")] {
        policy.uses_crl = uses_crl;
        lab.cmts.set_revocation_policy(policy.clone());
        assert_eq!(lab.serve(|request| Err(request.url.into())), fetches);
        lab.restart(0);
        assert_eq!(lab.state(0), state);
    }
}

#[test]
fn only_a_plain_http_url_is_taken() {
    for url in ["http://a", "http://a.example:8080/x?y=1", "http://[::1]/x", "http://[::1]:80"] {
        assert_eq!(check_url(url.as_bytes()), Ok(()), "{url}");
    }
    let long = format!("http://a/{}", "x".repeat(247));
    for url in [
        "a/x",
        "https://a",
        "file:///x",
        "http://u:p@a",
        "http://:80",
        "http://a:0",
        "http://a:65536",
        "http://a/\n",
        "http://a/é",
        &long,
    ] {
        assert!(check_url(url.as_bytes()).is_err(), "{url}");
    }
}
