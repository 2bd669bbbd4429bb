//! `sheath inspect`, on other people's files and on captures that Wireshark's tools have rewritten.

use serde_json::json;
use sheath_testkit::{has_tool, shared, shared_bytes, shared_json, unhex};
use sheath_wire::management::Management;
use sheath_wire::mic::{self, Algorithm};
use sheath_wire::{MacAddr, tlv};

use crate::support::*;

#[test]
fn modem_configuration_files_have_their_mics_checked() {
    let (place, Some(expected)) = (Place::new(), shared_json("samples/configs/expected.json")) else {
        return;
    };
    for entry in expected["files"].as_array().unwrap() {
        let mut file = shared_bytes(&format!("samples/configs/{}", entry["file"].as_str().unwrap())).unwrap();
        place.write("a", &file);
        let found = place.run("sheath inspect a --secret DOCSIS --json").json();
        let types: Vec<_> = found["tlvs"].as_array().unwrap().iter().map(|tlv| tlv["type"].clone()).collect();
        assert_eq!(
            json!([found["cm_mic_ok"], found["cmts_mic_ok"], types]),
            json!([true, true, entry["top_level_types"]])
        );
        assert_eq!(place.run("sheath inspect a --secret other --json").json()["cmts_mic_ok"], false);
        assert!(place.run("sheath inspect a --json").json().get("cmts_mic_ok").is_none());
        file[2] ^= 1;
        place.write("a", &file);
        assert!(
            place
                .run("sheath inspect a")
                .ok()
                .lines()
                .any(|line| line.starts_with("CM MIC right") && line.ends_with("no"))
        );
        place.write("a", &file[..file.len() - 9]);
        place.run("sheath inspect a").fails(2, "cut short");
    }
}

#[test]
fn an_extended_mic_is_named_with_what_it_leaves_out() {
    let place = Place::new();
    let settings =
        [&[3, 1, 1, 19, 4, 0, 0, 1, 2, 20, 4, 10, 0, 0, 7, 63, 2, 0, 9, 64, 1, 0, 59, 16][..], &[0x20; 16]];
    let summary = |secret: &str| {
        let found = place.run(&format!("sheath inspect a --json{secret}")).json();
        json!(["cmts_mic_ok", "mic_method", "explicit_digest_ok", "ignored"].map(|name| &found[name]))
    };
    let mut file = settings.concat();
    mic::sign_extended(&mut file, b"one", Algorithm::Mmh, &[3, 19, 59, 63], false);
    place.write("a", &file);
    assert_eq!(summary(" --secret one"), json!([true, "implicit-mmh", null, [20, 64]]));
    assert_eq!(summary(" --secret two"), json!([false, "implicit-mmh", null, [20, 64]]));
    assert_eq!(summary(""), json!([null, "implicit-mmh", null, [20, 64]]));
    let text = place.run("sheath inspect a").ok();
    for shown in ["; TLV 64 (static multicast session)\n", " 258\n", " 10.0.0.7\n", ":2020:2020\n"] {
        assert!(text.contains(shown), "{text}");
    }

    let mut file = settings.concat();
    mic::sign_extended(&mut file, b"one", Algorithm::Md5, &[63], true);
    place.write("a", &file);
    assert_eq!(summary(" --secret one"), json!([true, "explicit-md5", true, [64]]));
    file[18] ^= 1;
    place.write("a", &file);
    assert_eq!(summary(" --secret one"), json!([true, "explicit-md5", false, [63, 64]]));

    let mut file = vec![3, 1, 1, 20, 1, 0, 43, 7, 8, 3, 255, 255, 255, 6, 0];
    tlv::sign(&mut file, b"one");
    place.write("a", &file);
    let text = place.run("sheath inspect a").ok();
    assert!(text.contains("TLV 43.6.1 is missing") && text.contains("TLV 20 has 1 bytes"), "{text}");
}

#[test]
fn a_packetcable_file_is_not_misread() {
    let place = Place::new();
    let object = [&[64, 1, 4, 0x30, 0x82, 1, 0][..], &[0; 256]].concat();
    place.write("a", [&[254, 1, 1], &object[..], &[254, 1, 255]].concat());
    place.run("sheath inspect a").fails(2, "is a PacketCable MTA's configuration");
    place.write("a", [&[3, 1, 1], &object[..]].concat());
    place.run("sheath inspect a").fails(2, "type 64 with a two-byte length");
}

#[test]
fn dynamic_messages_are_named_in_a_capture() {
    let place = Place::new();
    let mut capture: Vec<u8> =
        [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 143_u32].map(u32::to_le_bytes).concat();
    for message_type in [15, 22, 25, 36] {
        let (destination, source) = (MacAddr([2; 6]), MacAddr([4; 6]));
        let frame = Management { destination, source, message_type, body: &[0; 4] }.to_frame();
        capture.extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        capture.extend(frame);
    }
    place.write("a", &capture);
    assert_eq!(
        place.run("sheath inspect a --json").json()["kinds"],
        json!({ "DSA-REQ": 1, "DSD-RSP": 1, "DCC-ACK": 1, "DBC-REQ": 1 })
    );
}

#[test]
fn a_certificate_reads_the_same_however_it_was_saved() {
    let (place, Some(folder)) = (Place::new(), shared("samples/certs")) else { return };
    let text = |name: &str| {
        place
            .run(&format!(
                "openssl x509 -text -inform der -in {}/cablelabs-test-{name}.der",
                folder.display()
            ))
            .ok()
    };
    let clean =
        place.run(&format!("sheath inspect {}/cablelabs-test-cvc-ca.der --json", folder.display())).json();
    assert_eq!(
        json!([clean["certificates"][0]["rsa_bits"], clean["certificates"][0]["role"]]),
        json!([3072, "CA"])
    );
    let windows = format!("\u{feff}{}", text("cvc-ca").replace('\n', "\r\n"));
    for saved in [
        text("cvc-ca").into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
    ] {
        place.write("a", saved);
        assert_eq!(place.run("sheath inspect a --json").json(), clean);
    }
    place.write("a", ["cvc-leaf", "cvc-ca", "root-ca"].map(text).concat());
    let chain = place.run("sheath inspect a --json").json();
    assert_eq!(
        [0, 1, 2].map(|place| chain["certificates"][place]["signed_by"].as_u64()),
        [2, 3, 3].map(Some)
    );
    assert_eq!(chain["certificates"][0]["expires"], "2026-08-15");
}

#[test]
fn pseudowires_are_found_in_either_format_and_damage_is_counted() {
    let (place, Some(mut capture)) = (Place::new(), shared_bytes("samples/captures/rphy-depi-psp.pcap"))
    else {
        return;
    };
    let counts = |file: &str| {
        let found = place.run(&format!("sheath inspect {file} --json")).json();
        ["mac_frames", "bad_hcs", "bad_crc"].map(|name| found[name].as_u64().unwrap())
    };
    place.write("a", &capture);
    let found = place.run("sheath inspect a --json").json();
    let carried = found["pseudowires"]
        .as_array()
        .unwrap()
        .iter()
        .map(|wire| (wire["id"].as_u64().unwrap(), wire["carries"].as_str().unwrap()));
    assert!(
        carried.eq([(0x43_0000, "depi-psp"), (0x43_0001, "depi-psp"), (0xd4_0000, "uepi-map")]),
        "{found}"
    );
    assert_eq!((counts("a"), &found["kinds"]), ([203, 0, 0], &json!({ "MAP": 197, "MDD": 4, "UCD": 2 })));
    if has_tool("editcap") {
        place.run("editcap -F pcapng a b").ok();
        place.run("editcap -F nsecpcap -C 14 -T rawip a c").ok();
        assert_eq!([counts("b"), counts("c")], [[203, 0, 0]; 2]);
    }
    // A MAC header follows the session ID by eight bytes.
    let headers: Vec<usize> = (0..capture.len())
        .filter(|&at| capture[at..].starts_with(&[0, 0x43, 0, 0, 0x40, 1]))
        .map(|at| at + 12)
        .collect();
    capture[headers[0] + 4] ^= 1;
    capture[headers[1] + 30] ^= 1;
    place.write("a", &capture);
    assert_eq!(counts("a"), [202, 1, 1]);
    place.write("a", &capture[..capture.len() - 5]);
    assert!(place.run("sheath inspect a").ok().contains("cut short or damaged after packet 399"));
}

#[test]
fn frames_in_mpeg_transport_packets_count_as_tshark_counts_them() {
    let (place, Some(file)) = (Place::new(), shared_json("vectors/assembled-frames.json")) else { return };
    let frames: Vec<Vec<u8>> =
        file["frames"].as_array().unwrap().iter().map(|entry| unhex(&entry["frame"])).collect();
    let session = sheath_wire::l2tp::Session {
        source: [192, 0, 2, 1].into(),
        destination: [192, 0, 2, 2].into(),
        id: 7,
    };
    let (mut dump, mut sequence) = (String::new(), 0_u8);
    for frame in &frames {
        for (number, piece) in [&[0][..], frame].concat().chunks(184).enumerate() {
            let mut packet = [
                &[
                    0x40,
                    0,
                    0,
                    sequence,
                    0x47,
                    if number == 0 { 0x5f } else { 0x1f },
                    0xfe,
                    0x10 | sequence & 15,
                ],
                piece,
            ]
            .concat();
            packet.resize(4 + 188, 0xff);
            let packet = session.template(Default::default(), Default::default()).packet(&packet);
            dump +=
                &format!("0000{}\n", packet.iter().map(|byte| format!(" {byte:02x}")).collect::<String>());
            sequence += 1;
        }
    }
    place.write("dump", dump);
    if !has_tool("tshark") {
        return;
    }
    place.run("text2pcap dump a").ok();
    let options = [
        "-o",
        "l2tp.cookie_size:None",
        "-o",
        "l2tp.l2_specific:DOCSIS DMPT-Specific",
        "-d",
        "l2tp.pw_type==0,mp2t",
    ];
    let theirs =
        Ran::of(place.command("tshark -r a -T fields -e docsis.hcs.status").args(options).output().unwrap())
            .ok();
    let ours = place.run("sheath inspect a --json").json();
    assert_eq!(json!([ours["mac_frames"], theirs.matches('1').count()]), json!([frames.len(), frames.len()]));
    assert_eq!(
        json!([ours["pseudowires"][0]["carries"], ours["bad_crc"], ours["incomplete"]]),
        json!(["depi-mpt", 0, 0])
    );
}

#[test]
fn other_files_are_refused_with_the_cause() {
    let place = Place::new();
    let cases: [(&[u8], &str); 6] = [
        (&[3, 1, 1].repeat(100_000), "larger than 256 KiB"),
        (b"", "is empty"),
        (b"Main { NetworkAccess 1; }\n", "encoded, binary file"),
        (b"\x1f\x8b\x08\0", "compressed"),
        (b"-----BEGIN CERTIFICATE-----\nAAAA", "damaged PEM"),
        (b"\xd4\xc3\xb2\xa1\x02", "damaged capture header"),
    ];
    for (bytes, cause) in cases {
        place.write("a", bytes);
        place.run("sheath inspect a").fails(2, cause);
    }
    place.run("sheath inspect /dev/zero").fails(2, "larger than 64 MiB");
    place.run("sheath inspect absent").fails(2, "absent cannot be read");
}
