//! Each refusal is the DOCSIS event of its kind.

use sheath_control::AuthReset;
use sheath_control::notice::Level::{self, *};
use sheath_wire::bpkm::{AuthKey, Version};
use sheath_wire::settings::Settings;
use sheath_wire::{KeySeq, tlv};

use crate::harness::*;
use crate::peer::*;

type Case = (fn(&mut Lab, &mut Peer), &'static [(u32, Level)]);

fn register(lab: &mut Lab, extra: &[u8], secret: &[u8]) {
    let mut tlvs = [&Settings::default().to_tlvs(), extra].concat();
    tlv::sign(&mut tlvs, secret);
    assert_ne!(Peer::new(identity(0), sid(9)).register_signed(lab, &tlvs), 0);
}

#[test]
fn events_have_the_standards_ids_and_levels() {
    let cases: [Case; 16] = [
        (|lab, _| register(lab, &[], b"another secret"), &[(73_000_500, Warning)]),
        (|lab, _| register(lab, &[18, 2, 0, 1], SECRET), &[(73_000_401, Warning)]),
        (|lab, _| register(lab, &[19, 4, 0, 0, 0, 1], SECRET), &[(73_000_400, Warning)]),
        (|lab, _| register(lab, &[29, 1, 0], SECRET), &[(66_010_100, Warning)]),
        (|lab, _| register(lab, &[17, 6, 1, 4, 0, 0, 0, 0], SECRET), &[(66_010_200, Warning)]),
        (|lab, _| _ = Peer::new(identity(1), sid(2)).authorize(lab), &[(66_030_110, Information)]),
        (
            |lab, peer| {
                peer.identity.certificate.pop();
                _ = peer.authorize(lab);
            },
            &[(66_030_108, Error)],
        ),
        (
            |lab, peer| {
                lab.epoch = None;
                _ = peer.authorize(lab);
            },
            &[(66_030_109, Warning)],
        ),
        (
            |lab, peer| {
                let mut request = peer.request();
                request.saids = vec![77];
                _ = peer.authorize_with(lab, request);
            },
            &[(66_030_104, Warning)],
        ),
        (
            |lab, peer| {
                let mut request = peer.request();
                request.credentials.as_mut().unwrap().suites.clear();
                _ = peer.authorize_with(lab, request);
            },
            &[(66_030_300, Warning), (66_030_108, Error)],
        ),
        (
            |lab, peer| lab.cmts.reset_authorization(peer.identity.mac, AuthReset::SendAuthInvalid).unwrap(),
            &[(66_030_205, Warning)],
        ),
        (
            |lab, peer| _ = peer.ask_key(lab, 1, KeySeq::wrapping(9), &peer.keys[0].1.clone()),
            &[(66_030_206, Warning)],
        ),
        (
            |lab, peer| {
                _ = peer.ask_key(lab, 1, peer.keys[0].0, &AuthKey::new(Version::BpiPlus, &[7; 20]).unwrap())
            },
            &[(66_030_207, Warning)],
        ),
        (|lab, peer| _ = peer.ask_for(lab, 99), &[(66_050_103, Warning)]),
        (
            |lab, peer| {
                peer.fetch(lab);
                lab.cmts.reset_teks(IF_INDEX, sid(1).into()).unwrap();
            },
            &[(66_050_206, Warning)],
        ),
        (|lab, peer| _ = peer.ask_map(lab, "239.1.1.1"), &[(66_060_510, Information)]),
    ];
    for (cause, expected) in cases {
        let mut lab = Lab::new(Setup::default());
        let mut peer = Peer::authorized(&mut lab, 0);
        cause(&mut lab, &mut peer);
        let notices = lab.cmts.take_notices();
        assert_eq!(
            notices.iter().map(|notice| (notice.id, notice.level)).collect::<Vec<_>>(),
            expected,
            "{notices:?}"
        );
        assert!(notices.iter().all(|notice| notice.text.starts_with("CM-MAC=02:cb:00:00:00:0")));
    }
}
