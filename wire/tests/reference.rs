//! The formats against other people's files: the worked example, a capture, and configuration files.

use pcap_file::pcap::PcapReader;
use sheath_testkit::{shared_bytes, shared_json, unhex};
use sheath_wire::bpkm::{AuthKey, Body, KeyReply, Message, TekParameters, Version};
use sheath_wire::checksum::strip_crc;
use sheath_wire::l2tp::Session;
use sheath_wire::mac::{self, Header, Kind};
use sheath_wire::management::Management;
use sheath_wire::psp::{self, Table};
use sheath_wire::settings::{Settings, Timer};
use sheath_wire::{KeySeq, tlv};

#[test]
fn worked_example_messages_match_byte_for_byte() {
    let Some(example) = shared_json("vectors/spec-example.json") else { return };
    let example = &example["bpi_plus"];
    let key = AuthKey::new(Version::BpiPlus, &unhex(&example["auth_key"])).unwrap();
    let cases = [
        (&example["auth_info"], None),
        (&example["auth_request_with_bad_signature"]["message"], None),
        (&example["auth_reply"], None),
        (&example["key_request"], Some(key.upstream())),
        (&example["key_reply"], Some(key.downstream())),
    ];
    for (text, hmac_key) in cases {
        let bytes = unhex(text);
        let (message, signature) = Message::parse(&bytes).unwrap();
        assert_eq!(message.emit(hmac_key), bytes);
        assert_eq!(signature.verifies(key.upstream()), message.body.code() == 7);
        assert_eq!(signature.verifies(key.downstream()), message.body.code() == 8);
    }

    let teks = example["teks"].as_array().unwrap().iter().map(|tek| TekParameters {
        wrapped: key.wrap(&unhex(&tek["tek"])),
        lifetime: tek["lifetime"].as_u64().unwrap() as u32,
        sequence: KeySeq::wrapping(tek["sequence"].as_u64().unwrap() as u8),
        iv: unhex(&tek["iv"]),
    });
    let reply =
        KeyReply { auth_sequence: KeySeq::wrapping(7), said: 8800, multicast: None, teks: teks.collect() };
    let built = Message { identifier: 0x73, body: Body::KeyReply(reply) }.emit(Some(key.downstream()));
    assert_eq!(built, unhex(&example["key_reply"]));
}

#[test]
fn assembled_frames_parse_and_rebuild() {
    let Some(file) = shared_json("vectors/assembled-frames.json") else { return };
    for entry in file["frames"].as_array().unwrap() {
        let (name, bytes) = (entry["name"].as_str().unwrap(), unhex(&entry["frame"]));
        let header = Header::parse(&bytes).unwrap();
        assert_eq!(header.frame_len(), bytes.len(), "{name}");
        let body = header.body(&bytes).unwrap();
        if header.kind == Kind::Management {
            assert_eq!(Management::parse(strip_crc(body).unwrap()).unwrap().to_frame(), bytes, "{name}");
            continue;
        }
        let privacy = header.privacy.unwrap();
        assert_eq!((privacy.key, privacy.id), (Some(KeySeq::wrapping(2)), 0x2260), "{name}");
        if !["bp_down_then_ds_ehdr", "isolation_pdu"].contains(&name) {
            assert_eq!(mac::frame(header.kind, header.privacy, body), bytes, "{name}");
        }
    }
}

#[test]
fn remote_phy_capture_holds_203_good_frames() {
    let Some(capture) = shared_bytes("samples/captures/rphy-depi-psp.pcap") else { return };
    let mut reader = PcapReader::new(&capture[..]).unwrap();
    let mut types = std::collections::BTreeMap::new();
    while let Some(packet) = reader.next_packet() {
        let packet = packet.unwrap();
        let (session, sublayer) = Session::parse(packet.data()).unwrap();
        if session.id >> 16 != 0x43 {
            continue;
        }
        for segment in psp::Packet::parse(sublayer, Table::Downstream).unwrap() {
            assert!(segment.begins && segment.ends);
            let body = Header::parse(segment.bytes).unwrap().body(segment.bytes).unwrap();
            *types.entry(Management::parse(strip_crc(body).unwrap()).unwrap().message_type).or_insert(0) += 1;
        }
    }
    assert_eq!(types.values().sum::<i32>(), 203);
    assert_eq!((types[&3], types[&33]), (197, 4), "MAPs and MDDs");
}

#[test]
fn configuration_files_give_the_expected_settings() {
    let Some(expected) = shared_json("samples/configs/expected.json") else { return };
    for entry in expected["files"].as_array().unwrap() {
        let name = entry["file"].as_str().unwrap();
        let mut file = shared_bytes(&format!("samples/configs/{name}")).unwrap();
        let tlvs = tlv::parse(&file).unwrap();
        let kinds: Vec<u8> = tlvs.iter().map(|tlv| tlv.kind).collect();
        assert_eq!(entry["top_level_types"], sheath_testkit::Value::from(kinds), "{name}");
        assert!(tlv::cm_mic_ok(&file, &tlvs) && tlv::cmts_mic_ok(&tlvs, b"DOCSIS"), "{name}");
        assert!(!tlv::cmts_mic_ok(&tlvs, b"DOCSIs"), "{name}");

        // What was understood, written out again, is what the file says.
        let settings = Settings::from_tlvs(&tlvs).unwrap();
        let rewritten = settings.to_tlvs();
        let rewritten = tlv::parse(&rewritten).unwrap();
        for kind in [3, 17, 18, 35, 36, 37, 61, 63, 67] {
            let ours: Vec<_> = rewritten.iter().filter(|tlv| tlv.kind == kind).map(|tlv| tlv.value).collect();
            let theirs = entry["values"][kind.to_string()].as_array().into_iter().flatten().map(unhex);
            assert_eq!(ours, theirs.collect::<Vec<_>>(), "{name}, TLV {kind}");
        }
        let privacy_off = ["docsis1_0_basic.cm", "docsis1_1_simple.cm", "docsis20_no_snmp.cm"];
        assert_eq!(settings.privacy, !privacy_off.contains(&name), "{name}");
        match name {
            "docsis1_1_classifiers.cm" => assert_eq!(settings.timers.stated(Timer::TekGrace), Some(600)),
            "TLV63_SubMgmtControl6.cm" => assert_eq!(settings.max_cpe_ipv6, Some(20)),
            "TLV_36_SubscriberManagementCPEIPTable.cm" => {
                assert_eq!(settings.cpe_ipv4[0].to_string(), "10.11.0.1")
            }
            "TLV_61_SubMgmtCPEIPv6PrefixList.cm" => {
                assert_eq!(settings.cpe_ipv6_prefixes[0].to_string(), "5005::5:5/16");
            }
            _ => {}
        }

        let network_access = tlvs.iter().find(|tlv| tlv.kind == 3).unwrap().offset + 2;
        file[network_access] ^= 1;
        let tampered = tlv::parse(&file).unwrap();
        assert!(!tlv::cm_mic_ok(&file, &tampered) && !tlv::cmts_mic_ok(&tampered, b"DOCSIS"), "{name}");
    }
}
