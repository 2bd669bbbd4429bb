//! From the network to the cable: find the modem or group, filter, add the CRC, encrypt, and frame.

use std::vec::Drain;

use sheath_wire::checksum::CRC_LEN;
use sheath_wire::mac::{CLEAR_PREFIX, Kind};
use sheath_wire::management::{self, Management};
use sheath_wire::{MacAddr, signed, vlan};

use super::bonding::Streams;
use super::depi::Depi;
use super::transmitter::{Route, Transmitter, add_header};
use super::verdict::{Copies, Verdict, decide};
use super::{BATCH, Buffer, CACHE_LINE, CONTROL_BURST, Link, Output, check_frame_len, passage, prefetch_all};
use crate::cipher::{Crc, Engine, Kernel, Unsupported};
use crate::counters::LateCount;
use crate::tables::{Hint, Modem, Routing, View, prefetch};
use crate::tap::Way;
use crate::{Direction, DropReason, Stage};

/// How many frames ahead of the CRC their bytes are fetched.
const LOOKAHEAD: usize = 3;
/// The frames that are looked up and filtered together. Their entries in the tables stay in the nearest cache meanwhile.
const PART: usize = 32;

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
    /// Whether the kernel waits for the line after a frame, although it skips it.
    masks_loads: bool,
}

impl Downstream {
    pub fn new(link: Link, kernel: Kernel) -> Result<Self, Unsupported> {
        let stages = Stages {
            engine: Engine::new(kernel)?,
            crc: Crc::new(kernel),
            streams: Streams::new(),
            masks_loads: kernel == Kernel::Avx512,
        };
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
        let counters = view.counters(Direction::Downstream);
        let mut out = Transmitter { view, counters, routing, depi: &mut self.depi, cable };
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
        let sent =
            modem.map_or(Ok(()), |modem| verdict.key_for(view, modem, &Hint::default())).and_then(|()| {
                let mut pdu = out.cable.copy(frame).ok_or(DropReason::NoBuffer)?;
                append_crc(self.crc, &mut pdu)?;
                self.engine.encrypt(
                    verdict.schedule.map(|schedule| (schedule, &mut pdu.bytes_mut()[CLEAR_PREFIX..])),
                );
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

    /// Each stage is compiled alone, so that what it works on stays in registers.
    fn forward_batch<O: Output>(&mut self, frames: &mut Vec<O::Buffer>, out: &mut Transmitter<'_, '_, O>) {
        let (view, count) = (out.view, frames.len().min(BATCH));
        let lap = |stage| view.lap(Direction::Downstream, stage);
        let (batch, verdicts) = (&mut frames[..count], &mut [Verdict::default(); BATCH][..count]);
        let mut hints = [Hint::default(); PART];
        for (part, verdicts) in verdicts.chunks_mut(PART).enumerate() {
            let frames = &mut batch[part * PART..];
            look_up(view, &frames[..verdicts.len()], &mut hints);
            lap(Stage::Lookup);
            self.filter(view, frames, &hints, verdicts, out);
            self.append_crcs(view, frames, verdicts);
            lap(Stage::Filter);
        }
        self.engine.encrypt(batch.iter_mut().zip(&*verdicts).filter_map(|(frame, verdict)| {
            Some((verdict.schedule.filter(|_| verdict.passes)?, &mut frame.bytes_mut()[CLEAR_PREFIX..]))
        }));
        lap(Stage::Cipher);
        self.transmit(frames.drain(..count), verdicts, (view, out.routing), out.depi, out.cable);
    }

    #[inline(never)]
    fn filter<'v, O: Output>(
        &mut self,
        view: &View<'v>,
        frames: &[O::Buffer],
        hints: &[Hint<'v>],
        verdicts: &mut [Verdict<'v>],
        out: &mut Transmitter<'_, 'v, O>,
    ) {
        let mut matches = LateCount::default();
        for ((frame, hint), verdict) in frames.iter().zip(hints).zip(verdicts) {
            let mut copies = Copies::default();
            let mut decision =
                decide(view, &out.routing.group, frame.bytes(), hint, verdict, &mut copies, &mut matches);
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
            match decision {
                Ok(()) => verdict.passes = true,
                Err(reason) => view.counters(Direction::Downstream).dropped(verdict.modem, reason),
            }
        }
    }

    /// For as many of the frames as have verdicts. It looks ahead to the others.
    #[inline(never)]
    fn append_crcs(&self, view: &View<'_>, frames: &mut [impl Buffer], verdicts: &mut [Verdict<'_>]) {
        for (place, verdict) in verdicts.iter_mut().enumerate() {
            if let Some(later) = frames.get(place + LOOKAHEAD).map(Buffer::bytes) {
                // The headers will go in the line before the frame.
                prefetch(later.as_ptr().wrapping_sub(1));
                // The lookup has fetched the first line.
                if later.len() + CRC_LEN > CACHE_LINE || self.masks_loads {
                    prefetch_all(later);
                }
            }
            if verdict.passes
                && let Err(reason) = append_crc(self.crc, &mut frames[place])
            {
                verdict.passes = false;
                view.counters(Direction::Downstream).dropped(verdict.modem, reason);
            }
        }
    }

    /// It takes the parts of a [`Transmitter`], since only of arguments does the compiler know that they lie apart.
    #[inline(never)]
    fn transmit<O: Output>(
        &mut self,
        frames: Drain<'_, O::Buffer>,
        verdicts: &[Verdict<'_>],
        (view, routing): (&View<'_>, &Routing),
        depi: &mut Depi,
        cable: &mut O,
    ) {
        let counters = view.counters(Direction::Downstream);
        verdicts.iter().filter_map(|verdict| verdict.modem).for_each(|sid| prefetch(counters.of(sid)));
        for (verdict, frame) in verdicts.iter().zip(frames) {
            let out = &mut Transmitter { view, counters, routing, depi, cable };
            // Three calls, so that each usual frame is compiled for its own route and length of header.
            match (verdict.passes, verdict.route, verdict.schedule, verdict.path.label) {
                (false, ..) => {}
                (_, Route::Undecided, Some(_), 0) => self.send(verdict, frame, out),
                (_, Route::Undecided, Some(_), _) => self.send(verdict, frame, out),
                _ => self.send_unusual(verdict, frame, &mut out.reborrow()),
            }
        }
    }

    #[inline(always)]
    fn send<O: Output>(&mut self, verdict: &Verdict<'_>, frame: O::Buffer, out: &mut Transmitter<'_, '_, O>) {
        let (len, privacy) = (frame.bytes().len() - CRC_LEN, verdict.schedule.map(|_| verdict.privacy()));
        // The counters ask only whether it is a group's, and a group's frame has its route already.
        let destination =
            if verdict.route == Route::Undecided { None } else { MacAddr::at(frame.bytes(), 0) };
        let sent = match self.route(verdict, len, out) {
            Ok(route) => out.send_data(verdict.modem, (route, verdict.path.dsid()), privacy, frame),
            Err(reason) => Err(reason),
        };
        match sent {
            Ok(()) => out.counters.forwarded(verdict.modem, destination.unwrap_or_default(), len),
            Err(reason) => out.counters.dropped(verdict.modem, reason),
        }
    }

    #[cold]
    #[inline(never)]
    fn send_unusual<O: Output>(
        &mut self,
        verdict: &Verdict<'_>,
        frame: O::Buffer,
        out: &mut Transmitter<'_, '_, O>,
    ) {
        self.send(verdict, frame, out);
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

/// Each step runs over all the frames, in a short loop, so that its cache and TLB misses overlap.
#[inline(never)]
fn look_up<'v>(view: &View<'v>, frames: &[impl Buffer], hints: &mut [Hint<'v>; PART]) {
    frames.iter().for_each(|frame| prefetch(frame.bytes().as_ptr()));
    let (mut searches, mut sids) = ([None; PART], [None; PART]);
    for (frame, search) in frames.iter().zip(&mut searches) {
        *search = MacAddr::at(frame.bytes(), 0).map(|destination| view.seek_mac(destination));
    }
    for (search, sid) in searches.iter().zip(&mut sids).take(frames.len()) {
        *sid = search.and_then(|search| view.finish_search(search));
        sid.inspect(|&sid| view.prefetch_slots(sid));
    }
    for (sid, hint) in sids.iter().zip(hints).take(frames.len()) {
        *hint = sid.map_or(Hint::default(), |sid| view.prefetch_entries(sid, Direction::Downstream));
    }
}

#[inline(always)]
fn append_crc(crc: Crc, frame: &mut impl Buffer) -> Result<(), DropReason> {
    let crc = crc.of(frame.bytes());
    frame.append(CRC_LEN).ok_or(DropReason::NoBuffer)?.copy_from_slice(&crc);
    Ok(())
}
