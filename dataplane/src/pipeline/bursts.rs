//! Turns UEPI packets into MAC frames: sequence numbers, bursts, and DOCSIS 3.0 segments.

use std::ops::Range;

use arrayvec::ArrayVec;
use sheath_wire::Sid;
use sheath_wire::mac::{Header, Kind, MAX_MAC_FRAME};
use sheath_wire::psp::{self, Segment};
use sheath_wire::uepi::{BurstHeader, SEGMENT_HEADER_LEN, SegmentHeader};

use super::deframer::{BurstSink, Deframer, Source, Storage};
use super::segments::{Open, Segments};
use crate::group::MAX_UPSTREAM;
use crate::tables::{Routing, View};
use crate::{Direction, DropReason, Millis};

/// A sequence number this little behind is a duplicate or a straggler. Further back, the sender has restarted.
const STALE_WINDOW: u16 = 8;

/// The receiving end of a domain's upstream pseudowires.
pub(super) struct Bursts {
    /// The ID of the session at each place, or 0.
    ids: [u32; MAX_UPSTREAM],
    /// By the session's place, and then by flow.
    flows: Box<[Flow]>,
    segments: Segments,
}

struct Flow {
    next_sequence: Option<u16>,
    /// The burst in progress.
    burst: Option<Burst>,
    deframer: Deframer,
    storage: Storage,
}

struct Burst {
    source: Source,
    payload: Payload,
}

enum Payload {
    Frames,
    /// The first bytes, which show whether the burst is a segment.
    Start(ArrayVec<u8, SEGMENT_HEADER_LEN>),
    Segment(Open),
    Ignored,
}

impl Bursts {
    pub(super) fn new() -> Self {
        let flow = |_| Flow {
            next_sequence: None,
            burst: None,
            deframer: Deframer::default(),
            storage: [0; MAX_MAC_FRAME],
        };
        Self {
            ids: [0; MAX_UPSTREAM],
            flows: (0..MAX_UPSTREAM * psp::FLOWS).map(flow).collect(),
            segments: Segments::new(),
        }
    }

    /// A session that takes another's place starts afresh.
    #[inline]
    pub(super) fn follow(&mut self, routing: &Routing) {
        self.segments.patience = routing.group.reorder_ms.into();
        if self.ids != routing.places {
            let changed = self
                .flows
                .chunks_mut(psp::FLOWS)
                .zip(self.ids.iter().zip(&routing.places))
                .filter(|(_, (old, new))| old != new);
            for flow in changed.flat_map(|(flows, _)| flows) {
                (flow.next_sequence, flow.burst, flow.deframer) = (None, None, Deframer::default());
            }
            self.ids = routing.places;
        }
    }

    /// The place of one of the domain's sessions.
    #[inline]
    pub(super) fn place_of(&self, session: u32) -> Option<u8> {
        // All are compared at once, since packets come on any.
        let matches = self
            .ids
            .iter()
            .enumerate()
            .fold(0_u16, |found, (place, &id)| found | u16::from(id == session) << place);
        (matches != 0 && session != 0).then(|| matches.trailing_zeros() as u8)
    }

    #[inline]
    pub(super) fn is_waiting(&self) -> bool {
        self.segments.is_waiting()
    }

    #[inline]
    pub(super) fn expire(&mut self, now: Millis, sink: &mut impl BurstSink) {
        self.segments.expire(now, sink);
    }

    /// The usual packet is the next in sequence and a whole burst of one frame. If so, accepts it and says
    /// where in `bytes` the frame's body is, so that it need not be copied.
    #[inline]
    pub(super) fn take_whole(
        &mut self,
        view: &View<'_>,
        session: u8,
        bytes: &[u8],
        mut packet: psp::Packet<'_>,
    ) -> Option<(Option<Sid>, Header, Range<usize>)> {
        let flow = &mut self.flows[usize::from(session) * psp::FLOWS + usize::from(packet.flow) % psp::FLOWS];
        let (first, payload, last) = (packet.next()?, packet.next()?, packet.next()?);
        let flags = [first.begins, first.ends, payload.begins, payload.ends, last.begins, last.ends];
        let in_turn = flow.burst.is_none() && packet.sequence == flow.next_sequence;
        if !in_turn || flags != [true, false, false, false, false, true] || packet.next().is_some() {
            return None;
        }
        let (sid, header) = (BurstHeader::parse(first.bytes)?.sid, Header::parse(payload.bytes).ok()?);
        let is_segment = sid.is_some_and(|sid| view.uses_segment_headers(sid));
        if is_segment || header.kind == Kind::Concatenation || header.frame_len() != payload.bytes.len() {
            return None;
        }
        flow.next_sequence = packet.sequence.map(|sequence| sequence.wrapping_add(1));
        let start = payload.bytes.as_ptr().addr() - bytes.as_ptr().addr();
        Some((sid, header, start + usize::from(header.header_len)..start + payload.bytes.len()))
    }

    /// Takes any packet, and passes on each frame that it completes.
    pub(super) fn take(
        &mut self,
        view: &View<'_>,
        session: u8,
        packet: psp::Packet<'_>,
        sink: &mut impl BurstSink,
    ) {
        let flow = &mut self.flows[usize::from(session) * psp::FLOWS + usize::from(packet.flow) % psp::FLOWS];
        let (streams, unknown) = (&mut self.segments, Source { grant: None, session });
        let gap = packet.sequence.zip(flow.next_sequence).map_or(0, |(got, next)| got.wrapping_sub(next));
        // A sender that restarts begins again at zero.
        let restarted = packet.sequence == Some(0);
        if gap > u16::MAX - STALE_WINDOW && !restarted {
            return sink(unknown, Err(DropReason::StalePacket));
        }
        flow.next_sequence = packet.sequence.map(|sequence| sequence.wrapping_add(1));
        if gap > 0 {
            if gap < u16::MAX / 2 && !restarted {
                view.counters(Direction::Upstream).dropped_many(DropReason::LostPacket, gap.into());
            }
            flow.lose_bytes(streams, sink);
            // One packet cannot both end a burst and begin another, but several can.
            if gap > 1 {
                flow.end_burst(streams, sink);
            }
        }
        for segment in packet {
            flow.take_segment(view, streams, unknown, segment, sink);
        }
    }
}

impl Flow {
    fn take_segment(
        &mut self,
        view: &View<'_>,
        streams: &mut Segments,
        unknown: Source,
        segment: Segment<'_>,
        sink: &mut impl BurstSink,
    ) {
        if segment.begins {
            if self.burst.is_some() {
                self.lose_bytes(streams, sink);
                self.end_burst(streams, sink);
            }
            let header = BurstHeader::parse(segment.bytes);
            // A device that has yet to prove its address is known only by its flow's SID, whichever channel it uses.
            let known = |sid| if view.modem(sid).is_some() { sid } else { view.flow_of(sid) };
            let source = Source { grant: header.and_then(|header| header.sid).map(known), ..unknown };
            let payload = header.map_or(Payload::Ignored, |_| Payload::Start(ArrayVec::new()));
            header.is_none().then(|| sink(unknown, Err(DropReason::BadSublayer)));
            self.burst = Some(Burst { source, payload });
        }
        if segment.ends {
            self.end_burst(streams, sink);
        } else if !segment.begins {
            self.take_payload(view, streams, unknown, segment.bytes, sink);
        }
    }

    fn take_payload(
        &mut self,
        view: &View<'_>,
        streams: &mut Segments,
        unknown: Source,
        mut bytes: &[u8],
        sink: &mut impl BurstSink,
    ) {
        // Without its header, a burst's frames can still be found, and their privacy elements name them.
        let Burst { source, payload } = self.burst.get_or_insert_with(|| {
            self.deframer.hunt(&self.storage, &mut unknown.of(sink));
            Burst { source: unknown, payload: Payload::Frames }
        });
        let source = *source;
        if let Payload::Start(start) = payload {
            start.extend(
                bytes
                    .split_off(..bytes.len().min(start.remaining_capacity()))
                    .unwrap_or_default()
                    .iter()
                    .copied(),
            );
            let Ok(start) = start.clone().into_inner() else { return };
            // A modem that has restarted may use either form before its entry says so. The HCS tells them
            // apart, and the entry decides the rare burst that could be both.
            let could_be_frames = || Header::parse(&start).is_ok() || matches!(start[0], 0x01 | 0xc3 | 0xc7);
            let segmented = source.grant.filter(|&sid| view.uses_segment_headers(sid) || !could_be_frames());
            *payload = match segmented.zip(SegmentHeader::parse(&start)) {
                Some((sid, header)) => streams
                    .begin(view, (source, sid), header, sink)
                    .map_or(Payload::Ignored, Payload::Segment),
                None => {
                    self.deframer.feed(&mut self.storage, &start, &mut source.of(sink));
                    Payload::Frames
                }
            };
        }
        match payload {
            Payload::Frames => self.deframer.feed(&mut self.storage, bytes, &mut source.of(sink)),
            Payload::Segment(open) => streams.feed(open, source, bytes, sink),
            Payload::Start(_) | Payload::Ignored => {}
        }
    }

    /// Bytes are missing from the burst in progress.
    fn lose_bytes(&mut self, streams: &mut Segments, sink: &mut impl BurstSink) {
        match &mut self.burst {
            Some(Burst { source, payload: Payload::Segment(open) }) => {
                streams.lose_bytes(open, *source, sink)
            }
            Some(Burst { source, payload }) => {
                self.deframer.hunt(&self.storage, &mut source.of(sink));
                *payload = Payload::Frames;
            }
            None => {}
        }
    }

    fn end_burst(&mut self, streams: &mut Segments, sink: &mut impl BurstSink) {
        let Some(Burst { source, payload }) = self.burst.take() else { return };
        match payload {
            Payload::Segment(open) => return streams.end(open, sink),
            // Too short for a segment, so it can only be a request frame.
            Payload::Start(start) => self.deframer.feed(&mut self.storage, &start, &mut source.of(sink)),
            Payload::Frames | Payload::Ignored => {}
        }
        self.deframer.restart(&self.storage, &mut source.of(sink));
    }
}
