//! The formats with which a simulated modem boots.

use proptest::collection::vec;
use proptest::prelude::*;
use sheath_wire::management::{B_INIT_RNG_REQ, INIT_RNG_REQ, MDD, RNG_REQ, RNG_RSP};
use sheath_wire::packet::{Content, Datagram, Transport};
use sheath_wire::{MacAddr, Sid, bootp, dhcp, ranging, tftp};

const CLIENT: MacAddr = MacAddr([2, 0, 0, 0, 0, 7]);

#[test]
fn a_dhcp_file_name_may_be_an_option_and_options_may_fill_the_fixed_fields() {
    let mut bytes = bootp::Message::new(bootp::ACK, 9, CLIENT).emit();
    bytes[243..247].copy_from_slice(&[52, 1, 3, 255]);
    bytes[108..115].copy_from_slice(&[67, 4, b'c', b'f', b'g', 0, 255]);
    bytes[44..51].copy_from_slice(&[4, 4, 10, 0, 0, 1, 255]);
    let message = bootp::Message::parse(&bytes).unwrap();
    assert_eq!((&message.file[..], message.word(4)), (&b"cfg"[..], Some([10, 0, 0, 1])));
    // A client cannot acknowledge.
    bytes[0] = 1;
    assert_eq!(bootp::Message::parse(&bytes), None);
}

#[test]
fn tftp_and_ranging_from_literal_bytes() {
    use ranging::Message::*;
    use tftp::Packet;
    assert_eq!(Packet::parse(b"\0\x01a.cfg\0OCTET\0blksize\x001448\0"), Some(Packet::Read(b"a.cfg")));
    assert_eq!(Packet::parse(b"\0\x01a.cfg\0netascii\0"), None);
    assert_eq!(Packet::parse(b"\0\x05\0\x01no\0"), Some(Packet::Error(1, b"no")));
    assert_eq!(Packet::parse(&[&[0, 3, 0, 1][..], &[0; 513]].concat()), None);
    let parse = ranging::Message::parse;
    assert_eq!(parse(INIT_RNG_REQ, &[0, 0, 1, 1]), Some(Request));
    assert_eq!(parse(RNG_REQ, &[0, 7, 1, 0]), None, "station maintenance is no new modem");
    assert_eq!(parse(B_INIT_RNG_REQ, &[0x80, 1, 1, 1]), Some(BondedRequest { eae: false }));
    assert_eq!(parse(RNG_RSP, &[0, 7, 1, 2, 1, 0, 5, 1, 3]), Sid::new(7).map(Success));
    assert_eq!(parse(RNG_RSP, &[0, 7, 1, 5, 1, 2]), None);
    assert_eq!(parse(MDD, &[0, 1, 1, 1]), Some(Descriptor { eae: false }));
}

fn messages() -> impl Strategy<Value = bootp::Message> {
    let options = vec((1..50_u8, vec(any::<u8>(), 0..40)), 0..6);
    (1..=8_u8, any::<u32>(), any::<[u32; 3]>(), vec(1..=255_u8, 0..128), options).prop_map(
        |(kind, transaction, addresses, file, options)| {
            let mut message = bootp::Message::new(kind, transaction, CLIENT);
            [message.client_ip, message.your_ip, message.next_server] = addresses.map(Into::into);
            (message.file, message.options) = (file, options);
            message
        },
    )
}

proptest! {
    #![proptest_config(sheath_testkit::seeded(500))]

    #[test]
    fn dhcp_comes_back_and_the_snooper_reads_it_alike(message in messages()) {
        let bytes = message.emit();
        prop_assert_eq!(bootp::Message::parse(&bytes), Some(message.clone()));
        let reply = dhcp::Reply::V4(&bytes);
        prop_assert_eq!((reply.client(), reply.transaction()), (Some(CLIENT), Some(message.transaction)));
        prop_assert_eq!(reply.confirms_lease(), message.kind == bootp::ACK);
    }

    #[test]
    fn damaged_dhcp_is_refused_or_can_be_written_again(
        message in messages(),
        damage in vec((0..300_usize, prop_oneof![any::<u8>(), Just(52), 1..4_u8]), 1..12),
        len in 200..600_usize,
    ) {
        let mut bytes = message.emit();
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        bytes.truncate(len);
        if let Some(read) = bootp::Message::parse(&bytes) {
            prop_assert!(bootp::Message::parse(&read.emit()).is_some_and(|again| again.kind == read.kind));
        }
    }

    #[test]
    fn whatever_tftp_parses_comes_back(opcode in 0..7_u8, rest in vec(0..3_u8, 0..8), mode: bool) {
        let bytes = [&[0, opcode][..], &rest, if mode { b"\0octet\0" } else { b"" }].concat();
        if let Some(packet) = tftp::Packet::parse(&bytes) {
            let written = packet.emit();
            prop_assert!(bytes.starts_with(&written));
            prop_assert_eq!(tftp::Packet::parse(&written), Some(packet));
        }
    }

    #[test]
    fn whatever_ranging_parses_comes_back(
        kind in prop::sample::select(vec![RNG_REQ, RNG_RSP, INIT_RNG_REQ, MDD, B_INIT_RNG_REQ]),
        fixed in vec(prop_oneof![Just(0), any::<u8>()], 0..5),
        tlvs in vec((4..7_u8, 0..3_u8, 0..4_u8), 0..3),
    ) {
        let body: Vec<u8> = fixed.into_iter().chain(tlvs.into_iter().flat_map(<[u8; 3]>::from)).collect();
        if let Some(message) = ranging::Message::parse(kind, &body) {
            let (kind, body) = message.emit();
            prop_assert_eq!(ranging::Message::parse(kind, &body), Some(message));
        }
    }

    #[test]
    fn a_udp_payload_ends_where_its_header_says(payload in vec(any::<u8>(), 0..20), stated in 0..40_u8) {
        let end = (CLIENT, [10, 0, 0, 1].into());
        let datagram = Datagram { source: end, destination: end, tos: 0, transport: Transport::Udp(1, 2) };
        let mut frame = datagram.to_frame(&payload);
        frame[39] = stated;
        let Ok(Content::Ip(ip)) = Content::parse(&frame) else { panic!("it is IP") };
        let expected = usize::from(stated).checked_sub(8).and_then(|len| payload.get(..len));
        prop_assert_eq!(ip.udp(), expected.map(|payload| (1, 2, payload)));
    }
}
