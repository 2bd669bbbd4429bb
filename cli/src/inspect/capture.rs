//! Reads a capture twice: once to find what each pseudowire carries, and once to count its frames.

use std::collections::BTreeMap;
use std::io::{Read, Seek};
use std::net::IpAddr;

use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use serde_json::{Value, json};
use sheath_wire::packet::Content;
use sheath_wire::vlan;

use super::control::{self, Control};
use super::dsids::{self, Dsids, Origin};
use super::frames::Tally;
use super::pseudowire::{Carriage, Pseudowire};
use crate::table::{Columns, fields, tables};

const L2TP: u8 = 115;
/// Packets of any further sessions count as other traffic.
const MAX_PSEUDOWIRES: usize = 4096;

const SUMMARY: Columns = &[
    ("Capture", "/format"),
    ("Warning", "/warning"),
    ("Packets", "/packets"),
    ("L2TPv3 control", "/control_packets"),
    ("Other traffic", "/other_packets"),
    ("MAC frames", "/mac_frames"),
    ("By kind", "/kinds"),
    ("Encrypted", "/encrypted"),
    ("Bad HCS", "/bad_hcs"),
    ("Bad CRC", "/bad_crc"),
    ("Other bad headers", "/bad_header"),
    ("Incomplete", "/incomplete"),
];
const PSEUDOWIRES: Columns = &[
    ("From", "/source"),
    ("To", "/destination"),
    ("VLAN", "/vlan"),
    ("Session", "/id"),
    ("Carries", "/carries"),
    ("Packets", "/packets"),
    ("Gaps", "/sequence_gaps"),
    ("Malformed", "/malformed_packets"),
    ("MAC frames", "/mac_frames"),
    ("Bad HCS", "/bad_hcs"),
    ("Bad CRC", "/bad_crc"),
    ("Frames by tag", "/tags"),
];

#[derive(Clone, Copy, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Format {
    Pcap,
    Pcapng,
}

impl Format {
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        match u32::from_be_bytes(*start.first_chunk()?) {
            0xa1b2_c3d4 | 0xd4c3_b2a1 | 0xa1b2_3c4d | 0x4d3c_b2a1 => Some(Self::Pcap),
            0x0a0d_0d0a => Some(Self::Pcapng),
            _ => None,
        }
    }
}

/// Its two ends and its ID.
type Session = (IpAddr, IpAddr, u32);
/// Its number in the capture, and its link type.
type Interface = (usize, DataLink);

pub(super) fn examine(mut file: impl Read + Seek, format: Format) -> Result<Value, String> {
    let mut votes = BTreeMap::<Session, BTreeMap<Carriage, u64>>::new();
    read(&mut file, format, &mut |(_, link), packet| {
        let frame = as_ethernet(link, packet).unwrap_or_default();
        let Some((session, sublayer)) = session(&frame).filter(|(session, _)| session.2 != 0) else { return };
        if votes.len() < MAX_PSEUDOWIRES || votes.contains_key(&session) {
            let votes = votes.entry(session).or_default();
            Carriage::of(sublayer).into_iter().for_each(|carriage| *votes.entry(carriage).or_default() += 1);
        }
    })?;
    let elect = |(session, votes): (Session, BTreeMap<Carriage, u64>)| {
        let mut pseudowire = Pseudowire::default();
        pseudowire.carries = votes.into_iter().max_by_key(|vote| vote.1).map(|vote| vote.0);
        (session, pseudowire)
    };
    let mut pseudowires: BTreeMap<_, _> = votes.into_iter().map(elect).collect();

    let (mut tally, mut packets, mut control, mut other, mut unknown_link) =
        (Tally::default(), 0_u64, 0_u64, 0_u64, None);
    let (mut exchange, mut dsids) = (Control::default(), Dsids::default());
    let damage = read(&mut file, format, &mut |(interface, link), packet| {
        packets += 1;
        if link == DataLink::DOCSIS {
            tally.take_one(packet);
            return tally.labels.drain(..).for_each(|label| dsids.take(Origin::Interface(interface), label));
        }
        let frame = as_ethernet(link, packet);
        unknown_link = unknown_link.or(frame.is_none().then_some(link));
        match frame
            .as_deref()
            .and_then(session)
            .map(|(session, sublayer)| (session, pseudowires.get_mut(&session), sublayer))
        {
            Some(((source, destination, 0), _, message)) => {
                control += 1;
                exchange.take(packets, (source, destination), message);
            }
            Some(((source, destination, _), Some(pseudowire), sublayer)) => {
                pseudowire.vlan = frame.as_deref().and_then(vlan::of);
                pseudowire.take(sublayer);
                let origin = Origin::Link(source, destination);
                pseudowire.tally.labels.drain(..).for_each(|label| dsids.take(origin, label));
            }
            _ => other += 1,
        }
    })?;

    pseudowires.values().for_each(|pseudowire| tally.absorb(&pseudowire.tally));
    let describe = |((source, destination, id), pseudowire)| {
        let mut row = json!(pseudowire);
        (row["source"], row["destination"], row["id"]) = (json!(source), json!(destination), json!(id));
        row
    };
    let unknown_link =
        unknown_link.map(|link| format!("link type {} is not Ethernet, IP or DOCSIS", u32::from(link)));
    let mut found = json!({
        "type": "capture",
        "format": format,
        "warning": damage.map(|cause| format!("it is cut short or damaged after packet {packets} ({cause})")).or(unknown_link),
        "packets": packets,
        "control_packets": control,
        "other_packets": other,
        "pseudowires": pseudowires.into_iter().map(describe).collect::<Value>(),
        "dsids": dsids.rows(),
        "control": exchange,
    });
    json!(tally).as_object().into_iter().flatten().for_each(|(name, count)| found[name] = count.clone());
    Ok(found)
}

pub(super) fn render(found: &Value) -> String {
    let lists = tables(found, &[("pseudowires", PSEUDOWIRES), ("dsids", dsids::COLUMNS)]);
    [vec![fields(found, SUMMARY)], lists, control::render(&found["control"])].concat().join("\n")
}

/// Returns why it stopped early, if it did. A capture whose writer was killed still has much to tell.
fn read(
    file: &mut (impl Read + Seek),
    format: Format,
    take: &mut dyn FnMut(Interface, &[u8]),
) -> Result<Option<String>, String> {
    file.rewind().map_err(|cause| format!("must be a file that can be read twice, not a pipe ({cause})"))?;
    let bad_header = |cause: &dyn std::fmt::Display| format!("has a damaged capture header ({cause})");
    match format {
        Format::Pcap => {
            let mut reader = PcapReader::new(file).map_err(|cause| bad_header(&cause))?;
            let link = reader.header().datalink;
            while let Some(packet) = reader.next_raw_packet() {
                match packet {
                    Ok(packet) => take((0, link), &packet.data),
                    Err(cause) => return Ok(Some(cause.to_string())),
                }
            }
        }
        Format::Pcapng => {
            let (mut reader, mut links) =
                (PcapNgReader::new(file).map_err(|cause| bad_header(&cause))?, Vec::new());
            while let Some(block) = reader.next_block() {
                let (interface, data) = match block.map(|(block, _)| block) {
                    Err(cause) => return Ok(Some(cause.to_string())),
                    Ok(Block::EnhancedPacket(packet)) => (packet.interface_id as usize, packet.data),
                    Ok(Block::SimplePacket(packet)) => (0, packet.data),
                    Ok(other) => {
                        match other {
                            Block::SectionHeader(_) => links.clear(),
                            Block::InterfaceDescription(interface) => links.push(interface.linktype),
                            _ => {}
                        }
                        continue;
                    }
                };
                links.get(interface).inspect(|&&link| take((interface, link), &data));
            }
        }
    }
    Ok(None)
}

/// `None` for a link type that is not understood.
fn as_ethernet(link: DataLink, packet: &[u8]) -> Option<Vec<u8>> {
    let part = |range: std::ops::Range<usize>| {
        packet.get(range.start..range.end.min(packet.len())).unwrap_or_default()
    };
    let (ethertype, payload): (&[u8], _) = match link {
        DataLink::ETHERNET => (part(12..14), 14),
        DataLink::LINUX_SLL => (part(14..16), 16),
        DataLink::LINUX_SLL2 => (part(0..2), 20),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => {
            (if packet.first().is_some_and(|byte| byte >> 4 == 6) { &[0x86, 0xdd] } else { &[8, 0] }, 0)
        }
        _ => return None,
    };
    Some([&[0; 12], ethertype, part(payload..usize::MAX)].concat())
}

/// Checksums are not looked at, since a capture is often taken before the NIC fills them in.
fn session(frame: &[u8]) -> Option<(Session, &[u8])> {
    let Ok(Content::Ip(ip)) = Content::parse(frame) else { return None };
    let (id, sublayer) =
        ip.payload.split_first_chunk().filter(|_| ip.protocol == L2TP && ip.fragment_offset == 0)?;
    Some(((ip.source(), ip.destination(), u32::from_be_bytes(*id)), sublayer))
}
