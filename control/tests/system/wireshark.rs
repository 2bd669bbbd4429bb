//! tshark decodes the frames that Sheath and its modems send.

use std::process::Command;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use sheath_control::AuthReset;
use sheath_control::config::MulticastRow;
use sheath_modem::{Config, Framing};
use sheath_wire::bpkm::SaType;
use sheath_wire::settings::Settings;
use sheath_wire::{Suite, l2tp, psp};

use crate::harness::*;

/// For each frame that passes `filter`, its `fields` joined by spaces.
pub(crate) fn decode(frames: &[Vec<u8>], filter: &str, fields: &[&str]) -> Vec<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer =
        PcapWriter::with_header(&file, PcapHeader { datalink: DataLink::DOCSIS, ..Default::default() })
            .unwrap();
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap()).unwrap();
    }
    let mut tshark = Command::new("tshark");
    tshark
        .arg("-nr")
        .arg(file.path())
        .args(["-Y", filter, "-T", "fields"])
        .args(fields.iter().flat_map(|field| ["-e", field]));
    let output = tshark.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    // Since 4.2, tshark spells out its booleans.
    String::from_utf8(output.stdout)
        .unwrap()
        .replace("True", "1")
        .replace("False", "0")
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect()
}

/// Runs the lab, keeping the payload of each upstream burst.
fn record(lab: &mut Lab, bursts: &mut Vec<Vec<u8>>) {
    loop {
        let packets = lab.take_upstream();
        for packet in &packets {
            let sublayer = l2tp::Session::parse(packet).unwrap().1;
            bursts.push(
                psp::Packet::parse(sublayer, psp::Table::Upstream).unwrap().nth(1).unwrap().bytes.to_vec(),
            );
        }
        lab.inject_upstream(&packets);
        if !lab.answer_once() && packets.is_empty() {
            return;
        }
    }
}

#[test]
fn tshark_reads_every_message_as_it_was_meant() {
    if !sheath_testkit::has_tool("tshark") {
        return;
    }
    let (mut lab, mut bursts) = (Lab::new(Setup { mtu: 9000, ..Setup::default() }), Vec::new());
    let (groups, said) = ("239.0.0.0/8".parse::<ipnet::IpNet>().unwrap().into(), sid(9000).into());
    lab.cmts
        .set_multicast_row(
            IF_INDEX,
            1,
            Some(MulticastRow { groups, said, kind: SaType::Dynamic, suite: Suite::Des56 }),
        )
        .unwrap();
    lab.plant.add(Config { sids: vec![sid(1)], framing: Framing::Frames, ..modem(0, &Settings::default()) });
    let mac = lab.plant.modem(0).mac();
    let mut step = |lab: &mut Lab, act: &dyn Fn(&mut Lab)| {
        act(lab);
        record(lab, &mut bursts);
    };
    step(&mut lab, &|lab| lab.plant.with_modem(0, 0, |modem| modem.restart(0)));
    let sequences = lab.plant.modem(0).tek_sequences(sid(1).into());
    step(&mut lab, &|lab| assert!(lab.plant.send(0, sid(1), &[from_host(host(1), "10.0.0.1", UDP, b"up")])));
    step(&mut lab, &|lab| lab.inject_downstream(&[to_host(host(1), "10.0.0.1", UDP, b"down")]));
    step(&mut lab, &|lab| lab.plant.with_modem(0, 0, |modem| modem.join(0, [239, 1, 2, 3].into())));
    step(&mut lab, &|lab| lab.cmts.set_multicast_member(IF_INDEX, said, mac, true).unwrap());
    step(&mut lab, &|lab| lab.plant.with_modem(0, 0, |modem| modem.join(0, [239, 1, 2, 3].into())));
    step(&mut lab, &|lab| lab.cmts.set_multicast_member(IF_INDEX, said, mac, false).unwrap());
    step(&mut lab, &|lab| lab.cmts.trust_mut().set_hot_listed(mac, true));
    step(&mut lab, &|lab| lab.cmts.reset_authorization(mac, AuthReset::SendAuthInvalid).unwrap());
    let frames = [bursts, lab.on_cable].concat();

    assert_eq!(
        decode(&frames, "docsis.hcs.status == 1 && !_ws.malformed", &["frame.number"]).len(),
        frames.len()
    );
    assert_eq!(
        decode(
            &frames,
            "docsis_regreq || docsis_regrsp",
            &["docsis_regreq.sid", "docsis_regrsp.sid", "docsis_regrsp.respnse"]
        ),
        ["1", "1 0"]
    );
    let (older, newer) = (sequences[0].get(), sequences[1].get());
    let privacy =
        ["docsis.ehdr.type", "docsis.ehdr.keyseq", "docsis.bpi_en", "docsis.ehdr.sid", "docsis.ehdr.said"];
    assert_eq!(
        decode(&frames, "docsis.ehdr.keyseq", &privacy),
        [format!("3 {newer} 1 1"), format!("4 {older} 1 1")]
    );

    let attributes = ["macaddr", "keyseq", "said", "keylife", "cryptosuite", "satype", "errcode", "ipaddr"]
        .map(|name| format!("docsis_bpkm.attr.{name}"));
    let fields: Vec<&str> =
        ["docsis_bpkm.code"].into_iter().chain(attributes.iter().map(String::as_str)).collect();
    let mut messages = decode(&frames, "docsis_bpkm.code", &fields);
    messages.retain(|message| !message.starts_with("8 ") || !message.contains(" 9000 "));
    // Only later versions of tshark read the modem's list of suites.
    messages.iter_mut().for_each(|message| *message = message.replace(" 0x0100,0x0200,0x0300,0x0400", ""));
    let expected = [
        "12".to_owned(),
        format!("4 {mac} 1"),
        format!("7 {mac} 1 1"),
        format!("13 {mac} 239.1.2.3"),
        format!("13 {mac} 239.1.2.3"),
        format!("7 {mac} 1 9000"),
        format!("7 {mac} 1 9000"),
        format!("4 {mac} 1"),
        "5 1 1 604800 0x0300 0".into(),
        format!("8 1,{older},{newer} 1 21600,43200"),
        "15 7 239.1.2.3".into(),
        "14 9000 0x0100 2 239.1.2.3".into(),
        "11 1 9000 4".into(),
        "9 1 9000 2".into(),
        "10 3".into(),
        "6 6".into(),
    ];
    assert_eq!(messages, expected);
}
