//! No bytes make a parser panic, and what is emitted parses back.

use std::net::IpAddr;

use proptest::collection::vec;
use proptest::prelude::*;
use sheath_testkit::seeded;
use sheath_wire::bpkm::*;
use sheath_wire::mac::{self, Element, FragmentControl, Header, Kind, Privacy};
use sheath_wire::packet::{Content, Datagram, Transport};
use sheath_wire::settings::Settings;
use sheath_wire::{KeySeq, MacAddr, Said, dhcp, l2tp, management, psp, tlv};

fn body() -> impl Strategy<Value = Body> {
    (0..12, vec(any::<u8>(), 0..200), 1..16384_u16, any::<u8>(), any::<IpAddr>(), any::<bool>()).prop_map(
        |(which, bytes, said, small, group, plus)| {
            let auth_sequence = KeySeq::wrapping(small);
            let identification = Identification {
                serial_number: b"123".to_vec(),
                manufacturer: [1, 2, 3],
                mac: MacAddr([small; 6]),
                public_key: bytes.clone(),
            };
            let fault = Fault::new(ErrorCode(small), &printable(&bytes[..bytes.len().min(128)]));
            let association =
                SaDescriptor { said: Said::new(said).unwrap(), kind: SaType::Static, suite: 0x300 };
            let tek = TekParameters {
                wrapped: bytes.clone(),
                lifetime: 9,
                sequence: auth_sequence,
                iv: vec![1; 8],
            };
            match which {
                0 => Body::AuthRequest(AuthRequest {
                    identification,
                    credentials: plus.then(|| Credentials { certificate: bytes, suites: vec![0x100, said] }),
                    saids: vec![said],
                }),
                1 => Body::AuthReply(AuthReply {
                    encrypted_key: bytes,
                    lifetime: said.into(),
                    sequence: auth_sequence,
                    associations: plus.then_some(association).into_iter().collect(),
                    sids: (!plus).then_some(association.said).into_iter().collect(),
                }),
                2 => Body::AuthReject(fault),
                3 => Body::KeyRequest { identification, auth_sequence, said },
                4 => {
                    let multicast = (!plus).then_some(small > 127);
                    Body::KeyReply(KeyReply { auth_sequence, said, multicast, teks: vec![tek.clone(), tek] })
                }
                5 => Body::KeyReject { auth_sequence, said, fault },
                6 => Body::AuthInvalid(fault),
                7 => Body::TekInvalid { auth_sequence, said, fault },
                8 => Body::AuthInfo { ca_certificate: bytes },
                9 => Body::MapRequest { identification, group },
                10 => Body::MapReply { group, association },
                _ => Body::MapReject { group, fault },
            }
        },
    )
}

#[test]
fn a_request_may_be_longer_than_a_response() {
    let parse = |body: Body, len: usize| {
        let mut bytes = Message { identifier: 1, body }.emit(None);
        let filler = (len + 4 - bytes.len() - 3) as u16;
        bytes.extend([[127].as_slice(), &filler.to_be_bytes(), &vec![0; filler.into()]].concat());
        bytes[2..4].copy_from_slice(&(len as u16).to_be_bytes());
        Message::parse(&bytes).map(|_| ())
    };
    let identification = Identification {
        serial_number: vec![],
        manufacturer: [0; 3],
        mac: MacAddr([2; 6]),
        public_key: vec![],
    };
    let credentials = Some(Credentials { certificate: vec![1; 1800], suites: vec![0x300] });
    let request = Body::AuthRequest(AuthRequest { identification, credentials, saids: vec![0] });
    let reject = Body::AuthReject(Fault::new(ErrorCode(1), ""));
    assert_eq!([parse(request.clone(), 1976), parse(reject.clone(), 1490)], [Ok(()); 2]);
    assert_eq!([parse(request, 1977), parse(reject, 1491)], [Err(Error::BadLength); 2]);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn bpkm_round_trips_and_any_damage_breaks_the_signature(
        body in body(), identifier: u8, at: prop::sample::Index, flip in 1..=255_u8
    ) {
        let key = AuthKey::generate(Version::BpiPlus, |secret| secret.fill(identifier));
        let signed = [7, 8, 9, 11].contains(&body.code());
        let message = Message { identifier, body };
        let mut bytes = message.emit(signed.then(|| key.upstream()));
        let (parsed, signature) = Message::parse(&bytes).unwrap();
        prop_assert_eq!(parsed, message);
        prop_assert_eq!(signature.verifies(key.upstream()), signed);

        let at = at.index(bytes.len());
        prop_assert!(Message::parse(&bytes[..at]).is_err());
        bytes[at] ^= flip;
        prop_assert!(!Message::parse(&bytes).is_ok_and(|(_, signature)| signature.verifies(key.upstream())));
    }

    #[test]
    fn mac_headers_round_trip(
        which in 0..4_usize, key: Option<u8>, id in 0..16384_u16, control: (bool, bool, u8), len in 0..2100_usize
    ) {
        let control = FragmentControl { first: control.0, last: control.1, sequence: control.2 & 15 };
        let element = [Element::Down, Element::Up, Element::Up2, Element::Fragment(control)][which];
        let kind = if which == 3 { Kind::Fragment } else { Kind::Packet };
        let privacy = Some(Privacy { element, key: key.map(KeySeq::wrapping), id });
        let frame = mac::frame(kind, privacy, &vec![0; len]);
        let header = Header::parse(&frame).unwrap();
        prop_assert_eq!((header.kind, header.privacy, header.frame_len()), (kind, privacy, frame.len()));
    }

    #[test]
    fn damaged_packets_never_reach_past_their_frame(
        address: IpAddr, ports in prop::sample::select(&[(68, 67), (67, 68), (546, 547), (547, 546)][..]),
        payload in vec(0..64_u8, 0..300), damage in vec((12..70_usize, any::<u8>()), 0..4), cut in 0..400_usize
    ) {
        let end = (MacAddr([2; 6]), address);
        let transport = Transport::Udp(ports.0, ports.1);
        let mut frame = Datagram { source: end, destination: end, tos: 0, transport }.to_frame(&payload);
        damage.iter().for_each(|&(at, byte)| frame.iter_mut().skip(at).take(1).for_each(|old| *old = byte));
        frame.truncate(cut);
        if let Ok(Content::Ip(ip)) = Content::parse(&frame) {
            prop_assert!(ip.payload.len() + 34 <= frame.len());
            prop_assert!(dhcp::Request::parse(&ip).is_none() || dhcp::Reply::parse(&ip).is_none());
            dhcp::Reply::parse(&ip).inspect(|reply| reply.for_each_lease(|lease| assert!(lease.prefix_len() > 0)));
        }
    }

    #[test]
    fn arbitrary_bytes_parse_within_bounds(bytes in vec(prop_oneof![any::<u8>(), 0..70_u8, 0..5_u8], 0..120)) {
        let within = |len: Option<usize>| len.unwrap_or(0) <= bytes.len();
        prop_assert!(within(Header::parse(&bytes).ok().map(|header| header.header_len.into())));
        prop_assert!(within(management::Management::parse(&bytes).map(|message| message.wire_len())));
        prop_assert!(within(l2tp::Session::parse(&bytes).ok().map(|(_, sublayer)| sublayer.len())));
        let segments = psp::Packet::parse(&bytes, psp::Table::Upstream);
        prop_assert!(within(segments.map(|segments| segments.map(|segment| segment.bytes.len()).sum())));
        if let Ok(Ok(settings)) = tlv::parse(&bytes).map(|tlvs| Settings::from_tlvs(&tlvs)) {
            prop_assert_eq!(settings.check(), Ok(()));
        }
    }
}
