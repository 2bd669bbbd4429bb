//! From the network to the cable: find the modem or group, filter, add the CRC, encrypt, and frame.

use std::net::IpAddr;

use arrayvec::ArrayVec;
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
use crate::{Direction, DropReason, Event, Stage};

/// The most of the control thread's frames to send between two batches.
const CONTROL_BURST: usize = 32;
/// How many frames ahead of the CRC their bytes are fetched.
const LOOKAHEAD: usize = 3;
/// How many frames ahead their modems and keys are. Any further, and they would leave the L1 cache again.
const ENTRY_LOOKAHEAD: usize = 12;

/// One domain's downstream pipeline.
pub struct Downstream {
    engine: Engine,
    crc: Crc,
    depi: Depi,
}

/// A frame that will be sent.
struct Passed<'a> {
    modem: Option<Sid>,
    key: Option<Key<'a>>,
}

struct Key<'a> {
    said: Said,
    sequence: KeySeq,
    schedule: &'a Schedule,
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
            if let Err(reason) = frame.and_then(|frame| self.depi.send(frame, cable)) {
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
                frame_management(self.crc, message).and_then(|frame| self.depi.send(frame, cable))
            {
                view.counters(Direction::Downstream).dropped(None, reason);
            }
        }
    }

    fn forward_batch<O: Output>(&mut self, view: &View<'_>, frames: &mut Vec<O::Buffer>, cable: &mut O) {
        let (counters, count) = (view.counters(Direction::Downstream), frames.len().min(BATCH));
        let (batch, mut verdicts) = (&mut frames[..count], ArrayVec::<Option<Passed<'_>>, BATCH>::new());
        let lap = |stage| view.lap(Direction::Downstream, stage);
        // Each step runs over the whole batch, so that its cache misses overlap.
        let mut destinations = [MacAddr::default(); BATCH];
        batch.iter().for_each(|frame| prefetch(frame.bytes().as_ptr()));
        for (frame, destination) in batch.iter().zip(&mut destinations) {
            *destination = MacAddr::at(frame.bytes(), 0).unwrap_or_default();
            view.prefetch_mac(*destination);
        }
        let mut hints = [None; BATCH];
        for (hint, &destination) in hints.iter_mut().zip(&destinations[..count]) {
            *hint = view.mac_hint(destination).inspect(|&sid| view.prefetch_slots(sid));
        }
        let fetch_entries =
            |hint: &Option<Sid>| hint.map(|sid| view.prefetch_entries(sid, Direction::Downstream));
        hints[..ENTRY_LOOKAHEAD].iter().for_each(|hint| _ = fetch_entries(hint));
        lap(Stage::Lookup);

        for place in 0..count {
            hints.get(place + ENTRY_LOOKAHEAD).map(fetch_entries);
            if let Some(later) = batch.get(place + LOOKAHEAD).map(Buffer::bytes) {
                // The headers will go in the line before the frame.
                prefetch(later.as_ptr().wrapping_sub(1));
                prefetch_all(later);
            }
            let (frame, mut modem) = (&mut batch[place], None);
            let key = decide(view, frame.bytes(), hints[place], &mut modem)
                .and_then(|key| append_crc(self.crc, frame).map(|()| key));
            verdicts
                .push(key.map(|key| Passed { modem, key }).map_err(|why| counters.dropped(modem, why)).ok());
        }
        lap(Stage::Filter);

        self.engine.encrypt(batch.iter_mut().zip(&verdicts).filter_map(|(frame, passed)| {
            Some((passed.as_ref()?.key.as_ref()?.schedule, &mut frame.bytes_mut()[CLEAR_PREFIX..]))
        }));
        lap(Stage::Cipher);

        for ((mut frame, passed), to) in frames.drain(..count).zip(&verdicts).zip(&destinations) {
            let &Some(Passed { modem, ref key }) = passed else { continue };
            let len = frame.bytes().len() - CRC_LEN;
            let privacy = key.as_ref().map(|key| Privacy {
                element: Element::Down,
                key: Some(key.sequence),
                id: key.said.get(),
            });
            match add_header(&mut frame, Kind::Packet, privacy).and_then(|()| self.depi.send(frame, cable)) {
                Ok(()) => counters.forwarded(modem, *to, len),
                Err(reason) => counters.dropped(modem, reason),
            }
        }
    }
}

/// Whether a frame goes out, and under which key. Sets `to` once it knows the modem.
#[inline]
fn decide<'a>(
    view: &View<'a>,
    frame: &[u8],
    hint: Option<Sid>,
    to: &mut Option<Sid>,
) -> Result<Option<Key<'a>>, DropReason> {
    check_frame_len(frame.len())?;
    let destination = MacAddr::at(frame, 0).ok_or(DropReason::TooShort)?;
    if destination.is_group() {
        return decide_multicast(view, frame);
    }
    let (modem, host) = find(view, destination, hint).ok_or(DropReason::UnknownDestination)?;
    let profile = &modem.profile;
    *to = Some(profile.sid);
    let key = match profile.protection {
        Protection::Clear => None,
        Protection::Primary | Protection::EachSid => {
            Some(live_key(view, profile.sid.into(), Some(profile.id))?)
        }
    };
    if host.is_some() && !profile.network_access {
        return Err(DropReason::NoAccess);
    }
    let ip = ip_of(frame)?;
    let dhcp = ip.as_ref().and_then(dhcp::Reply::parse);
    if host.is_some_and(|(_, dhcp_only)| dhcp_only)
        && dhcp.is_none()
        && !ip.is_some_and(|ip| ip.is_neighbour_discovery())
    {
        return Err(DropReason::MacLimit);
    }
    if let (true, Some(ip)) = (profile.policy.active, &ip) {
        view.filter(profile.policy.groups.group(host.map(|host| host.0), Direction::Downstream), ip)?;
    }
    if let (Some(reply), Some(ip)) = (&dhcp, &ip) {
        snoop(view, reply, destination, ip.destination());
    }
    Ok(key)
}

/// As in DOCSIS, broadcasts and groups that no map covers go to every modem in the clear.
fn decide_multicast<'a>(view: &View<'a>, frame: &[u8]) -> Result<Option<Key<'a>>, DropReason> {
    let Some(ip) = ip_of(frame)? else { return Ok(None) };
    if let Some(reply) = dhcp::Reply::parse(&ip) {
        snoop(view, &reply, MacAddr::BROADCAST, ip.destination());
    }
    let said = view.multicast().and_then(|map| map.find(ip.destination()));
    said.map(|said| live_key(view, said, None)).transpose()
}

#[inline(always)]
fn ip_of(frame: &[u8]) -> Result<Option<Ip<'_>>, DropReason> {
    match Content::parse(frame) {
        Ok(Content::Ip(ip)) => Ok(Some(ip)),
        Ok(Content::Arp(_) | Content::Other) => Ok(None),
        Err(_) => Err(DropReason::BadPacket),
    }
}

/// A unicast frame's receiver: the type of a host and whether only DHCP may reach it, or `None` for the modem itself.
type Receiver = Option<(HostType, bool)>;

/// The modem that has a MAC address.
#[inline]
fn find<'a>(view: &View<'a>, mac: MacAddr, hint: Option<Sid>) -> Option<(&'a Modem, Receiver)> {
    let hinted = hint.and_then(|sid| view.modem(sid));
    match hinted.map(|modem| (modem, modem.host(mac))) {
        Some((modem, Some((host, _)))) if !host.dhcp_only => Some((modem, Some((host.host_type, false)))),
        Some((modem, _)) if modem.profile.mac == mac => Some((modem, None)),
        known => find_recent(view, mac)
            .or_else(|| known.and_then(|(modem, host)| Some((modem, Some((host?.0.host_type, true)))))),
    }
}

#[cold]
fn find_recent<'a>(view: &View<'a>, mac: MacAddr) -> Option<(&'a Modem, Receiver)> {
    let (_, sighting) = view.sightings().rfind(|(_, sighting)| sighting.host.mac == mac)?;
    let modem = view.modem(sighting.sid).filter(|modem| modem.profile.id == sighting.modem)?;
    Some((modem, Some((sighting.host.host_type, sighting.host.dhcp_only))))
}

#[inline]
fn live_key<'a>(view: &View<'a>, said: Said, owner: Option<ModemId>) -> Result<Key<'a>, DropReason> {
    let keys = view.keys(said, owner).ok_or(DropReason::NoKey)?;
    let (sequence, schedule) = keys.for_downstream(view.now).ok_or(DropReason::NoKey)?;
    schedule.prefetch();
    Ok(Key { said, sequence, schedule })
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

#[inline]
fn append_crc(crc: Crc, frame: &mut impl Buffer) -> Result<(), DropReason> {
    let crc = crc.of(frame.bytes());
    frame.append(CRC_LEN).ok_or(DropReason::NoBuffer)?.copy_from_slice(&crc);
    Ok(())
}

#[inline]
fn add_header(pdu: &mut impl Buffer, kind: Kind, privacy: Option<Privacy>) -> Result<(), DropReason> {
    let len = pdu.bytes().len();
    mac::emit(pdu.prepend(mac::header_len(privacy)).ok_or(DropReason::NoBuffer)?, kind, privacy, len);
    Ok(())
}
