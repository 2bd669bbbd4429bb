//! From the cable to the network: find the frames, decrypt, check the CRC, and hand each to its delivery.

use arrayvec::ArrayVec;
use sheath_wire::checksum::CRC_LEN;
use sheath_wire::mac::{CLEAR_PREFIX, Element, FragmentControl, Header, Kind, Privacy};
use sheath_wire::{MacAddr, Sid, l2tp, psp, tunnel, vlan};

use super::bursts::Bursts;
use super::deframer::{BurstSink, Deframer, Source, Streams};
use super::delivery::{Delivery, Origin, Outputs, relay_from_control};
use super::{BATCH, Buffer, Link, Output, check_frame_len, passage, prefetch_all};
use crate::cipher::{Crc, Engine, Kernel, Schedule, Unsupported};
use crate::tables::{ModemId, Routing, View, prefetch};
use crate::{Direction, DropReason, Event, Stage};

/// One domain's upstream pipeline.
pub struct Upstream<B> {
    /// In force until the control thread publishes one.
    routing: Routing,
    bursts: Bursts,
    batch: Batch<B>,
}

/// Frames that wait to be decrypted together.
struct Batch<B> {
    frames: Vec<Staged<B>>,
    engine: Engine,
    fragment_streams: Streams<FragmentStream>,
    delivery: Delivery,
}

struct Staged<B> {
    body: B,
    header: Header,
    grant: Option<Sid>,
    /// The place of its session.
    session: u8,
}

#[derive(Clone, Copy, Default)]
struct FragmentStream {
    owner: Option<ModemId>,
    /// The next fragment's sequence number, if one is due.
    next_sequence: Option<u8>,
    /// Whether any byte that the deframer holds came in the clear.
    holds_clear: bool,
    deframer: Deframer,
}

impl<B: Buffer> Upstream<B> {
    pub fn new(link: Link, kernel: Kernel) -> Result<Self, Unsupported> {
        let (frames, engine) = (Vec::with_capacity(BATCH), Engine::new(kernel)?);
        let batch = Batch {
            frames,
            engine,
            fragment_streams: Streams::new(),
            delivery: Delivery::new(link.mac, Crc::new(kernel)),
        };
        Ok(Self { routing: Routing::of(&link), bursts: Bursts::new(), batch })
    }

    /// Takes every packet from the cable port, and sends in order the frames that pass. The MAC software also gets
    /// the messages that the control thread has cleared for it.
    pub fn forward<O: Output<Buffer = B>>(
        &mut self,
        view: &View<'_>,
        packets: &mut Vec<B>,
        network: &mut O,
        mac_software: Option<&mut O>,
    ) {
        let (counters, outputs) =
            (view.counters(Direction::Upstream), &mut Outputs { network, mac_software });
        counters.received.add(packets.len() as u64);
        for start in packets.iter().map(|packet| packet.bytes().as_ptr()) {
            prefetch(start);
            prefetch(start.wrapping_add(64));
        }
        let Self { routing, bursts, batch } = self;
        let routing = view.routing().unwrap_or(routing);
        bursts.follow(routing);
        for packet in packets.drain(..) {
            if let Err(reason) = take_packet(view, routing, bursts, batch, packet, outputs) {
                counters.dropped(None, reason);
            }
        }
        bursts.expire(view.now, &mut batch.sink(view, outputs));
        batch.finish(view, outputs);
        relay_from_control(view, outputs.mac_software.as_deref_mut());
    }

    /// For a frame that arrives before forwarding may begin. Returns whether the control thread has taken it.
    pub(crate) fn overhear(&self, view: &View<'_>, frame: &[u8]) -> bool {
        let routing = view.routing().unwrap_or(&self.routing);
        routing.group.vlan.is_none_or(|own| vlan::of(frame) == Some(own))
            && passage::inbound(view, routing, frame, DropReason::NotActive) == Ok(false)
    }

    /// Whether segments wait for a missing one. If so, [`Self::forward`] has work to do even without packets.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.bursts.is_waiting()
    }
}

#[inline]
fn take_packet<O: Output>(
    view: &View<'_>,
    routing: &Routing,
    bursts: &mut Bursts,
    batch: &mut Batch<O::Buffer>,
    mut packet: O::Buffer,
    outputs: &mut Outputs<'_, O>,
) -> Result<(), DropReason> {
    let (group, bytes) = (&routing.group, packet.bytes());
    let untagged = match group.vlan {
        None => bytes,
        own if vlan::of(bytes) == own => &bytes[vlan::TAG_LEN..],
        _ => return Err(DropReason::WrongVlan),
    };
    let (session, sublayer) =
        match tunnel::Packet::parse(untagged).map(|found| (bursts.place_of(found.session), found)) {
            Ok((Some(session), found)) if [found.destination, found.source] == group.ends => {
                (session, found.sublayer)
            }
            Ok((Some(_), _)) => return Err(DropReason::WrongSession),
            Ok((None, _)) => return pass_on(view, routing, packet, DropReason::WrongSession, outputs),
            Err(l2tp::Error::BadIp) => return Err(DropReason::BadTunnel),
            Err(l2tp::Error::OtherProtocol) => {
                return pass_on(view, routing, packet, DropReason::NotPseudowire, outputs);
            }
        };
    view.counters(Direction::Upstream).carried(session, sublayer.len());
    let segments = psp::Packet::parse(sublayer, psp::Table::Upstream).ok_or(DropReason::BadSublayer)?;
    if let Some((grant, header, body)) = bursts.take_whole(view, session, bytes, segments.clone()) {
        view.capture(
            Direction::Upstream,
            grant,
            &bytes[body.start - usize::from(header.header_len)..body.end],
        );
        packet.keep(body.start, body.len());
        batch.add(view, Source { grant, session }, check(&header).map(|()| (header, packet)), outputs);
        return Ok(());
    }
    bursts.take(view, session, segments, &mut batch.sink(view, outputs));
    Ok(())
}

/// A packet that is on none of the domain's sessions. It is dropped for the reason given, unless someone wants it.
#[cold]
fn pass_on<O: Output>(
    view: &View<'_>,
    routing: &Routing,
    packet: O::Buffer,
    reason: DropReason,
    outputs: &mut Outputs<'_, O>,
) -> Result<(), DropReason> {
    if passage::inbound(view, routing, packet.bytes(), reason)? {
        outputs.mac_software.as_mut().ok_or(reason)?.send(packet);
        view.counters(Direction::Upstream).relayed.add(1);
    }
    Ok(())
}

impl<B: Buffer> Batch<B> {
    /// Takes frames that lie in other buffers, and so must be copied.
    #[inline]
    fn sink<O: Output<Buffer = B>>(
        &mut self,
        view: &View<'_>,
        outputs: &mut Outputs<'_, O>,
    ) -> impl BurstSink {
        move |source: Source, frame: Result<(Header, &[u8]), DropReason>| {
            let staged = frame.and_then(|(header, whole)| {
                view.capture(Direction::Upstream, source.grant, whole);
                check(&header)?;
                Ok((
                    header,
                    outputs.network.copy(&whole[header.header_len.into()..]).ok_or(DropReason::NoBuffer)?,
                ))
            });
            self.add(view, source, staged, outputs);
        }
    }

    #[inline]
    fn add<O: Output<Buffer = B>>(
        &mut self,
        view: &View<'_>,
        Source { grant, session }: Source,
        frame: Result<(Header, B), DropReason>,
        outputs: &mut Outputs<'_, O>,
    ) {
        match frame {
            Ok((header, body)) => {
                grant.inspect(|&sid| view.prefetch_slots(sid));
                prefetch_all(body.bytes());
                self.frames.push(Staged { body, header, grant, session });
            }
            Err(reason) => {
                view.note_session(session);
                Origin::of_grant(view, grant).count_drop(view, reason);
            }
        }
        if self.frames.len() == BATCH {
            self.finish(view, outputs);
        }
    }

    fn finish<O: Output<Buffer = B>>(&mut self, view: &View<'_>, outputs: &mut Outputs<'_, O>) {
        let Self { frames, engine, fragment_streams, delivery } = self;
        let lap = |stage| view.lap(Direction::Upstream, stage);
        lap(Stage::Deframe);
        frames
            .iter()
            .filter_map(|frame| frame.grant)
            .for_each(|sid| _ = view.prefetch_entries(sid, Direction::Upstream));
        let resolve = |frame: &Staged<B>| {
            let mut origin = Origin::of_grant(view, frame.grant);
            let key = find_key(view, delivery, frame, &mut origin);
            key.map(|key| (origin, key))
                .inspect_err(|_| view.note_session(frame.session))
                .map_err(|reason| origin.count_drop(view, reason))
                .ok()
        };
        let resolved: ArrayVec<Option<(Origin<'_>, Option<&Schedule>)>, BATCH> =
            frames.iter().map(resolve).collect();
        lap(Stage::Lookup);

        engine.decrypt(frames.iter_mut().zip(&resolved).filter_map(|(frame, resolved)| {
            let clear_prefix = if frame.header.kind == Kind::Fragment { 0 } else { CLEAR_PREFIX };
            Some((resolved.as_ref()?.1?, &mut frame.body.bytes_mut()[clear_prefix..]))
        }));
        lap(Stage::Cipher);
        frames
            .iter()
            .filter_map(|frame| frame.grant)
            .for_each(|sid| prefetch(view.counters(Direction::Upstream).of(sid)));

        for (Staged { body, header, session, .. }, resolved) in frames.drain(..).zip(resolved) {
            let Some((origin, _)) = resolved else { continue };
            view.note_session(session);
            match header.privacy {
                Some(Privacy { element: Element::Fragment(control), .. }) => {
                    take_fragment(view, fragment_streams, delivery, origin, control, body.bytes(), outputs)
                        .unwrap_or_else(|reason| origin.count_drop(view, reason));
                }
                _ => delivery.deliver(view, origin, header.kind, body, outputs),
            }
        }
        lap(Stage::Filter);
    }
}

/// Whether a frame is of a kind and size that may come upstream.
#[inline]
fn check(header: &Header) -> Result<(), DropReason> {
    let len = usize::from(header.body_len).saturating_sub(CRC_LEN);
    match (header.kind, header.privacy.map(|privacy| privacy.element)) {
        (Kind::Request, _) => Err(DropReason::BandwidthRequest),
        (Kind::Reserved | Kind::Concatenation, _) | (_, Some(Element::Down)) => Err(DropReason::BadHeader),
        _ if header.suppressed => Err(DropReason::Suppressed),
        (Kind::Fragment, _) => Ok(()),
        (Kind::Packet | Kind::Management | Kind::Timing, _) => check_frame_len(len),
    }
}

/// The key of an encrypted frame. Only that key can vouch for a frame that came without a grant.
#[inline]
fn find_key<'a>(
    view: &View<'a>,
    delivery: &mut Delivery,
    frame: &Staged<impl Buffer>,
    origin: &mut Origin<'a>,
) -> Result<Option<&'a Schedule>, DropReason> {
    let Some(Privacy { key: Some(sequence), id, .. }) = frame.header.privacy else { return Ok(None) };
    // BP_UP2 names no SID, so if the burst's header was lost only the clear source address can.
    let by_source = || view.mac_hint(MacAddr::at(frame.body.bytes(), 6)?);
    let sid = Sid::new(id).or(origin.sid).or_else(by_source).ok_or(DropReason::UnknownSid)?;
    let named = if origin.sid == Some(sid) { origin.modem } else { view.modem(sid) };
    if origin.sid.is_some()
        && named.map(|modem| modem.profile.id) != origin.modem.map(|modem| modem.profile.id)
    {
        return Err(DropReason::WrongSid);
    }
    let modem = named.ok_or(DropReason::UnknownSid)?;
    let said = modem.said_for(sid);
    origin.key = Some((said, sequence));
    let keys = view.keys(modem.profile.key_slot(sid), Some(modem.profile.id));
    let Some(schedule) = keys.and_then(|keys| keys.for_upstream(sequence, view.now)) else {
        // Without a grant anyone could have sent it, and must not make the modem drop its keys.
        origin.sid.inspect(|&grant| delivery.complain(view, grant, Event::UnknownKey { sid, said }));
        return Err(if keys.is_some() { DropReason::UnknownKey } else { DropReason::NoKey });
    };
    schedule.prefetch();
    *origin = Origin { sid: origin.sid.or(Some(sid)), modem: Some(modem), encrypted: true, ..*origin };
    Ok(Some(schedule))
}

/// Joins a decrypted fragment to its SID's stream, and delivers the frames that it completes.
fn take_fragment<O: Output>(
    view: &View<'_>,
    streams: &mut Streams<FragmentStream>,
    delivery: &mut Delivery,
    origin: Origin<'_>,
    control: FragmentControl,
    body: &[u8],
    outputs: &mut Outputs<'_, O>,
) -> Result<(), DropReason> {
    let payload = delivery.crc.strip(body).ok_or(DropReason::BadCrc)?;
    let (stream, storage) = streams.of(origin.sid.ok_or(DropReason::UnknownSid)?);
    let owner = origin.modem.map(|modem| modem.profile.id);
    if std::mem::replace(&mut stream.owner, owner) != owner {
        *stream = FragmentStream { owner, ..FragmentStream::default() };
    }
    // A frame counts as encrypted only if every byte of it was.
    stream.holds_clear = !origin.encrypted || stream.holds_clear && !stream.deframer.is_empty();
    let origin = Origin { encrypted: !stream.holds_clear, ..origin };
    let sink = &mut |frame: Result<(Header, &[u8]), DropReason>| {
        let outcome = frame.and_then(|(header, whole)| {
            check(&header).and(if header.kind == Kind::Fragment {
                Err(DropReason::BadHeader)
            } else {
                Ok(())
            })?;
            let pdu = outputs.network.copy(&whole[header.header_len.into()..]).ok_or(DropReason::NoBuffer)?;
            delivery.deliver(view, origin, header.kind, pdu, outputs);
            Ok(())
        });
        outcome.unwrap_or_else(|reason| origin.count_drop(view, reason));
    };
    if control.first {
        stream.deframer.restart(storage, sink);
    } else if stream.next_sequence != Some(control.sequence) {
        stream.deframer.hunt(storage, sink);
    }
    stream.deframer.feed(storage, payload, sink);
    stream.next_sequence = (!control.last).then_some((control.sequence + 1) % 16);
    if control.last {
        stream.deframer.restart(storage, sink);
    }
    Ok(())
}
