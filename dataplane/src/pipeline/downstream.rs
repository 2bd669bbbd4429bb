//! From the network to the cable: find the modem or group, filter, add the CRC, encrypt, and frame.

use sheath_wire::checksum::CRC_LEN;
use sheath_wire::mac::{CLEAR_PREFIX, Kind};
use sheath_wire::management::{self, Management};
use sheath_wire::{MacAddr, signed, vlan};

use super::bonding::Streams;
use super::depi::Depi;
use super::transmitter::{Route, Transmitter, add_header};
use super::verdict::{Copies, Verdict, decide};
use super::{BATCH, Buffer, CONTROL_BURST, Link, Output, check_frame_len, passage, prefetch_all};
use crate::cipher::{Crc, Engine, Kernel, Unsupported};
use crate::tables::{Modem, Routing, View, prefetch};
use crate::tap::Way;
use crate::{Direction, DropReason, Stage};

/// How many frames ahead of the CRC their bytes are fetched.
const LOOKAHEAD: usize = 3;

/// One domain's downstream pipeline.
pub struct Downstream {
    stages: Stages,
    depi: Depi,
    /// In force until the control thread publishes one.
    routing: Routing,
}

struct Stages {
    engine: Engine,
    crc: Crc,
    streams: Streams,
}

impl Downstream {
    pub fn new(link: Link, kernel: Kernel) -> Result<Self, Unsupported> {
        let stages = Stages { engine: Engine::new(kernel)?, crc: Crc::new(kernel), streams: Streams::new() };
        Ok(Self { stages, depi: Depi::new(link), routing: Routing::of(&link) })
    }

    /// Takes every frame from the network port, and sends in order those that pass.
    pub fn forward<O: Output>(&mut self, view: &View<'_>, frames: &mut Vec<O::Buffer>, cable: &mut O) {
        view.counters(Direction::Downstream).received.add(frames.len() as u64);
        self.with_transmitter(view, cable, |stages, out| {
            while !frames.is_empty() {
                stages.forward_batch(frames, out);
            }
        });
    }

    /// Sends what the control thread has queued. Its MAC frames wait until the next hop is known.
    pub fn send_control<O: Output>(&mut self, view: &View<'_>, cable: &mut O) {
        let queues = view.queues();
        if !queues.resolution.is_empty()
            && let Some(frame) = queues.resolution.pop().and_then(|frame| cable.copy(&frame))
        {
            cable.send(frame);
        }
        if view.next_hop().is_none() || queues.probes.is_empty() && queues.outbound.is_empty() {
            return;
        }
        self.with_transmitter(view, cable, |stages, out| {
            if let Some((id, sid, probe)) = queues.probes.pop()
                && let Some(modem) = view.modem(sid).filter(|modem| modem.profile.id == id)
            {
                stages.send_alone(Some(modem), &probe, out);
            }
            for queued in std::iter::from_fn(|| queues.outbound.pop()).take(CONTROL_BURST) {
                match queued.map(|frame| {
                    out.cable
                        .copy(&frame)
                        .ok_or(DropReason::NoBuffer)
                        .and_then(|frame| out.send_clear(None, frame))
                }) {
                    Ok(Ok(())) => {}
                    Ok(Err(reason)) => view.counters(Direction::Downstream).dropped(None, reason),
                    Err(rejected) => view.count_rejected(Direction::Downstream, rejected),
                }
            }
        });
    }

    /// Sends what comes from the MAC software: management messages, which an 802.1Q tag may put on the channel with
    /// that number, and its own packets for the cable port. Nothing else is let in this way, since it would be clear.
    pub fn send_management<O: Output>(
        &mut self,
        view: &View<'_>,
        messages: &mut Vec<O::Buffer>,
        cable: &mut O,
    ) {
        self.with_transmitter(view, cable, |stages, out| {
            for message in messages.drain(..) {
                stages
                    .send_message(message, out)
                    .unwrap_or_else(|reason| view.counters(Direction::Downstream).dropped(None, reason));
            }
        });
    }

    #[inline(always)]
    fn with_transmitter<'v, O: Output>(
        &mut self,
        view: &View<'v>,
        cable: &mut O,
        work: impl FnOnce(&mut Stages, &mut Transmitter<'_, 'v, O>),
    ) {
        let routing = view.routing().unwrap_or(&self.routing);
        self.depi.follow(routing, view.next_hop());
        let mut out = Transmitter { view, routing, depi: &mut self.depi, cable };
        work(&mut self.stages, &mut out);
        out.finish();
    }
}

impl Stages {
    fn send_message<O: Output>(
        &mut self,
        mut message: O::Buffer,
        out: &mut Transmitter<'_, '_, O>,
    ) -> Result<(), DropReason> {
        let (view, tag) = (out.view, vlan::of(message.bytes()));
        // Where a management message has its length, any other frame has a type that is larger.
        let Some(parsed) = Management::parse(&message.bytes()[tag.map_or(0, |_| vlan::TAG_LEN)..])
            .filter(|parsed| parsed.wire_len() < 0x800)
        else {
            passage::outbound(view, out.routing, message.bytes())?;
            view.counters(Direction::Downstream).relayed.add(1);
            out.cable.send(message);
            return Ok(());
        };
        let (len, message_type) = (parsed.wire_len(), parsed.message_type);
        let channel =
            tag.filter(|&id| id != 0).map(u8::try_from).transpose().map_err(|_| DropReason::NoChannel)?;
        check_frame_len(len)?;
        let start = vlan::pop(message.bytes_mut());
        message.keep(start, len);
        // Only the control thread has the authorization keys.
        if signed::by_cmts(message_type) {
            let message = message.bytes().try_into().map_err(|_| DropReason::TooLong)?;
            return view.queues().unsigned.push(message).map_err(|_| DropReason::ControlBusy);
        }
        append_crc(self.crc, &mut message)?;
        add_header(
            &mut message,
            if message_type == management::SYNC { Kind::Timing } else { Kind::Management },
            None,
        )?;
        out.send_clear(channel, message)
    }

    /// Sends one frame outside a batch, and outside any sequence: to a modem, or else in the clear.
    #[cold]
    fn send_alone<'v, O: Output>(
        &mut self,
        modem: Option<&Modem>,
        frame: &[u8],
        out: &mut Transmitter<'_, 'v, O>,
    ) {
        let (view, destination, mut verdict) =
            (out.view, MacAddr::at(frame, 0).unwrap_or_default(), Verdict::default());
        verdict.modem = modem.map(|modem| modem.profile.sid);
        let sent = modem.map_or(Ok(()), |modem| verdict.key_for(view, modem)).and_then(|()| {
            let mut pdu = out.cable.copy(frame).ok_or(DropReason::NoBuffer)?;
            append_crc(self.crc, &mut pdu)?;
            self.engine
                .encrypt(verdict.schedule.map(|schedule| (schedule, &mut pdu.bytes_mut()[CLEAR_PREFIX..])));
            match modem.and_then(|modem| modem.listening().next()) {
                Some(primary) => out.send_data(
                    verdict.modem,
                    (Route::Channel(primary), None),
                    verdict.schedule.map(|_| verdict.privacy()),
                    pdu,
                ),
                None => add_header(&mut pdu, Kind::Packet, None).and_then(|()| out.send_clear(None, pdu)),
            }
        });
        match sent {
            Ok(()) => view.counters(Direction::Downstream).forwarded(verdict.modem, destination, frame.len()),
            Err(reason) => view.counters(Direction::Downstream).dropped(verdict.modem, reason),
        }
        if let Some(tap) = view.tap {
            let traced = verdict.modem.or_else(|| view.mac_hint(destination));
            view.trace(tap, Direction::Downstream, traced, verdict.trace(view, frame, sent));
        }
    }

    fn forward_batch<O: Output>(&mut self, frames: &mut Vec<O::Buffer>, out: &mut Transmitter<'_, '_, O>) {
        let (view, count) = (out.view, frames.len().min(BATCH));
        let (counters, lap) =
            (view.counters(Direction::Downstream), |stage| view.lap(Direction::Downstream, stage));
        let (batch, verdicts) = (&mut frames[..count], &mut [Verdict::default(); BATCH][..count]);
        let destination = |frame: &O::Buffer| MacAddr::at(frame.bytes(), 0).unwrap_or_default();
        // Each step runs over the whole batch, in a short loop, so that its cache and TLB misses overlap.
        batch.iter().for_each(|frame| prefetch(frame.bytes().as_ptr()));
        batch.iter().for_each(|frame| view.prefetch_mac(destination(frame)));
        for (frame, verdict) in batch.iter().zip(&mut *verdicts) {
            verdict.modem = view.mac_hint(destination(frame)).inspect(|&sid| view.prefetch_slots(sid));
        }
        verdicts
            .iter()
            .filter_map(|verdict| verdict.modem)
            .for_each(|sid| view.prefetch_entries(sid, Direction::Downstream));
        lap(Stage::Lookup);

        for place in 0..count {
            if let Some(later) = batch.get(place + LOOKAHEAD).map(Buffer::bytes) {
                // The headers will go in the line before the frame.
                prefetch(later.as_ptr().wrapping_sub(1));
                prefetch_all(later);
                // The frames in between have pushed these out of the nearest cache again.
                verdicts[place + LOOKAHEAD]
                    .modem
                    .inspect(|&sid| view.prefetch_entries(sid, Direction::Downstream));
            }
            let (frame, verdict, mut copies) = (&mut batch[place], &mut verdicts[place], Copies::default());
            let mut decision = decide(view, &out.routing.group, frame.bytes(), verdict, &mut copies);
            match view.tap {
                None => self.streams.prefetch(verdict.path),
                Some(_) => decision = self.trace(frame.bytes(), verdict, decision, out),
            }
            if copies.newcomer {
                self.send_alone(None, frame.bytes(), out);
            }
            if copies.visitor.is_some() {
                self.send_alone(copies.visitor, frame.bytes(), out);
            }
            match decision.and_then(|()| append_crc(self.crc, frame)) {
                Ok(()) => verdict.passes = true,
                Err(reason) => counters.dropped(verdict.modem, reason),
            }
        }
        lap(Stage::Filter);

        self.engine.encrypt(batch.iter_mut().zip(&*verdicts).filter_map(|(frame, verdict)| {
            Some((verdict.schedule.filter(|_| verdict.passes)?, &mut frame.bytes_mut()[CLEAR_PREFIX..]))
        }));
        lap(Stage::Cipher);

        verdicts.iter().filter_map(|verdict| verdict.modem).for_each(|sid| prefetch(counters.of(sid)));
        let mut frames = frames.drain(..count);
        for verdict in &*verdicts {
            if let Some(later) = frames.as_slice().get(2 * LOOKAHEAD).map(|frame| frame.bytes().as_ptr()) {
                prefetch(later);
                prefetch(later.wrapping_sub(1));
            }
            let Some(frame) = frames.next().filter(|_| verdict.passes) else { continue };
            let (destination, len, dsid) =
                (destination(&frame), frame.bytes().len() - CRC_LEN, verdict.path.dsid());
            // Two calls, so that each is compiled for its own length of header.
            let sent = self.route(verdict, len, out).and_then(|route| match verdict.schedule {
                Some(_) => out.send_data(verdict.modem, (route, dsid), Some(verdict.privacy()), frame),
                None => out.send_data(verdict.modem, (route, dsid), None, frame),
            });
            match sent {
                Ok(()) => counters.forwarded(verdict.modem, destination, len),
                Err(reason) => counters.dropped(verdict.modem, reason),
            }
        }
    }

    /// Turns a modem's path into a channel, and for a bonded modem uses up a sequence number.
    #[inline(always)]
    fn route<O>(
        &mut self,
        verdict: &Verdict<'_>,
        len: usize,
        out: &Transmitter<'_, '_, O>,
    ) -> Result<Route, DropReason> {
        let path = verdict.path;
        match verdict.route {
            Route::Undecided if path.label == 0 => Ok(Route::Channel(path.way as u8)),
            Route::Undecided => {
                let (channel, number) = self.streams.next(out.view, out.depi, path, len)?;
                Ok(Route::Sequenced(channel, number, path.change_count()))
            }
            decided => Ok(decided),
        }
    }

    /// A trace shows the route, so that is chosen early.
    #[cold]
    fn trace<O>(
        &mut self,
        frame: &[u8],
        verdict: &mut Verdict<'_>,
        decision: Result<(), DropReason>,
        out: &Transmitter<'_, '_, O>,
    ) -> Result<(), DropReason> {
        let (view, group) = (out.view, &out.routing.group);
        let decision =
            decision.and_then(|()| self.route(verdict, frame.len(), out)).map(|route| verdict.route = route);
        let (channel, dsid, sequence) = match verdict.route {
            Route::Channel(channel) => (out.depi.find(channel), None, None),
            Route::Sequenced(channel, number, _) => (Some(channel), verdict.path.dsid(), Some(number)),
            Route::LinkLocal => (None, group.multicast_dsid, None),
            Route::Session(place) => {
                (None, group.multicast.get(usize::from(place)).map(|session| session.dsid), None)
            }
            Route::Undecided | Route::Broadcast => (None, None, None),
        };
        view.way.set(Way {
            channel,
            dsid,
            sequence,
            session: channel.and_then(|id| group.channel(id)).map(|channel| channel.depi_id),
        });
        view.tap.inspect(|tap| {
            view.trace(tap, Direction::Downstream, verdict.modem, verdict.trace(view, frame, decision))
        });
        decision
    }
}

#[inline(always)]
fn append_crc(crc: Crc, frame: &mut impl Buffer) -> Result<(), DropReason> {
    let crc = crc.of(frame.bytes());
    frame.append(CRC_LEN).ok_or(DropReason::NoBuffer)?.copy_from_slice(&crc);
    Ok(())
}
