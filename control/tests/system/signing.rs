//! What passes between modems and the `mac` port: registration, and the signed messages.

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use sheath_dataplane::DropReason::*;
use sheath_wire::MacAddr;
use sheath_wire::checksum::strip_crc;
use sheath_wire::management::*;
use sheath_wire::registration::Request;
use sheath_wire::settings::Settings;
use sheath_wire::tlv;

use crate::harness::*;
use crate::peer::*;

const UPSTREAM_PAD: u8 = 0x5c;
const DOWNSTREAM_PAD: u8 = 0x3a;

/// `body` with TLVs 31 and 27, made by OpenSSL from the AK alone. The digest leaves out the first `skipped` bytes.
fn signed(peer: &Peer, pad: u8, body: &[u8], skipped: usize) -> Vec<u8> {
    let (sequence, ak) = peer.keys.last().unwrap();
    let key = PKey::hmac(&openssl::sha::sha1(&[&[pad; 64], ak.secret()].concat())).unwrap();
    let body = [body, &[31, 1, sequence.get()]].concat();
    let mut signer = openssl::sign::Signer::new(MessageDigest::sha1(), &key).unwrap();
    [&body[..], &[27, 20], &signer.sign_oneshot_to_vec(&body[skipped..]).unwrap()].concat()
}

fn keyed() -> (Lab, Peer) {
    let mut lab = Lab::new(Setup { mac_port: true, ..Setup::default() });
    let mut peer = Peer::new(identity(0), sid(1));
    let mut placement = peer.ranged();
    placement.settings = Some(Settings::default());
    lab.place(placement).unwrap();
    peer.authorize(&mut lab).unwrap();
    peer.fetch(&mut lab);
    (lab, peer)
}

fn from_mac_software(lab: &mut Lab, destination: MacAddr, message_type: u8, body: &[u8]) {
    lab.on_cable.clear();
    let pdu = Management { destination, source: CMTS, message_type, body }.to_pdu();
    lab.inject_from_mac_software(strip_crc(&pdu).unwrap());
}

/// The type and body of each message that the MAC software has got since the last call.
fn relayed(lab: &mut Lab) -> Vec<(u8, Vec<u8>)> {
    let messages = lab.to_mac_software.replace(Vec::new()).unwrap();
    let parsed = messages.iter().map(|message| Management::parse(message).unwrap());
    parsed.map(|message| (message.message_type, message.body.to_vec())).collect()
}

fn body_of(message_type: u8) -> Vec<u8> {
    let fixed: &[u8] = match message_type {
        DSD_REQ => &[0x80, 1, 0, 0, 0, 0, 0, 9],
        DBC_REQ => &[0x80, 1, 1, 1],
        DSA_REQ | DSC_REQ | DCC_REQ | DCC_ACK | DBC_ACK => &[0x80, 1],
        _ => &[0x80, 1, 0],
    };
    [fixed, &[24, 4, 1, 2, 0, 7]].concat()
}

#[test]
fn messages_going_down_get_their_digest() {
    let (mut lab, peer) = keyed();
    for kind in (DSA_REQ..=DSD_REQ).chain([DCC_REQ, DCC_ACK, DBC_REQ, DBC_ACK]) {
        from_mac_software(&mut lab, peer.identity.mac, kind, &body_of(kind));
        let skipped = if kind == DBC_REQ { 4 } else { 0 };
        assert_eq!(peer.answers(&lab), [(kind, signed(&peer, DOWNSTREAM_PAD, &body_of(kind), skipped))]);
    }
    from_mac_software(&mut lab, peer.identity.mac, DSD_RSP, &[0x80, 1, 0, 0]);
    assert_eq!(peer.answers(&lab), [(DSD_RSP, vec![0x80, 1, 0, 0])], "it has no digest");

    from_mac_software(&mut lab, identity(1).mac, DSA_REQ, &body_of(DSA_REQ));
    assert_eq!((lab.on_cable.len(), lab.drops()), (0, [(CannotSign, 1)].into()));
}

#[test]
fn one_digest_covers_all_the_fragments_of_a_dbc_req() {
    let (mut lab, peer) = keyed();
    let (first, last) = ([0x80, 1, 2, 1, 50, 1, 7], [0x80, 1, 2, 2, 51, 1, 8]);
    from_mac_software(&mut lab, peer.identity.mac, DBC_REQ, &first);
    from_mac_software(&mut lab, peer.identity.mac, DBC_REQ, &last);
    let whole = signed(&peer, DOWNSTREAM_PAD, &[50, 1, 7, 51, 1, 8], 0);
    assert_eq!(peer.answers(&lab), [(DBC_REQ, first.to_vec()), (DBC_REQ, [&last, &whole[6..]].concat())]);
}

#[test]
fn messages_coming_up_pass_only_with_the_right_digest() {
    let (mut lab, peer) = keyed();
    let (kinds, mut dropped) = ((DSA_REQ..=DSD_REQ).chain([DCC_RSP, DBC_RSP]), 0);
    for kind in kinds {
        let good = signed(&peer, UPSTREAM_PAD, &body_of(kind), 0);
        assert!(peer.exchange(&mut lab, kind, &good).is_empty());
        assert_eq!(relayed(&mut lab), [(kind, good.clone())]);

        let changed = [&[0x81], &good[1..]].concat();
        for bad in [body_of(kind), changed, signed(&peer, DOWNSTREAM_PAD, &body_of(kind), 0)] {
            let codes: Vec<_> =
                peer.exchange(&mut lab, kind, &bad).iter().map(|(kind, body)| (*kind, body[2])).collect();
            let refusal = matches!(kind, DSA_REQ | DSC_REQ | DSD_REQ).then_some((kind + 1, 11));
            dropped += 1;
            assert_eq!((codes, relayed(&mut lab)), (refusal.into_iter().collect(), vec![]));
        }
        lab.advance(SECOND);
    }
    assert_eq!(lab.drops(), [(BadDigest, dropped)].into());
}

#[test]
fn the_mac_software_gets_only_an_accepted_registration_less_what_no_mic_covers() {
    let mut lab = Lab::new(Setup { mac_port: true, ..Setup::default() });
    let peer = Peer::new(identity(0), sid(1));
    lab.place(peer.ranged()).unwrap();
    assert_eq!((peer.register(&mut lab, &Settings::default(), b"wrong"), relayed(&mut lab)), (11, vec![]));

    let mut file = Settings::default().to_tlvs();
    tlv::sign(&mut file, SECRET);
    let request = |tlvs: &[u8]| Request { sid: 1, part: None, tlvs }.emit();
    let (kind, forged) = request(&[&[63, 2, 0, 99][..], &file, &[14, 6, 2, 0, 0, 0, 0, 7]].concat());
    assert!(peer.exchange(&mut lab, kind, &forged).is_empty(), "the MAC software answers");
    assert_eq!(relayed(&mut lab), [request(&file)]);
}

#[test]
fn one_modem_cannot_acknowledge_a_registration_for_another() {
    let (mut lab, peer) = keyed();
    Peer::new(identity(1), peer.sid).exchange(&mut lab, REG_ACK, &[0, 2, 1]);
    peer.exchange(&mut lab, REG_ACK, &[0, 1, 0]);
    assert_eq!((relayed(&mut lab), lab.drops()), (vec![(REG_ACK, vec![0, 1, 0])], [(WrongSid, 1)].into()));
}
