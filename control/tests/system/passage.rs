//! What passes between the cable port and the MAC software, and what may not.

use std::fs::File;

use pcap_file::pcap::PcapReader;
use sheath_control::channels::ServiceGroup;
use sheath_dataplane::DropReason::*;
use sheath_wire::arp::Arp;
use sheath_wire::packet::{Datagram, Transport};

use crate::harness::*;

/// The core's address in the capture, then the device's.
fn captured_ends(group: &mut ServiceGroup) {
    group.ends = ["10.100.102.72", "10.100.102.10"].map(|end| end.parse().unwrap());
}

fn with_mac_port(group: fn(&mut ServiceGroup)) -> Lab {
    Lab::new(Setup { mac_port: true, group, ..Setup::default() })
}

fn from_core(source: &str, transport: Transport, payload: &[u8]) -> Vec<u8> {
    let (source, destination) = ((CMTS, source.parse().unwrap()), (ROUTER, "192.0.2.2".parse().unwrap()));
    Datagram { source, destination, tos: 0, transport }.to_frame(payload)
}

#[test]
fn a_real_control_connection_passes_both_ways_byte_for_byte() {
    let Some(path) = sheath_testkit::shared("samples/captures/rphy-l2tpv3-control.pcap") else { return };
    let (mut lab, mut capture) =
        (with_mac_port(captured_ends), PcapReader::new(File::open(path).unwrap()).unwrap());
    let (mut from_device, mut from_core) = (Vec::new(), 0);
    while let Some(packet) = capture.next_packet() {
        let frame = packet.unwrap().data().to_vec();
        if frame[26..30] == [10, 100, 102, 10] {
            lab.inject_upstream(std::slice::from_ref(&frame));
            from_device.push(frame);
        } else {
            assert_eq!(lab.packets_of(|lab| lab.inject_from_mac_software(&frame)), [frame]);
            from_core += 1;
        }
    }
    assert_eq!((from_device.len(), from_core), (20, 14));
    assert_eq!(lab.to_mac_software, Some(from_device));
}

#[test]
fn the_mac_software_cannot_send_on_sheaths_sessions() {
    let mut lab = with_mac_port(|_| {});
    let (l2tp, udp) = (Transport::Raw(115), Transport::Udp(1701, 1701));
    let on_session = |id: u8| from_core("192.0.2.1", l2tp, &[0, 0, 0, id, 0x40, 0, 0, 0]);
    let tagged =
        |frame: Vec<u8>, tags: usize| [&frame[..12], &[0x81, 0, 0, 5].repeat(tags), &frame[12..]].concat();
    let refused = [
        on_session(1),
        tagged(on_session(1), 1),
        tagged(on_session(1), 2),
        from_core("192.0.2.1", l2tp, &[0, 0, 0]),
        from_core("192.0.2.1", udp, &[0, 3, 0, 0, 0, 0, 0, 1, 0x40, 0, 0, 0]),
        from_core("192.0.2.1", Transport::Raw(4), &on_session(1)[14..]),
        from_core("192.0.2.9", l2tp, &[0, 0, 0, 1, 0x40, 0, 0, 0]),
    ];
    for (number, frame) in refused.iter().enumerate() {
        assert_eq!(lab.packets_of(|lab| lab.inject_from_mac_software(frame)).len(), 0, "case {number}");
    }
    assert!(lab.drops().keys().eq(&[BadManagement, OwnSession]), "{:?}", lab.drops());
    let gcp = from_core("192.0.2.1", Transport::Tcp { ports: (8190, 40000), flags: 0x10 }, b"gcp");
    for frame in [on_session(0), on_session(3), gcp] {
        assert_eq!(lab.packets_of(|lab| lab.inject_from_mac_software(&frame)), [frame]);
    }
    let channel = sheath_control::channels::Channel::new(2, 3, 0, 38);
    lab.cmts.edit_service_group(IF_INDEX, sheath_control::channels::Edit::SetChannel(channel)).unwrap();
    assert!(lab.packets_of(|lab| lab.inject_from_mac_software(&on_session(3))).is_empty());
}

#[test]
fn the_mac_software_hears_only_the_arp_answers_that_it_may_have_asked_for() {
    let mut lab = with_mac_port(|_| {});
    let request = Arp::request(CMTS, lab.link.local_ip, lab.link.remote_ip).to_frame().to_vec();
    assert_eq!(lab.to_mac_software, Some(vec![]));
    lab.inject_from_mac_software(&request);
    let heard = lab.to_mac_software.take().unwrap();
    assert_eq!(
        heard.iter().map(|frame| &frame[12..22]).collect::<Vec<_>>(),
        [[8, 6, 0, 1, 8, 0, 6, 4, 0, 2]]
    );
}
