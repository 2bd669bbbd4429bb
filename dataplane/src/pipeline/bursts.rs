//! Turns UEPI packets into MAC frames: sequence numbers, bursts, and DOCSIS 3.0 segments.

use std::ops::Range;

use arrayvec::ArrayVec;
use sheath_wire::Sid;
use sheath_wire::mac::{Header, Kind, MAX_MAC_FRAME};
use sheath_wire::psp::{self, Segment};
use sheath_wire::uepi::{BurstHeader, SEGMENT_HEADER_LEN, SEGMENT_SEQUENCES, SegmentHeader};

use super::deframer::{Deframer, Sink, Storage, Streams};
use crate::tables::{ModemId, View};
use crate::{Direction, DropReason};

/// A sequence number this little behind is a duplicate or a straggler. Further back, the sender has restarted.
const STALE_WINDOW: u16 = 8;

/// Takes each frame with the SID of its grant.
pub(super) trait BurstSink: FnMut(Option<Sid>, Result<(Header, &[u8]), DropReason>) {}
impl<F: FnMut(Option<Sid>, Result<(Header, &[u8]), DropReason>)> BurstSink for F {}

/// The receiving end of one upstream pseudowire.
pub(super) struct Bursts {
    flows: Box<[Flow; psp::FLOWS]>,
    segment_streams: Streams<SegmentStream>,
}

struct Flow {
    next_sequence: Option<u16>,
    /// The burst in progress.
    burst: Option<Burst>,
    deframer: Deframer,
    storage: Storage,
}

struct Burst {
    sid: Option<Sid>,
    payload: Payload,
}

enum Payload {
    Frames,
    /// The first bytes, which show whether the burst is a segment.
    Start(ArrayVec<u8, SEGMENT_HEADER_LEN>),
    /// Part of a SID's stream, with the bytes left before a frame is known to start.
    Segment(Sid, Option<usize>),
    Ignored,
}

#[derive(Clone, Copy, Default)]
struct SegmentStream {
    owner: Option<ModemId>,
    next_sequence: u16,
    deframer: Deframer,
}

impl Bursts {
    pub(super) fn new() -> Self {
        let flow = |_| Flow {
            next_sequence: None,
            burst: None,
            deframer: Deframer::default(),
            storage: [0; MAX_MAC_FRAME],
        };
        Self { flows: Box::new(std::array::from_fn(flow)), segment_streams: Streams::new() }
    }

    /// The usual packet is the next in sequence and a whole burst of one frame. If so, accepts it and says
    /// where in `bytes` the frame's body is, so that it need not be copied.
    #[inline]
    pub(super) fn take_whole(
        &mut self,
        view: &View<'_>,
        bytes: &[u8],
        mut packet: psp::Packet<'_>,
    ) -> Option<(Option<Sid>, Header, Range<usize>)> {
        let flow = &mut self.flows[usize::from(packet.flow) % psp::FLOWS];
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
    pub(super) fn take(&mut self, view: &View<'_>, packet: psp::Packet<'_>, sink: &mut impl BurstSink) {
        let flow = &mut self.flows[usize::from(packet.flow) % psp::FLOWS];
        let streams = &mut self.segment_streams;
        let gap = packet.sequence.zip(flow.next_sequence).map_or(0, |(got, next)| got.wrapping_sub(next));
        // A sender that restarts begins again at zero.
        let restarted = packet.sequence == Some(0);
        if gap > u16::MAX - STALE_WINDOW && !restarted {
            return sink(None, Err(DropReason::StalePacket));
        }
        flow.next_sequence = packet.sequence.map(|sequence| sequence.wrapping_add(1));
        if gap > 0 {
            if gap < u16::MAX / 2 && !restarted {
                view.counters(Direction::Upstream).dropped_many(DropReason::LostPacket, gap.into());
            }
            flow.lose_bytes(streams, sink);
            // One packet cannot both end a burst and begin another, but several can.
            if gap > 1 {
                flow.end_burst(sink);
            }
        }
        for segment in packet {
            flow.take_segment(view, streams, segment, sink);
        }
    }
}

impl Flow {
    fn take_segment(
        &mut self,
        view: &View<'_>,
        streams: &mut Streams<SegmentStream>,
        segment: Segment<'_>,
        sink: &mut impl BurstSink,
    ) {
        if segment.begins {
            if self.burst.is_some() {
                self.lose_bytes(streams, sink);
                self.end_burst(sink);
            }
            let header = BurstHeader::parse(segment.bytes);
            let sid = header.and_then(|header| header.sid);
            let payload = header.map_or(Payload::Ignored, |_| Payload::Start(ArrayVec::new()));
            header.is_none().then(|| sink(None, Err(DropReason::BadSublayer)));
            self.burst = Some(Burst { sid, payload });
        }
        if segment.ends {
            self.end_burst(sink);
        } else if !segment.begins {
            self.take_payload(view, streams, segment.bytes, sink);
        }
    }

    fn take_payload(
        &mut self,
        view: &View<'_>,
        streams: &mut Streams<SegmentStream>,
        mut bytes: &[u8],
        sink: &mut impl BurstSink,
    ) {
        // Without its header, a burst's frames can still be found, and their privacy elements name them.
        let Burst { sid, payload } = self.burst.get_or_insert_with(|| {
            self.deframer.hunt(&self.storage, &mut for_sid(None, sink));
            Burst { sid: None, payload: Payload::Frames }
        });
        let sink = &mut for_sid(*sid, sink);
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
            let segmented = sid.filter(|&sid| view.uses_segment_headers(sid) || !could_be_frames());
            *payload = match segmented.zip(SegmentHeader::parse(&start)) {
                Some((sid, header)) => begin_segment(view, streams, sid, header, sink),
                None => {
                    self.deframer.feed(&mut self.storage, &start, sink);
                    Payload::Frames
                }
            };
        }
        match payload {
            Payload::Frames => self.deframer.feed(&mut self.storage, bytes, sink),
            Payload::Segment(sid, pointer) => {
                let (stream, storage) = streams.of(*sid);
                if let Some(before) = pointer.and_then(|pointer| bytes.split_off(..pointer)) {
                    stream.deframer.feed(storage, before, sink);
                    stream.deframer.restart(storage, sink);
                    *pointer = None;
                }
                *pointer = pointer.map(|pointer| pointer - bytes.len());
                stream.deframer.feed(storage, bytes, sink);
            }
            Payload::Start(_) | Payload::Ignored => {}
        }
    }

    /// Bytes are missing from the burst in progress.
    fn lose_bytes(&mut self, streams: &mut Streams<SegmentStream>, sink: &mut impl BurstSink) {
        let Some(Burst { sid, payload }) = &mut self.burst else { return };
        let sink = &mut for_sid(*sid, sink);
        if let Payload::Segment(sid, pointer) = payload {
            let (stream, storage) = streams.of(*sid);
            stream.deframer.hunt(storage, sink);
            *pointer = None;
        } else {
            self.deframer.hunt(&self.storage, sink);
            *payload = Payload::Frames;
        }
    }

    fn end_burst(&mut self, sink: &mut impl BurstSink) {
        let Some(Burst { sid, payload }) = self.burst.take() else { return };
        let sink = &mut for_sid(sid, sink);
        // Too short for a segment, so it can only be a request frame.
        if let Payload::Start(start) = payload {
            self.deframer.feed(&mut self.storage, &start, sink);
        }
        self.deframer.restart(&self.storage, sink);
    }
}

fn begin_segment(
    view: &View<'_>,
    streams: &mut Streams<SegmentStream>,
    sid: Sid,
    header: SegmentHeader,
    sink: &mut impl Sink,
) -> Payload {
    let (stream, storage) = streams.of(sid);
    let owner = view.modem(sid).map(|modem| modem.profile.id);
    let gap = header.sequence.wrapping_sub(stream.next_sequence) % SEGMENT_SEQUENCES;
    if owner == stream.owner && gap >= SEGMENT_SEQUENCES - STALE_WINDOW && header.sequence != 0 {
        sink(Err(DropReason::StalePacket));
        return Payload::Ignored;
    }
    if owner != stream.owner || gap > 0 {
        stream.deframer.discard(storage, sink);
    }
    (stream.owner, stream.next_sequence) = (owner, (header.sequence + 1) % SEGMENT_SEQUENCES);
    Payload::Segment(sid, header.pointer.map(usize::from))
}

fn for_sid(sid: Option<Sid>, sink: &mut impl BurstSink) -> impl Sink {
    move |frame: Result<(Header, &[u8]), DropReason>| sink(sid, frame)
}
