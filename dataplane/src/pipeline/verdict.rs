//! Decides whether a frame from the network goes out, to which modem or group, and under which key.

use std::net::IpAddr;

use sheath_wire::dhcp::HostType;
use sheath_wire::mac::{Element, Kind, Privacy};
use sheath_wire::packet::{Content, Ip, NEIGHBOUR_SOLICITATION, is_link_scoped};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, lease};

use super::transmitter::Route;
use super::{check_frame_len, snooping};
use crate::cipher::Schedule;
use crate::group::ServiceGroup;
use crate::tables::{Modem, ModemId, Path, Protection, View};
use crate::tap::{Summary, Trace};
use crate::{Direction, DropReason};

/// What is known of a frame. It is filled in place, since copying its small fields as words stalls the processor.
#[derive(Clone, Copy, Default)]
pub(super) struct Verdict<'a> {
    pub(super) schedule: Option<&'a Schedule>,
    /// The modem's, and then the route that it leads to.
    pub(super) path: Path,
    pub(super) route: Route,
    /// First a hint, and then the modem that the frame is for.
    pub(super) modem: Option<Sid>,
    said: u16,
    sequence: KeySeq,
    pub(super) passes: bool,
}

const _: () = assert!(size_of::<Verdict<'_>>() == 32);

/// Who else gets a frame, whatever becomes of it.
#[derive(Default)]
pub(super) struct Copies<'a> {
    /// A device that boots under the modem's name, in the clear.
    pub(super) newcomer: bool,
    /// A modem behind which the host has just turned up, under its own key.
    pub(super) visitor: Option<&'a Modem>,
}

impl<'a> Verdict<'a> {
    #[inline]
    pub(super) fn privacy(&self) -> Privacy {
        Privacy { element: Element::Down, key: Some(self.sequence), id: self.said }
    }

    /// Chooses a modem's key, unless its privacy is off.
    #[inline(always)]
    pub(super) fn key_for(&mut self, view: &View<'a>, modem: &Modem) -> Result<(), DropReason> {
        let profile = &modem.profile;
        match profile.protection {
            Protection::Clear => Ok(()),
            _ => choose_key(view, profile.sid.into(), modem.said, Some(profile.id), self),
        }
    }

    #[cold]
    pub(super) fn trace(&self, view: &View<'_>, frame: &[u8], decision: Result<(), DropReason>) -> Trace {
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

#[inline(always)]
pub(super) fn decide<'a>(
    view: &View<'a>,
    group: &ServiceGroup,
    frame: &[u8],
    verdict: &mut Verdict<'a>,
    copies: &mut Copies<'a>,
) -> Result<(), DropReason> {
    let (destination, hint) = (MacAddr::at(frame, 0).unwrap_or_default(), verdict.modem.take());
    check_frame_len(frame.len())?;
    if destination.is_group() {
        return decide_multicast(view, group, destination, frame, verdict, copies);
    }
    let mut receiver = Receiver::Modem;
    let modem = find(view, destination, hint, &mut receiver).ok_or(DropReason::UnknownDestination)?;
    let profile = &modem.profile;
    (verdict.modem, verdict.path) = (Some(profile.sid), modem.path);
    if matches!(receiver, Receiver::Modem) {
        copies.newcomer = is_awaited(view, modem, frame);
    }
    if frame.len() > modem.max_frame.into() {
        return Err(DropReason::TooLongForModem);
    }
    verdict.key_for(view, modem)?;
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
        Some(ip) if ip.is_to_a_dhcp_port() => follow_dhcp(view, destination, ip, copies),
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
fn follow_dhcp<'a>(
    view: &View<'a>,
    to_mac: MacAddr,
    ip: &Ip<'_>,
    copies: &mut Copies<'a>,
) -> Result<(), DropReason> {
    snooping::check_server(view, ip)?;
    if !copies.newcomer {
        copies.visitor = snooping::note_answer(view, to_mac, ip);
    }
    Ok(())
}

/// As in DOCSIS, broadcasts and groups that no map covers go to every modem in the clear.
#[inline(never)]
fn decide_multicast<'a>(
    view: &View<'a>,
    group: &ServiceGroup,
    to_mac: MacAddr,
    frame: &[u8],
    verdict: &mut Verdict<'a>,
    copies: &mut Copies<'a>,
) -> Result<(), DropReason> {
    verdict.route = if to_mac == MacAddr::BROADCAST { Route::Broadcast } else { Route::LinkLocal };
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
        follow_dhcp(view, to_mac, &ip, copies)?;
    }
    let (source, destination) = (ip.source(), ip.destination());
    if is_well_known(destination) {
        return Ok(());
    }
    let session = (0..).zip(&group.multicast).find(|(_, session)| session.carries(source, destination));
    let said = session.and_then(|(_, session)| session.said).or_else(|| view.multicast()?.find(destination));
    verdict.route = match (session, said) {
        (Some((place, _)), _) => Route::Session(place),
        _ if is_link_scoped(destination) => verdict.route,
        // For modems that find their SAs by SA Map Request.
        (None, Some(_)) => Route::Broadcast,
        (None, None) if group.labels_multicast() => return Err(DropReason::NoMulticastSession),
        (None, None) => Route::Broadcast,
    };
    said.map_or(Ok(()), |said| choose_key(view, said, said, None, verdict))
}

/// All nodes, all routers, DHCPv6's agents and the solicited-node groups. A modem needs them before it has keys (SEC 8.3).
fn is_well_known(group: IpAddr) -> bool {
    let IpAddr::V6(group) = group else { return false };
    matches!(
        group.segments(),
        [0xff01 | 0xff02, 0, 0, 0, 0, 0, 0, 1 | 2]
            | [0xff02, 0, 0, 0, 0, 0, 1, 2]
            | [0xff02, 0, 0, 0, 0, 1, 0xff00..=0xffff, _]
    )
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
