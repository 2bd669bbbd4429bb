//! DSx, DCC and DBC. Sheath and the modem each check the other's digests.

use serde_json::json;
use sheath_control::config::EaePolicy;
use sheath_modem::Generation;
use sheath_wire::checksum::crc;
use sheath_wire::management::*;
use sheath_wire::{Sid, l2tp, mac, psp};

use crate::harness::*;

fn online(generation: Generation) -> Lab {
    let mut lab = Lab::new(EaePolicy::Ranging);
    lab.add(generation);
    lab.boot(0);
    lab
}

/// Runs one transaction of each kind, of which the stand-in knows two. Returns how many that was.
pub(crate) fn run_all(lab: &mut Lab, modem: usize) -> u64 {
    let flow = u32::from(lab.add_flow(modem).unwrap().get()).to_be_bytes();
    assert!(lab.modem(modem).config().sids.len() == 2 && lab.carries_traffic(modem));
    lab.tell(modem, DSC_REQ, &[&[0x90, 1, 24, 9, 2, 4][..], &flow, &[6, 1, 2]].concat());
    lab.tell(modem, DSC_ACK, &[0x90, 1, 0]);
    lab.tell(modem, DSD_REQ, &[[0x90, 2, 0, 0], flow].concat());
    assert_eq!(lab.modem(modem).config().sids.len(), 1);
    lab.tell(modem, DCC_REQ, &[0x90, 3, 1, 1, 1]);
    lab.tell(modem, DCC_ACK, &[0x90, 3]);
    if lab.add_dsid(modem).is_none() {
        return 4;
    }
    lab.tell(modem, DBC_REQ, &[0x90, 4, 2, 1, 50, 8, 1, 3, 0, 0, 7, 2, 1, 0]);
    lab.tell(modem, DBC_REQ, &[0x90, 4, 2, 2, 50, 8, 1, 3, 0, 0, 8, 2, 1, 0]);
    6
}

#[test]
fn every_kind_is_signed_and_checked_both_ways_under_each_ak() {
    for (generation, kinds) in GENERATIONS.into_iter().zip([4, 6, 6]) {
        let mut lab = online(generation);
        assert_eq!(run_all(&mut lab, 0), kinds);
        let answers =
            lab.seen.iter().filter(|(hop, _)| *hop == Hop::ToMac).map(|(_, message)| type_of(message));
        let expected = [DSA_RSP, DSC_RSP, DSD_RSP, DCC_RSP, DCC_RSP, DBC_RSP, DBC_RSP];
        assert_eq!(answers.skip(3).collect::<Vec<_>>(), expected[..kinds as usize + 1]);
        lab.rig.plant.with_modem(0, 0, |modem| modem.reauthorize(0));
        lab.settle();
        run_all(&mut lab, 0);
        assert_eq!((lab.record(0).transactions, lab.record(0).bad_digests), (2 * kinds, 0));
        assert_eq!(lab.drops(), [""; 0]);
    }
}

fn last_to_mac(lab: &Lab) -> (u8, &[u8]) {
    let message =
        Management::parse(&lab.seen.iter().rfind(|(hop, _)| *hop == Hop::ToMac).unwrap().1).unwrap();
    (message.message_type, message.body)
}

#[test]
fn a_modem_may_ask_for_a_flow_itself() {
    for generation in GENERATIONS {
        let mut lab = online(generation);
        lab.rig.plant.with_modem(0, 0, |modem| modem.request_flow(0));
        lab.settle();
        assert!(matches!(last_to_mac(&lab), (DSA_REQ, [0, 1, 24, ..])));
        let (mac, primary) = (lab.modem(0).mac(), lab.modem(0).sid());
        let line = json!({ "version": 1, "op": "add-modem", "modem": { "mac": mac, "sids": [primary, 99], "previous_sid": primary } });
        assert!(lab.rig.control.request(line.to_string().as_bytes()));
        lab.tell(0, DSA_RSP, &[0, 1, 0, 24, 10, 2, 4, 0, 0, 0, 99, 3, 2, 0, 99]);
        assert!(matches!(last_to_mac(&lab), (DSA_ACK, [0, 1, 0, ..])));
        assert!(lab.modem(0).config().sids.len() == 2 && lab.carries_traffic(0));
    }
}

#[test]
fn sheath_refuses_a_request_under_the_wrong_key_and_signs_the_refusal() {
    let mut lab = online(Generation::Docsis11);
    let request = lab.rig.plant.with_modem(0, 0, |modem| {
        modem.request_flow(0);
        modem.poll_message().unwrap()
    });
    let (message_type, mut body) = request;
    *body.last_mut().unwrap() ^= 1;
    let forged = Management { destination: CMTS, source: lab.modem(0).mac(), message_type, body: &body };
    lab.rig.plant.send_burst(lab.modem(0).sid(), &forged.to_frame());
    lab.wait(5000);
    // The modem believes the refusal: it acknowledges it, and does not ask again.
    let heard = lab.seen.iter().filter(|(hop, _)| *hop == Hop::ToMac).map(|(_, message)| type_of(message));
    assert_eq!(heard.skip(3).collect::<Vec<_>>(), [DSA_ACK]);
    assert_eq!((lab.record(0).transactions, lab.record(0).bad_digests), (0, 0));
    assert_eq!(lab.drops(), ["bad-digest"]);
}

/// Changes the last byte of the digest in a downstream packet of this type, and mends the CRC.
fn forge(packet: &mut [u8], message_type: u8) {
    let sublayer = l2tp::Session::parse(packet).unwrap().1;
    let frame = psp::Packet::parse(sublayer, psp::Table::Downstream).unwrap().next().unwrap().bytes;
    let pdu = mac::Header::parse(frame).unwrap().body(frame).unwrap();
    if Management::parse(pdu).is_some_and(|message| message.message_type == message_type) {
        let (start, end) = (packet.len() - pdu.len(), packet.len() - 4);
        packet[end - 1] ^= 1;
        let crc = crc(&packet[start..end]);
        packet[end..].copy_from_slice(&crc);
    }
}

#[test]
fn a_modem_refuses_a_wrong_digest_and_the_sid_is_taken_back() {
    let mut lab = online(Generation::Docsis30);
    lab.meddler = Box::new(|hop, packet| {
        [DSA_REQ, DBC_REQ].into_iter().filter(|_| hop == Hop::CableDown).for_each(|kind| forge(packet, kind));
        true
    });
    lab.add_flow(0).and(lab.add_dsid(0)).unwrap();
    assert_eq!((lab.record(0).transactions, lab.record(0).bad_digests), (0, 2));
    assert_eq!(lab.status(0).unwrap()["sids"], json!([lab.modem(0).sid()]));
}

#[test]
fn each_message_of_a_dsa_may_be_lost_once_and_one_that_is_never_answered_is_undone() {
    for lost in [DSA_REQ, DSA_RSP, DSA_ACK] {
        let (mut lab, mut is_first) = (online(Generation::Docsis31), true);
        lab.meddler = Box::new(move |hop, message| {
            !(matches!(hop, Hop::ToMac | Hop::FromMac)
                && type_of(message) == lost
                && std::mem::take(&mut is_first))
        });
        let sid = lab.add_flow(0).unwrap();
        assert_eq!(lab.record(0).transactions, 0);
        lab.wait(5000);
        assert_eq!((lab.record(0).transactions, lab.modem(0).config().sids.last()), (1, Some(&sid)));
        assert!(lab.carries_traffic(0));
    }
    let mut lab = online(Generation::Docsis31);
    lab.meddler = Box::new(|hop, _| hop != Hop::FromMac);
    let sids = |lab: &mut Lab| {
        serde_json::from_value::<Vec<Sid>>(lab.status(0).unwrap()["sids"].take()).unwrap().len()
    };
    lab.add_flow(0).unwrap();
    assert_eq!(sids(&mut lab), 2);
    lab.wait(5000);
    assert_eq!(sids(&mut lab), 1);
}
