//! The digests of DSx, DCC and DBC messages. The literal ones were made with Python's `hmac`.

use std::process::Command;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use proptest::collection::vec;
use proptest::prelude::*;
use sheath_testkit::{has_tool, seeded};
use sheath_wire::bpkm::{AuthKey, Version};
use sheath_wire::management::*;
use sheath_wire::registration::Part;
use sheath_wire::signed::{self, DbcRequest, Error};
use sheath_wire::{KeySeq, MacAddr, tlv};

const SEVEN: KeySeq = KeySeq::wrapping(7);
/// Each signed type, with its version and a body.
const MESSAGES: [(u8, u8, &str); 13] = [
    (DSA_REQ, 2, "1234 1807010200010601 07"),
    (DSA_RSP, 2, "1234 00"),
    (DSA_ACK, 2, "1234 00"),
    (DSC_REQ, 2, "1234 1809020400000009 060107"),
    (DSC_RSP, 2, "1234 00"),
    (DSC_ACK, 2, "1234 00"),
    (DSD_REQ, 2, "1234 0000 00000009"),
    (DCC_REQ, 2, "1234 010102"),
    (DCC_RSP, 2, "1234 b4"),
    (DCC_ACK, 2, "1234"),
    (DBC_REQ, 4, "1234 0101 3208 0103012345 020100"),
    (DBC_RSP, 4, "1234 00"),
    (DBC_ACK, 4, "1234"),
];

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// The AK of the standard's worked example.
fn key() -> AuthKey {
    AuthKey::new(Version::BpiPlus, &bytes("4e8527ffc412728e6184dec920b6e064f0bc0b75")).unwrap()
}

/// One fragment of a DBC-REQ, whose body has `len` bytes.
fn fragment(count: u8, number: u8, len: usize) -> Vec<u8> {
    let mut tlvs = Vec::new();
    tlv::put(&mut tlvs, 50, &vec![0; (len - 6) % 200]);
    (0..(len - 6) / 200).for_each(|_| tlv::put(&mut tlvs, 50, &[0; 198]));
    DbcRequest { transaction: 9, part: Part { count, number }, tlvs: &tlvs }.emit()
}

#[test]
fn each_side_signs_the_types_that_the_standard_lists() {
    let types = |signs: fn(u8) -> bool| (0..=255).filter(|&kind| signs(kind)).collect::<Vec<_>>();
    assert_eq!(types(signed::by_cmts), [15, 16, 17, 18, 19, 20, 21, 23, 25, 36, 38]);
    assert_eq!(types(signed::by_modem), [15, 16, 17, 18, 19, 20, 21, 24, 37]);
}

#[test]
fn the_digest_covers_the_fixed_fields_except_in_a_dbc_request() {
    assert_eq!(
        signed::sign(DSD_REQ, &bytes("1234 0000 00000009"), SEVEN, key().upstream()),
        Ok(bytes("1234 0000 00000009 1f0107 1b14b7e6e595d79c73e3a57792afd5b7505f66ce673a"))
    );
    let trailer = "1f0107 1b1475a3fc092bc74f4aab608690c4be2b054e40ae15";
    assert_eq!(
        signed::sign(DBC_REQ, &bytes("1234 0101 4b0100 4b0101"), SEVEN, key().downstream()),
        Ok(bytes(&format!("1234 0101 4b0100 4b0101 {trailer}")))
    );
    assert_eq!(
        signed::sign_dbc(
            &[bytes("1234 0201 4b0100 1f0102"), bytes("1234 0202 4b0101")],
            SEVEN,
            key().downstream()
        ),
        Ok(vec![bytes("1234 0201 4b0100"), bytes(&format!("1234 0202 4b0101 {trailer}"))])
    );
}

#[test]
fn a_full_dbc_request_gains_a_fragment() {
    let cases: [(&[usize], &[usize]); 5] = [
        (&[1469], &[1494]),
        (&[1470], &[1470, 29]),
        (&[1600, 1470], &[1600, 1495]),
        (&[1951], &[1976]),
        (&[900, 1952], &[900, 1952, 29]),
    ];
    for (before, after) in cases {
        let fragments: Vec<_> =
            (1..).zip(before).map(|(number, &len)| fragment(before.len() as u8, number, len)).collect();
        let mut fragments = signed::sign_dbc(&fragments, SEVEN, key().downstream()).unwrap();
        assert_eq!(fragments.iter().map(Vec::len).collect::<Vec<_>>(), after);
        let digest = signed::dbc_digest(&fragments).unwrap();
        assert!(digest.sequence == SEVEN && digest.verifies(key().downstream()));
        fragments[0][6] ^= 1;
        assert!(!signed::dbc_digest(&fragments).unwrap().verifies(key().downstream()));
    }
    let most: Vec<_> = (1..=255).map(|number| fragment(255, number, 1494)).collect();
    assert_eq!(signed::sign_dbc(&most, SEVEN, key().downstream()), Err(Error::TooLong));
    assert_eq!(signed::sign(DBC_REQ, &fragment(1, 1, 1952), SEVEN, key().downstream()), Err(Error::TooLong));
}

#[test]
fn fragments_must_be_one_whole_request_in_order() {
    let cases: [&[&str]; 5] =
        [&[], &["00090201"], &["00090202", "00090201"], &["00090201", "00080202"], &["000901"]];
    for texts in cases {
        let fragments: Vec<_> = texts.iter().map(|text| bytes(text)).collect();
        assert_eq!(signed::sign_dbc(&fragments, SEVEN, key().downstream()), Err(Error::Fragments));
        assert_eq!(signed::dbc_digest(&fragments).unwrap_err(), Error::Fragments);
    }
    assert_eq!(signed::sign(DBC_REQ, &bytes("00090202"), SEVEN, key().downstream()), Err(Error::Fragments));
}

#[test]
fn a_missing_or_misplaced_digest_is_named() {
    let digest = format!("1b14{}", "00".repeat(20));
    let cases = [
        ("1234".to_owned(), "the message ends within its fixed fields"),
        ("123400 1f0107".to_owned(), "TLV 27 is missing"),
        (format!("123400 {digest}"), "TLV 31 is missing"),
        (format!("123400 1f0110 {digest}"), "TLV 31 is malformed, repeated or out of place"),
        (format!("123400 1f0107 1f0107 {digest}"), "TLV 31 is malformed, repeated or out of place"),
        (format!("123400 1f0107 {digest} ff00"), "TLV 27 is malformed, repeated or out of place"),
        ("123400 1f0107 1b00".to_owned(), "TLV 27 is malformed, repeated or out of place"),
        ("123400 1f0107 1b1400".to_owned(), "TLV 27 at byte 3 runs past the end"),
    ];
    for (body, reason) in cases {
        assert_eq!(signed::digest(DSA_RSP, &bytes(&body)).unwrap_err().to_string(), reason);
    }
    assert_eq!(signed::digest(DSD_RSP, &[0; 40]).unwrap_err(), Error::UnsignedType(22));
}

#[test]
fn tshark_finds_the_sequence_and_digest_of_every_signed_type() {
    if !has_tool("tshark") {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let header = PcapHeader { datalink: DataLink::DOCSIS, ..Default::default() };
    let mut writer = PcapWriter::with_header(&file, header).unwrap();
    let expected = MESSAGES.map(|(message_type, version, body)| {
        let body = &signed::sign(message_type, &bytes(body), SEVEN, key().downstream()).unwrap();
        let frame = Management { destination: MacAddr([2; 6]), source: MacAddr([4; 6]), message_type, body }
            .to_frame();
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame).unwrap()).unwrap();
        let sequence = if (DCC_REQ..=DCC_ACK).contains(&message_type) { "7" } else { "07" };
        format!("{message_type} {version} {sequence} {}", hex::encode(&body[body.len() - 20..]))
    });

    let fields = "mgmt.type mgmt.version tlv.key_seq tlv.hmac_digest dccreq.key_seq_num \
        dccreq.hmac_digest dccrsp.key_seq_num dccrsp.hmac_digest dccack.key_seq_num dccack.hmac_digest";
    let mut tshark = Command::new("tshark");
    tshark.arg("-nr").arg(file.path()).args([
        "-Y",
        "docsis.hcs.status == 1 && !_ws.malformed",
        "-T",
        "fields",
    ]);
    let output = tshark.args(fields.split(' ').map(|field| format!("-edocsis_{field}"))).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    let lines = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
    assert_eq!(lines.collect::<Vec<_>>(), expected);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn signing_again_replaces_the_digest_and_any_damage_breaks_it(
        (message_type, _, body) in prop::sample::select(&MESSAGES[..]),
        more in vec((any::<u8>(), vec(any::<u8>(), 0..30)), 0..5), at: prop::sample::Index, flip in 1..=255_u8
    ) {
        let (key, mut body) = (key(), bytes(body));
        more.iter().for_each(|(kind, value)| tlv::put(&mut body, *kind, value));
        let stale = signed::sign(message_type, &body, SEVEN.next(), key.upstream()).unwrap();
        let mut fresh = signed::sign(message_type, &body, SEVEN, key.downstream()).unwrap();
        prop_assert_eq!(&signed::sign(message_type, &stale, SEVEN, key.downstream()).unwrap(), &fresh);
        let digest = signed::digest(message_type, &fresh).unwrap();
        prop_assert!(digest.sequence == SEVEN && digest.verifies(key.downstream()) && !digest.verifies(key.upstream()));

        let at = at.index(fresh.len());
        let passes = |body: &[u8]| signed::digest(message_type, body).is_ok_and(|digest| digest.verifies(key.downstream()));
        prop_assert!(!passes(&fresh[..at]));
        fresh[at] ^= flip;
        prop_assert_eq!(passes(&fresh), message_type == DBC_REQ && at < 2);
    }
}
