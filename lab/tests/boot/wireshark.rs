//! tshark decodes all that crosses the cable as modems boot.

use std::process::Command;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use sheath_control::config::EaePolicy;
use sheath_lab::modem_file;
use sheath_wire::mic::Method;
use sheath_wire::settings::Settings;
use sheath_wire::uepi::{SEGMENT_HEADER_LEN, SegmentHeader};
use sheath_wire::{l2tp, mac, psp};
use tempfile::NamedTempFile;

use crate::harness::*;
use crate::transactions::run_all;

/// The MAC frames on the cable. Segments are joined, since tshark reads none.
fn frames(lab: &Lab) -> Vec<Vec<u8>> {
    let (mut frames, mut stream) = (Vec::new(), Vec::new());
    for (hop, packet) in &lab.seen {
        let (table, place) = match hop {
            Hop::CableUp => (psp::Table::Upstream, 1),
            Hop::CableDown => (psp::Table::Downstream, 0),
            _ => continue,
        };
        let sublayer = l2tp::Session::parse(packet).unwrap().1;
        let bytes = psp::Packet::parse(sublayer, table).unwrap().nth(place).unwrap().bytes;
        let is_segment = *hop == Hop::CableUp && bytes.first_chunk().and_then(SegmentHeader::parse).is_some();
        stream.extend(&bytes[if is_segment { SEGMENT_HEADER_LEN } else { 0 }..]);
        if mac::Header::parse(&stream).unwrap().frame_len() == stream.len() {
            frames.push(std::mem::take(&mut stream));
        }
    }
    frames
}

pub(crate) fn capture(frames: &[Vec<u8>]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    let header = PcapHeader { datalink: DataLink::DOCSIS, ..Default::default() };
    let mut writer = PcapWriter::with_header(&file, header).unwrap();
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap()).unwrap();
    }
    file
}

/// For each frame that passes `filter`, its `fields` joined by spaces.
pub(crate) fn decode(file: &NamedTempFile, filter: &str, fields: &str) -> Vec<String> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-nr").arg(file.path()).args(["-o", "udp.check_checksum:TRUE", "-Y", filter, "-T", "fields"]);
    let output = tshark.args(fields.split(' ').flat_map(|field| ["-e", field])).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    // Since 4.2, tshark spells out its booleans.
    let text = String::from_utf8(output.stdout).unwrap().replace("True", "1").replace("False", "0");
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn tshark_reads_each_message_of_a_boot_and_each_signed_one() {
    if !sheath_testkit::has_tool("tshark") {
        return;
    }
    let mut lab = Lab::new(EaePolicy::Off);
    for generation in GENERATIONS {
        // tshark cannot see into encrypted fragments.
        let config = sheath_modem::Config { framing: sheath_modem::Framing::Segments, ..config(generation) };
        let (mac, modem) = (config.identity.mac, lab.rig.plant.add_booting(config, generation));
        lab.server.provision(mac, modem_file(&Settings::default(), &[], b"another", Method::Legacy));
        lab.boot(modem);
        lab.server.provision(mac, file(generation, &Settings::default(), &[]));
        lab.boot(modem);
        run_all(&mut lab, modem);
    }
    let frames = frames(&lab);
    let file = capture(&frames);
    let read = |filter, fields| decode(&file, filter, fields);
    assert_eq!(
        read("docsis.hcs.status == 1 && !_ws.malformed && !_ws.expert", "frame.number").len(),
        frames.len()
    );

    let ranging =
        read("docsis_rngreq || docsis_bintrngreq", "docsis_mgmt.type docsis_bintrngreq.capflags.encrypt");
    assert_eq!(ranging, ["4", "4", "34 1", "34 1", "34 1", "34 1"]);
    assert_eq!(read("docsis_mdd", "docsis_mdd.early_authentication_and_encryption"), ["0"]);
    let classes = read("dhcp.option.dhcp == 3", "dhcp.option.vendor_class_id");
    let versions: Vec<_> = classes.iter().map(|class| &class[..10]).step_by(2).collect();
    assert_eq!(versions, ["docsis1.1:", "docsis3.0:", "docsis3.1:"]);
    let provisioning =
        "dhcp.option.dhcp dhcp.file arp.opcode tftp.opcode tftp.source_file tftp.block _ws.col.Protocol";
    let expected = [
        "1 DHCP",
        "2 modem.cfg DHCP",
        "3 DHCP",
        "5 modem.cfg DHCP",
        "1 ARP",
        "2 ARP",
        "UDP",
        "TIME",
        "1 modem.cfg TFTP",
        "3 1 TFTP",
        "4 1 TFTP",
    ];
    assert_eq!(read("udp.checksum.status == 1 || arp", provisioning), expected.repeat(6));

    // Each modem first has a file under the wrong secret, with the legacy MIC.
    let request =
        "docsis_mgmt.type docsis_vsif.gex.extended_cmts_mic_hmac_type docsis_tlv.mcap.ext_pkt_len_sup_cap";
    assert_eq!(read("docsis_tlv.cmtsmic", request), ["6", "6", "44", "44 1", "44 2000", "44 2 2000"]);
    let response =
        "docsis_regrsp.respnse docsis_regrspmp.response docsis_tlv.sflow.sid docsis_tlv.sid.enc.map.sid";
    let [old, middle, new] = [0, 1, 2].map(|modem| format!("0 {}", lab.modem(modem).sid()));
    assert_eq!(read("docsis_regrsp || docsis_regrspmp", response), ["11", &old, "11", &middle, "11", &new]);
    assert_eq!(read("docsis_regack", "docsis_regack.respnse"), ["0"; 5]);

    let has_digest = "docsis_tlv.hmac_digest || docsis_dccreq.hmac_digest || docsis_dccrsp.hmac_digest || docsis_dccack.hmac_digest";
    let (legacy, bonding) = ("15 16 17 18 19 20 21 23 24 24 25", "36 37 38 36 37 38");
    assert_eq!(
        read(has_digest, "docsis_mgmt.type").join(" "),
        [legacy, legacy, bonding, legacy, bonding].join(" ")
    );
}
