//! One L2TPv3 session in a capture. Without the control plane, only its packets can tell what it carries.

use std::collections::BTreeMap;

use serde::Serialize;
use sheath_wire::Sid;
use sheath_wire::mac::Header;
use sheath_wire::management::Management;
use sheath_wire::psp::{self, Segment, Table};
use sheath_wire::uepi::{BurstHeader, SEGMENT_SEQUENCES, SegmentHeader};

use super::frames::{Stream, Tally};

const TS_PACKET: usize = 188;
const TS_SYNC: u8 = 0x47;
const DOCSIS_PID: u16 = 0x1ffe;
/// No frame or burst is longer.
const MAX_UNIT: usize = 1 << 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Carriage {
    DepiMpt,
    /// Remote PHY's, with table entries of four bytes.
    DepiPsp,
    /// The older form, with entries of two.
    DepiPspMcmts,
    UepiData,
    UepiMap,
}

impl Carriage {
    /// What a packet could only be.
    pub(super) fn of(sublayer: &[u8]) -> Option<Self> {
        let (packets, rest) = sublayer.get(psp::HEADER_LEN..)?.as_chunks::<TS_PACKET>();
        if rest.is_empty() && !packets.is_empty() && packets.iter().all(|packet| packet[0] == TS_SYNC) {
            return Some(Self::DepiMpt);
        }
        if exactly(sublayer, Table::Downstream).is_some() {
            return Some(Self::DepiPsp);
        }
        match exactly(sublayer, Table::Upstream)?.find(|segment| segment.begins)? {
            Segment { bytes, .. } if Header::parse(bytes).is_ok() => Some(Self::DepiPspMcmts),
            Segment { ends: true, bytes, .. } => Management::parse(bytes).map(|_| Self::UepiMap),
            Segment { bytes, .. } => BurstHeader::parse(bytes).map(|_| Self::UepiData),
        }
    }
}

/// The two table forms differ in length, so only the right one accounts for every byte.
fn exactly(sublayer: &[u8], table: Table) -> Option<psp::Packet<'_>> {
    let packet = psp::Packet::parse(sublayer, table)?;
    let len: usize = packet.clone().map(|segment| table as usize + segment.bytes.len()).sum();
    (len > 0 && psp::HEADER_LEN + len == sublayer.len()).then_some(packet)
}

#[derive(Default, Serialize)]
pub(super) struct Pseudowire {
    /// `None` if no packet shows it.
    pub(super) carries: Option<Carriage>,
    pub(super) vlan: Option<u16>,
    packets: u64,
    sequence_gaps: u64,
    malformed_packets: u64,
    /// The frames of each channel of a Remote PHY downstream session, by its tag.
    tags: BTreeMap<u8, u64>,
    #[serde(flatten)]
    pub(super) tally: Tally,
    #[serde(skip)]
    flows: [Flow; psp::FLOWS],
    #[serde(skip)]
    transport: Stream,
    /// Each SID's stream, with its next sequence number.
    #[serde(skip)]
    segments: BTreeMap<Sid, (Stream, u16)>,
}

#[derive(Default)]
struct Flow {
    next_sequence: Option<u16>,
    /// The frame or the burst in progress under each tag.
    units: BTreeMap<u8, Option<Unit>>,
}

/// Its bytes so far, and a burst's SID.
type Unit = (Vec<u8>, Option<Sid>);

impl Pseudowire {
    pub(super) fn take(&mut self, sublayer: &[u8]) {
        self.packets += 1;
        if let Some(carriage) = self.carries {
            self.malformed_packets += u64::from(self.decode(carriage, sublayer).is_none());
        }
    }

    fn decode(&mut self, carriage: Carriage, sublayer: &[u8]) -> Option<()> {
        let (&[flags, _, high, low], payload) = sublayer.split_first_chunk()?;
        let (flow, sequence) =
            (usize::from(flags >> 1 & 7), (flags & 0x40 != 0).then_some(u16::from_be_bytes([high, low])));
        let expected = std::mem::replace(
            &mut self.flows[flow].next_sequence,
            sequence.map(|number| number.wrapping_add(1)),
        );
        if sequence.zip(expected).is_some_and(|(got, expected)| got != expected) {
            self.sequence_gaps += 1;
            self.transport.lose_place(&mut self.tally);
            self.flows[flow].units.clear();
        }
        if carriage == Carriage::DepiMpt {
            return payload.as_chunks().0.iter().try_for_each(|packet| self.take_transport(packet));
        }
        let table = if carriage == Carriage::DepiPsp { Table::Downstream } else { Table::Upstream };
        let segments = psp::Packet::parse(sublayer, table)?.filter(|_| carriage != Carriage::UepiMap);
        for (segment, entry) in segments.zip(payload.chunks(table as usize)) {
            let tag = entry.get(2).copied();
            tag.inspect(|&tag| *self.tags.entry(tag).or_default() += u64::from(segment.ends));
            let unit = self.flows[flow].units.entry(tag.unwrap_or(0)).or_default();
            let is_burst = carriage == Carriage::UepiData;
            if segment.begins {
                *unit = Some((Vec::new(), BurstHeader::parse(segment.bytes).and_then(|header| header.sid)));
            }
            // A burst's first and last segments are its header and trailer.
            let is_payload = !is_burst || !segment.begins && !segment.ends;
            if let Some((bytes, _)) = unit.as_mut().filter(|(bytes, _)| is_payload && bytes.len() < MAX_UNIT)
            {
                bytes.extend(segment.bytes);
            }
            match unit.take_if(|_| segment.ends) {
                Some((bytes, sid)) if is_burst => self.take_burst(&bytes, sid),
                Some((bytes, _)) => self.tally.take_all(&bytes),
                None => {}
            }
        }
        Some(())
    }

    fn take_transport(&mut self, packet: &[u8; TS_PACKET]) -> Option<()> {
        let [TS_SYNC, high, low, _, payload @ ..] = packet else { return None };
        match (u16::from_be_bytes([high & 0x1f, *low]), high & 0x40 != 0) {
            (DOCSIS_PID, true) => {
                self.transport.feed(&mut self.tally, &payload[1..], Some(payload[0].into()))
            }
            (DOCSIS_PID, false) => self.transport.feed(&mut self.tally, payload, None),
            _ => {}
        }
        Some(())
    }

    fn take_burst(&mut self, bytes: &[u8], sid: Option<Sid>) {
        let segment = bytes.split_first_chunk().filter(|_| Header::parse(bytes).is_err());
        let Some((sid, (header, payload))) =
            sid.zip(segment.and_then(|(header, payload)| Some((SegmentHeader::parse(header)?, payload))))
        else {
            return self.tally.take_all(bytes);
        };
        let (stream, next) = self.segments.entry(sid).or_default();
        if std::mem::replace(next, (header.sequence + 1) % SEGMENT_SEQUENCES) != header.sequence {
            stream.lose_place(&mut self.tally);
        }
        stream.feed(&mut self.tally, payload, header.pointer.map(usize::from));
    }
}
