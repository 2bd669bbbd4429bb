//! `sheath inspect`, on other people's files and on captures that Wireshark's tools have rewritten.

use serde_json::json;
use sheath_testkit::{Value, has_tool, shared, shared_bytes, shared_json, unhex};
use sheath_wire::checksum::{crc, hcs};
use sheath_wire::management::Management;
use sheath_wire::mic::{self, Algorithm};
use sheath_wire::packet::{Datagram, Transport};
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
    let (destination, source) = (MacAddr([2; 6]), MacAddr([4; 6]));
    let frame = |message_type| Management { destination, source, message_type, body: &[0; 4] }.to_frame();
    place.write("a", pcap(143, &[15, 22, 25, 36].map(frame)));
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

fn pcap(link: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link].map(u32::to_le_bytes).concat();
    let record = |packet: &Vec<u8>| {
        [[0, 0, packet.len() as u32, packet.len() as u32].map(u32::to_le_bytes).concat(), packet.clone()]
            .concat()
    };
    header.into_iter().chain(packets.iter().flat_map(record)).collect()
}

/// L2TPv3 over IPv6 on VLAN 7, from the core or to it.
fn tunnelled(is_from_core: bool, session: u32, payload: &[u8]) -> Vec<u8> {
    let mut ends = ["2001:db8::1", "2001:db8::2"].map(|ip| (MacAddr([2; 6]), ip.parse().unwrap()));
    ends.rotate_left(usize::from(!is_from_core));
    let datagram = Datagram { source: ends[0], destination: ends[1], tos: 0, transport: Transport::Raw(115) };
    let frame = datagram.to_frame(&[&session.to_be_bytes(), payload].concat());
    [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat()
}

#[test]
fn a_real_set_up_is_explained_as_tshark_reads_it() {
    let (place, Some(capture)) = (Place::new(), shared_bytes("samples/captures/rphy-l2tpv3-control.pcap"))
    else {
        return;
    };
    place.write("a", capture);
    let control = &place.run("sheath inspect a --json").json()["control"];
    let summary = |it: &Value| {
        json!([it["core_id"], it["device_id"], it["subtype"], it["channels"][0]["type"], it["state"]])
    };
    let expected = [
        json!([1, 0x43_0000, 4, "SC-QAM", "up"]),
        json!([2, 0x43_0001, 4, "SC-QAM", "up"]),
        json!([3, 0x64_0000, 6, "ATDMA", "up"]),
        json!([5, 0xd4_0000, 13, "ATDMA", "up"]),
        json!([6, 0xb4_0000, 11, "ATDMA", "up"]),
        json!([7, 0x84_0000, 8, "ATDMA", "up"]),
    ];
    assert_eq!(control["sessions"].as_array().unwrap().iter().map(summary).collect::<Vec<_>>(), expected);
    let second = &control["sessions"][1];
    assert_eq!(
        json!(["type", "channels", "flows", "mtu", "device_mtu"].map(|name| &second[name])),
        json!(["PSP", [{ "port": 0, "type": "SC-QAM", "index": 1, "tag": 0 }], [{ "id": 0, "dscp": 0 }], 2000, 9216])
    );
    let text = place.run("sheath inspect a").ok();
    assert!(
        text.contains("SC-QAM upstream data") && text.contains("port 0, type SC-QAM, index 1, tag 0"),
        "{text}"
    );
    if !has_tool("tshark") {
        return;
    }
    let pairs = [
        ("avp.message_type", "/type_number"),
        ("ccid", "/connection"),
        ("Ns", "/ns"),
        ("Nr", "/nr"),
        ("avp.local_session_id", "/attributes/local_id"),
        ("avp.remote_session_id", "/attributes/remote_id"),
        ("avp.assigned_control_conn_id", "/attributes/connection_id"),
        ("avp.host_name", "/attributes/host_name"),
        ("avp.receive_window_size", "/attributes/receive_window"),
        ("avp.layer2_specific_sublayer", "/attributes/sublayer"),
    ];
    let fields = pairs.map(|(field, _)| format!("-e l2tp.{field}")).join(" ");
    let line = |message: &Value| {
        let cell = |(field, pointer): (&str, &str)| match message.pointer(pointer) {
            Some(id) if field == "ccid" => format!("{:#010x}", id.as_u64().unwrap()),
            value => value.map(|value| value.to_string().replace('"', "")).unwrap_or_default(),
        };
        pairs.map(cell).join("\t") + "\n"
    };
    let ours: String = control["messages"].as_array().unwrap().iter().map(line).collect();
    assert_eq!(ours, place.run(&format!("tshark -r a -T fields {fields}")).ok());
}

#[test]
fn sessions_end_and_a_strangers_text_stays_text() {
    let message = |is_from_core, ns: u8, kind: u8, avps: &[(u16, u8, &[u8])]| {
        let avp = |&(vendor, kind, value): &(u16, u8, &[u8])| {
            [&[0x80, 6 + value.len() as u8][..], &vendor.to_be_bytes(), &[0, kind], value].concat()
        };
        let avps: Vec<u8> = [(0, 0, &[0, kind][..])].iter().chain(avps).flat_map(avp).collect();
        let header = [0xc8, 3, 0, 12 + avps.len() as u8, 0, 0, 0, 9, 0, ns, 0, 0];
        tunnelled(is_from_core, 0, &[&header, &avps[..]].concat())
    };
    let request =
        |ns, id| message(true, ns, 10, &[(0, 63, &[0, 0, 0, id]), (4491, 4, &[9]), (9, 9, &[0xab])]);
    let reply = message(false, 0, 11, &[(0, 63, &[0, 0, 0, 2]), (0, 64, &[0, 0, 0, 1])]);
    let mut packets = vec![
        request(0, 1),
        request(1, 2),
        reply.clone(),
        // Both ends have an ID 2, and this is the device's.
        message(false, 1, 16, &[(0, 63, &[0, 0, 0, 2]), (0, 64, &[0, 0, 0, 1]), (0, 71, &[0, 1])]),
        reply,
        request(0, 1),
        message(true, 2, 14, &[(0, 63, &[0, 0, 0, 2]), (0, 1, b"\0\x02\0\x05\x1b[2J\ngone\xff")]),
        tunnelled(true, 0, &[0xc8, 3, 0, 99]),
    ];
    let place = Place::new();
    let states = |packets: &[Vec<u8>]| {
        place.write("a", pcap(1, packets));
        let control = place.run("sheath inspect a --json").json()["control"].take();
        (
            control["sessions"].as_array().unwrap().iter().map(|it| it["state"].clone()).collect::<Value>(),
            control,
        )
    };
    let (before, control) = states(&packets);
    assert_eq!(json!([before, control["messages"][4]["repeated"]]), json!([["up", "closed"], true]));
    assert_eq!(
        control["messages"][0]["attributes"]["other"],
        json!([{ "vendor": 4491, "type": 4, "value": "09" }, { "vendor": 9, "type": 9, "value": "ab" }])
    );
    let text = place.run("sheath inspect a").ok();
    assert!(
        text.contains("code 2, error 5, message ?[2J?gone") && text.contains("the message is cut short"),
        "{text}"
    );
    packets.extend(vec![message(true, 3, 6, &[]); 1000]);
    packets.push(message(false, 2, 4, &[]));
    let (after, control) = states(&packets);
    assert_eq!(json!([after, control["not_listed"]]), json!([["closed", "closed"], 9]));
}

#[test]
fn the_longest_control_message_makes_a_line_of_bounded_length() {
    let avps =
        [&[0x80, 8, 0, 0, 0, 0, 0, 1][..], &[&[3, 0xff, 0, 0, 0, 7][..], &[b'a'; 1017]].concat().repeat(63)]
            .concat();
    let header = [[0xc8, 3], (12 + avps.len() as u16).to_be_bytes()].concat();
    let place = Place::new();
    place.write("a", pcap(1, &[tunnelled(true, 0, &[&header[..], &[0; 8], &avps].concat())]));
    let text = place.run("sheath inspect a").ok();
    assert!(text.matches("6161...").count() == 63 && text.len() < 10_000, "{text}");
}

#[test]
fn a_dsid_is_followed_across_sessions_and_tags() {
    let frame = |element: &[u8]| {
        let covered = [&[1, element.len() as u8, 0, 64 + element.len() as u8], element].concat();
        [&covered[..], &hcs(&covered), &[2; 60], &crc(&[2; 60])].concat()
    };
    let [zero, one, two, five] = [0, 1, 2, 5].map(|number| frame(&[0x85, 1, 0x23, 0x45, 0, number]));
    let packet = |session, sequence, pieces: &[(u8, u8, &[u8])]| {
        let table = pieces.iter().flat_map(|&(marks, tag, bytes)| [marks, bytes.len() as u8, tag, 0]);
        let header = [0x40, pieces.len() as u8, 0, sequence].into_iter().chain(table);
        tunnelled(
            true,
            session,
            &header.chain(pieces.iter().flat_map(|it| it.2.to_vec())).collect::<Vec<_>>(),
        )
    };
    let packets = [
        packet(1, 0, &[(0xc0, 0, &zero), (0x80, 3, &one[..20])]),
        packet(2, 0, &[(0xc0, 0, &two)]),
        packet(1, 1, &[(0xc0, 0, &frame(&[0x83, 0, 0, 9])), (0x40, 3, &one[20..]), (0xc0, 3, &five)]),
        packet(2, 1, &[(0xc0, 0, &frame(&[0x85, 0x11, 0x23, 0x45, 0, 0]))]),
    ];
    let place = Place::new();
    place.write("a", pcap(1, &packets));
    let found = place.run("sheath inspect a --json").json();
    let (first, names) = (
        &found["pseudowires"][0],
        ["dsid", "frames", "sequenced", "out_of_order", "missing", "sequence_changes"],
    );
    assert_eq!(
        json!([found["mac_frames"], found["bad_crc"], first["source"], first["vlan"], first["tags"]]),
        json!([6, 0, "2001:db8::1", 7, { "0": 2, "3": 2 }])
    );
    let rows = [0, 1].map(|row| names.map(|name| found["dsids"][row][name].as_u64().unwrap()));
    assert_eq!(rows, [[9, 1, 0, 0, 0, 0], [0x12345, 5, 5, 1, 2, 1]]);
}
