//! From the network to the cable: find the modem or group, filter, add the CRC, encrypt, and frame.

use std::net::IpAddr;

use sheath_wire::checksum::CRC_LEN;
use sheath_wire::dhcp::HostType;
use sheath_wire::mac::{self, CLEAR_PREFIX, Element, Kind, Privacy};
use sheath_wire::management::{self, Management};
use sheath_wire::packet::{Content, Ip, NEIGHBOUR_SOLICITATION};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, lease, signed};

use super::depi::Depi;
use super::{BATCH, Buffer, CONTROL_BURST, Link, Output, check_frame_len, prefetch_all, snooping};
use crate::cipher::{Crc, Engine, Kernel, Schedule, Unsupported};
use crate::tables::{Modem, ModemId, Protection, View, prefetch};
use crate::tap::{Summary, Trace};
use crate::{Direction, DropReason, Stage};

/// How many frames ahead of the CRC their bytes are fetched.
const LOOKAHEAD: usize = 3;

/// One domain's downstream pipeline.
pub struct Downstream {
    engine: Engine,
    crc: Crc,
    depi: Depi,
}

/// What is known of a frame. It is filled in place, since copying its small fields as words stalls the processor.
#[derive(Clone, Copy, Default)]
struct Verdict<'a> {
    schedule: Option<&'a Schedule>,
    destination: MacAddr,
    /// First a hint, and then the modem that the frame is for.
    modem: Option<Sid>,
    said: u16,
    sequence: KeySeq,
    passes: bool,
    /// Whatever becomes of it, a newcomer gets a clear copy.
    is_awaited: bool,
    /// This modem gets a copy too, under its own key.
    visitor: Option<&'a Modem>,
}

impl Verdict<'_> {
    #[inline]
    fn privacy(&self) -> Privacy {
        Privacy { element: Element::Down, key: Some(self.sequence), id: self.said }
    }

    #[cold]
    fn trace(&self, view: &View<'_>, frame: &[u8], decision: Result<(), DropReason>) -> Trace {
        Trace {
            key: self.schedule.and(Said::new(self.said)).map(|said| (said, self.sequence)),
            frame: Summary::of(frame, Kind::Packet),
            dropped: decision.err().or(view.next_hop().is_none().then_some(DropReason::NoNextHop)),
            ..Trace::default()
        }
    }
}

/// Who a unicast frame is for.
#[derive(Clone, Copy)]
enum Receiver {
    Modem,
    Host(HostType),
    /// It is over the modem's limit.
    DhcpOnly(HostType),
}

impl Downstream {
    pub fn new(link: Link, kernel: Kernel) -> Result<Self, Unsupported> {
        Ok(Self { engine: Engine::new(kernel)?, crc: Crc::new(kernel), depi: Depi::new(link) })
    }

    /// Takes every frame from the network port, and sends in order those that pass.
    pub fn forward<O: Output>(&mut self, view: &View<'_>, frames: &mut Vec<O::Buffer>, cable: &mut O) {
        self.depi.set_next_hop(view.next_hop());
        view.counters(Direction::Downstream).received.add(frames.len() as u64);
        while !frames.is_empty() {
            self.forward_batch(view, frames, cable);
        }
    }

    /// Sends what the control thread has queued. Its MAC frames wait until the next hop is known.
    pub fn send_control<O: Output>(&mut self, view: &View<'_>, cable: &mut O) {
        self.depi.set_next_hop(view.next_hop());
        let (queues, counters) = (view.queues(), view.counters(Direction::Downstream));
        if !queues.arp.is_empty()
            && let Some(arp) = queues.arp.pop().and_then(|frame| cable.copy(&frame))
        {
            cable.send(arp);
        }
        if !queues.probes.is_empty()
            && let Some((id, sid, probe)) = queues.probes.pop()
            && let Some(modem) = view.modem(sid).filter(|modem| modem.profile.id == id)
        {
            self.send_alone(view, Some(modem), &probe, cable);
        }
        for _ in 0..queues.outbound.len().min(view.next_hop().map_or(0, |_| CONTROL_BURST)) {
            let sent = match queues.outbound.pop() {
                None => return,
                Some(Err(rejected)) => {
                    view.count_rejected(Direction::Downstream, rejected);
                    continue;
                }
                Some(Ok(frame)) => cable.copy(&frame).ok_or(DropReason::NoBuffer),
            };
            if let Err(reason) = sent.and_then(|frame| self.depi.send(view, None, frame, cable)) {
                counters.dropped(None, reason);
            }
        }
    }

    /// Sends the MAC software's management messages. Nothing else is let in this way, since it would be clear.
    pub fn send_management<O: Output>(
        &mut self,
        view: &View<'_>,
        messages: &mut Vec<O::Buffer>,
        cable: &mut O,
    ) {
        self.depi.set_next_hop(view.next_hop());
        for message in messages.drain(..) {
            if let Err(reason) = self.send_message(view, message, cable) {
                view.counters(Direction::Downstream).dropped(None, reason);
            }
        }
    }

    fn send_message<O: Output>(
        &mut self,
        view: &View<'_>,
        mut message: O::Buffer,
        cable: &mut O,
    ) -> Result<(), DropReason> {
        let parsed = Management::parse(message.bytes()).ok_or(DropReason::BadManagement)?;
        let (len, message_type) = (parsed.wire_len(), parsed.message_type);
        check_frame_len(len)?;
        message.keep(0, len);
        // Only the control thread has the authorization keys.
        if signed::by_cmts(message_type) {
            let message = message.bytes().try_into().map_err(|_| DropReason::TooLong)?;
            return view.queues().unsigned.push(message).map_err(|_| DropReason::ControlBusy);
        }
        self.send_clear(
            view,
            if message_type == management::SYNC { Kind::Timing } else { Kind::Management },
            message,
            cable,
        )
    }

    fn send_clear<O: Output>(
        &mut self,
        view: &View<'_>,
        kind: Kind,
        mut pdu: O::Buffer,
        cable: &mut O,
    ) -> Result<(), DropReason> {
        append_crc(self.crc, &mut pdu)?;
        add_header(&mut pdu, kind, None)?;
        self.depi.send(view, None, pdu, cable)
    }

    /// Sends one frame outside a batch: to a modem, or else in the clear.
    #[cold]
    fn send_alone<O: Output>(&mut self, view: &View<'_>, modem: Option<&Modem>, frame: &[u8], cable: &mut O) {
        let destination = MacAddr::at(frame, 0).unwrap_or_default();
        let mut verdict = Verdict { modem: modem.map(|modem| modem.profile.sid), ..Verdict::default() };
        let keyed = match modem.filter(|modem| modem.profile.protection != Protection::Clear) {
            Some(Modem { profile, said, .. }) => {
                choose_key(view, profile.sid.into(), *said, Some(profile.id), &mut verdict)
            }
            None => Ok(()),
        };
        let sent = keyed.and_then(|()| {
            let mut pdu = cable.copy(frame).ok_or(DropReason::NoBuffer)?;
            append_crc(self.crc, &mut pdu)?;
            self.engine
                .encrypt(verdict.schedule.map(|schedule| (schedule, &mut pdu.bytes_mut()[CLEAR_PREFIX..])));
            add_header(&mut pdu, Kind::Packet, verdict.schedule.map(|_| verdict.privacy()))?;
            self.depi.send(view, verdict.modem, pdu, cable)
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

    fn forward_batch<O: Output>(&mut self, view: &View<'_>, frames: &mut Vec<O::Buffer>, cable: &mut O) {
        let (counters, count) = (view.counters(Direction::Downstream), frames.len().min(BATCH));
        let (batch, verdicts) = (&mut frames[..count], &mut [Verdict::default(); BATCH][..count]);
        let lap = |stage| view.lap(Direction::Downstream, stage);
        // Each step runs over the whole batch, in a short loop, so that its cache and TLB misses overlap.
        batch.iter().for_each(|frame| prefetch(frame.bytes().as_ptr()));
        for (frame, verdict) in batch.iter().zip(&mut *verdicts) {
            verdict.destination = MacAddr::at(frame.bytes(), 0).unwrap_or_default();
            view.prefetch_mac(verdict.destination);
        }
        for verdict in &mut *verdicts {
            verdict.modem = view.mac_hint(verdict.destination).inspect(|&sid| view.prefetch_slots(sid));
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
            }
            let (frame, verdict) = (&mut batch[place], &mut verdicts[place]);
            let decision = decide(view, frame.bytes(), verdict);
            if let Some(tap) = view.tap {
                view.trace(
                    tap,
                    Direction::Downstream,
                    verdict.modem,
                    verdict.trace(view, frame.bytes(), decision),
                );
            }
            if verdict.is_awaited {
                self.send_alone(view, None, frame.bytes(), cable);
            }
            if verdict.visitor.is_some() {
                self.send_alone(view, verdict.visitor, frame.bytes(), cable);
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
        for (mut frame, verdict) in
            frames.drain(..count).zip(&*verdicts).filter(|(_, verdict)| verdict.passes)
        {
            let len = frame.bytes().len() - CRC_LEN;

            // Two calls, so that each is compiled for its own length of header.
            let framed = match verdict.schedule {
                Some(_) => add_header(&mut frame, Kind::Packet, Some(verdict.privacy())),
                None => add_header(&mut frame, Kind::Packet, None),
            };
            match framed.and_then(|()| self.depi.send(view, verdict.modem, frame, cable)) {
                Ok(()) => counters.forwarded(verdict.modem, verdict.destination, len),
                Err(reason) => counters.dropped(verdict.modem, reason),
            }
        }
    }
}

/// Whether a frame goes out, to which modem, and under which key.
#[inline(always)]
fn decide<'a>(view: &View<'a>, frame: &[u8], verdict: &mut Verdict<'a>) -> Result<(), DropReason> {
    let (destination, hint) = (verdict.destination, verdict.modem.take());
    check_frame_len(frame.len())?;
    if destination.is_group() {
        return decide_multicast(view, frame, verdict);
    }
    let mut receiver = Receiver::Modem;
    let modem = find(view, destination, hint, &mut receiver).ok_or(DropReason::UnknownDestination)?;
    let profile = &modem.profile;
    verdict.modem = Some(profile.sid);
    if matches!(receiver, Receiver::Modem) {
        verdict.is_awaited = is_awaited(view, modem, frame);
    }
    if frame.len() > modem.max_frame.into() {
        return Err(DropReason::TooLongForModem);
    }
    if profile.protection != Protection::Clear {
        choose_key(view, profile.sid.into(), modem.said, Some(profile.id), verdict)?;
    }
    let host = match receiver {
        Receiver::Modem => None,
        _ if !profile.network_access => return Err(DropReason::NoAccess),
        Receiver::Host(host_type) | Receiver::DhcpOnly(host_type) => Some(host_type),
    };
    let ip = ip_of(frame)?;
    if matches!(receiver, Receiver::DhcpOnly(_))
        && !ip.is_some_and(|ip| lease::is_for_a_client(&ip) || ip.is_neighbour_discovery())
    {
        return Err(if modem.is_shut() { DropReason::AddressLimit } else { DropReason::MacLimit });
    }
    if let (true, Some(ip)) = (profile.policy.active, &ip) {
        view.filter(profile.policy.groups.group(host, Direction::Downstream), ip)?;
    }
    match &ip {
        Some(ip) if ip.is_to_a_dhcp_port() => follow_dhcp(view, ip, verdict),
        _ => Ok(()),
    }
}

/// Whether a frame to a modem's own address answers a newcomer. That does not depend on the modem's keys or filters.
#[cold]
fn is_awaited(view: &View<'_>, modem: &Modem, frame: &[u8]) -> bool {
    match Content::parse(frame)
        .ok()
        .filter(|content| modem.newcomers().any(|newcomer| newcomer.awaits(content)))
    {
        Some(Content::Ip(ip)) => snooping::check_server(view, &ip)
            .map(|()| snooping::note_confirmed(view, modem.profile.mac, &ip))
            .is_ok(),
        awaited => awaited.is_some(),
    }
}

/// A DHCP answer also goes to the modem behind which its host has just turned up.
#[cold]
fn follow_dhcp<'a>(view: &View<'a>, ip: &Ip<'_>, verdict: &mut Verdict<'a>) -> Result<(), DropReason> {
    snooping::check_server(view, ip)?;
    if !verdict.is_awaited {
        verdict.visitor = snooping::note_answer(view, verdict.destination, ip);
    }
    Ok(())
}

/// As in DOCSIS, broadcasts and groups that no map covers go to every modem in the clear.
fn decide_multicast<'a>(view: &View<'a>, frame: &[u8], verdict: &mut Verdict<'a>) -> Result<(), DropReason> {
    let resolve = |target: IpAddr| view.may_resolve(target).then_some(()).ok_or(DropReason::ResolutionRate);
    let ip = match Content::parse(frame).map_err(|_| DropReason::BadPacket)? {
        Content::Ip(ip) => ip,
        Content::Arp(arp) if !arp.is_reply => return resolve(arp.target_ip.into()),
        Content::Arp(_) | Content::Other => return Ok(()),
    };
    if ip.icmpv6_type() == Some(NEIGHBOUR_SOLICITATION) {
        resolve(ip.neighbour_target().map_or(ip.destination(), IpAddr::V6))?;
    }
    if ip.is_to_a_dhcp_port() {
        follow_dhcp(view, &ip, verdict)?;
    }
    let said = view.multicast().and_then(|map| map.find(ip.destination()));
    said.map_or(Ok(()), |said| choose_key(view, said, said, None, verdict))
}

#[inline(always)]
fn ip_of(frame: &[u8]) -> Result<Option<Ip<'_>>, DropReason> {
    match Content::parse(frame) {
        Ok(Content::Ip(ip)) => Ok(Some(ip)),
        Ok(Content::Arp(_) | Content::Other) => Ok(None),
        Err(_) => Err(DropReason::BadPacket),
    }
}

/// The modem that has a MAC address. If the address is not the modem's own, sets `receiver`.
#[inline(always)]
fn find<'a>(view: &View<'a>, mac: MacAddr, hint: Option<Sid>, receiver: &mut Receiver) -> Option<&'a Modem> {
    let hinted = hint.and_then(|sid| view.modem(sid));
    match hinted.and_then(|modem| modem.host(mac)) {
        Some((host, _)) if !host.dhcp_only => *receiver = Receiver::Host(host.host_type),
        _ if hinted.is_some_and(|modem| modem.profile.mac == mac) => {}
        _ => return find_recent(view, mac, hinted, receiver),
    }
    hinted
}

#[cold]
fn find_recent<'a>(
    view: &View<'a>,
    mac: MacAddr,
    hinted: Option<&'a Modem>,
    receiver: &mut Receiver,
) -> Option<&'a Modem> {
    let sighted = view.sightings().rfind(|(_, new)| new.host.mac == mac).and_then(|(_, new)| {
        Some((view.modem(new.sid).filter(|modem| modem.profile.id == new.modem)?, new.host))
    });
    let (modem, host) = sighted.or_else(|| Some((hinted?, hinted?.host(mac)?.0)))?;
    *receiver =
        if host.dhcp_only { Receiver::DhcpOnly(host.host_type) } else { Receiver::Host(host.host_type) };
    Some(modem)
}

#[inline(always)]
fn choose_key<'a>(
    view: &View<'a>,
    slot: Said,
    said: Said,
    owner: Option<ModemId>,
    verdict: &mut Verdict<'a>,
) -> Result<(), DropReason> {
    let keys = view.keys(slot, owner).ok_or(DropReason::NoKey)?;
    let (sequence, schedule) = keys.for_downstream(view.now).ok_or(DropReason::NoKey)?;
    schedule.prefetch();
    (verdict.schedule, verdict.said, verdict.sequence) = (Some(schedule), said.get(), sequence);
    Ok(())
}

#[inline(always)]
fn append_crc(crc: Crc, frame: &mut impl Buffer) -> Result<(), DropReason> {
    let crc = crc.of(frame.bytes());
    frame.append(CRC_LEN).ok_or(DropReason::NoBuffer)?.copy_from_slice(&crc);
    Ok(())
}

#[inline(always)]
fn add_header(pdu: &mut impl Buffer, kind: Kind, privacy: Option<Privacy>) -> Result<(), DropReason> {
    let len = pdu.bytes().len();
    mac::emit(pdu.prepend(mac::header_len(privacy)).ok_or(DropReason::NoBuffer)?, kind, privacy, len);
    Ok(())
}
