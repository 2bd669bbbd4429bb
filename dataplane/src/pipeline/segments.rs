//! Joins each upstream flow's segments into one stream, in order, whichever channels they came on.
//!
//! A segment whose turn it is goes straight to the flow's deframer. Only one that is early is copied.

use sheath_wire::Sid;
use sheath_wire::uepi::{SEGMENT_SEQUENCES, SegmentHeader};

use super::deframer::{BurstSink, Deframer, Sink, Source, Storage, Streams};
use super::waiting::{Held, Place, Waiting};
use crate::tables::{ModemId, View};
use crate::{DropReason, Millis};

/// A segment this far ahead waits. Further, the modem has started again.
const AHEAD: u16 = 2048;
/// One this far behind is a duplicate, or has been given up for lost.
const BEHIND: u16 = 512;
/// So many of those in a row mean that the modem has started again, and its segment 0 was lost.
const MAX_STALE: u8 = 8;
/// A flow's first segment may have overtaken segment 0 if its number is below this.
const EARLY: u16 = 16;
/// For each flow, which bounds the search for a segment's place.
const MAX_HELD: u16 = 1024;

pub(super) struct Segments {
    flows: Streams<Flow>,
    waiting: Waiting,
    last_ticket: u32,
    pub(super) patience: Millis,
}

#[derive(Clone, Copy, Default)]
struct Flow {
    owner: Option<ModemId>,
    deframer: Deframer,
    /// The ticket of the segment that is going straight to the deframer, or 0.
    open: u32,
    next_sequence: u16,
    /// Its first and last waiting segments, and how many there are.
    queue: [Place; 2],
    held: u16,
    stale_run: u8,
}

/// A segment whose burst has not ended. If it is given up for lost meanwhile, its ticket no longer matches.
pub(super) enum Open {
    /// With the bytes left before a frame is known to start.
    InTurn {
        flow: Sid,
        ticket: u32,
        pointer: Option<usize>,
    },
    Early {
        place: Place,
        ticket: u32,
        follows_gap: bool,
    },
}

impl Segments {
    pub(super) fn new() -> Self {
        Self { flows: Streams::new(), waiting: Waiting::new(), last_ticket: 0, patience: 0 }
    }

    #[inline]
    pub(super) fn is_waiting(&self) -> bool {
        self.waiting.oldest().is_some()
    }

    /// `None` if the segment is of no use.
    #[inline]
    pub(super) fn begin(
        &mut self,
        view: &View<'_>,
        (source, grant): (Source, Sid),
        header: SegmentHeader,
        sink: &mut impl BurstSink,
    ) -> Option<Open> {
        let (id, owner, sequence) =
            (view.flow_of(grant), view.modem(grant).map(|modem| modem.profile.id), header.sequence);
        self.last_ticket = self.last_ticket.wrapping_add(1).max(1);
        let (flow, _) = self.flows.of(id);
        let is_in_turn =
            flow.owner == owner && flow.next_sequence == sequence && flow.open == 0 && flow.held == 0;
        if !is_in_turn && let Some(outcome) = self.sort(view, (source, id), owner, header, sink) {
            return outcome.map_err(|reason| sink(source, Err(reason))).ok();
        }
        let (flow, _) = self.flows.of(id);
        (flow.open, flow.next_sequence, flow.stale_run) =
            (self.last_ticket, (sequence + 1) % SEGMENT_SEQUENCES, 0);
        Some(Open::InTurn { flow: id, ticket: self.last_ticket, pointer: header.pointer.map(usize::from) })
    }

    #[inline]
    pub(super) fn feed(&mut self, open: &mut Open, source: Source, bytes: &[u8], sink: &mut impl BurstSink) {
        match open {
            Open::InTurn { flow, ticket, pointer } => {
                let (flow, storage) = self.flows.of(*flow);
                if flow.open == *ticket {
                    pour(&mut flow.deframer, storage, pointer, bytes, &mut source.of(sink));
                }
            }
            Open::Early { .. } if bytes.is_empty() => {}
            Open::Early { place, ticket, follows_gap } => {
                self.make_room(bytes.len(), sink);
                if self.waiting.at(*place).ticket == *ticket {
                    self.waiting.append(*place, bytes, std::mem::take(follows_gap));
                }
            }
        }
    }

    /// Bytes are missing from the segment.
    pub(super) fn lose_bytes(&mut self, open: &mut Open, source: Source, sink: &mut impl BurstSink) {
        match open {
            Open::InTurn { flow, ticket, pointer } => {
                let (flow, storage) = self.flows.of(*flow);
                (flow.open == *ticket).then(|| flow.deframer.hunt(storage, &mut source.of(sink)));
                *pointer = None;
            }
            Open::Early { follows_gap, .. } => *follows_gap = true,
        }
    }

    #[inline]
    pub(super) fn end(&mut self, open: Open, sink: &mut impl BurstSink) {
        let id = match open {
            Open::InTurn { flow, ticket, .. } if self.flows.of(flow).0.open == ticket => {
                self.flows.of(flow).0.open = 0;
                flow
            }
            Open::Early { place, ticket, follows_gap } if self.waiting.at(place).ticket == ticket => {
                // One byte that starts no frame carries the news that the end was lost.
                if follows_gap {
                    self.waiting.append(place, &[sheath_wire::mac::STUFFING], true);
                }
                self.waiting.at(place).is_whole = true;
                self.waiting.at(place).flow
            }
            _ => return,
        };
        if self.flows.of(id).0.held > 0 {
            self.release(id, 0, sink);
        }
    }

    /// Gives up on the segments that others have waited too long for.
    #[inline]
    pub(super) fn expire(&mut self, now: Millis, sink: &mut impl BurstSink) {
        while let Some((place, &Held { flow, .. })) =
            self.waiting.oldest().filter(|(_, held)| held.deadline <= now)
        {
            self.release(flow, place, sink);
        }
    }

    /// Finds a place for a segment that may be out of turn. `None` means that its turn has come after all.
    #[inline(never)]
    fn sort(
        &mut self,
        view: &View<'_>,
        (source, id): (Source, Sid),
        owner: Option<ModemId>,
        header: SegmentHeader,
        sink: &mut impl BurstSink,
    ) -> Option<Result<Open, DropReason>> {
        self.make_room(0, sink);
        let sequence = header.sequence;
        match *self.flows.of(id).0 {
            flow if flow.owner != owner => {
                let first = if sequence < EARLY && sequence != flow.next_sequence { 0 } else { sequence };
                self.start_again(source, id, owner, first, sink);
            }
            flow if flow.held >= MAX_HELD => self.release(id, flow.queue[0], sink),
            _ => {}
        }
        let (flow, _) = self.flows.of(id);
        match distance(flow, sequence) {
            0 if flow.open == 0
                && (flow.held == 0 || self.waiting.at(flow.queue[0]).header.sequence != sequence) =>
            {
                None
            }
            ..AHEAD => {
                Some(self.hold(id, Held::new(self.last_ticket, header, source, id, view.now + self.patience)))
            }
            behind if behind >= SEGMENT_SEQUENCES - BEHIND && sequence != 0 && flow.stale_run < MAX_STALE => {
                flow.stale_run += 1;
                Some(Err(DropReason::StalePacket))
            }
            _ => {
                let last = flow.queue[1];
                self.release(id, last, sink);
                self.start_again(source, id, owner, sequence, sink);
                None
            }
        }
    }

    /// Whatever still waits is dropped, since it may be another modem's.
    fn start_again(
        &mut self,
        source: Source,
        id: Sid,
        owner: Option<ModemId>,
        next_sequence: u16,
        sink: &mut impl BurstSink,
    ) {
        let (flow, storage) = self.flows.of(id);
        let mut place = flow.queue[0];
        while place != 0 {
            let next = self.waiting.at(place).next;
            self.waiting.take(std::mem::replace(&mut place, next), |_, _| {});
            sink(source, Err(DropReason::Incomplete));
        }
        flow.deframer.discard(storage, &mut source.of(sink));
        *flow = Flow { owner, deframer: flow.deframer, next_sequence, ..Flow::default() };
    }

    fn hold(&mut self, id: Sid, held: Held) -> Result<Open, DropReason> {
        let (flow, _) = self.flows.of(id);
        let (own, [first, last]) = (distance(flow, held.header.sequence), flow.queue);
        let mut distance_of = |place| distance(flow, self.waiting.at(place).header.sequence);
        // Most come after all that wait.
        let (mut before, mut after) =
            if last != 0 && distance_of(last) < own { (last, 0) } else { (0, first) };
        while after != 0 && distance(flow, self.waiting.at(after).header.sequence) <= own {
            (before, after) = (after, self.waiting.at(after).next);
        }
        if before != 0 && self.waiting.at(before).header.sequence == held.header.sequence {
            return Err(DropReason::StalePacket);
        }
        let place = self.waiting.add(held).ok_or(DropReason::NoBuffer)?;
        self.waiting.at(place).next = after;
        *(if before == 0 { &mut flow.queue[0] } else { &mut self.waiting.at(before).next }) = place;
        (flow.queue[1], flow.held, flow.stale_run) =
            (if after == 0 { place } else { last }, flow.held + 1, 0);
        Ok(Open::Early { place, ticket: held.ticket, follows_gap: false })
    }

    /// Passes on a flow's segments whose turn has come. Those up to `through` go even if some before them are missing.
    fn release(&mut self, id: Sid, mut through: Place, sink: &mut impl BurstSink) {
        let (flow, storage) = self.flows.of(id);
        while let place @ 1.. = flow.queue[0] {
            let Held { header, source, next, is_whole, .. } = *self.waiting.at(place);
            let (is_next, sink) =
                (header.sequence == flow.next_sequence && flow.open == 0, &mut source.of(sink));
            if through == 0 && !(is_next && is_whole) {
                return;
            }
            if !is_next {
                flow.deframer.discard(storage, sink);
            }
            let mut pointer = header.pointer.map(usize::from);
            self.waiting.take(place, |bytes, follows_gap| {
                if follows_gap {
                    flow.deframer.hunt(storage, sink);
                    pointer = None;
                }
                pour(&mut flow.deframer, storage, &mut pointer, bytes, sink);
            });
            if !is_whole {
                flow.deframer.discard(storage, sink);
            }
            flow.queue = if next == 0 { [0; 2] } else { [next, flow.queue[1]] };
            (flow.open, flow.held, flow.next_sequence) =
                (0, flow.held - 1, (header.sequence + 1) % SEGMENT_SEQUENCES);
            through *= Place::from(through != place);
        }
    }

    /// When all the room is taken, the longest wait ends early.
    #[inline]
    fn make_room(&mut self, len: usize, sink: &mut impl BurstSink) {
        while !self.waiting.has_room(len)
            && let Some((place, &Held { flow, .. })) = self.waiting.oldest()
        {
            self.release(flow, place, sink);
        }
    }
}

fn distance(flow: &Flow, sequence: u16) -> u16 {
    sequence.wrapping_sub(flow.next_sequence) % SEGMENT_SEQUENCES
}

/// `pointer` counts down to the first frame that starts in the segment, where the stream is sure to be in step.
#[inline]
fn pour(
    deframer: &mut Deframer,
    storage: &mut Storage,
    pointer: &mut Option<usize>,
    mut bytes: &[u8],
    sink: &mut impl Sink,
) {
    if let Some(before) = pointer.and_then(|pointer| bytes.split_off(..pointer)) {
        deframer.feed(storage, before, sink);
        deframer.restart(storage, sink);
        *pointer = None;
    }
    *pointer = pointer.map(|pointer| pointer - bytes.len());
    deframer.feed(storage, bytes, sink);
}
