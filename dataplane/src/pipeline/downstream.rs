//! From the network to the cable: find the modem or group, filter, add the CRC, encrypt, and frame.

use std::net::IpAddr;

use sheath_wire::checksum::CRC_LEN;
use sheath_wire::dhcp::HostType;
use sheath_wire::mac::{self, CLEAR_PREFIX, Element, Kind, Privacy};
use sheath_wire::management::{self, Management};
use sheath_wire::packet::{Content, Ip};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, dhcp};

use super::depi::Depi;
use super::{BATCH, Buffer, Link, Output, check_frame_len, prefetch_all};
use crate::cipher::{Crc, Engine, Kernel, Schedule, Unsupported};
use crate::tables::{Modem, ModemId, Protection, View, prefetch};
use crate::tap::{Summary, Trace};
use crate::{Direction, DropReason, Event, Stage};

/// The most of the control thread's frames to send between two batches.
const CONTROL_BURST: usize = 32;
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
}

impl Verdict<'_> {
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
        for _ in 0..queues.outbound.len().min(view.next_hop().map_or(0, |_| CONTROL_BURST)) {
            let frame =
                queues.outbound.pop().and_then(|frame| cable.copy(&frame)).ok_or(DropReason::NoBuffer);
            if let Err(reason) = frame.and_then(|frame| self.depi.send(view, None, frame, cable)) {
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
            if let Err(reason) =
                frame_management(self.crc, message).and_then(|frame| self.depi.send(view, None, frame, cable))
            {
                view.counters(Direction::Downstream).dropped(None, reason);
            }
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
            let privacy = Privacy { element: Element::Down, key: Some(verdict.sequence), id: verdict.said };
            // Two calls, so that each is compiled for its own length of header.
            let framed = match verdict.schedule {
                Some(_) => add_header(&mut frame, Kind::Packet, Some(privacy)),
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
    let profile =
        &find(view, destination, hint, &mut receiver).ok_or(DropReason::UnknownDestination)?.profile;
    verdict.modem = Some(profile.sid);
    if profile.protection != Protection::Clear {
        choose_key(view, profile.sid.into(), Some(profile.id), verdict)?;
    }
    let host = match receiver {
        Receiver::Modem => None,
        _ if !profile.network_access => return Err(DropReason::NoAccess),
        Receiver::Host(host_type) | Receiver::DhcpOnly(host_type) => Some(host_type),
    };
    let ip = ip_of(frame)?;
    let dhcp = ip.as_ref().and_then(dhcp::Reply::parse);
    if matches!(receiver, Receiver::DhcpOnly(_))
        && dhcp.is_none()
        && !ip.is_some_and(|ip| ip.is_neighbour_discovery())
    {
        return Err(DropReason::MacLimit);
    }
    if let (true, Some(ip)) = (profile.policy.active, &ip) {
        view.filter(profile.policy.groups.group(host, Direction::Downstream), ip)?;
    }
    if let (Some(reply), Some(ip)) = (&dhcp, &ip) {
        snoop(view, reply, destination, ip.destination());
    }
    Ok(())
}

/// As in DOCSIS, broadcasts and groups that no map covers go to every modem in the clear.
fn decide_multicast<'a>(view: &View<'a>, frame: &[u8], verdict: &mut Verdict<'a>) -> Result<(), DropReason> {
    let Some(ip) = ip_of(frame)? else { return Ok(()) };
    if let Some(reply) = dhcp::Reply::parse(&ip) {
        snoop(view, &reply, MacAddr::BROADCAST, ip.destination());
    }
    let said = view.multicast().and_then(|map| map.find(ip.destination()));
    said.map_or(Ok(()), |said| choose_key(view, said, None, verdict))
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
    said: Said,
    owner: Option<ModemId>,
    verdict: &mut Verdict<'a>,
) -> Result<(), DropReason> {
    let keys = view.keys(said, owner).ok_or(DropReason::NoKey)?;
    let (sequence, schedule) = keys.for_downstream(view.now).ok_or(DropReason::NoKey)?;
    schedule.prefetch();
    (verdict.schedule, verdict.said, verdict.sequence) = (Some(schedule), said.get(), sequence);
    Ok(())
}

/// Believes only a reply that is addressed as a server or relay on the link would address it. A forged one
/// that was routed here can reach only an address that its sender's accomplice already has.
#[cold]
fn snoop(view: &View<'_>, reply: &dhcp::Reply<'_>, to_mac: MacAddr, to_ip: IpAddr) {
    let host = reply.client().unwrap_or(to_mac);
    reply.for_each_lease(|net| {
        let on_link = match to_ip {
            IpAddr::V4(to) => {
                to.is_broadcast() || to_ip == net.addr() && (to_mac == host || to_mac.is_group())
            }
            IpAddr::V6(to) => to.is_unicast_link_local(),
        };
        // If the ring is full, the host's address is learned from its traffic instead.
        let _ = on_link && view.queues().events.push(Event::Lease { host, net }).is_ok();
    });
}

fn frame_management<B: Buffer>(crc: Crc, mut message: B) -> Result<B, DropReason> {
    let parsed = Management::parse(message.bytes()).ok_or(DropReason::BadManagement)?;
    let (len, kind) = match parsed.message_type {
        management::SYNC => (parsed.wire_len(), Kind::Timing),
        _ => (parsed.wire_len(), Kind::Management),
    };
    check_frame_len(len)?;
    message.keep(0, len);
    append_crc(crc, &mut message)?;
    add_header(&mut message, kind, None)?;
    Ok(message)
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
